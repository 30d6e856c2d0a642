//! The shell around the engine, which only the leader runs. It starts afresh with each term.
//!
//! - `sequencer`: the one task that drives the engine, and proposes its batches. `worker` runs its
//!   long searches, and `rounds` plans reconfiguration at intervals.
//! - `studies`: the threads for rounds, batches and forecasts.
//! - `anchors`: who is connected. `session` serves one of them, and tells it the `causes` of its rules.
//! - `health`: acts on what their measurements say. `reports` bounds what they send.
//! - `measured`: what they say of one reservation. `samples` keeps that over time, for charts.
//! - `routes`: the access pathlets that come from BGP.
//! - `duties`: raising the cluster version, finishing changes of membership, and giving way.

mod anchors;
mod causes;
mod duties;
mod health;
mod measured;
mod reports;
mod rounds;
mod routes;
mod samples;
mod sequencer;
mod session;
mod studies;
mod worker;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use cxp_engine::leader::{Answer, Task};
use cxp_engine::leader::{Call, Refusals, RoundMemory, Settings, Signals, Waiter};
use cxp_engine::state::{Rejection, State};
use cxp_engine::stored::IdempotencyKey;
use cxp_proto::Identity;
use cxp_proto::v1::BgpSession;
use cxp_topology::IxpId;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot, watch};
use tonic::Status;

pub use self::anchors::Anchors;
pub use self::measured::ingress_rule;
pub use self::reports::{ReportLimit, check_hello};
use self::sequencer::Sequencer;
pub use self::session::Session;
pub use self::studies::Lane;
use crate::Config;
use crate::console;
use crate::raft::{Consensus, NotLeader};
use crate::replica::Replica;

const QUEUE_LENGTH: usize = 8192;
/// A leader cut off from the majority is not told so. Its callers try elsewhere after this long.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Leader {
    pub term: u64,
    pub anchors: Arc<Anchors>,
    pub routes: routes::Routes,
    health: health::Health,
    calls: mpsc::Sender<Call<Reply>>,
    settings: Settings,
    lanes: studies::Lanes,
    round_lock: tokio::sync::Mutex<()>,
    pub round_memory: parking_lot::Mutex<RoundMemory>,
    pub refusals: parking_lot::Mutex<Refusals>,
    /// The last that were found at each depth, and when.
    pub signals: [tokio::sync::Mutex<Option<(Instant, Signals)>>; 2],
    /// Held from checking a change of membership or of version until it is made.
    pub membership_lock: tokio::sync::Mutex<()>,
    /// Newest first.
    pub rounds: parking_lot::Mutex<VecDeque<console::Round>>,
    recorder: parking_lot::Mutex<samples::Recorder>,
}

/// Who asks. The default is the controller itself.
#[derive(Default)]
pub struct Origin {
    pub caller: Option<Identity>,
    pub request_id: Option<Arc<str>>,
}

type Outcome = Result<Answer, Rejection>;

struct Reply {
    /// Absent where no one waits, and the call is to be made all the same.
    sender: Option<oneshot::Sender<Outcome>>,
    request_id: Option<Arc<str>>,
}

impl Waiter for Reply {
    fn is_gone(&self) -> bool {
        self.sender.as_ref().is_some_and(oneshot::Sender::is_closed)
    }

    fn answer(self, answer: Outcome) {
        if let Some(sender) = self.sender {
            _ = sender.send(answer);
        }
    }
}

pub fn not_leading() -> Status {
    NotLeader.into()
}

impl Leader {
    /// Has a task decided and, if it changes anything, committed and applied.
    pub async fn submit(
        &self,
        origin: Origin,
        idempotency: Option<IdempotencyKey>,
        task: Task,
    ) -> Result<Answer, Status> {
        match tokio::time::timeout(COMMIT_TIMEOUT, self.submit_patiently(origin, idempotency, task))
            .await
        {
            Ok(answer) => answer,
            Err(_) => Err(Status::unavailable(
                "no majority has confirmed the write; it may yet take effect",
            )),
        }
    }

    async fn submit_patiently(
        &self,
        origin: Origin,
        idempotency: Option<IdempotencyKey>,
        task: Task,
    ) -> Result<Answer, Status> {
        let (sender, answer) = oneshot::channel();
        let waiter = Reply { sender: Some(sender), request_id: origin.request_id };
        let call = Call { caller: origin.caller, idempotency, task, waiter };
        self.calls.try_send(call).map_err(|error| match error {
            TrySendError::Full(_) => {
                Status::resource_exhausted(format!("{QUEUE_LENGTH} writes are already waiting"))
            }
            TrySendError::Closed(_) => not_leading(),
        })?;
        Ok(answer.await.map_err(|_| not_leading())??)
    }

    /// Queues a task of the controller's own, if there is room, and does not wait for it.
    pub fn submit_unanswered(&self, task: Task) {
        let waiter = Reply { sender: None, request_id: None };
        _ = self.calls.try_send(Call { caller: None, idempotency: None, task, waiter });
    }

    /// The BGP sessions of the anchors that are connected.
    pub fn sessions(&self, state: &State) -> Vec<(IxpId, BgpSession)> {
        let mut all = Vec::new();
        for (key, exchange) in state.topology().keyed_exchanges() {
            let sessions = self.anchors.routers(key, |it| it.sessions.clone());
            all.extend(sessions.into_iter().flatten().map(|it| (exchange.id.clone(), it)));
        }
        all
    }

    /// Whether anchors may still be on their way from the last leader.
    pub fn is_new(&self) -> bool {
        self.anchors.uptime() < Duration::from_secs(5)
    }

    /// Completes when this term's leadership ends.
    pub async fn deposed(&self) {
        self.calls.closed().await;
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
        if raft.exclusion().is_none()
            && let Some(term) = raft.leading_term()
        {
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
    let anchors = Arc::new(Anchors::new());
    let (calls, queue) = mpsc::channel(QUEUE_LENGTH);
    let settings = Settings {
        sampler: config.sampler.clone(),
        max_moves: config.most_moves,
        max_repair_ratio: config.max_repair_ratio,
        ..Settings::default()
    };
    let sequencer = Sequencer::new(
        raft.clone(),
        replica.clone(),
        anchors.clone(),
        config.data.clone(),
        settings.clone(),
        queue,
    );
    let leader = Arc::new(Leader {
        term,
        routes: Default::default(),
        health: Default::default(),
        anchors,
        calls,
        settings,
        lanes: Default::default(),
        round_lock: Default::default(),
        round_memory: Default::default(),
        refusals: Default::default(),
        signals: Default::default(),
        membership_lock: Default::default(),
        rounds: Default::default(),
        recorder: Default::default(),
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
        () = leader.learn_access(replica) => {}
        () = leader.record_samples(replica) => {}
        () = leader.reconfigure_every(config.reconfigure_interval, replica), if has_rounds => {}
        () = leader.do_duties(raft, replica) => {}
        () = deposed => {}
    }
}
