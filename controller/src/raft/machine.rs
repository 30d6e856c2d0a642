//! Applies committed entries to the replica. The state lives in memory: after a restart it is the
//! snapshot plus the log.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use openraft::storage::RaftStateMachine;
use openraft::{
    AnyError, BasicNode, EntryPayload, RaftSnapshotBuilder, Snapshot, StorageIOError,
    StoredMembership,
};
use parking_lot::Mutex;
use prost::Message;

use super::snapshots::Snapshots;
use super::{Entry, LogId, NodeId, OpenError, SnapshotMeta, StorageError, Types};
use crate::replica::{Replica, off_thread};
use crate::state::{Outcome, State};

/// A small state is not worth a snapshot for less log than this.
const MIN_LOG_BYTES: u64 = 16 << 20;

/// How much has been applied since the last snapshot.
#[derive(Debug, Default)]
pub struct Growth {
    entries: AtomicU64,
    bytes: AtomicU64,
    snapshot_bytes: AtomicU64,
}

impl Growth {
    /// A snapshot is due when the log is long, or outweighs the last snapshot. That bounds both the
    /// disk in use and the time to restart.
    pub fn calls_for_snapshot(&self, most_entries: u64) -> bool {
        let most_bytes = self.snapshot_bytes.load(Relaxed).max(MIN_LOG_BYTES);
        self.entries.load(Relaxed) >= most_entries || self.bytes.load(Relaxed) >= most_bytes
    }

    fn restart(&self, snapshot: &[u8]) {
        self.entries.store(0, Relaxed);
        self.bytes.store(0, Relaxed);
        self.snapshot_bytes.store(snapshot.len() as u64, Relaxed);
    }
}

#[derive(Clone)]
pub(super) struct Machine {
    replica: Replica,
    /// How far the state has come. It changes only while the state is locked for writing.
    applied: Arc<Mutex<SnapshotMeta>>,
    snapshots: Snapshots,
    growth: Arc<Growth>,
}

fn snapshot_error(error: impl std::fmt::Display) -> StorageError {
    StorageIOError::write_snapshot(None, AnyError::error(error)).into()
}

impl Machine {
    pub async fn open(replica: Replica, snapshots: Snapshots) -> Result<Self, OpenError> {
        let machine = Self { replica, applied: Arc::default(), snapshots, growth: Arc::default() };
        if let Some((meta, bytes)) = machine.snapshots.load()? {
            machine.growth.restart(&bytes);
            machine.adopt(meta, State::decode(&bytes)?).await;
        }
        Ok(machine)
    }

    pub fn growth(&self) -> Arc<Growth> {
        self.growth.clone()
    }

    async fn adopt(&self, meta: SnapshotMeta, new: State) {
        let mut state = self.replica.state.write().await;
        let old = std::mem::replace(&mut *state, new);
        *self.applied.lock() = meta;
        self.replica.publish(&mut state);
        tokio::task::spawn_blocking(move || drop(old));
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> Result<(Option<LogId>, StoredMembership<NodeId, BasicNode>), StorageError> {
        let applied = self.applied.lock();
        Ok((applied.last_log_id, applied.last_membership.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<Vec<Outcome>>, StorageError>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let mut outcomes = Vec::new();
        for Entry { log_id, payload } in entries {
            let mut state = self.replica.state.write().await;
            self.applied.lock().last_log_id = Some(log_id);
            self.growth.entries.fetch_add(1, Relaxed);
            outcomes.push(match payload {
                EntryPayload::Normal(batch) => {
                    self.growth.bytes.fetch_add(batch.encoded_len() as u64, Relaxed);
                    state.apply(log_id.index, &batch)
                }
                EntryPayload::Membership(membership) => {
                    self.applied.lock().last_membership =
                        StoredMembership::new(Some(log_id), membership);
                    Vec::new()
                }
                EntryPayload::Blank => Vec::new(),
            });
            self.replica.publish(&mut state);
        }
        Ok(outcomes)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Box<Vec<u8>>, StorageError> {
        Ok(Box::default())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        bytes: Box<Vec<u8>>,
    ) -> Result<(), StorageError> {
        self.growth.restart(&bytes);
        let (snapshots, saved) = (self.snapshots.clone(), meta.clone());
        let state = off_thread(move || -> Result<State, OpenError> {
            let state = State::decode(&bytes)?;
            snapshots.save(&saved, &bytes)?;
            Ok(state)
        });
        self.adopt(meta.clone(), state.await.map_err(snapshot_error)?).await;
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>, StorageError> {
        let snapshots = self.snapshots.clone();
        let current = off_thread(move || snapshots.load()).await.map_err(snapshot_error)?;
        Ok(current.map(|(meta, bytes)| Snapshot { meta, snapshot: Box::new(bytes) }))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>, StorageError> {
        let applied = self.applied.clone();
        let (mut meta, bytes) = self
            .replica
            .study(move |state| {
                let meta = applied.lock().clone();
                (meta, state.encode())
            })
            .await;
        meta.snapshot_id = uuid::Uuid::new_v4().to_string();
        self.growth.restart(&bytes);
        let snapshots = self.snapshots.clone();
        let saved = off_thread(move || {
            snapshots.save(&meta, &bytes).map(|()| Snapshot { meta, snapshot: Box::new(bytes) })
        });
        saved.await.map_err(snapshot_error)
    }
}
