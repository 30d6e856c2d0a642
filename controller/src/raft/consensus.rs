//! What the rest of the node asks of Raft.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cxp_engine::state::Outcome;
use cxp_engine::stored::Batch;
use cxp_proto::VERSION;
use cxp_topology::Timestamp;
use openraft::async_runtime::watch::WatchReceiver;
use openraft::errors::{ClientWriteError, ForwardReason, RaftError};
use openraft::metrics::RaftServerMetrics;
use openraft::{BasicNode, ChangeMembers, LinearizerOption, RaftMetrics, ServerState};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::compaction::Growth;
use super::folder::Format;
use super::handover::HANDOVER_TIMEOUT;
use super::log::LogStore;
use super::peers::{Peer, Purpose};
use super::{LoggedMembership, NodeId, Peers, Proposal, Raft, Types};
use crate::replica::Replica;
use crate::stored::{AcceptTimeRequest, NodeStatus};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(100);
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(2);
/// A node that lacks more entries than this is not counted on to lead or to make a majority.
pub(super) const MAX_LAG: u64 = 1000;

/// A node's role, vote and membership.
pub type View = RaftServerMetrics<Types>;

/// This node does not lead, or no longer does.
#[derive(Debug)]
pub struct NotLeader;

#[derive(Clone)]
pub struct Consensus {
    pub(super) raft: Raft,
    pub(super) replica: Replica,
    pub peers: Peers,
    pub(super) format: Format,
    pub(super) growth: Arc<Growth>,
    /// Kept only to be closed.
    log: Arc<Mutex<Option<LogStore>>>,
    view: watch::Sender<View>,
    is_stopping: Arc<AtomicBool>,
}

impl Consensus {
    pub(super) fn new(
        raft: Raft,
        replica: Replica,
        peers: Peers,
        format: Format,
        growth: Arc<Growth>,
        log: LogStore,
    ) -> Self {
        let log = Arc::new(Mutex::new(Some(log)));
        let view = watch::Sender::new(raft.server_metrics().borrow_watched().clone());
        Self { raft, replica, peers, format, growth, log, view, is_stopping: Arc::default() }
    }

    /// Does Raft's background work. Returns the cause when Raft has stopped.
    pub async fn run(self, snapshot_entries: u64) -> String {
        tokio::select! {
            () = self.publish_view() => {}
            () = self.send_heartbeats() => {}
            () = self.poll_members() => {}
            () = self.compact(snapshot_entries) => {}
        }
        match self.metrics().running_state {
            Err(fatal) => fatal.to_string(),
            Ok(()) => "Raft has shut down".into(),
        }
    }

    async fn publish_view(&self) {
        let mut source = self.raft.server_metrics();
        loop {
            self.view.send_replace(source.borrow_and_update().clone());
            if source.changed().await.is_err() {
                return;
            }
        }
    }

    /// A node that has no right to lead neither holds on to its followers nor stands for election.
    async fn send_heartbeats(&self) {
        let mut may_lead = true;
        loop {
            let exclusion = self.exclusion();
            if may_lead && let Some(cause) = exclusion.as_ref() {
                tracing::error!("this node is shut out of the cluster: {cause}");
            }
            may_lead = exclusion.is_none();
            self.raft.runtime_config().elect(may_lead);
            self.raft.runtime_config().heartbeat(may_lead);
            if may_lead && self.leading_term().is_some() {
                _ = self.raft.trigger().heartbeat().await;
            }
            sleep(HEARTBEAT_INTERVAL).await;
        }
    }

    pub fn id(&self) -> NodeId {
        self.peers.own_id
    }

    pub fn view(&self) -> watch::Receiver<View> {
        self.view.subscribe()
    }

    pub fn metrics(&self) -> RaftMetrics<Types> {
        self.raft.metrics().borrow_watched().clone()
    }

    pub fn applied_index(&self) -> u64 {
        self.raft.data_metrics().borrow_watched().last_applied.map_or(0, |id| id.index)
    }

    /// The newest in this node's log, committed or not.
    pub fn membership(&self) -> Arc<LoggedMembership> {
        self.raft.server_metrics().borrow_watched().membership_config.clone()
    }

    pub fn is_member(&self, id: NodeId) -> bool {
        self.membership().get_node(&id).is_some()
    }

    /// The term in which this node has been elected, if it takes itself for the leader.
    pub fn leading_term(&self) -> Option<u64> {
        let view = self.view.borrow();
        let leads = view.state == ServerState::Leader && view.vote.committed;
        leads.then_some(view.vote.leader_id.term)
    }

    /// The node that this one follows.
    pub fn leader(&self) -> Option<Peer> {
        let view = self.view.borrow();
        let id = view.current_leader.filter(|leader| *leader != self.id())?;
        Some(self.peers.peer(id, view.membership_config.get_node(&id)?))
    }

    /// Why this node may take no part in the cluster, as far as it knows.
    pub fn exclusion(&self) -> Option<String> {
        let own_certificate = self.peers.credentials.bearer();
        if let Some(Err(status)) = own_certificate.map(|own| self.replica.check_bans(&own)) {
            return Some(status.message().into());
        }
        let term = self.view.borrow().vote.leader_id.term;
        let own_progress = (term, self.applied_index());
        // A node that is behind may not yet know that this one has been added again.
        let knows_better = |status: &NodeStatus| {
            status.caller_is_removed && (status.term, status.applied_index) > own_progress
        };
        let mut others = self.others().into_iter();
        let witness =
            others.find(|peer| self.contact(peer.id).status().is_some_and(knows_better))?;
        Some(format!("node {} says that node {} has been removed", witness.id, self.id()))
    }

