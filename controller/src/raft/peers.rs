//! Connections to the other controllers.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use cxp_proto::{Bearer, Credentials, Identity};
use cxp_topology::Timestamp;
use openraft::BasicNode;
use parking_lot::Mutex;
use tonic::Status;
use tonic::metadata::BinaryMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

use super::NodeId;
use super::roster::Roster;
use crate::Config;
use crate::replica::Replica;
use crate::stored::raft_service_client::RaftServiceClient;

pub(super) const ADDRESSEE_HEADER: &str = "cxp-addressee-bin";

pub(super) fn addressee(cluster_id: &str, node: NodeId) -> BinaryMetadataValue {
    BinaryMetadataValue::from_bytes(format!("{node} {cluster_id}").as_bytes())
}

/// Each has a connection of its own, so that no transfer or client's stream holds up a heartbeat.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Purpose {
    Control,
    Bulk,
    Forwarding,
}

/// One node at one address.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Peer {
    pub id: NodeId,
    pub address: String,
}

/// When this node's certificate was issued, and when the peer's were last revoked. A change of
/// either calls for new connections.
pub(super) type Trust = (Option<Timestamp>, Option<Timestamp>);

#[derive(Clone)]
pub struct Peers(Arc<Shared>);

pub struct Shared {
    pub(super) own_id: NodeId,
    /// These win over the addresses in the log, so that a node can be moved.
    configured: BTreeMap<NodeId, String>,
    pub(super) credentials: Credentials,
    pub(super) cluster_id: String,
    pub(super) replica: Replica,
    channels: Mutex<HashMap<(Peer, Purpose), (Trust, Channel)>>,
    pub(super) roster: Roster,
    /// No follower is sent entries up to this index, so that none can keep them from being purged.
    pub(super) log_floor: AtomicU64,
}

impl std::ops::Deref for Peers {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

/// Says on each call which node of which cluster it is for.
#[derive(Clone)]
pub(super) struct Addressee(BinaryMetadataValue);

impl Interceptor for Addressee {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, Status> {
        request.metadata_mut().insert_bin(ADDRESSEE_HEADER, self.0.clone());
        Ok(request)
    }
}

pub(super) type PeerClient = RaftServiceClient<InterceptedService<Channel, Addressee>>;

impl Peers {
    pub fn new(configured: BTreeMap<NodeId, String>, config: &Config, replica: Replica) -> Self {
        Self(Arc::new(Shared {
            own_id: config.id,
            configured,
            credentials: config.credentials.clone(),
            cluster_id: config.cluster_id.clone(),
            replica,
            channels: Mutex::default(),
            roster: Roster::default(),
            log_floor: AtomicU64::default(),
        }))
    }

    pub fn peer(&self, id: NodeId, node: &BasicNode) -> Peer {
        Peer { id, address: self.configured.get(&id).unwrap_or(&node.addr).clone() }
    }

    pub fn for_forwarding(&self, peer: &Peer) -> Result<Channel, Status> {
        self.channel(peer, Purpose::Forwarding)
    }

    pub(super) fn client(&self, peer: &Peer, purpose: Purpose) -> Result<PeerClient, Status> {
        let addressee = Addressee(addressee(&self.cluster_id, peer.id));
        Ok(RaftServiceClient::with_interceptor(self.channel(peer, purpose)?, addressee))
    }

    /// Makes the next call connect afresh.
    pub(super) fn disconnect(&self, peer: &Peer, purpose: Purpose) {
        self.channels.lock().remove(&(peer.clone(), purpose));
    }

    /// Closes the connections to all other nodes than these.
    pub(super) fn keep_only(&self, is_member: impl Fn(NodeId) -> bool) {
        self.channels.lock().retain(|(peer, _), _| peer.id == self.own_id || is_member(peer.id));
    }

    /// When a node's certificates were last revoked.
    pub(super) fn revoked_at(&self, id: NodeId) -> Option<Timestamp> {
        self.replica.bans.borrow().revoked_at(&Identity::Controller(id))
    }

    fn channel(&self, peer: &Peer, purpose: Purpose) -> Result<Channel, Status> {
        let own_issue = self.credentials.bearer().map(|own| own.issued);
        let trust = (own_issue, self.revoked_at(peer.id));
        let key = (peer.clone(), purpose);
        let mut channels = self.channels.lock();
        if let Some((_, channel)) = channels.get(&key).filter(|(then, _)| *then == trust) {
            return Ok(channel.clone());
        }
        let expected = Identity::Controller(peer.id);
        let replica = self.replica.clone();
        let check = move |server: &Bearer| {
            if server.identity != expected {
                return Err(format!("{} answers there, not {expected}", server.identity));
            }
            replica.check_standing(server).map_err(|status| status.message().to_owned())
        };
        let is_bulk = purpose == Purpose::Bulk;
        let channel = cxp_proto::connect_to_peer(&peer.address, &self.credentials, is_bulk, check)
            .map_err(|bad| Status::unavailable(bad.to_string()))?;
        channels.insert(key, (trust, channel.clone()));
        Ok(channel)
    }
}
