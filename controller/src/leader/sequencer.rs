//! The one task that drives the engine, and proposes its batches.
//!
//! While one batch is being replicated the next one gathers, so the busier the cluster, the more
//! requests share each round trip and each disk sync.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cxp_engine::leader::{Call, Engine, Now, Settings, Step};
use cxp_engine::state::Change;
use cxp_engine::stored::Batch;
use cxp_topology::Timestamp;
use tokio::sync::mpsc;

use super::Reply;
use super::anchors::Anchors;
use super::worker::Worker;
use crate::backup;
use crate::raft::{Consensus, NotLeader};
use crate::replica::Replica;

/// Timers follow the cluster's time, which may be set while the sequencer sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);
/// Before time leaps further than this, the state is saved.
const MAX_UNSAVED_LEAP: Duration = Duration::from_secs(86_400);

pub(super) struct Sequencer {
    raft: Consensus,
    replica: Replica,
    anchors: Arc<Anchors>,
    data: PathBuf,
    engine: Engine<Reply>,
    worker: Worker,
    queue: mpsc::Receiver<Call<Reply>>,
}

impl Sequencer {
    pub fn new(
        raft: Consensus,
        replica: Replica,
        anchors: Arc<Anchors>,
        data: PathBuf,
        settings: Settings,
        queue: mpsc::Receiver<Call<Reply>>,
    ) -> Self {
        Self {
            raft,
            replica,
            anchors,
            data,
            engine: Engine::new(settings),
            worker: Worker::default(),
            queue,
        }
    }

    /// Calls `ready` once the state is up to date, and returns when this node stops leading.
    pub async fn run(mut self, ready: impl FnOnce()) {
        // Only an entry of its own proves that a new or restarted leader has applied all others.
        // It bears no time, so it expires nothing.
        if self.raft.propose(&Batch::default()).await.is_err() {
            return;
        }
        self.wait_for_the_time().await;
        if self.step().await.is_err() {
            return;
        }
        ready();
        loop {
            self.wait_for_work().await;
            if self.step().await.is_err() {
                return;
            }
        }
    }

    /// Waits for the other nodes' clocks, and out a probation.
    async fn wait_for_the_time(&self) {
        let clock = &self.replica.clock;
        while clock.agreed().is_none() && !clock.needs_confirmation() {
            let pause = tokio::time::sleep(Duration::from_millis(20));
            tokio::join!(self.raft.survey(), pause);
        }
    }

    async fn step(&mut self) -> Result<(), NotLeader> {
        let agreed = self.replica.clock.agreed();
        if let Some(now) = agreed {
            self.save_before_leap(now).await?;
        }
        let Step { batch, must_commit, needs_proof, search, changed } = self.decide(agreed).await;
        if let Some(search) = search {
            self.worker.start(search);
        }
        let change = |serial| Change { serial: Some(serial), exchanges: Vec::new() };
        self.replica.feed.publish(changed.into_iter().map(change).collect());
        for (command, reply) in batch.commands.iter().zip(self.engine.proposers()) {
            if let Some((kind, reply)) = command.kind.as_ref().zip(reply) {
                self.anchors.causes.note(kind, reply.request_id.as_ref());
            }
        }
        // A round of heartbeats is the cheaper proof of leadership, but it times out on slow links.
        let mut outcomes = Vec::new();
        if must_commit || (needs_proof && !self.raft.confirm().await) {
            outcomes = self.raft.propose(&batch).await?;
        }
        self.engine.committed(&*self.replica.state.read().await, outcomes);
        Ok(())
    }

    async fn decide(&mut self, time: Option<Timestamp>) -> Step {
        let state = self.replica.state.read().await;
        let uptime = self.anchors.uptime();
        for _ in 0..self.queue.len() {
            self.queue.try_recv().into_iter().for_each(|call| self.engine.submit(call, uptime));
        }
        if let Some(finished) = self.worker.try_finished() {
            self.engine.finish_search(finished);
        }
        let anchors = self.anchors.table().clone();
        self.engine.step(&state, &anchors, Now { time, uptime })
    }

    /// A leap expires bookings and erases old books. If it was wrong, this backup still has them.
    async fn save_before_leap(&self, now: Timestamp) -> Result<(), NotLeader> {
        let then = self.replica.state.read().await.now().time;
        if then == Timestamp::default() || now.since(then) <= MAX_UNSAVED_LEAP {
            return Ok(());
        }
        let term = self.raft.leading_term().ok_or(NotLeader)?;
        let data = self.data.clone();
        match self.replica.study(move |state| backup::save_before_leap(state, term, &data)).await {
            Ok(file) => tracing::warn!(backup = %file.display(), "time leaps from {then} to {now}"),
            Err(error) => {
                self.replica.halt(&format!("cannot write a backup before time leaps: {error}"));
                return Err(NotLeader);
            }
        }
        Ok(())
    }

    async fn wait_for_work(&mut self) {
        let state = self.replica.state.read().await;
        let is_due = self.engine.is_due(&state);
        let sleep =
            state.next_event().map_or(LONGEST_SLEEP, |due| due.since(self.replica.now(&state)));
        drop(state);
        if is_due {
            return tokio::task::yield_now().await;
        }
        tokio::select! {
            Some(call) = self.queue.recv() => self.engine.submit(call, self.anchors.uptime()),
            finished = self.worker.finished() => self.engine.finish_search(finished),
            () = self.anchors.changed() => {}
            () = tokio::time::sleep(sleep.min(LONGEST_SLEEP)) => {}
        }
    }
}
