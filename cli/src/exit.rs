//! From a command's outcome to its message and exit status.

use std::process::ExitCode;

use cxp_anchor_agent::AnchorError;
use cxp_controller::NodeError;
use cxp_proto::ProfileError;
use cxp_topology::table::FileError;
use cxp_topology::{BadValue, Invalid};
use tonic::{Code, Status};

use crate::flags::Flags;
use crate::output::{Output, note};

/// There is no path for a request.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

pub fn status(outcome: anyhow::Result<()>, output: &Output, flags: &Flags) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let message = describe(&error, flags);
    output.failure(&message);
    if error.is::<Refused>() {
        note(format!("refused: {message}"));
        return ExitCode::from(3);
    }
    note(format!("error: {message}"));
    ExitCode::from(if is_bad_input(&error) { 2 } else { 1 })
}

fn describe(error: &anyhow::Error, flags: &Flags) -> String {
    let words = |cause: &(dyn std::error::Error + 'static)| match cause.downcast_ref::<Status>() {
        Some(status) => flags.reword(status.message()),
        None if cause.is::<Invalid>() => flags.reword(&cause.to_string()),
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
