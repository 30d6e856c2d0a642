//! The `cxp` command.
//!
//! - `commands`: one module for each subcommand, with its arguments and its output.
//! - `remote`: the calls that they make to a cluster.
//! - `local`: a cluster of processes on this machine.
//! - `lab`: the same on real switches, in namespaces of its own.
//! - `pki`: the certificate authority.
//! - `output`, `exit`: what goes to standard output, and with which status the process ends.
//! - `chart`: line charts in SVG.
//! - `quantity`, `results`: quantities on the command line, and the file of results.

mod chart;
mod commands;
mod exit;
mod lab;
mod local;
mod output;
mod pki;
mod quantity;
mod remote;
mod results;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::commands::{Command, Context};
use crate::output::Output;

/// Stitch paths with guaranteed bandwidth and latency across Internet exchanges
#[derive(Parser)]
#[command(name = "cxp", version)]
#[command(after_help = "Start with `cxp demo`.\n\n\
    Exit status: 0 done, 1 failure, 2 bad usage or input, 3 refused for lack of a path.")]
struct Arguments {
    /// Print one JSON document
    #[arg(long, global = true, display_order = 100)]
    json: bool,

    /// The file that says where the controllers are, and who you are
    #[arg(long, global = true, env = "CXP_PROFILE", value_name = "FILE", display_order = 100)]
    #[arg(value_parser = OsStringValueParser::new().map(PathBuf::from))]
    profile: Option<PathBuf>,

    #[command(subcommand)]
    command: Command,
}

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    let Arguments { json, profile, command } = Arguments::try_parse().unwrap_or_else(|error| {
        if error.use_stderr() {
            let message = error.to_string();
            let first_paragraph = message.split("\n\n").next().unwrap_or_default();
            let json = std::env::args_os().any(|word| word == "--json");
            Output::new(json).failure(first_paragraph.trim_start_matches("error: "));
        }
        error.exit()
    });
    cxp_anchor_agent::log_to_stderr();
    let context = Context { output: Output::new(json), profile };
    let outcome = command.runtime().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(command.run(&context));
        // Work on other threads, such as a snapshot, is safe to abandon.
        runtime.shutdown_background();
        outcome
    });
    exit::status(outcome, &context.output)
}
