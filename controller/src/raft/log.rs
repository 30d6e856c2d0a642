//! The Raft log and vote in a redb file. Every write is synced before it is reported done.
//!
//! New entries can be read before that, so a leader sends them to its followers while it syncs.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_topology::Timestamp;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{EntryPayload, LogState, RaftLogReader};
use prost::Message;
use redb::backends::InMemoryBackend;
use redb::{
    Database, Durability, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition,
    WriteTransaction,
};
use tokio::sync::{Mutex, oneshot, watch};

use super::codec::{decode_entry, encode_entry};
use super::{Entry, LogId, NodeId, OpenError, Types, Vote};
use crate::replica::off_thread;
use crate::stored;

const ENTRIES: TableDefinition<u64, &[u8]> = TableDefinition::new("entries");
/// Protobuf values under the keys below.
const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
const VOTE: &str = "vote";
const PURGED: &str = "purged";

const CACHE_BYTES: usize = 16 << 20;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// openraft limits an append by its number of entries, which says little about its size.
const APPEND_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub(super) struct LogStore {
    database: Arc<Database>,
    /// Held until a write is synced, which keeps writes and their reports in order.
    writing: Arc<Mutex<()>>,
    node: NodeId,
    snapshotted: Option<watch::Receiver<Option<u64>>>,
}

impl LogStore {
    pub fn open(path: &Path, node: NodeId) -> Result<Self, OpenError> {
        let database = Database::builder().set_cache_size(CACHE_BYTES).create(path)?;
        let transaction = database.begin_write()?;
        transaction.open_table(ENTRIES)?;
        transaction.open_table(META)?;
        transaction.commit()?;
        Ok(Self::of(database, node))
    }

    fn of(database: Database, node: NodeId) -> Self {
        Self { database: Arc::new(database), writing: Arc::default(), node, snapshotted: None }
    }

    /// Checks a copy in memory, since opening the file itself would write to it. Returns how far
    /// the log has been purged.
    pub fn inspect(path: &Path) -> Result<Option<u64>, OpenError> {
        let bytes = std::fs::read(path)?;
        let copy = InMemoryBackend::new();
        copy.set_len(bytes.len() as u64)?;
        copy.write(0, &bytes)?;
        let check = move || -> Result<Option<u64>, OpenError> {
            let mut database = Database::builder().create_with_backend(copy)?;
            database.check_integrity()?.then_some(()).ok_or("a checksum is wrong")?;
            let store = Self::of(database, 0);
            Ok(store.meta::<stored::LogId>(PURGED)?.map(|id| id.index))
        };
        // redb meets some kinds of damage with a panic.
        let checked = std::panic::catch_unwind(AssertUnwindSafe(check))
            .unwrap_or_else(|_| Err("it cannot be read".into()));
        checked.map_err(|error| format!("the log is damaged: {error}").into())
    }

    /// openraft purges while it installs a snapshot, and a crash between the two would lose both.
    /// With this, a purge waits until the given index of a durable snapshot covers it.
    pub fn purging_no_further_than(self, snapshotted: watch::Receiver<Option<u64>>) -> Self {
        Self { snapshotted: Some(snapshotted), ..self }
    }