    /// Commits and applies a batch.
    pub async fn propose(&self, batch: &Batch) -> Result<Vec<Outcome>, NotLeader> {
        self.raise_format(batch.raises_version_to()).map_err(|_| NotLeader)?;
        let proposal = Proposal::of(batch);
        let started = Instant::now();
        loop {
            match self.raft.client_write(proposal.clone()).await {
                Ok(written) => return Ok(written.data),
                Err(error) if is_lease_lapse(&error) => self.renew_lease(started).await,
                Err(_) => return Err(NotLeader),
            }
        }
    }

    /// openraft takes a write only within 500 ms of sending something that a majority has answered.
    /// Between continents, that leaves a moment after each answer.
    async fn renew_lease(&self, waiting_since: Instant) {
        _ = self.raft.trigger().heartbeat().await;
        let is_cut_off = waiting_since.elapsed() > CONFIRMATION_TIMEOUT;
        sleep(Duration::from_millis(if is_cut_off { 40 } else { 2 })).await;
    }

    /// Whether a majority confirms this node's leadership after this call began.
    pub async fn confirm(&self) -> bool {
        let fresh = LinearizerOption::new(Some(Duration::ZERO), true);
        self.raft.ensure_linearizable(fresh.with_wait_timeout(CONFIRMATION_TIMEOUT)).await.is_ok()
    }

    pub async fn change_membership(
        &self,
        change: ChangeMembers<NodeId, BasicNode>,
    ) -> Result<(), Status> {
        let started = Instant::now();
        loop {
            match self.raft.change_membership(change.clone(), false).await {
                Ok(_) => return Ok(()),
                Err(error) if is_lease_lapse(&error) => self.renew_lease(started).await,
                Err(RaftError::APIError(ClientWriteError::ChangeMembershipError(error))) => {
                    return Err(Status::failed_precondition(error.to_string()));
                }
                Err(_) => return Err(NotLeader.into()),
            }
        }
    }

    /// The log entries that another node lacks. Only the leader knows.
    pub fn lag(&self, id: NodeId) -> Option<u64> {
        let metrics = self.raft.data_metrics();
        let metrics = metrics.borrow_watched();
        let matched = metrics.replication.as_ref()?.get(&id)?.map_or(0, |id| id.index);
        Some(metrics.last_log.map_or(0, |id| id.index).saturating_sub(matched))
    }

    /// The last entry that another node is known to have. Only the leader knows.
    pub fn matched_index(&self, id: NodeId) -> Option<u64> {
        let metrics = self.raft.data_metrics();
        let matched = *metrics.borrow_watched().replication.as_ref()?.get(&id)?;
        matched.map(|id| id.index)
    }

    /// Whether the leader could count on this node for its next entry, without a long wait.
    pub fn has_caught_up(&self, id: NodeId) -> bool {
        let is_close = self.lag(id).is_some_and(|lag| lag <= MAX_LAG);
        is_close && self.contact(id).snapshot_progress.is_none()
    }

    /// Has every other member accept its clock, if that shows about this time.
    pub async fn share_accepted_time(&self, time: Timestamp) {
        let others = self.others();
        let request = AcceptTimeRequest { from: self.id(), unix_us: time.micros() };
        let calls = others.iter().map(async |peer| {
            let mut client = self.peers.client(peer, Purpose::Control).ok()?;
            timeout(CONFIRMATION_TIMEOUT, client.accept_time(request)).await.ok()
        });
        futures::future::join_all(calls).await;
    }

    /// Hands over if this node leads and another can, and stops Raft.
    pub async fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
        if self.leading_term().is_some() && !self.others().is_empty() {
            let handover = timeout(2 * HANDOVER_TIMEOUT, self.hand_over(self.others())).await;
            if let Ok(Err(problem)) = handover {
                tracing::info!("stopping as the leader: {problem}");
            }
        }
        _ = self.raft.shutdown().await;
        let log = self.log.lock().take();
        if let Some(log) = log {
            log.close().await;
        }
    }

    /// What this node tells the one that asks.
    pub(super) fn status_for(&self, caller: NodeId) -> NodeStatus {
        let clock = self.replica.clock.report();
        let is_removed = self.replica.bans.borrow().is_removed(caller);
        let term = self.view.borrow().vote.leader_id.term;
        NodeStatus {
            version: VERSION,
            term,
            applied_index: self.applied_index(),
            members: self.membership().nodes().map(|(id, _)| *id).collect(),
            declines_to_lead: self.is_stopping.load(Relaxed) || self.exclusion().is_some(),
            caller_is_removed: is_removed && !self.is_member(caller),
            wall_unix_us: clock.wall.micros(),
            steady_unix_us: clock.steady.map(Timestamp::micros),
            clock_agrees: self.replica.clock.agrees(),
        }
    }

    /// Marks the data folder before anything of this version is stored in it.
    pub(super) fn raise_format(&self, version: u32) -> Result<(), Status> {
        self.format
            .raise_to(version)
            .map_err(|error| self.replica.halt(&format!("cannot write the file `owner`: {error}")))
    }
}

fn is_lease_lapse(error: &RaftError<Types, ClientWriteError<Types>>) -> bool {
    matches!(error, RaftError::APIError(ClientWriteError::ForwardToLeader(forward))
        if forward.reason == ForwardReason::LeaseExpired)
}

impl From<NotLeader> for Status {
    fn from(_: NotLeader) -> Self {
        Self::unavailable("the leader has changed; try again")
    }
}
