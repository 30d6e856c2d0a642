//! What only the leader does. All of it starts afresh with each term, from the replicated state.
//!
//! - `sequencer`: the one task that proposes. It turns `job`s and `upkeep` into batches.
//! - `draft`: choosing paths against the state plus the decisions of the batch so far, one `need`
//!   at a time.
//! - `room`, `rounds`: reconfiguration on refusal and at intervals. Both plan over `tenants`, and
//!   `plan` carries out their steps.
//! - `anchors`: who is connected and what each has confirmed. `session` serves one of them,
//!   and tells it the `causes` of its rules.
//! - `health`: what their measurements say of the pathlets. `reports` bounds what they send.
//! - `duties`: raising the cluster version, finishing changes of membership, and giving way.

mod anchors;
mod causes;
mod draft;
mod duties;
mod health;
mod job;
mod need;
mod plan;
mod reports;
mod room;
mod rounds;
mod sequencer;
mod session;
mod tenants;
mod upkeep;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot, watch};
use tonic::Status;

pub use self::anchors::Anchors;
use self::job::Job;
pub use self::job::{Answer, Asker, Task};
pub use self::reports::{ReportLimit, check_hello};
use self::sequencer::Sequencer;
pub use self::session::Session;
#[cfg(test)]
pub use self::{draft::Draft, job::Decision};
use crate::Config;
use crate::console::Round;
use crate::raft::{Consensus, NotLeader};
use crate::replica::Replica;
use cxp_engine::stored::IdempotencyKey;

const QUEUE_LENGTH: usize = 8192;
/// A leader cut off from the majority is not told so. Its callers try elsewhere after this long.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Leader {
    pub term: u64,
    elected: Instant,
    pub anchors: Arc<Anchors>,
    pub health: health::Health,
    jobs: mpsc::Sender<Job>,
    plans: mpsc::Sender<plan::Plan>,
    most_moves: usize,
    round_lock: tokio::sync::Mutex<()>,
    /// Held from checking a change of membership or of version until it is made.
    pub membership_lock: tokio::sync::Mutex<()>,
    /// Newest first.
    pub rounds: parking_lot::Mutex<VecDeque<Round>>,
}

pub fn not_leading() -> Status {
    NotLeader.into()
}

impl Leader {
    /// Has a task decided and, if it changes anything, committed and applied.
    pub async fn submit(
        &self,
        asker: Asker,
        idempotency: Option<IdempotencyKey>,
        task: Task,
    ) -> Result<Answer, Status> {
        let (reply, answer) = oneshot::channel();
        let job = Job { asker, idempotency, task, reply, attempts: 0, had_its_search: false };
        self.jobs.try_send(job).map_err(|error| match error {
            TrySendError::Full(_) => {
                Status::resource_exhausted(format!("{QUEUE_LENGTH} writes are already waiting"))
            }
            TrySendError::Closed(_) => not_leading(),
        })?;
        match tokio::time::timeout(COMMIT_TIMEOUT, answer).await {
            Ok(answer) => Ok(answer.map_err(|_| not_leading())??),
            Err(_) => Err(Status::unavailable(
                "no majority has confirmed the write; it may yet take effect",
            )),
        }
    }

    /// Queues a task of the controller's own, if there is room, and does not wait for it.
    pub fn submit_unanswered(&self, task: Task) {
        let (reply, answer) = oneshot::channel();
        let asker = Asker::default();
        let job = Job { asker, idempotency: None, task, reply, attempts: 0, had_its_search: false };
        if self.jobs.try_send(job).is_ok() {
            // The sequencer passes over a job that no one waits for.
            tokio::spawn(answer);
        }
    }

    /// Whether anchors may still be on their way from the last leader.
    pub fn is_new(&self) -> bool {
        self.elected.elapsed() < Duration::from_secs(5)
    }

    /// Completes when this term's leadership ends.
    pub async fn deposed(&self) {
        self.jobs.closed().await;
    }
}

/// Leads whenever Raft says so, for as long as the node runs.
pub async fn lead_when_elected(
    raft: Consensus,
    replica: Replica,
    config: Config,
    leadership: watch::Sender<Option<Arc<Leader>>>,
) -> String {
    let mut view = raft.view();
    loop {
        view.mark_unchanged();
        if let Some(term) = raft.leading_term().filter(|_| raft.exclusion().is_none()) {
            lead(term, &raft, &replica, &config, &leadership).await;
            if leadership.send_replace(None).is_some() {
                tracing::info!(term, "no longer leading");
            }
        }
        // A leader that has stopped for another cause than its vote may be able to go on.
        _ = tokio::time::timeout(Duration::from_millis(250), view.changed()).await;
    }
}

async fn lead(
    term: u64,
    raft: &Consensus,
    replica: &Replica,
    config: &Config,
    leadership: &watch::Sender<Option<Arc<Leader>>>,
) {
    let anchors = Arc::<Anchors>::default();
    let (jobs, queue) = mpsc::channel(QUEUE_LENGTH);
    let (plans, planned) = mpsc::channel(1);
    let sequencer =
        Sequencer::new(raft.clone(), replica.clone(), anchors.clone(), config, (queue, planned));
    let leader = Arc::new(Leader {
        term,
        elected: Instant::now(),
        health: Default::default(),
        anchors,
        jobs,
        plans,
        most_moves: config.most_moves,
        round_lock: Default::default(),
        membership_lock: Default::default(),
        rounds: Default::default(),
    });
    let ready = || {
        tracing::info!(term, "leading");
        leadership.send_replace(Some(leader.clone()));
    };
    let deposed = async {
        let mut view = raft.view();
        while raft.leading_term() == Some(term) && view.changed().await.is_ok() {}
    };
    let has_rounds = !config.reconfigure_interval.is_zero();
    tokio::select! {
        () = sequencer.run(ready) => {}
        () = leader.watch_health(replica) => {}
        () = leader.reconfigure_every(config.reconfigure_interval, replica), if has_rounds => {}
        () = leader.do_duties(raft, replica) => {}
        () = deposed => {}
    }
}
