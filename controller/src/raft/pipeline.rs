//! Sends the log to one follower without waiting for each answer, so that distance costs delay but
//! not throughput.

use std::collections::VecDeque;

use cxp_topology::Timestamp;
use futures::StreamExt;
use futures::stream::BoxStream;
use openraft::raft::{AppendEntriesRequest, StreamAppendResult};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Status;

use super::Types;
use super::codec::{AppendRange, encode_append};
use super::link::{AppendOutcome, Link, stall_timeout, stalled, unreachable};
use super::peers::Purpose;
use crate::stored::{AppendRequest, AppendResponse};

/// The most appends that await an answer. When that many do, the next grows larger instead.
const WINDOW: usize = 16;

type Requests = BoxStream<'static, AppendEntriesRequest<Types>>;

struct Pipeline {
    link: Link,
    /// When the follower's certificates had last been revoked, as the stream was opened.
    revoked_at: Option<Timestamp>,
    requests: Requests,
    requests_have_ended: bool,
    outgoing: mpsc::UnboundedSender<AppendRequest>,
    responses: BoxStream<'static, Result<AppendResponse, Status>>,
    /// Each with its size, oldest first.
    in_flight: VecDeque<(AppendRange, usize)>,
    /// When the oldest append in flight became the oldest.
    waiting_since: Instant,
}

/// One outcome for each request, in order. It ends after an error.
pub(super) fn send(link: Link, requests: Requests) -> BoxStream<'static, AppendOutcome> {
    let (outgoing, queue) = mpsc::unbounded_channel();
    let revoked_at = link.peers.revoked_at(link.peer.id);
    let client = link.client(Purpose::Bulk);
    let open = async move {
        let responses = client?.stream_append(UnboundedReceiverStream::new(queue)).await?;
        Ok::<_, Status>(responses.into_inner())
    };
    let pipeline = Pipeline {
        link,
        revoked_at,
        requests,
        requests_have_ended: false,
        outgoing,
        responses: futures::TryFutureExt::try_flatten_stream(open).boxed(),
        in_flight: VecDeque::new(),
        waiting_since: Instant::now(),
    };
    let outcomes = futures::stream::unfold(Some(pipeline), async |pipeline| {
        let mut pipeline = pipeline?;
        match pipeline.next_outcome().await {
            Ok(outcome) => Some((Ok(outcome?), Some(pipeline))),
            Err(status) => {
                pipeline.link.peers.disconnect(&pipeline.link.peer, Purpose::Bulk);
                Some((Err(unreachable(status)), None))
            }
        }
    });
    outcomes.boxed()
}

impl Pipeline {
    /// `None` once every request has had its answer.
    async fn next_outcome(&mut self) -> Result<Option<StreamAppendResult<Types>>, Status> {
        while !(self.requests_have_ended && self.in_flight.is_empty()) {
            let has_room = !self.requests_have_ended && self.in_flight.len() < WINDOW;
            let oldest_bytes = self.in_flight.front().map(|(_, bytes)| *bytes);
            let deadline = self.waiting_since + stall_timeout(oldest_bytes.unwrap_or(0));
            tokio::select! {
                biased;
                response = self.responses.next() => {
                    let response = response.transpose()?;
                    let answered = response.zip(self.in_flight.pop_front());
                    let (response, (range, _)) =
                        answered.ok_or_else(|| Status::unavailable("the follower has gone"))?;
                    self.waiting_since = Instant::now();
                    return Ok(Some(range.outcome(self.link.peer.id, response)));
                }
                request = self.requests.next(), if has_room => match request {
                    Some(request) => self.push(request)?,
                    None => self.requests_have_ended = true,
                },
                () = sleep_until(deadline), if oldest_bytes.is_some() => return Err(stalled()),
            }
        }
        Ok(None)
    }

    fn push(&mut self, request: AppendEntriesRequest<Types>) -> Result<(), Status> {
        if self.link.peers.revoked_at(self.link.peer.id) != self.revoked_at {
            return Err(Status::unauthenticated("the follower has been revoked"));
        }
        self.link.check_retained(&request)?;
        let (request, range) = encode_append(request);
        if self.in_flight.is_empty() {
            self.waiting_since = Instant::now();
        }
        self.in_flight.push_back((range, request.encoded_len()));
        // If the call has failed, its responses say why.
        _ = self.outgoing.send(request);
        Ok(())
    }
}
