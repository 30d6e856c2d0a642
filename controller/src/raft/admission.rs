//! Whose Raft messages a node hears.

use std::sync::Arc;
use std::time::Duration;

use cxp_proto::{Bearer, Identity};
use tonic::{Request, Status};

use super::peers::{ADDRESSEE_HEADER, addressee};
use super::service::Service;
use super::{NodeId, Vote};
use crate::stored;

/// A leader that has been heard from within this time is taken to be working.
const LEADER_CONTACT: Duration = Duration::from_secs(1);

/// The caller's certificate. There is none without TLS.
pub(super) type Caller = Option<Arc<Bearer>>;

impl Service {
    /// Keeps out the calls of another cluster, and those for a node that once had this address.
    pub(super) fn open<T>(&self, request: Request<T>) -> Result<(Caller, T), Status> {
        let cluster_id = &self.consensus.peers.cluster_id;
        let id = self.consensus.id();
        if request.metadata().get_bin(ADDRESSEE_HEADER) != Some(&addressee(cluster_id, id)) {
            return Err(Status::failed_precondition(format!(
                "node {id} of the cluster {cluster_id:?} answers there"
            )));
        }
        Ok((request.extensions().get().cloned(), request.into_inner()))
    }

    /// Checks that a message is from the node that it names, and that this node has a say.
    ///
    /// A node that is behind may not know its new leader as a member yet. So a stranger is heard,
    /// unless it is known to have been removed or the cluster is working without it.
    pub(super) fn admit(&self, caller: &Caller, sender: NodeId) -> Result<(), Status> {
        let consensus = &self.consensus;
        if let Some(bearer) = caller {
            consensus.replica.check_standing(bearer)?;
            if bearer.identity != Identity::Controller(sender) {
                let problem = format!("{} cannot speak for node {sender}", bearer.identity);
                return Err(Status::permission_denied(problem));
            }
        }
        let leader = consensus.view().borrow().current_leader;
        if consensus.is_member(sender) || leader == Some(sender) {
            return Ok(());
        }
        let is_removed = consensus.replica.bans.borrow().is_removed(sender);
        if is_removed || self.has_working_leader() {
            return Err(Status::permission_denied(format!("node {sender} is not a member")));
        }
        Ok(())
    }

    fn has_working_leader(&self) -> bool {
        if self.consensus.leading_term().is_some() {
            let metrics = self.consensus.metrics();
            let is_alone = metrics.membership_config.voter_ids().count() == 1;
            let acknowledged = metrics.last_quorum_acked.map(|at| openraft::Instant::elapsed(&*at));
            return is_alone || acknowledged.is_some_and(|ago| ago < LEADER_CONTACT);
        }
        self.leader_heard.lock().is_some_and(|at| at.elapsed() < LEADER_CONTACT)
    }

    /// A vote that names its sender.
    pub(super) fn own_vote(
        &self,
        caller: &Caller,
        vote: Option<stored::Vote>,
    ) -> Result<Vote, Status> {
        let vote = vote.unwrap_or_default();
        let sender =
            vote.voted_for.ok_or_else(|| Status::invalid_argument("vote: it names no node"))?;
        self.admit(caller, sender)?;
        Ok(vote.held_by(sender))
    }

    pub(super) fn leader_vote(
        &self,
        caller: &Caller,
        vote: Option<stored::Vote>,
    ) -> Result<Vote, Status> {
        let vote = self.own_vote(caller, vote)?;
        if !vote.is_committed() {
            return Err(Status::invalid_argument("vote: it is not a leader's"));
        }
        Ok(vote)
    }
}