    /// Closes the file once Raft's tasks have let go of it. redb takes damage to the last write of
    /// a file that was left open for a torn write, and rolls it back.
    pub async fn close(self) {
        let deadline = Instant::now() + CLOSE_TIMEOUT;
        while Arc::strong_count(&self.database) > 1 && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    fn meta<T: Message + Default>(&self, key: &str) -> Result<Option<T>, OpenError> {
        let meta = self.database.begin_read()?.open_table(META)?;
        Ok(meta.get(key)?.map(|bytes| T::decode(bytes.value())).transpose()?)
    }

    /// Stops after the entry that reaches `most_bytes`.
    fn entries(
        &self,
        range: impl RangeBounds<u64>,
        most_bytes: usize,
    ) -> Result<Vec<Entry>, OpenError> {
        let table = self.database.begin_read()?.open_table(ENTRIES)?;
        let mut entries = Vec::new();
        let mut bytes = 0;
        for row in table.range((range.start_bound().cloned(), range.end_bound().cloned()))? {
            let (_, value) = row?;
            entries.push(decode_entry(value.value())?);
            bytes += value.value().len();
            if bytes >= most_bytes {
                break;
            }
        }
        Ok(entries)
    }

    /// The last entry of which `pick` makes something.
    pub fn find_last<T>(
        &self,
        pick: impl Fn(Entry) -> Result<Option<T>, OpenError>,
    ) -> Result<Option<T>, OpenError> {
        let table = self.database.begin_read()?.open_table(ENTRIES)?;
        for row in table.iter()?.rev() {
            let entry = decode_entry(row?.1.value())?;
            if let Some(picked) = pick(entry)? {
                return Ok(Some(picked));
            }
        }
        Ok(None)
    }

    /// The time that the last batch which has one left the state at.
    pub fn last_time(&self) -> Result<Option<Timestamp>, OpenError> {
        self.find_last(|entry| {
            let EntryPayload::Normal(proposal) = entry.payload else { return Ok(None) };
            Ok(proposal.decode()?.final_time())
        })
    }

    async fn write(
        &self,
        change: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error> + Send + 'static,
    ) -> io::Result<()> {
        let _writing = self.writing.lock().await;
        let database = self.database.clone();
        off_thread(move || commit(&database, Durability::Immediate, change)).await
    }
}

fn commit(
    database: &Database,
    durability: Durability,
    change: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
) -> io::Result<()> {
    let mut transaction = database.begin_write().map_err(io::Error::other)?;
    transaction.set_durability(durability).map_err(io::Error::other)?;
    change(&transaction).map_err(io::Error::other)?;
    transaction.commit().map_err(io::Error::other)
}

fn put_meta(
    transaction: &WriteTransaction,
    key: &str,
    value: impl Message,
) -> Result<(), redb::Error> {
    transaction.open_table(META)?.insert(key, value.encode_to_vec().as_slice())?;
    Ok(())
}

fn delete(
    transaction: &WriteTransaction,
    range: (Bound<u64>, Bound<u64>),
) -> Result<(), redb::Error> {
    Ok(transaction.open_table(ENTRIES)?.retain_in(range, |_, _| false)?)
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        self.entries(range, usize::MAX).map_err(io::Error::other)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        let vote = self.meta::<stored::Vote>(VOTE).map_err(io::Error::other)?;
        Ok(vote.map(|vote| vote.held_by(self.node)))
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.entries(start..end, APPEND_BYTES).map_err(io::Error::other)
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let purged = self.meta::<stored::LogId>(PURGED).map_err(io::Error::other)?.map(Into::into);
        let last = self.find_last(|entry| Ok(Some(entry.log_id))).map_err(io::Error::other)?;
        Ok(LogState { last_purged_log_id: purged, last_log_id: last.or(purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let vote = stored::Vote::from(*vote);
        self.write(move |transaction| put_meta(transaction, VOTE, vote)).await
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let encode = |entry: Entry| (entry.log_id.index, encode_entry(entry));
        let rows: Vec<_> = entries.into_iter().map(encode).collect();
        let insert = move |transaction: &WriteTransaction| {
            let mut table = transaction.open_table(ENTRIES)?;
            for (index, bytes) in rows {
                table.insert(index, bytes.as_slice())?;
            }
            Ok(())
        };
        let writing = self.writing.clone().lock_owned().await;
        let database = self.database.clone();
        let (readable, is_readable) = oneshot::channel();
        tokio::task::spawn_blocking(move || {
            let inserted = commit(&database, Durability::None, insert);
            let has_failed = inserted.is_err();
            _ = readable.send(inserted);
            if !has_failed {
                // A durable commit also syncs those before it.
                flushed.io_completed(commit(&database, Durability::Immediate, |_| Ok(())));
            }
            drop(writing);
        });
        is_readable.await.map_err(io::Error::other)?
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let first = last.map_or(0, |last| last.index + 1);
        let range = (Bound::Included(first), Bound::Unbounded);
        self.write(move |transaction| delete(transaction, range)).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        if let Some(snapshotted) = &mut self.snapshotted {
            let covered = snapshotted.wait_for(|index| *index >= Some(last.index)).await.map(drop);
            covered.map_err(|_| io::Error::other("a snapshot could not be installed"))?;
        }
        self.write(move |transaction| {
            put_meta(transaction, PURGED, stored::LogId::from(last))?;
            delete(transaction, (Bound::Unbounded, Bound::Included(last.index)))
        })
        .await
    }
}
