//! The `cxp` command.
//!
//! - `commands`: one module for each subcommand, with its arguments and its output.
//! - `complaint`: the line of a file that the cluster refused.
//! - `output`, `exit`: what goes to standard output, and with which status the process ends.
//! - `chart`: line charts in SVG.
//! - `quantity`, `results`: quantities on the command line, and the file of results.

mod chart;
mod commands;
mod complaint;
mod exit;
mod output;
mod quantity;
mod results;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{CommandFactory, FromArgMatches, Parser};
use cxp_anchor_agent::Logging;
use cxp_topology::CodePage;
use tonic::metadata::AsciiMetadataValue;

use crate::commands::{Command, Context};
use crate::output::Output;

/// Stitch paths with guaranteed bandwidth and latency across Internet exchanges
#[derive(Parser)]
#[command(name = "cxp", version)]
#[command(after_help = "Example:\n  cxp demo\n\n\
    Exit status: 0 done, 1 failure, 2 bad usage or input, 3 refused for lack of a path.")]
struct Arguments {
    /// Print one JSON document
    #[arg(long, global = true, display_order = 100)]
    json: bool,

    /// The file that says where the controllers are, and who you are
    #[arg(long, global = true, env = "CXP_PROFILE", value_name = "FILE", display_order = 100)]
    #[arg(value_parser = OsStringValueParser::new().map(PathBuf::from))]
    profile: Option<PathBuf>,

    /// Names this command's writes in the logs of controllers and anchors [default: random]
    #[arg(long, global = true, env = "CXP_REQUEST_ID", value_name = "ID", display_order = 100)]
    request_id: Option<AsciiMetadataValue>,

    /// Of files that are not UTF-8 or UTF-16, like windows-1250 or shift_jis [default: windows-1252]
    #[arg(long, global = true, env = "CXP_ENCODING", value_name = "NAME", display_order = 100)]
    encoding: Option<CodePage>,

    #[command(flatten)]
    logging: Logging,

    #[command(subcommand)]
    command: Command,
}

/// A group of commands shows the first example of each of them.
fn with_examples(command: clap::Command) -> clap::Command {
    let command = command.mut_subcommands(with_examples);
    let first_example = |member: &clap::Command| {
        let help = member.get_after_help()?.to_string();
        help.lines()
            .find(|line| line.starts_with("  cxp ") && !line.ends_with('\\'))
            .map(|line| format!("\n{line}"))
    };
    let examples: String = command.get_subcommands().filter_map(first_example).collect();
    if command.get_after_help().is_some() {
        command
    } else {
        command.after_help(format!("Examples:{examples}"))
    }
}

fn command_line() -> clap::Command {
    with_examples(Arguments::command())
}

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    let Arguments { json, profile, request_id, encoding, logging, command } = command_line()
        .try_get_matches()
        .and_then(|matches| Arguments::from_arg_matches(&matches))
        .unwrap_or_else(|error| {
            if error.use_stderr() {
                let message = error.to_string();
                let first_paragraph = message.split("\n\n").next().unwrap_or_default();
                let json = std::env::args_os().any(|word| word == "--json");
                Output::new(json).failure(first_paragraph.trim_start_matches("error: "));
            }
            error.exit()
        });
    logging.start();
    encoding.into_iter().for_each(CodePage::assume);
    let context = Context { output: Output::new(json), profile, request_id };
    let outcome = command.runtime().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(command.run(&context));
        // Work on other threads, such as a snapshot, is safe to abandon.
        runtime.shutdown_background();
        outcome
    });
    exit::status(outcome, &context.output)
}

#[test]
fn every_help_has_an_example() {
    let mut commands = vec![command_line()];
    let mut lacking = Vec::new();
    while let Some(command) = commands.pop() {
        commands.extend(command.get_subcommands().filter(|it| !it.is_hide_set()).cloned());
        if !command.get_after_help().is_some_and(|help| help.to_string().contains("cxp ")) {
            lacking.push(command.get_name().to_owned());
        }
    }
    assert_eq!(lacking, [""; 0]);
    command_line().debug_assert();
}
