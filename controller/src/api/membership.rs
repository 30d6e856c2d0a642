//! Adding, promoting and removing controllers, and handing over among them.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use cxp_engine::stored::Note;
use cxp_engine::stored::command::Kind;
use cxp_proto::convert::{Field, invalid_argument};
use cxp_proto::v1::admin_service_client::AdminServiceClient;
use cxp_proto::v1::{self, change_node_request::Change};
use cxp_topology::Invalid;
use openraft::{BasicNode, ChangeMembers};
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic::{Request, Status};

use super::guard::Caller;
use super::{Api, vouch};
use crate::leader::not_leading;
use crate::raft::recovery::predates_recovery;
use crate::raft::{NodeId, Peer};

/// A node that has just been started has this long to answer.
const STARTUP: Duration = Duration::from_secs(5);
/// A learner that makes no progress for this long is not catching up.
const CATCH_UP_STALL: Duration = Duration::from_secs(60);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(50);

type MemberChange = ChangeMembers<NodeId, BasicNode>;

impl Api {
    pub(super) async fn change_members(&self, call: v1::ChangeNodeRequest) -> Result<(), Status> {
        let leader = self.confirmed().await?;
        if call.change() == Change::Promote {
            self.wait_for_catch_up(call.id).await?;
        }
        let _one_at_a_time = leader.membership_lock.lock().await;
        let change = match call.change() {
            Change::Add => self.plan_addition(call.id, &call.address).await?,
            Change::Promote => self.plan_promotion(call.id).await?,
            Change::Remove => self.plan_removal(call.id).await?,
            Change::Unspecified => {
                return Err(invalid_argument(Invalid::new("change", "this field is required")));
            }
        };
        // A repeat of a change that is done leaves none to make.
        let Some(change) = change else { return Ok(()) };
        if call.id == self.raft.id()
            && call.change() == Change::Remove
            && let Some(mut successor) = self.hand_over_for_call().await?
        {
            return successor.change_node(self.vouched(call)).await.map(drop);
        }
        // Noted first, since a leader that removes itself can write nothing afterwards.
        let verb = call.change().as_str_name().trim_start_matches("CHANGE_").to_lowercase();
        let note = Note { action: format!("{verb}_node"), subject: call.id.to_string() };
        self.write(None, Kind::Note(note)).await?;
        let changed = timeout(CHANGE_TIMEOUT, self.raft.change_membership(change)).await;
        changed.map_err(|_| not_leading())?
    }

    async fn plan_addition(
        &self,
        id: NodeId,
        address: &str,
    ) -> Result<Option<MemberChange>, Status> {
        match self.raft.membership().get_node(&id) {
            Some(node) if node.addr == address => return Ok(None),
            Some(node) => {
                return Err(Status::already_exists(format!("node {id} is at {}", node.addr)));
            }
            None => {}
        }
        let channel = cxp_proto::connect(address, &Default::default());
        channel.field("address").map_err(invalid_argument)?;
        let node = BasicNode::new(address);
        let refuse = |problem: String| {
            Status::failed_precondition(format!("cannot add node {id} at {address}: {problem}"))
        };
        let peer = self.raft.peers.peer(id, &node);
        let deadline = Instant::now() + STARTUP;
        let status = loop {
            match self.raft.peers.ask_status(&peer).await {
                Ok(status) => break status,
                Err(_) if Instant::now() < deadline => sleep(POLL).await,
                Err(problem) if peer.address == address => return Err(refuse(problem)),
                Err(problem) => {
                    return Err(refuse(format!(
                        "the leader's --peers puts that id at {} ({problem}); use a new id",
                        peer.address
                    )));
                }
            }
        };
        let cluster_version = self.replica.version();
        if status.version < cluster_version {
            return Err(refuse(format!(
                "it is at version {}, and the cluster at {cluster_version}; upgrade it",
                status.version
            )));
        }
        // A node that was removed still has its old log, which this cluster's continues.
        let knows_us = status.members.iter().any(|member| self.raft.is_member(*member));
        let has_diverged = status.applied_index > self.raft.applied_index()
            || predates_recovery(status.term, self.leading()?.term);
        if !status.members.is_empty() && (!knows_us || has_diverged) {
            let problem = "it has a cluster of its own; start it with --join and an empty folder";
            return Err(refuse(problem.into()));
        }
        Ok(Some(ChangeMembers::AddNodes([(id, node)].into())))
    }

    /// A voter that is behind or away would cost the cluster its tolerance of a failure.
    async fn wait_for_catch_up(&self, id: NodeId) -> Result<(), Status> {
        let goal = self.raft.applied_index();
        let mut progress = None;
        let mut progressed_at = Instant::now();
        loop {
            self.leading()?;
            let membership = self.raft.membership();
            if membership.get_node(&id).is_none() {
                return Err(Status::not_found(format!("there is no node {id}; add it first")));
            }
            let matched = self.raft.matched_index(id);
            if membership.voter_ids().any(|voter| voter == id) || matched >= Some(goal) {
                return Ok(());
            }
            let contact = self.raft.contact(id);
            if progress.replace((matched, contact.snapshot_progress)) != progress {
                progressed_at = Instant::now();
            }
            if progressed_at.elapsed() > CATCH_UP_STALL {
                let problem = contact.problem.unwrap_or("is it running with --join?".into());
                let message = format!("node {id} has not caught up: {problem}");
                return Err(Status::failed_precondition(message));
            }
            sleep(POLL).await;
        }
    }

