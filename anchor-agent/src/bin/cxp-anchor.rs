//! `cxp anchor` without the rest of `cxp`.

use std::process::ExitCode;

use clap::Parser;
use cxp_anchor_agent::{Options, log_to_stderr};

/// Keep one exchange's switch equal to the rules that a cxp controller wants on it
#[derive(Parser)]
#[command(name = "cxp-anchor", version)]
struct Command {
    #[command(flatten)]
    options: Options,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Command { options } = Command::parse();
    log_to_stderr();
    let error = options.run().await;
    eprintln!("error: {error}");
    ExitCode::from(if error.is_bad_input() { 2 } else { 1 })
}
