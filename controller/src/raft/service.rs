//! The receiving end of Raft's transport.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_engine::state::State;
use cxp_proto::VERSION;
use cxp_topology::Timestamp;
use futures::StreamExt;
use futures::stream::BoxStream;
use openraft::EntryPayload;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest, VoteResponse,
};
use parking_lot::Mutex;
use prost::bytes::Bytes;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::admission::Caller;
use super::codec::decode_entry;
use super::transfer::Download;
use super::{Consensus, Entry, Snapshot, SnapshotMeta, Types, Vote};
use crate::stored::raft_service_server::{RaftService, RaftServiceServer};
use crate::stored::snapshot_part::Kind;
use crate::stored::{self, Accepted, SnapshotChunk, SnapshotPart, SnapshotProgress};

const MAX_APPEND_BYTES: usize = 64 << 20;
/// How often the sender of a snapshot hears that it is still being installed.
const INSTALL_PROGRESS: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Service {
    pub(super) consensus: Consensus,
    download: Arc<Mutex<Download>>,
    pub(super) leader_heard: Arc<Mutex<Option<Instant>>>,
}

pub fn server(consensus: Consensus) -> RaftServiceServer<Service> {
    let service = Service { consensus, download: Arc::default(), leader_heard: Arc::default() };
    RaftServiceServer::new(service).max_decoding_message_size(MAX_APPEND_BYTES)
}

fn stopped(error: impl ToString) -> Status {
    Status::unavailable(error.to_string())
}

impl Service {
    /// An entry that this build cannot apply is neither stored nor acknowledged, and stops the node.
    fn read_entry(&self, bytes: Bytes) -> Result<Entry, Status> {
        let unreadable = |error| {
            self.consensus.replica.halt(&format!("cannot read an entry from the leader: {error}"))
        };
        let entry = decode_entry(bytes).map_err(unreadable)?;
        if let EntryPayload::Normal(proposal) = &entry.payload {
            let batch = proposal.decode().map_err(unreadable)?;
            self.consensus.raise_format(batch.raises_version_to())?;
        }
        Ok(entry)
    }

    async fn append_entries(
        &self,
        caller: &Caller,
        request: stored::AppendRequest,
    ) -> Result<stored::AppendResponse, Status> {
        let vote = self.leader_vote(caller, request.vote)?;
        let entries = request.entries.into_iter().map(|bytes| self.read_entry(bytes));
        let request = AppendEntriesRequest {
            vote,
            prev_log_id: request.prev_log_id.map(Into::into),
            entries: entries.collect::<Result<_, _>>()?,
            leader_commit: request.leader_commit.map(Into::into),
        };
        let mut response = stored::AppendResponse::default();
        match self.consensus.raft.append_entries(request).await.map_err(stopped)? {
            AppendEntriesResponse::Success => {}
            AppendEntriesResponse::Conflict => response.conflict = true,
            AppendEntriesResponse::HigherVote(vote) => response.higher_vote = Some(vote.into()),
            AppendEntriesResponse::PartialSuccess(_) => return Err(stopped("appended in part")),
        }
        if response.higher_vote.is_none() {
            *self.leader_heard.lock() = Some(Instant::now());
        }
        Ok(response)
    }

    fn candidacy(
        &self,
        request: Request<stored::VoteRequest>,
    ) -> Result<VoteRequest<Types>, Status> {
        let (caller, request) = self.open(request)?;
        Ok(VoteRequest {
            vote: self.own_vote(&caller, request.vote)?,
            last_log_id: request.last_log_id.map(Into::into),
            leadership_transfer: request.leadership_transfer,
        })
    }

    /// Returns this node's vote.
    async fn install(self, vote: Vote, meta: SnapshotMeta, bytes: Bytes) -> Result<Vote, Status> {
        let version = State::version_of_snapshot(&bytes);
        if version > VERSION {
            return Err(self.consensus.replica.halt(&format!(
                "the leader's snapshot has format version {version}, and this cxp reads up to {VERSION}; upgrade cxp"
            )));
        }
        self.consensus.raise_format(version)?;
        let snapshot = Snapshot { meta, snapshot: bytes };
        let reply = self.consensus.raft.install_full_snapshot(vote, snapshot).await;
        Ok(reply.map_err(stopped)?.vote)
    }

    async fn receive_snapshot(
        self,
        caller: Caller,
        mut parts: Streaming<SnapshotPart>,
        answers: &mpsc::Sender<Result<SnapshotProgress, Status>>,
    ) -> Result<(), Status> {
        let answer = async |received_bytes, vote| {
            answers.send(Ok(SnapshotProgress { received_bytes, vote })).await.map_err(stopped)
        };
        let Some(Kind::Offer(offer)) = parts.message().await?.and_then(|part| part.kind) else {
            return Err(Status::invalid_argument("a transfer starts with an offer"));
        };
        let vote = self.leader_vote(&caller, offer.vote)?;
        let meta = SnapshotMeta::from(offer.meta.clone().unwrap_or_default());
        // The last answer to an earlier attempt may have been lost. openraft does not look at the
        // bytes of a snapshot that is no further than what it has committed.
        let mut bytes = Bytes::new();
        if self.consensus.metrics().local_committed < meta.last_log_id {
            let mut received = self.download.lock().resume(&offer)?;
            while received < offer.total_bytes {
                answer(received, None).await?;
                let Some(Kind::Chunk(chunk)) = parts.message().await?.and_then(|it| it.kind) else {
                    return Err(Status::aborted("the snapshot was cut short"));
                };
                self.admit(&caller, vote.leader_id.voted_for)?;
                received = self.download.lock().add(&offer, &chunk)?;
            }
            bytes = self.download.lock().finish(&offer)?;
        }
        let mut installation = tokio::spawn(self.install(vote, meta, bytes));
        loop {
            match tokio::time::timeout(INSTALL_PROGRESS, &mut installation).await {
                Ok(done) => {
                    let vote = done.map_err(stopped)??;
                    return answer(offer.total_bytes, Some(vote.into())).await;
                }
                Err(_) => answer(offer.total_bytes, None).await?,
            }
        }
    }
}

