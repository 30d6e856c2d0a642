//! The sending end of Raft's transport, to one node.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cxp_proto::is_unknown_method;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{
    AppendEntriesRequest, SnapshotResponse, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, EntryPayload, RaftNetworkFactory};
use prost::Message;
use prost::bytes::Bytes;
use tokio::time::timeout;
use tonic::Status;

use super::codec::encode_append;
use super::peers::{Peer, PeerClient, Peers, Purpose};
use super::{NodeId, Snapshot, Types, Vote, pipeline, transfer};
use crate::stored;

/// A transfer fails when it makes no progress for this long, plus the time that its next message
/// takes on the thinnest link that is served.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
const MIN_BYTES_PER_SECOND: u32 = 16_000;
/// Time for a leader to reach a node that has just come back.
const REUNION: Duration = Duration::from_secs(1);

pub(super) type AppendOutcome = Result<StreamAppendResult<Types>, RPCError<Types>>;

pub(super) fn stall_timeout(message_bytes: usize) -> Duration {
    STALL_TIMEOUT + Duration::from_secs(message_bytes as u64) / MIN_BYTES_PER_SECOND
}

pub(super) fn stalled() -> Status {
    Status::deadline_exceeded("the transfer has stalled")
}

pub(super) fn unreachable<E: From<Unreachable<Types>>>(status: Status) -> E {
    Unreachable::new(&status).into()
}

#[derive(Clone)]
pub struct Link {
    pub(super) peers: Peers,
    pub(super) peer: Peer,
    is_for_heartbeats: bool,
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Link;

    async fn new_client(&mut self, id: NodeId, node: &BasicNode) -> Link {
        Link { peers: self.clone(), peer: self.peer(id, node), is_for_heartbeats: false }
    }

    async fn new_heartbeat_client(&mut self, id: NodeId, node: &BasicNode) -> Link {
        Link { is_for_heartbeats: true, ..self.new_client(id, node).await }
    }
}

impl Link {
    pub(super) fn client(&self, purpose: Purpose) -> Result<PeerClient, Status> {
        self.peers.client(&self.peer, purpose)
    }

    /// The highest version that the node knows.
    pub(super) async fn version(&self) -> Result<u32, Status> {
        if let Some(status) = self.peers.roster.contact(self.peer.id).status() {
            return Ok(status.version);
        }
        let status = self.peers.probe(&self.peer).await.map_err(Status::unavailable)?;
        Ok(status.version)
    }

    /// Refuses entries that `compaction` has given up keeping, so that a snapshot is sent instead.
    pub(super) fn check_retained(
        &self,
        request: &AppendEntriesRequest<Types>,
    ) -> Result<(), Status> {
        let floor = self.peers.log_floor.load(Relaxed);
        if request.entries.first().is_some_and(|first| first.log_id.index < floor) {
            return Err(Status::out_of_range("the node is too far behind for the log"));
        }
        Ok(())
    }

    /// The call runs on if openraft gives up on it, so a late heartbeat still arrives.
    async fn heartbeat(self, request: AppendEntriesRequest<Types>) -> AppendOutcome {
        let (request, range) = encode_append(request);
        let mut client = self.client(Purpose::Control).map_err(unreachable::<RPCError<_>>)?;
        let call =
            tokio::spawn(async move { timeout(STALL_TIMEOUT, client.append(request)).await });
        let Ok(Ok(reply)) = call.await else { return Err(unreachable(stalled())) };
        let reply = reply.map_err(unreachable::<RPCError<_>>)?;
        Ok(range.outcome(self.peer.id, reply.into_inner()))
    }

    /// A node of version 1 would acknowledge what it does not know, so it is sent none of that.
    async fn append_to_version_1(self, request: AppendEntriesRequest<Types>) -> AppendOutcome {
        let is_known = request.entries.iter().all(|entry| match &entry.payload {
            EntryPayload::Normal(proposal) => {
                proposal.decode().is_ok_and(|batch| batch.raises_version_to() == 1)
            }
            _ => true,
        });
        let send = async {
            if !is_known || self.peers.replica.version() > 1 {
                return Err(Status::failed_precondition("the node is behind the cluster version"));
            }
            self.check_retained(&request)?;
            let (request, range) = encode_append(request);
            let patience = stall_timeout(request.encoded_len());
            let reply = timeout(patience, self.client(Purpose::Bulk)?.append(request)).await;
            Ok(range.outcome(self.peer.id, reply.map_err(|_| stalled())??.into_inner()))
        };
        let outcome = send.await;
        outcome
            .inspect_err(|_| self.peers.disconnect(&self.peer, Purpose::Bulk))
            .map_err(unreachable)
    }

    fn ballot(&self, reply: stored::VoteResponse) -> VoteResponse<Types> {
        let vote = reply.vote.unwrap_or_default().held_by(self.peer.id);
        VoteResponse::new(vote, reply.last_log_id.map(Into::into), reply.granted)
    }
}

impl NetStreamAppend<Types> for Link {
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, AppendOutcome>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let link = self.clone();
        Box::pin(async move {
            if link.is_for_heartbeats {
                return Ok(requests.then(move |request| link.clone().heartbeat(request)).boxed());
            }
            // openraft waits out its backoff before the first request, so that is taken first.
            let mut requests = requests.fuse();
            let first = requests.next().await;
            let requests = futures::stream::iter(first).chain(requests);
            if link.version().await.map_err(unreachable::<RPCError<_>>)? == 1 {
                let send = move |request| link.clone().append_to_version_1(request);
                return Ok(requests.then(send).boxed());
            }
            Ok(pipeline::send(link, requests.boxed()))
        })
    }
}

impl NetVote<Types> for Link {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let call = async {
            self.client(Purpose::Control)?.request_vote(stored::VoteRequest::from(request)).await
        };
        let reply = call.await.map_err(unreachable::<RPCError<_>>)?;
        Ok(self.ballot(reply.into_inner()))
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let vote = request.vote;
        let call = async {
            self.client(Purpose::Control)?
                .request_pre_vote(stored::VoteRequest::from(request))
                .await
        };
        match call.await {
            Ok(reply) => Ok(self.ballot(reply.into_inner())),
            // Version 1 cannot say whether it has a leader. If it had, that leader would have been
            // heard from by now.
            Err(status) if is_unknown_method(&status) => {
                let since = self.peers.roster.contact(self.peer.id).answering_since;
                if since.is_none_or(|since| since.elapsed() < REUNION) {
                    return Err(unreachable(status));
                }
                Ok(VoteResponse::new(vote, None, true))
            }
            Err(status) => Err(unreachable(status)),
        }
    }
}

impl NetSnapshot<Types> for Link {
    type SnapshotData = Bytes;

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            reply = transfer::send(self, vote, snapshot) => {
                let vote = reply.map_err(unreachable::<StreamingError<_>>)?;
                Ok(SnapshotResponse::new(vote.held_by(self.peer.id)))
            }
            closed = cancel => Err(closed.into()),
        }
    }
}

impl NetTransferLeader<Types> for Link {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = stored::TransferLeaderRequest {
            vote: Some((*request.from_leader()).into()),
            to: *request.to_node_id(),
            last_log_id: request.last_log_id().copied().map(Into::into),
        };
        let call = async { self.client(Purpose::Control)?.transfer_leader(request).await };
        call.await.map(|_| Ok(())).map_err(unreachable)
    }
}

impl NetBackoff<Types> for Link {
    /// Short enough that a restarted follower catches up at once.
    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(Duration::from_millis(100))))
    }
}