    async fn plan_promotion(&self, id: NodeId) -> Result<Option<MemberChange>, Status> {
        let membership = self.raft.membership();
        let mut voters: BTreeSet<_> = membership.voter_ids().collect();
        if !voters.insert(id) && membership.get_joint_config().len() == 1 {
            return Ok(None);
        }
        self.check_majority(&voters, None).await?;
        if let Some(problem) = self.raft.contact(id).problem {
            return Err(Status::failed_precondition(format!("node {id} is away: {problem}")));
        }
        Ok(Some(ChangeMembers::AddVoterIds([id].into())))
    }

    async fn plan_removal(&self, id: NodeId) -> Result<Option<MemberChange>, Status> {
        if !self.raft.is_member(id) {
            return Ok(None);
        }
        let mut voters: BTreeSet<_> = self.raft.membership().voter_ids().collect();
        if !voters.remove(&id) {
            return Ok(Some(ChangeMembers::RemoveNodes([id].into())));
        }
        if voters.is_empty() {
            return Err(Status::failed_precondition("the last voter cannot be removed"));
        }
        self.check_majority(&voters, None).await?;
        Ok(Some(ChangeMembers::RemoveVoters([id].into())))
    }

    /// Fails unless a majority of these voters answers now and has the log, without `excluded`.
    pub(super) async fn check_majority(
        &self,
        voters: &BTreeSet<NodeId>,
        excluded: Option<NodeId>,
    ) -> Result<(), Status> {
        let answers = self.raft.survey().await;
        let mut missing = Vec::new();
        for &id in voters {
            match answers.get(&id) {
                _ if excluded == Some(id) => missing.push(format!("node {id} would be revoked")),
                Some(Err(problem)) => missing.push(format!("node {id} is away ({problem})")),
                Some(Ok(_)) if !self.raft.has_caught_up(id) => {
                    missing.push(format!("node {id} has not caught up"));
                }
                _ => {}
            }
        }
        let live = voters.len() - missing.len();
        if 2 * live <= voters.len() {
            return Err(Status::failed_precondition(format!(
                "that would leave no majority, with {live} of {} voters live: {}",
                voters.len(),
                missing.join(", and ")
            )));
        }
        Ok(())
    }

    /// Returns the new leader.
    pub(super) async fn hand_over_to(&self, call: v1::HandOverRequest) -> Result<NodeId, Status> {
        let v1::HandOverRequest { to: wanted, from } = call;
        if wanted.or(from).is_none() {
            return Err(invalid_argument(Invalid::new("to", "either this or `from` is required")));
        }
        self.confirmed().await?;
        if wanted == Some(self.raft.id()) || from.is_some_and(|from| from != self.raft.id()) {
            return Ok(self.raft.id());
        }
        let mut candidates = self.raft.others();
        if let Some(id) = wanted {
            candidates.retain(|peer| peer.id == id);
            if candidates.is_empty() {
                return Err(Status::not_found(format!("there is no node {id}")));
            }
        }
        let successor = self.raft.hand_over(candidates).await;
        successor.map(|peer| peer.id).map_err(Status::failed_precondition)
    }

    /// For a call that shuts this node out: hands over, so that the successor can serve it with no
    /// pause in the writes. `None` if no node can take over.
    pub(super) async fn hand_over_for_call(
        &self,
    ) -> Result<Option<AdminServiceClient<Channel>>, Status> {
        let successor: Option<Peer> = self.raft.hand_over(self.raft.others()).await.ok();
        let channel = successor.map(|peer| self.raft.peers.for_forwarding(&peer)).transpose()?;
        Ok(channel.map(AdminServiceClient::new))
    }

    /// The present call, to be made again at another node.
    pub(super) fn vouched<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        vouch(&Caller::current().credential, request.metadata_mut());
        request
    }

    /// The members as this node sees them.
    pub(super) fn members(&self) -> Vec<v1::node::Member> {
        let membership = self.raft.membership();
        let member = |(&id, node): (&NodeId, &BasicNode)| {
            let contact = self.raft.contact(id);
            let mut member = v1::node::Member {
                id,
                address: self.raft.peers.peer(id, node).address,
                voter: membership.voter_ids().any(|voter| voter == id),
                version: contact.answer.as_ref().map(|(status, _)| status.version),
                lag_entries: self.raft.lag(id),
                last_contact_us: contact.answer.map(|(_, at)| at.elapsed().as_micros() as u64),
                clock_offset_us: self.replica.clock.offset_of(id),
                snapshot_progress: contact.snapshot_progress,
                problem: contact.problem.unwrap_or_default(),
            };
            if id == self.raft.id() {
                member.version = Some(cxp_proto::VERSION);
                member.last_contact_us = Some(0);
                let clock = &self.replica.clock;
                let doubt = if clock.needs_confirmation() { clock.problem() } else { None };
                member.problem = self.raft.exclusion().or(doubt).unwrap_or_default();
            }
            member
        };
        membership.nodes().map(member).collect()
    }
}
