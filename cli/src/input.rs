//! Opens a table whose rows go to a cluster.

use std::path::Path;
use std::time::Duration;

use cxp_client::Remote;
use cxp_topology::Exchange;
use cxp_topology::table::{Column, FileError, Table};
use tokio::time::timeout;

/// A file's own faults are reported even if the cluster is away.
const PATIENCE: Duration = Duration::from_secs(1);

/// The table knows the cluster's exchanges, so that one error names every row with an unknown one. The cluster
/// would name only the first.
pub async fn open(
    remote: &Remote,
    path: &Path,
    columns: &'static [Column],
) -> Result<Table, FileError> {
    let table = Table::open(path, columns)?;
    let Ok(Ok(listed)) = timeout(PATIENCE, remote.exchanges()).await else { return Ok(table) };
    let exchanges = listed.iter().filter_map(|entry| entry.exchange.as_ref());
    Ok(table.among(exchanges.filter_map(|wire| Exchange::try_from(wire).ok())))
}
