//! What only the leader does. All of it starts afresh with each term, from the replicated state.
//!
//! - `sequencer`: the one task that proposes. It turns `job`s and `upkeep` into batches.
//! - `draft`: choosing paths against the state plus the decisions of the batch so far.
//! - `anchors`: who is connected and what each has confirmed. `session` serves one of them.

mod anchors;
mod draft;
mod job;
mod sequencer;
mod session;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use openraft::ServerState;
use tokio::sync::{mpsc, oneshot, watch};
use tonic::Status;

pub use self::anchors::Anchors;
use self::job::Job;
pub use self::job::{Answer, Task};
use self::sequencer::Sequencer;
pub use self::session::Session;
#[cfg(test)]
pub use self::{draft::Draft, job::Decision};
use crate::Config;
use crate::raft::Raft;
use crate::replica::Replica;
use crate::stored::Ticket;

const QUEUE_LENGTH: usize = 8192;
/// A leader cut off from the majority is not told so. Its callers try elsewhere after this long.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Leader {
    pub term: u64,
    pub anchors: Arc<Anchors>,
    jobs: mpsc::Sender<Job>,
}

pub fn not_leading() -> Status {
    Status::unavailable("the leader has changed; try again")
}

impl Leader {
    /// Has a task decided and, if it changes anything, committed and applied.
    pub async fn submit(&self, ticket: Option<Ticket>, task: Task) -> Result<Answer, Status> {
        let (reply, answer) = oneshot::channel();
        let answered = async {
            self.jobs.send(Job { ticket, task, reply, attempts: 0 }).await.ok()?;
            answer.await.ok()
        };
        match tokio::time::timeout(COMMIT_TIMEOUT, answered).await {
            Ok(answer) => Ok(answer.ok_or_else(not_leading)??),
            Err(_) => Err(Status::unavailable(
                "no majority has confirmed the write; it may yet take effect",
            )),
        }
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
        let sequencer =
            Sequencer::new(raft.clone(), replica.clone(), anchors.clone(), &config, queue);
        let ready = || {
            tracing::info!(term, "leading");
            leadership.send_replace(Some(Arc::new(Leader { term, anchors, jobs })));
        };
        tokio::select! {
            () = sequencer.run(ready) => {}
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
