//! A backup file: a mark, the Raft term, the state's records, and a checksum of all that.

use std::io;
use std::path::{Path, PathBuf};

use cxp_engine::state::{Snapshot, State};
use xxhash_rust::xxh3::xxh3_64;

use crate::raft::folder::{self, SEED};

const MARK: &[u8] = b"cxp backup\n";
const BEFORE_LEAP: &str = "before-leap.cxp";

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    #[error("this is not a cxp backup")]
    Foreign,
    #[error("the backup is damaged or cut short: its checksum is wrong")]
    Damaged,
    #[error("the backup cannot be read: {0}")]
    Unreadable(String),
    #[error("the folder is not empty; restore into a new one")]
    Occupied,
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub(crate) fn encode(state: Snapshot, term: u64) -> Vec<u8> {
    let mut file = state.encode_after([MARK, &term.to_le_bytes()].concat());
    file.extend(xxh3_64(&file).to_le_bytes());
    file
}

/// Writes a backup into a node's data folder, in place of the last such one, and returns its path.
pub(crate) fn save_before_leap(state: &State, term: u64, data: &Path) -> io::Result<PathBuf> {
    folder::replace(data, BEFORE_LEAP, &[&encode(state.snapshot(), term)])?;
    Ok(data.join(BEFORE_LEAP))
}

/// The term and the records.
pub(crate) fn open(file: &[u8]) -> Result<(u64, &[u8]), BackupError> {
    file.strip_prefix(MARK).ok_or(BackupError::Foreign)?;
    let whole = file
        .split_last_chunk()
        .filter(|(content, sum)| xxh3_64(content) == u64::from_le_bytes(**sum));
    let (term, records) = whole
        .and_then(|(content, _)| content.get(MARK.len()..)?.split_first_chunk())
        .ok_or(BackupError::Damaged)?;
    Ok((u64::from_le_bytes(*term), records))
}

/// Checks that a backup is whole and that this cxp can read it. Returns its open reservations.
pub fn verify_backup(file: &[u8]) -> Result<usize, BackupError> {
    let state =
        State::decode(open(file)?.1).map_err(|error| BackupError::Unreadable(error.to_string()))?;
    Ok(state.reservations().open().count())
}

/// Puts a backup into a new data folder. The controller takes it in when it first starts there.
pub fn restore_backup(file: &[u8], data: &Path) -> Result<(), BackupError> {
    open(file)?;
    std::fs::create_dir_all(data)?;
    if data.read_dir()?.next().is_some() {
        return Err(BackupError::Occupied);
    }
    Ok(folder::replace(data, SEED, &[file])?)
}
