//! The receiving end of Raft's transport.

use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest};
use tonic::metadata::BinaryMetadataValue;
use tonic::{Request, Response, Status, Streaming};

use super::{NodeId, Raft, Vote};
use crate::stored::raft_service_server::{RaftService, RaftServiceServer};
use crate::stored::{self, SnapshotChunk};

const MAX_APPEND_BYTES: usize = 64 << 20;

pub(super) const ADDRESSEE_HEADER: &str = "cxp-addressee-bin";

pub(super) fn addressee(cluster_id: &str, node: NodeId) -> BinaryMetadataValue {
    BinaryMetadataValue::from_bytes(format!("{node} {cluster_id}").as_bytes())
}

pub struct Service(Raft, BinaryMetadataValue);

pub fn server(raft: Raft, cluster_id: &str) -> RaftServiceServer<Service> {
    let own = addressee(cluster_id, raft.server_metrics().borrow().id);
    RaftServiceServer::new(Service(raft, own)).max_decoding_message_size(MAX_APPEND_BYTES)
}

impl Service {
    /// Keeps out the calls of another cluster, and those for a node that once had this address.
    fn open<T>(&self, request: Request<T>) -> Result<T, Status> {
        if request.metadata().get_bin(ADDRESSEE_HEADER) != Some(&self.1) {
            return Err(Status::failed_precondition(
                "this is another node, or a node of another cluster",
            ));
        }
        Ok(request.into_inner())
    }
}

fn stopped(error: impl ToString) -> Status {
    Status::unavailable(error.to_string())
}

/// openraft takes its peers' word for it that a vote names a node.
fn named(vote: Option<stored::Vote>) -> Result<Vote, Status> {
    let vote = vote.filter(|vote| vote.voted_for.is_some());
    vote.map(Into::into).ok_or_else(|| Status::invalid_argument("vote: it names no node"))
}

fn from_leader(vote: Option<stored::Vote>) -> Result<Vote, Status> {
    let vote = Some(named(vote)?).filter(Vote::is_committed);
    vote.ok_or_else(|| Status::invalid_argument("vote: it is not a leader's"))
}

#[tonic::async_trait]
impl RaftService for Service {
    async fn append(
        &self,
        request: Request<stored::AppendRequest>,
    ) -> Result<Response<stored::AppendResponse>, Status> {
        let request = self.open(request)?;
        let request = AppendEntriesRequest {
            vote: from_leader(request.vote)?,
            prev_log_id: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            leader_commit: request.leader_commit.map(Into::into),
        };
        let (conflict, higher_vote) = match self.0.append_entries(request).await.map_err(stopped)? {
            AppendEntriesResponse::Success => (false, None),
            AppendEntriesResponse::Conflict => (true, None),
            AppendEntriesResponse::HigherVote(vote) => (false, Some(vote.into())),
            AppendEntriesResponse::PartialSuccess(_) => {
                return Err(stopped("appended only in part"));
            }
        };
        Ok(Response::new(stored::AppendResponse { conflict, higher_vote }))
    }

    async fn request_vote(
        &self,
        request: Request<stored::VoteRequest>,
    ) -> Result<Response<stored::VoteResponse>, Status> {
        let stored::VoteRequest { vote, last_log_id } = self.open(request)?;
        let request = VoteRequest::new(named(vote)?, last_log_id.map(Into::into));
        let reply = self.0.vote(request).await.map_err(stopped)?;
        Ok(Response::new(stored::VoteResponse {
            vote: Some(reply.vote.into()),
            granted: reply.vote_granted,
            last_log_id: reply.last_log_id.map(Into::into),
        }))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<SnapshotChunk>>,
    ) -> Result<Response<stored::Vote>, Status> {
        let mut chunks = self.open(request)?;
        let SnapshotChunk { vote, meta, total_bytes, mut data } =
            chunks.message().await?.unwrap_or_default();
        let vote = from_leader(vote)?;
        while let Some(chunk) = chunks.message().await? {
            data.extend(chunk.data);
        }
        let whole = meta.filter(|_| data.len() as u64 == total_bytes);
        let meta = whole.ok_or_else(|| Status::invalid_argument("the snapshot was cut short"))?;
        let snapshot = Snapshot { meta: meta.into(), snapshot: Box::new(data) };
        let reply = self.0.install_full_snapshot(vote, snapshot).await.map_err(stopped)?;
        Ok(Response::new(reply.vote.into()))
    }
}
