//! The snapshot file: the state's records, then Raft's metadata, its length, and a checksum.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use parking_lot::Mutex;
use prost::Message;
use tokio::sync::watch;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::SnapshotMeta;
use super::folder::{self, SNAPSHOT};
use crate::stored;

#[derive(Clone)]
pub struct Snapshots {
    folder: PathBuf,
    /// The log index that the file covers. The lock keeps two writers apart.
    durable: Arc<Mutex<watch::Sender<Option<u64>>>>,
}

fn index_of(meta: &SnapshotMeta) -> Option<u64> {
    meta.last_log_id.map(|id| id.index)
}

impl Snapshots {
    pub fn in_folder(folder: &Path) -> Self {
        Self { folder: folder.into(), durable: Arc::default() }
    }

    pub fn durable(&self) -> watch::Receiver<Option<u64>> {
        self.durable.lock().subscribe()
    }

    pub fn load(&self) -> io::Result<Option<(SnapshotMeta, Vec<u8>)>> {
        let durable = self.durable.lock();
        let mut bytes = match fs::read(self.folder.join(SNAPSHOT)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read?,
        };
        let damaged = || io::Error::other("the snapshot is damaged: its checksum is wrong");
        let (meta, state_bytes) = split(&bytes).ok_or_else(damaged)?;
        bytes.truncate(state_bytes);
        durable.send_replace(index_of(&meta));
        Ok(Some((meta, bytes)))
    }

    /// Replaces the file in one step, unless it already covers more of the log.
    pub fn save(&self, meta: &SnapshotMeta, state: &[u8]) -> io::Result<()> {
        let durable = self.durable.lock();
        if index_of(meta) < *durable.borrow() {
            return Ok(());
        }
        let encoded = stored::SnapshotMeta::from(meta).encode_to_vec();
        let length = (encoded.len() as u32).to_le_bytes();
        let mut checksum = Xxh3::new();
        [state, &encoded, &length].into_iter().for_each(|part| checksum.update(part));
        folder::replace(
            &self.folder,
            SNAPSHOT,
            &[state, &encoded, &length, &checksum.digest().to_le_bytes()],
        )?;
        durable.send_replace(index_of(meta));
        Ok(())
    }
}

/// The metadata, and how many bytes of state come before it.
fn split(file: &[u8]) -> Option<(SnapshotMeta, usize)> {
    let (content, checksum) = file.split_last_chunk()?;
    (xxh3_64(content) == u64::from_le_bytes(*checksum)).then_some(())?;
    let (content, length) = content.split_last_chunk()?;
    let start = content.len().checked_sub(u32::from_le_bytes(*length) as usize)?;
    Some((stored::SnapshotMeta::decode(&content[start..]).ok()?.into(), start))
}
