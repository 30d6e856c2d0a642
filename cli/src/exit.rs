//! From a command's outcome to its message and exit status.

use std::process::ExitCode;

use cxp_anchor_agent::AnchorError;
use cxp_controller::NodeError;
use cxp_proto::ProfileError;
use cxp_topology::table::FileError;
use cxp_topology::{BadValue, Invalid};
use tonic::{Code, Status};

use crate::output::{Output, note};

/// There is no path for a request.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

pub fn status(outcome: anyhow::Result<()>, output: &Output) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let message = describe(&error);
    output.failure(&message);
    if error.is::<Refused>() {
        note(format!("refused: {message}"));
        return ExitCode::from(3);
    }
    note(format!("error: {message}"));
    ExitCode::from(if is_bad_input(&error) { 2 } else { 1 })
}

/// The API's fields whose options have other names.
const OPTIONS: [(&str, &str); 29] = [
    ("time_limit_us", "--time-limit"),
    ("src", "--from"),
    ("dst", "--to"),
    ("bandwidth_kbps", "--bandwidth"),
    ("max_latency_us", "--latency"),
    ("latency_us", "--latency"),
    ("start_unix_us", "--start"),
    ("end_unix_us", "--end"),
    ("hold_us", "--hold"),
    ("max_wait_us", "--wait"),
    ("burst_us", "--burst"),
    ("reverse_sender", "--reverse-sender"),
    ("avoid_asns", "--avoid-isp"),
    ("avoid_ixps", "--avoid-ixp"),
    ("gamma_micros_per_ms", "--gamma"),
    ("from_ixp", "--from"),
    ("to_ixp", "--to"),
    ("from_port", "--from-port"),
    ("to_port", "--to-port"),
    ("diverse_from", "--diverse-from"),
    ("port_key", "--port-key"),
    ("speed_kbps", "--speed"),
    ("max_bandwidth_kbps", "--max-bandwidth"),
    ("until_unix_us", "--max-end"),
    ("second.src", "--second-from"),
    ("second.dst", "--second-to"),
    ("second.from_port", "--second-from-port"),
    ("second.to_port", "--second-to-port"),
    ("second.port_key", "--second-port-key"),
];

fn in_our_words(message: &str) -> String {
    let renamed = |(field, problem)| {
        OPTIONS.iter().find(|it| it.0 == field).map(|(_, option)| format!("{option}: {problem}"))
    };
    message.split_once(": ").and_then(renamed).unwrap_or_else(|| message.into())
}

fn describe(error: &anyhow::Error) -> String {
    let words = |cause: &(dyn std::error::Error + 'static)| match cause.downcast_ref::<Status>() {
        Some(status) => in_our_words(status.message()),
        None => cause.to_string(),
    };
    error.chain().map(words).collect::<Vec<_>>().join(": ")
}

fn is_bad_input(error: &anyhow::Error) -> bool {
    let blames_caller = |status: &Status| {
        use Code::{AlreadyExists, InvalidArgument, NotFound, OutOfRange};
        matches!(status.code(), InvalidArgument | NotFound | AlreadyExists | OutOfRange)
    };
    error.is::<BadValue>()
        || error.is::<Invalid>()
        || error.is::<FileError>()
        || error.is::<ProfileError>()
        || error.downcast_ref().is_some_and(blames_caller)
        || error.downcast_ref().is_some_and(AnchorError::is_bad_input)
        || matches!(error.downcast_ref(), Some(NodeError::Config(_)))
}