fn ballot(reply: VoteResponse<Types>) -> Response<stored::VoteResponse> {
    Response::new(stored::VoteResponse {
        vote: Some(reply.vote.into()),
        granted: reply.vote_granted,
        last_log_id: reply.last_log_id.map(Into::into),
    })
}

#[tonic::async_trait]
impl RaftService for Service {
    async fn append(
        &self,
        request: Request<stored::AppendRequest>,
    ) -> Result<Response<stored::AppendResponse>, Status> {
        let (caller, request) = self.open(request)?;
        self.append_entries(&caller, request).await.map(Response::new)
    }

    type StreamAppendStream = BoxStream<'static, Result<stored::AppendResponse, Status>>;

    async fn stream_append(
        &self,
        request: Request<Streaming<stored::AppendRequest>>,
    ) -> Result<Response<Self::StreamAppendStream>, Status> {
        let (caller, requests) = self.open(request)?;
        let shared = Arc::new((self.clone(), caller));
        let responses = requests.then(move |request| {
            let shared = shared.clone();
            async move { shared.0.append_entries(&shared.1, request?).await }
        });
        Ok(Response::new(responses.boxed()))
    }

    async fn request_vote(
        &self,
        request: Request<stored::VoteRequest>,
    ) -> Result<Response<stored::VoteResponse>, Status> {
        let request = self.candidacy(request)?;
        self.consensus.raft.vote(request).await.map(ballot).map_err(stopped)
    }

    async fn request_pre_vote(
        &self,
        request: Request<stored::VoteRequest>,
    ) -> Result<Response<stored::VoteResponse>, Status> {
        let request = self.candidacy(request)?;
        self.consensus.raft.pre_vote(request).await.map(ballot).map_err(stopped)
    }

    async fn transfer_leader(
        &self,
        request: Request<stored::TransferLeaderRequest>,
    ) -> Result<Response<Accepted>, Status> {
        let (caller, request) = self.open(request)?;
        let vote = self.leader_vote(&caller, request.vote)?;
        let request =
            TransferLeaderRequest::new(vote, request.to, request.last_log_id.map(Into::into));
        let raft = self.consensus.raft.clone();
        // The sender waits less long than a distant successor may need for the rest of the log.
        let handling = tokio::spawn(async move { raft.handle_transfer_leader(request).await });
        handling.await.map_err(stopped)?.map_err(stopped)?.map_err(stopped)?;
        Ok(Response::new(Accepted {}))
    }

    type TransferSnapshotStream = ReceiverStream<Result<SnapshotProgress, Status>>;

    async fn transfer_snapshot(
        &self,
        request: Request<Streaming<SnapshotPart>>,
    ) -> Result<Response<Self::TransferSnapshotStream>, Status> {
        let (caller, parts) = self.open(request)?;
        let (answers, stream) = mpsc::channel(64);
        let service = self.clone();
        tokio::spawn(async move {
            if let Err(status) = service.receive_snapshot(caller, parts, &answers).await {
                _ = answers.send(Err(status)).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<SnapshotChunk>>,
    ) -> Result<Response<stored::Vote>, Status> {
        let (caller, mut chunks) = self.open(request)?;
        let SnapshotChunk { vote, meta, total_bytes, mut data } =
            chunks.message().await?.unwrap_or_default();
        let vote = self.leader_vote(&caller, vote)?;
        while data.len() as u64 <= total_bytes
            && let Some(chunk) = chunks.message().await?
        {
            data.extend(chunk.data);
        }
        let meta = match meta {
            Some(meta) if data.len() as u64 == total_bytes => meta,
            _ => return Err(Status::invalid_argument("the snapshot was cut short")),
        };
        self.admit(&caller, vote.leader_id.voted_for)?;
        let vote = self.clone().install(vote, meta.into(), data.into()).await?;
        Ok(Response::new(vote.into()))
    }

    async fn get_status(
        &self,
        request: Request<stored::StatusRequest>,
    ) -> Result<Response<stored::NodeStatus>, Status> {
        let (_, request) = self.open(request)?;
        Ok(Response::new(self.consensus.status_for(request.from)))
    }

    async fn accept_time(
        &self,
        request: Request<stored::AcceptTimeRequest>,
    ) -> Result<Response<Accepted>, Status> {
        let (caller, request) = self.open(request)?;
        self.admit(&caller, request.from)?;
        self.consensus.replica.clock.accept(Timestamp::from_micros(request.unix_us));
        Ok(Response::new(Accepted {}))
    }
}
