//! `cxp anchor` without the rest of `cxp`.

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use cxp_anchor_agent::{Logging, Options};

/// Keep one exchange's switch equal to the rules that a cxp controller wants on it
#[derive(Parser)]
#[command(
    name = "cxp-anchor",
    version,
    after_help = "Example:\n  cxp-anchor --ixp ams-ix --profile ams-ix.toml --listen 198.51.100.1:6635"
)]
struct Command {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    logging: Logging,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Command { options, logging } = Command::parse();
    logging.start();
    let error = options.run().await;
    _ = writeln!(std::io::stderr(), "error: {error}");
    ExitCode::from(if error.is_bad_input() { 2 } else { 1 })
}
