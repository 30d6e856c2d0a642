//! What only the leader does. All of it starts afresh with each term, from the replicated state.
//!
//! - `sequencer`: the one task that proposes. It turns `job`s and `upkeep` into batches.
//! - `draft`: choosing paths against the state plus the decisions of the batch so far, one `need`
//!   at a time.
//! - `room`, `rounds`: reconfiguration on refusal and at intervals. Both plan over `tenants`, and
//!   `plan` carries out their steps.
//! - `anchors`: who is connected and what each has confirmed. `session` serves one of them,
//!   and tells it the `causes` of its rules.
//! - `health`: what their measurements say of the pathlets.

mod anchors;
mod causes;
mod draft;
mod health;
mod job;
mod need;
mod plan;
mod room;
mod rounds;
mod sequencer;
mod session;
mod tenants;
mod upkeep;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::ServerState;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot, watch};
use tonic::Status;

pub use self::anchors::Anchors;
use self::job::Job;
pub use self::job::{Answer, Asker, Task};
use self::sequencer::Sequencer;
pub use self::session::Session;
#[cfg(test)]
pub use self::{draft::Draft, job::Decision};
use crate::Config;
use crate::console::Round;
use crate::raft::Raft;
use crate::replica::Replica;
use crate::stored::Ticket;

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
    /// Newest first.
    pub rounds: parking_lot::Mutex<VecDeque<Round>>,
}

pub fn not_leading() -> Status {
    Status::unavailable("the leader has changed; try again")
}

impl Leader {
    /// Has a task decided and, if it changes anything, committed and applied.
    pub async fn submit(
        &self,
        asker: Asker,
        ticket: Option<Ticket>,
        task: Task,
    ) -> Result<Answer, Status> {
        let (reply, answer) = oneshot::channel();
        let job = Job { asker, ticket, task, reply, attempts: 0, had_its_search: false };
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

    /// Whether anchors may still be on their way from the last leader.
    pub fn is_new(&self) -> bool {
        self.elected.elapsed() < Duration::from_secs(5)
    }

    /// Completes when this term's leadership ends.
    pub async fn deposed(&self) {
        self.jobs.closed().await;
    }
}

/// Leads whenever Raft says so. Returns the cause when Raft has stopped.
pub async fn lead_when_elected(
    raft: Raft,
    replica: Replica,
    config: Config,
    leadership: watch::Sender<Option<Arc<Leader>>>,
) -> String {
    let mut status = raft.server_metrics();
    let leads = |state| state == ServerState::Leader;
    while let Ok(vote) = status.wait_for(|now| leads(now.state)).await.map(|now| now.vote) {
        let (term, anchors) = (vote.leader_id.term, Arc::<Anchors>::default());
        let (jobs, queue) = mpsc::channel(QUEUE_LENGTH);
        let (plans, planned) = mpsc::channel(1);
        let sequencer = Sequencer::new(
            raft.clone(),
            replica.clone(),
            anchors.clone(),
            &config,
            (queue, planned),
        );
        let (most_moves, round_lock) = (config.most_moves, Default::default());
        let leader = Arc::new(Leader {
            term,
            elected: Instant::now(),
            health: Default::default(),
            anchors,
            jobs,
            plans,
            most_moves,
            round_lock,
            rounds: Default::default(),
        });
        let ready = || {
            tracing::info!(term, "leading");
            leadership.send_replace(Some(leader.clone()));
        };
        tokio::select! {
            () = sequencer.run(ready) => {}
            () = leader.watch_health(&replica) => {}
            () = leader.reconfigure_every(config.reconfigure_interval, &replica), if !config.reconfigure_interval.is_zero() => {}
            _ = status.wait_for(|now| !leads(now.state) || now.vote != vote) => {}
        }
        if leadership.send_replace(None).is_some() {
            tracing::info!(term, "no longer leading");
        }
        // Raft's metrics may lag behind the error that ended the sequencer.
        tokio::time::sleep(Duration::from_millis(10)).await;
        if status.has_changed().is_err() {
            break;
        }
    }
    let running = raft.metrics().borrow().running_state.clone();
    running.map_or_else(|fatal| fatal.to_string(), |()| "Raft has shut down".into())
}
