//! The sending end of Raft's transport.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use cxp_proto::Credentials;
use cxp_topology::Timestamp;
use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetwork, RaftNetworkFactory, Snapshot};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tonic::Status;
use tonic::metadata::BinaryMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

use super::service::{ADDRESSEE_HEADER, addressee};
use super::{LogId, NodeId, Types, Vote};
use crate::Config;
use crate::stored::raft_service_client::RaftServiceClient;
use crate::stored::{self, SnapshotChunk};

const SNAPSHOT_CHUNK_BYTES: usize = 1 << 20;

type RpcError = RPCError<NodeId, BasicNode, RaftError<NodeId>>;

/// Connections to the other controllers.
#[derive(Clone)]
pub struct Peers {
    /// These win over the addresses in the log, so that a node can be moved.
    configured: Arc<BTreeMap<NodeId, String>>,
    credentials: Credentials,
    cluster_id: Arc<str>,
    channels: Arc<Mutex<HashMap<ChannelKey, Channel>>>,
}

/// A renewed certificate gets new connections, before the old one expires or is revoked.
type ChannelKey = (String, Purpose, Option<Timestamp>);

/// Raft has connections of its own, so that no client's stream can hold up a heartbeat.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Purpose {
    Raft,
    Forwarding,
}

impl Peers {
    pub fn new(configured: BTreeMap<NodeId, String>, config: &Config) -> Self {
        let (credentials, cluster_id) =
            (config.credentials.clone(), config.cluster_id.as_str().into());
        Self { configured: Arc::new(configured), credentials, cluster_id, channels: Arc::default() }
    }

    pub fn cluster_id(&self) -> &str {
        &self.cluster_id
    }

    pub fn address<'a>(&'a self, id: NodeId, node: &'a BasicNode) -> &'a str {
        self.configured.get(&id).unwrap_or(&node.addr)
    }

    pub fn for_forwarding(&self, address: &str) -> Result<Channel, Status> {
        self.channel(address, Purpose::Forwarding)
    }

    fn channel(&self, address: &str, purpose: Purpose) -> Result<Channel, Status> {
        let (mut channels, key) = (
            self.channels.lock(),
            (address.to_owned(), purpose, self.credentials.bearer().map(|it| it.issued)),
        );
        if let Some(channel) = channels.get(&key) {
            return Ok(channel.clone());
        }
        let channel = cxp_proto::connect(address, &self.credentials)
            .map_err(|bad| Status::unavailable(bad.to_string()))?;
        channels.retain(|old, _| old.2 == key.2);
        Ok(channels.entry(key).or_insert(channel).clone())
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Link;

    async fn new_client(&mut self, id: NodeId, node: &BasicNode) -> Link {
        Link {
            peers: self.clone(),
            address: self.address(id, node).into(),
            stamp: Stamp(addressee(&self.cluster_id, id)),
            slow: None,
        }
    }
}

/// Says on each call which node of which cluster it is for.
#[derive(Clone)]
struct Stamp(BinaryMetadataValue);

impl Interceptor for Stamp {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, Status> {
        request.metadata_mut().insert_bin(ADDRESSEE_HEADER, self.0.clone());
        Ok(request)
    }
}

type PeerClient = RaftServiceClient<InterceptedService<Channel, Stamp>>;

pub struct Link {
    peers: Peers,
    address: String,
    stamp: Stamp,
    slow: Option<Append>,
}

/// An append on its way. openraft gives up on it after one heartbeat interval and sends the same
/// entries again, so a slow link or disk would never get them through. Instead the first attempt
/// runs on, and the next one waits for it.
struct Append {
    from: (Vote, Option<LogId>),
    last: Option<LogId>,
    reply: JoinHandle<Result<stored::AppendResponse, Status>>,
}

impl Drop for Append {
    fn drop(&mut self) {
        self.reply.abort();
    }
}

fn unreachable<E: From<Unreachable>>(error: impl std::error::Error + 'static) -> E {
    Unreachable::new(&error).into()
}

impl Link {
    fn client<E: From<Unreachable>>(&self) -> Result<PeerClient, E> {
        let channel = self.peers.channel(&self.address, Purpose::Raft).map_err(unreachable::<E>)?;
        Ok(RaftServiceClient::with_interceptor(channel, self.stamp.clone()))
    }
}

impl RaftNetwork<Types> for Link {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<NodeId>, RpcError> {
        let mut client = self.client::<RpcError>()?;
        let from = (request.vote, request.prev_log_id);
        let last = request.entries.last().map(|entry| entry.log_id);
        self.slow.take_if(|sent| sent.from != from || sent.last.is_none() || sent.last > last);
        let sent = self.slow.get_or_insert_with(|| {
            let request = stored::AppendRequest {
                vote: Some(request.vote.into()),
                prev_log_id: request.prev_log_id.map(Into::into),
                entries: request.entries.into_iter().map(Into::into).collect(),
                leader_commit: request.leader_commit.map(Into::into),
            };
            let reply = tokio::spawn(async move { Ok(client.append(request).await?.into_inner()) });
            Append { from, last, reply }
        });
        let (reply, matched) = ((&mut sent.reply).await, sent.last);
        self.slow = None;
        let reply = reply.map_err(unreachable::<RpcError>)?.map_err(unreachable::<RpcError>)?;
        Ok(match reply.higher_vote {
            Some(vote) => AppendEntriesResponse::HigherVote(vote.into()),
            None if reply.conflict => AppendEntriesResponse::Conflict,
            None if matched == last => AppendEntriesResponse::Success,
            None => AppendEntriesResponse::PartialSuccess(matched),
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<NodeId>,
        _: RPCOption,
    ) -> Result<VoteResponse<NodeId>, RpcError> {
        let (vote, last_log_id) = (Some(request.vote.into()), request.last_log_id.map(Into::into));
        let reply = self
            .client::<RpcError>()?
            .request_vote(stored::VoteRequest { vote, last_log_id })
            .await;
        let reply = reply.map_err(unreachable::<RpcError>)?.into_inner();
        Ok(VoteResponse {
            vote: reply.vote.unwrap_or_default().into(),
            vote_granted: reply.granted,
            last_log_id: reply.last_log_id.map(Into::into),
        })
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        Snapshot { meta, snapshot: bytes }: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<NodeId>, StreamingError<Types, Fatal<NodeId>>> {
        let (vote, meta, total_bytes) =
            (Some(vote.into()), Some((&meta).into()), bytes.len() as u64);
        let first = SnapshotChunk { vote, meta, total_bytes, data: Vec::new() };
        let rest = (0..bytes.len()).step_by(SNAPSHOT_CHUNK_BYTES).map(move |start| {
            let data = bytes[start..bytes.len().min(start + SNAPSHOT_CHUNK_BYTES)].to_vec();
            SnapshotChunk { data, ..SnapshotChunk::default() }
        });
        let mut client = self.client::<StreamingError<_, _>>()?;
        tokio::select! {
            reply = client.install_snapshot(tokio_stream::iter(std::iter::once(first).chain(rest))) => {
                reply.map(|vote| SnapshotResponse::new(vote.into_inner().into())).map_err(unreachable)
            }
            closed = cancel => Err(closed.into()),
        }
    }

    /// Short enough that a restarted follower hears from its leader before it calls an election.
    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(Duration::from_millis(100)))
    }
}
