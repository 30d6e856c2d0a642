//! The `cxp` command.
//!
//! - `commands`: one module for each subcommand, with its arguments and its output.
//! - `complaint`: the line of a file that the cluster refused. `flags`: the same for a flag.
//! - `when`, `exchange_names`: times and exchanges as people write them. `suggestion`: "did you mean".
//! - `input`: opens a table whose rows go to a cluster.
//! - `listing`: filters, sorting and CSV for every list.
//! - `confirmation`: the question before reservations are made to fail.
//! - `output`, `exit`: what goes to standard output, and with which status the process ends.
//! - `chart`: line charts in SVG.
//! - `quantity`, `results`: quantities on the command line, and the file of results.

mod chart;
mod commands;
mod complaint;
mod confirmation;
mod exchange_names;
mod exit;
mod flags;
mod input;
mod listing;
mod output;
mod quantity;
mod results;
mod suggestion;
mod when;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{CommandFactory, FromArgMatches, Parser};
use cxp_anchor_agent::Logging;
use cxp_topology::CodePage;
use tonic::metadata::AsciiMetadataValue;

use crate::commands::{Command, Context, default_profile};
use crate::flags::Flags;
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

    /// The file that says where the controllers are, and who you are [default: that of `cxp profile use`]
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

/// For the tests, which generate the reference of commands from it.
#[doc(hidden)]
pub fn command_line() -> clap::Command {
    with_examples(Arguments::command())
}

fn parse() -> Result<(Arguments, Flags), clap::Error> {
    let mut command = command_line();
    let matches = command.try_get_matches_from_mut(std::env::args_os())?;
    Ok((Arguments::from_arg_matches(&matches)?, Flags::of(&command, &matches)))
}

fn exit_with_usage(error: clap::Error) -> ! {
    if error.use_stderr() {
        let message = error.to_string();
        let first_paragraph = message.split("\n\n").next().unwrap_or_default();
        let json = std::env::args_os().any(|word| word == "--json");
        Output::new(json).failure(first_paragraph.trim_start_matches("error: "));
    }
    error.exit()
}

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    let (arguments, flags) = parse().unwrap_or_else(|error| exit_with_usage(error));
    let Arguments { json, profile, request_id, encoding, logging, command } = arguments;
    let profile = profile.or_else(default_profile);
    logging.start();
    encoding.into_iter().for_each(CodePage::assume);
    let context = Context { output: Output::new(json), profile, request_id };
    let outcome = command.runtime().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(command.run(&context));
        // Work on other threads, such as a snapshot, is safe to abandon.
        runtime.shutdown_background();
        outcome
    });
    exit::status(outcome, &context.output, &flags)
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
