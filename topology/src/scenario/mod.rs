//! A scenario folder: `ixps.csv`, `pathlets.csv`, and optionally `access.csv` and `requests.csv`.

mod generated;
mod records;
mod scaled;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::hash::Hash;
use std::path::{Path, PathBuf};

pub use self::generated::Generated;
pub use self::records::{ACCESS, EXCHANGES, PATHLETS, REQUESTS};
use crate::table::{FileError, Row, Table};
use crate::{Access, Exchange, PathRequest, Pathlet, RequestId, Topology};

/// A record with the line that it came from.
#[derive(Clone, Debug, PartialEq)]
pub struct Lined<T> {
    pub line: u64,
    pub record: T,
}

/// A row of `requests.csv`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedRequest {
    pub id: RequestId,
    pub request: PathRequest,
}

/// Reads a folder's exchanges, pathlets and access pathlets.
pub fn load_topology(folder: &Path) -> Result<Topology, FileError> {
    if !folder.is_dir() {
        return Err(FileError::new(folder, "not a folder with ixps.csv and pathlets.csv in it"));
    }
    let mut topology = Topology::default();
    let exchanges = file_to_read(folder, "ixps.csv");
    for Lined { line, record } in read_exchanges(&exchanges)? {
        topology.put_exchange(record).map_err(|invalid| {
            FileError::new(&exchanges, invalid.problem).at(line, EXCHANGES, invalid.field)
        })?;
    }
    Table::open(&file_to_read(folder, "pathlets.csv"), PATHLETS)?.for_each(|row| {
        topology.add_pathlet(records::pathlet(row)?).map(drop).map_err(|e| row.invalid(e))
    })?;
    let access = file_to_read(folder, "access.csv");
    if access.exists() {
        Table::open(&access, ACCESS)?.for_each(|row| {
            let access = records::access(row)?;
            let twin = topology.access(access.prefix, access.asn, &access.ixp);
            if twin.is_some_and(|twin| twin.latency <= access.latency) {
                return Ok(());
            }
            topology.put_access(&access).map_err(|invalid| row.invalid(invalid))
        })?;
    }
    Ok(topology)
}

/// Reads a folder's requests, checked against its topology.
pub fn load_requests(folder: &Path, topology: &Topology) -> Result<Vec<NamedRequest>, FileError> {
    let path = file_to_read(folder, "requests.csv");
    let checked = |row: &Row<'_>| {
        let named = records::request(row)?;
        topology.check_request(&named.request).map_err(|bad| row.invalid(bad))?;
        Ok(named)
    };
    let rows = read_unique(Table::open(&path, REQUESTS)?, checked, |named| named.id.clone())?;
    Ok(rows.into_iter().map(|row| row.record).collect())
}

pub fn read_exchanges(path: &Path) -> Result<Vec<Lined<Exchange>>, FileError> {
    exchanges_in(Table::open(path, EXCHANGES)?)
}

/// The table must have been opened with [`EXCHANGES`].
pub fn exchanges_in(table: Table) -> Result<Vec<Lined<Exchange>>, FileError> {
    read_unique(table, records::exchange, |exchange| exchange.id.clone())
}

pub fn read_pathlets(path: &Path) -> Result<Vec<Lined<Pathlet>>, FileError> {
    pathlets_in(Table::open(path, PATHLETS)?)
}

/// The table must have been opened with [`PATHLETS`].
pub fn pathlets_in(table: Table) -> Result<Vec<Lined<Pathlet>>, FileError> {
    read_unique(table, records::pathlet, |pathlet| pathlet.id.clone())
}

/// Of several rows for one prefix, ISP and exchange, the fastest counts.
pub fn read_access(path: &Path) -> Result<Vec<Lined<Access>>, FileError> {
    access_in(Table::open(path, ACCESS)?)
}

/// Like [`read_access`]. The table must have been opened with [`ACCESS`].
pub fn access_in(table: Table) -> Result<Vec<Lined<Access>>, FileError> {
    let mut rows = Vec::new();
    table.for_each(|row| {
        rows.push(Lined { line: row.line(), record: records::access(row)? });
        Ok(())
    })?;
    let identity =
        |row: &Lined<Access>| (row.record.prefix, row.record.asn, row.record.ixp.clone());
    rows.sort_by_key(|row| (identity(row), row.record.latency));
    rows.dedup_by_key(|row| identity(row));
    rows.sort_by_key(|row| row.line);
    Ok(rows)
}

pub fn read_requests(path: &Path) -> Result<Vec<Lined<NamedRequest>>, FileError> {
    requests_in(Table::open(path, REQUESTS)?)
}

/// The table must have been opened with [`REQUESTS`].
#[doc(hidden)]
pub fn requests_in(table: Table) -> Result<Vec<Lined<NamedRequest>>, FileError> {
    read_unique(table, records::request, |named| named.id.clone())
}

fn read_unique<T, Id: Eq + Hash>(
    table: Table,
    read: impl Fn(&Row<'_>) -> Result<T, FileError>,
    id: impl Fn(&T) -> Id,
) -> Result<Vec<Lined<T>>, FileError> {
    let mut rows = Vec::new();
    let mut lines = HashMap::new();
    table.for_each(|row| {
        let record = read(row)?;
        if let Some(first) = lines.insert(id(&record), row.line()) {
            let problem = format!("the id \"{}\" is repeated from line {first}", row.text("id"));
            return Err(row.error("id", problem));
        }
        rows.push(Lined { line: row.line(), record });
        Ok(())
    })?;
    Ok(rows)
}

/// The four files of a scenario, whether or not they are there.
pub fn files(folder: &Path) -> [PathBuf; 4] {
    ["ixps.csv", "pathlets.csv", "access.csv", "requests.csv"].map(|name| file(folder, name))
}

/// The folder's file of that name in any letter case, or else the workbook or packed file that stands for it.
fn file(folder: &Path, name: &str) -> PathBuf {
    candidates(folder, name).into_iter().next().unwrap_or_else(|| folder.join(name))
}

/// Like [`file`], with a warning for each other file that could have been meant.
fn file_to_read(folder: &Path, name: &str) -> PathBuf {
    let mut found = candidates(folder, name).into_iter();
    let chosen = found.next().unwrap_or_else(|| folder.join(name));
    for other in found {
        tracing::warn!("{} is read, and {} is ignored", chosen.display(), other.display());
    }
    chosen
}

/// In the order of preference.
fn candidates(folder: &Path, name: &str) -> Vec<PathBuf> {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    let mut present: Vec<_> = entries.map(|entry| entry.file_name()).collect();
    present.sort_by_key(|present| present != name);
    let with_ending = |ending| {
        let name = Path::new(name).with_extension(ending);
        present.iter().filter(move |present| present.eq_ignore_ascii_case(&name))
    };
    let endings = ["csv", "xlsx", "ods", "csv.gz", "csv.bz2"];
    endings.into_iter().flat_map(with_ending).map(|name| folder.join(name)).collect()
}
