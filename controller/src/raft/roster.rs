//! What each other member last said of itself. Every node asks every other, twice a second, so a
//! new leader knows their versions and clocks at once.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use cxp_proto::{is_unknown_method, root_cause};
use parking_lot::Mutex;
use tonic::{Code, Status};

use super::peers::{Peer, Peers, Purpose};
use super::{Consensus, NodeId};
use crate::clock::PeerClock;
use crate::stored::{NodeStatus, StatusRequest, VoteRequest};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// Enough for a new connection and a call between continents.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// The log is kept for a node that has answered within this time.
const RETENTION: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub struct Contact {
    /// Its last answer, and when that came. A node of version 1 gives only its version.
    pub answer: Option<(NodeStatus, Instant)>,
    /// Why the last attempt failed, if it did.
    pub problem: Option<String>,
    /// The start of its unbroken run of answers.
    pub answering_since: Option<Instant>,
    /// While it is sent a snapshot: the share that it has.
    pub snapshot_progress: Option<f64>,
}

impl Contact {
    /// Its status, unless the last attempt to get it failed.
    pub fn status(&self) -> Option<&NodeStatus> {
        match (&self.answer, &self.problem) {
            (Some((status, _)), None) => Some(status),
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct Roster {
    contacts: Mutex<BTreeMap<NodeId, Contact>>,
    /// The members that the poll is waiting for.
    polling: Mutex<BTreeSet<NodeId>>,
}

impl Roster {
    pub fn contact(&self, id: NodeId) -> Contact {
        self.contacts.lock().get(&id).cloned().unwrap_or_default()
    }

    pub fn set_snapshot_progress(&self, id: NodeId, share: Option<f64>) {
        self.contacts.lock().entry(id).or_default().snapshot_progress = share;
    }

    /// The lowest applied index among the nodes that answer or are being sent a snapshot.
    pub fn slowest_live_index(&self) -> Option<u64> {
        let contacts = self.contacts.lock();
        let indexes = contacts.values().filter_map(|contact| match &contact.answer {
            _ if contact.snapshot_progress.is_some() => Some(0),
            Some((status, at)) if status.version > 1 && at.elapsed() < RETENTION => {
                Some(status.applied_index)
            }
            _ => None,
        });
        indexes.min()
    }
}

impl Peers {
    /// Asks a node for its status, and checks who answers. It need not be a member.
    pub async fn ask_status(&self, peer: &Peer) -> Result<NodeStatus, String> {
        let ask = async {
            let mut client = self.client(peer, Purpose::Control)?;
            match client.get_status(StatusRequest { from: self.own_id }).await {
                Err(status) if is_unknown_method(&status) => {}
                answer => return answer.map(tonic::Response::into_inner),
            }
            // Version 1 checks the addressee of an empty vote before it finds it invalid.
            match client.request_vote(VoteRequest::default()).await {
                Err(status) if status.code() != Code::InvalidArgument => Err(status),
                _ => Ok(NodeStatus { version: 1, ..NodeStatus::default() }),
            }
        };
        let answer = tokio::time::timeout(PROBE_TIMEOUT, ask).await;
        let answer = answer.unwrap_or_else(|_| Err(Status::unavailable("it does not answer")));
        answer.map_err(|status| match root_cause(&status) {
            // TLS has one alert for a certificate that is no longer valid and one that is not yet.
            cause if cause.contains("CertificateExpired") => {
                format!("{cause}; its clock may be wrong, or this node's certificate too old")
            }
            cause => cause,
        })
    }

    /// The same for a member, with the answer noted in the roster and shown to the clock.
    pub(super) async fn probe(&self, peer: &Peer) -> Result<NodeStatus, String> {
        let asked = Instant::now();
        let answer = self.ask_status(peer).await;
        let round_trip = asked.elapsed();
        // A process that was paused meanwhile cannot tell how old the answer is.
        if let Ok(status) = &answer
            && round_trip < PROBE_TIMEOUT
        {
            self.replica.clock.hear(peer.id, PeerClock::of(status), round_trip);
        }
        let mut contacts = self.roster.contacts.lock();
        let contact = contacts.entry(peer.id).or_default();
        match &answer {
            Ok(status) => {
                contact.answer = Some((status.clone(), Instant::now()));
                contact.answering_since.get_or_insert(asked);
                contact.problem = None;
            }
            Err(problem) => {
                contact.answering_since = None;
                contact.problem = Some(problem.clone());
            }
        }
        answer
    }
}

impl Consensus {
    /// The other members.
    pub fn others(&self) -> Vec<Peer> {
        let membership = self.membership();
        let others = membership.nodes().filter(|(id, _)| **id != self.id());
        others.map(|(id, node)| self.peers.peer(*id, node)).collect()
    }

    pub fn contact(&self, id: NodeId) -> Contact {
        self.peers.roster.contact(id)
    }

    /// Asks all the other members now.
    pub async fn survey(&self) -> BTreeMap<NodeId, Result<NodeStatus, String>> {
        let others = self.others();
        let probes = others.iter().map(async |peer| (peer.id, self.peers.probe(peer).await));
        futures::future::join_all(probes).await.into_iter().collect()
    }

    /// Runs for as long as the node. A member that does not answer delays no other.
    pub(super) async fn poll_members(&self) {
        let roster = &self.peers.roster;
        let mut view = self.view();
        loop {
            let membership = view.borrow_and_update().membership_config.clone();
            let is_member = |id: NodeId| membership.get_node(&id).is_some();
            roster.contacts.lock().retain(|id, _| is_member(*id));
            self.replica.clock.set_voters(membership.voter_ids().collect());
            for peer in self.others() {
                if roster.polling.lock().insert(peer.id) {
                    let peers = self.peers.clone();
                    tokio::spawn(async move {
                        _ = peers.probe(&peer).await;
                        peers.roster.polling.lock().remove(&peer.id);
                    });
                }
            }
            tokio::select! {
                Ok(()) = view.changed() => {
                    let membership = self.membership();
                    self.peers.keep_only(|id| membership.get_node(&id).is_some());
                }
                () = tokio::time::sleep(POLL_INTERVAL) => {}
            }
        }
    }
}
