//! Applies committed entries to the replica. The state lives in memory: after a restart it is the
//! snapshot plus the log.

use std::io;
use std::sync::Arc;

use cxp_engine::state::{Outcome, State};
use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, RaftSnapshotBuilder, StoredMembership};
use parking_lot::Mutex;
use prost::bytes::Bytes;

use super::compaction::Growth;
use super::snapshots::Snapshots;
use super::{
    Entry, LogId, LoggedMembership, Membership, NodeId, OpenError, Snapshot, SnapshotMeta, Types,
};
use crate::background;
use crate::replica::{Replica, off_thread};

#[derive(Clone)]
pub struct Machine {
    replica: Replica,
    /// How far the state has come. It changes only while the state is locked for writing.
    applied: Arc<Mutex<SnapshotMeta>>,
    snapshots: Snapshots,
    growth: Arc<Growth>,
}

fn node_ids(membership: &Membership) -> Vec<NodeId> {
    membership.nodes().map(|(id, _)| *id).collect()
}

impl Machine {
    pub(super) async fn open(replica: Replica, snapshots: Snapshots) -> Result<Self, OpenError> {
        let machine = Self { replica, applied: Arc::default(), snapshots, growth: Arc::default() };
        if let Some((meta, bytes)) = machine.snapshots.load()? {
            machine.growth.restart(&bytes);
            machine.adopt(meta, State::decode(&bytes)?).await;
        }
        Ok(machine)
    }

    pub(super) fn growth(&self) -> Arc<Growth> {
        self.growth.clone()
    }

    async fn adopt(&self, meta: SnapshotMeta, new: State) {
        let mut state = self.replica.state.write().await;
        let old = std::mem::replace(&mut *state, new);
        *self.applied.lock() = meta;
        self.replica.publish(&mut state);
        tokio::task::spawn_blocking(move || drop(old));
    }

    async fn apply_entry(&self, Entry { log_id, payload }: Entry) -> io::Result<Vec<Outcome>> {
        let mut outcomes = Vec::new();
        let mut state = self.replica.state.write().await;
        match payload {
            EntryPayload::Normal(proposal) => {
                let unreadable = |error| self.halt(&format!("log entry {}", log_id.index), error);
                let batch = proposal.decode().map_err(unreadable)?;
                self.growth.add_entry(proposal.0.len());
                outcomes = state.apply(log_id.index, &batch);
            }
            EntryPayload::Membership(membership) => {
                let mut applied = self.applied.lock();
                let before = node_ids(applied.last_membership.membership());
                state.follow_membership(&before, &node_ids(&membership));
                applied.last_membership = StoredMembership::new(Some(log_id), membership);
            }
            EntryPayload::Blank => {}
        }
        self.applied.lock().last_log_id = Some(log_id);
        self.replica.publish(&mut state);
        Ok(outcomes)
    }

    /// Stops the node with the true cause. openraft would report only what follows from it.
    fn halt(&self, subject: &str, problem: impl std::fmt::Display) -> io::Error {
        let cause = format!("cannot apply {subject}: {problem}");
        self.replica.halt(&cause);
        io::Error::other(cause)
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Bytes;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, LoggedMembership)> {
        let applied = self.applied.lock();
        Ok((applied.last_log_id, applied.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let outcomes = self.apply_entry(entry).await?;
            if let Some(responder) = responder {
                responder.send(outcomes);
            }
            // A long backlog must not keep the heartbeats from this thread.
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, bytes: Bytes) -> io::Result<()> {
        self.growth.restart(&bytes);
        let snapshots = self.snapshots.clone();
        let saved_meta = meta.clone();
        let state = off_thread(move || -> Result<State, OpenError> {
            let state = State::decode(&bytes)?;
            snapshots.save(&saved_meta, &bytes)?;
            Ok(state)
        });
        let state = state.await.map_err(|error| self.halt("the leader's snapshot", error))?;
        self.adopt(meta.clone(), state).await;
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let snapshots = self.snapshots.clone();
        let current = off_thread(move || snapshots.load()).await?;
        Ok(current.map(|(meta, bytes)| Snapshot { meta, snapshot: bytes.into() }))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Bytes;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let applied = self.applied.clone();
        let freeze = move |state: &State| {
            let meta = applied.lock().clone();
            (meta, state.snapshot())
        };
        let (meta, frozen) = self.replica.study(freeze).await;
        let bytes = background::run(|_| frozen.encode()).await;
        let bytes = bytes.ok_or_else(|| io::Error::other("the state could not be encoded"))?;
        self.growth.restart(&bytes);
        let snapshots = self.snapshots.clone();
        off_thread(move || {
            snapshots.save(&meta, &bytes)?;
            Ok(Snapshot { meta, snapshot: bytes.into() })
        })
        .await
    }
}
