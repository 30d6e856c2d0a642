//! Ties the cluster's complaint about an item of a bulk call to the file that the item came from.

use std::path::Path;

use cxp_proto::convert::Complaint;
use cxp_topology::table::{Column, FileError};
use tonic::Status;

/// Turns the cluster's complaint about an item into one about the line that it came from.
pub fn blame_line(status: Status, file: &Path, lines: &[u64], columns: &[Column]) -> anyhow::Error {
    let Complaint { item, field, problem } = Complaint::of(&status);
    match item.and_then(|index| lines.get(index)) {
        Some(&line) => {
            FileError::new(file, problem).at(line, columns, field.unwrap_or_default()).into()
        }
        None => status.into(),
    }
}
