//! Batches of requests: gathered, packed on a copy of the state, and then booked.
//!
//! Each request is a write with a key of its own, made from the batch's. So a batch that is repeated finds
//! what it has booked already. With all or nothing, the whole batch is one write.

use std::sync::Arc;
use std::time::Duration;

use cxp_engine::leader::{MAX_TOGETHER, RequestBatch, Setback};
use cxp_engine::state::{Rejection, Serial, tenant};
use cxp_engine::stored::{IdempotencyKey, Receipt};
use cxp_proto::v1::request_batch_response::{Result as Answered, result::Outcome};
use cxp_proto::v1::{self, RequestBatchRequest, RequestBatchResponse};
use cxp_topology::PathRequest;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use tonic::{Code, Status, Streaming};
use uuid::Uuid;

use super::forecast::{MAX_OPERATOR_TIME, time_limit};
use super::guard::Caller;
use super::{Api, idempotency, shorthand, unexpected, view};
use crate::leader::{Answer, Lane, Leader};

const MAX_REQUESTS: usize = 100_000;
const MAX_BYTES: usize = 32 << 20;
const DEFAULT_TIME: Duration = Duration::from_secs(20);
/// How many of a batch's writes wait for the engine at once.
const IN_FLIGHT: usize = 256;
/// How many requests are read, or results shown, under one hold of the state's lock.
const STRIDE: usize = 200;
/// How often all or nothing is packed, if others take its paths meanwhile.
const MAX_PACKINGS: usize = 3;

pub(super) type Results = BoxStream<'static, Result<RequestBatchResponse, Status>>;

struct Batch {
    requests: Arc<[(Uuid, PathRequest)]>,
    key: Option<IdempotencyKey>,
    all_or_nothing: bool,
    time_limit: Duration,
}

/// What has become of one request.
#[derive(Clone)]
enum Fate {
    Booked(Serial),
    Refused(Box<v1::Refusal>),
    Failed(String),
}

fn booked(receipt: &Receipt) -> impl Iterator<Item = Fate> {
    receipt.serials.iter().map(|serial| Fate::Booked(Serial(*serial)))
}

/// Whether a write may succeed if the batch is repeated.
fn ends_the_batch(status: &Status) -> bool {
    matches!(status.code(), Code::Unavailable | Code::Internal)
}

impl Batch {
    /// The first request has the batch's own key, so that another batch with that key is refused.
    fn key_of(&self, index: usize) -> Option<IdempotencyKey> {
        let IdempotencyKey { key, fingerprint } = self.key.clone()?;
        let key = if index == 0 { key } else { format!("{key}\0{index}") };
        Some(IdempotencyKey { key, fingerprint })
    }
}

impl Api {
    /// Ends at once if the caller is revoked. What was booked by then stays.
    pub(super) async fn batch(
        &self,
        stream: Streaming<RequestBatchRequest>,
    ) -> Result<Results, Status> {
        let caller = Caller::current();
        let work = async {
            // A repeat may arrive before this node has noticed that the first try is gone.
            let _only_one = caller.load.batch.lock().await;
            // Reading the requests looks up ports and names.
            self.confirmed().await?;
            let batch = self.gather(stream).await?;
            let leader = self.confirmed().await?;
            let (fates, bound) = match batch.all_or_nothing {
                true => self.book_all(&leader, &batch).await?,
                false => self.book_most(&leader, &batch).await?,
            };
            if let Some(request_id) = caller.origin().request_id.as_deref() {
                let requests = batch.requests.len();
                tracing::info!(request_id, caller = %caller.identity(), requests, "answered a batch");
            }
            Ok(self.results(leader, fates, bound))
        };
        tokio::select! {
            biased;
            status = caller.revoked(self) => Err(status),
            results = work => results,
        }
    }

    async fn gather(&self, mut stream: Streaming<RequestBatchRequest>) -> Result<Batch, Status> {
        let mut header = None;
        let mut requests = Vec::new();
        let mut bytes = 0;
        let mut fingerprint = 0;
        let now = self.replica.now(&*self.state().await);
        while let Some(mut message) = stream.message().await? {
            let wires = std::mem::take(&mut message.requests);
            let header: &RequestBatchRequest = header.get_or_insert(message);
            let most = if header.all_or_nothing { MAX_TOGETHER } else { MAX_REQUESTS };
            bytes += wires.iter().map(Message::encoded_len).sum::<usize>();
            if requests.len() + wires.len() > most || bytes > MAX_BYTES {
                return Err(Status::resource_exhausted(format!(
                    "a batch has at most {MAX_REQUESTS} requests and {} MiB, and {MAX_TOGETHER} requests with all or nothing",
                    MAX_BYTES >> 20
                )));
            }
            for stride in wires.chunks(STRIDE) {
                let state = self.state().await;
                for wire in stride {
                    fingerprint =
                        xxhash_rust::xxh3::xxh3_64_with_seed(&wire.encode_to_vec(), fingerprint);
                    let request = shorthand::read(&state, wire, now)
                        .map_err(|it| Rejection::from(it).in_item(requests.len()))?;
                    requests.push((Uuid::new_v4(), request));
                }
            }
        }
        let header = header.unwrap_or_default();
        let is_tenant = tenant(Some(Caller::current().identity())).is_some();
        let most = if is_tenant { DEFAULT_TIME } else { MAX_OPERATOR_TIME };
        // A repeat may have another time limit.
        let mut key = idempotency(
            &header.idempotency_key,
            &RequestBatchRequest { time_limit_us: 0, ..header.clone() },
        )?;
        key.iter_mut().for_each(|key| key.fingerprint ^= fingerprint);
        Ok(Batch {
            requests: requests.into(),
            key,
            all_or_nothing: header.all_or_nothing,
            time_limit: time_limit(header.time_limit_us, DEFAULT_TIME, most)?,
        })
    }

    /// For each request, what an earlier try has booked.
    async fn recall(&self, batch: &Batch) -> Result<Vec<Option<Fate>>, Status> {
        let mut fates = Vec::new();
        for stride in batch.requests.chunks(STRIDE) {
            let state = self.state().await;
            for _ in stride {
                let receipt =
                    batch.key_of(fates.len()).and_then(|key| state.recall(&key)).transpose()?;
                fates.push(receipt.and_then(|receipt| booked(&receipt).next()));
            }
        }
        Ok(fates)
    }

    async fn book_most(
        &self,
        leader: &Leader,
        batch: &Batch,
    ) -> Result<(Vec<(usize, Fate)>, usize), Status> {
        let mut fates = self.recall(batch).await?;
        let open: Vec<_> = (0..fates.len()).filter(|index| fates[*index].is_none()).collect();
        let requests: Vec<_> = open.iter().map(|index| batch.requests[*index].clone()).collect();
        let caller = Caller::current().identity().clone();
        let packing =
            leader.study(Lane::Tenants, &self.replica, batch.time_limit, move |situation, time| {
                RequestBatch { caller: Some(&caller), requests: &requests }.pack(situation, time)
            });
        let packing = packing.await?;
        let bound = fates.len() - open.len() + packing.upper_bound;

        let packed = packing.tasks.into_iter().map(|(place, task)| (open[place], task));
        let book =
            async |(index, task)| (index, self.submit(leader, batch.key_of(index), task).await);
        let mut answers = stream::iter(packed.collect::<Vec<_>>()).map(book).buffered(IN_FLIGHT);
        while let Some((index, answer)) = answers.next().await {
            match answer {
                Ok(Answer::Done(receipt)) => fates[index] = booked(&receipt).next(),
                Err(status) if ends_the_batch(&status) => return Err(status),
                _ => {}
            }
        }
        // The others learn why they have no path, or wait, or find one that has become free.
        let settle = async |(index, known): (usize, Option<Fate>)| match known {
            Some(fate) => Ok((index, fate)),
            None => self.request_alone(leader, batch, index).await.map(|fate| (index, fate)),
        };
        let settled =
            stream::iter(fates.into_iter().enumerate()).map(settle).buffered(IN_FLIGHT / 8);
        Ok((settled.try_collect().await?, bound))
    }

    async fn request_alone(
        &self,
        leader: &Leader,
        batch: &Batch,
        index: usize,
    ) -> Result<Fate, Status> {
        let (id, request) = batch.requests[index].clone();
        match self.request(leader, batch.key_of(index), id, request).await {
            Ok(Answer::Refused(refusal)) => Ok(Fate::Refused(view::refusal(&refusal).into())),
            Ok(answer) => match &answer {
                Answer::Done(receipt) => booked(receipt).next().ok_or_else(|| unexpected(&answer)),
                _ => Err(unexpected(&answer)),
            },
            Err(status) if ends_the_batch(&status) => Err(status),
            Err(status) => Ok(Fate::Failed(status.message().into())),
        }
    }

    async fn book_all(
        &self,
        leader: &Leader,
        batch: &Batch,
    ) -> Result<(Vec<(usize, Fate)>, usize), Status> {
        let all =
            |receipt: Receipt| Ok((booked(&receipt).enumerate().collect(), batch.requests.len()));
        leader.require_version(2, &self.raft, &self.replica).await?;
        let state = self.state().await;
        if let Some(outcome) = batch.key.as_ref().and_then(|key| state.recall(key)) {
            return all(outcome?);
        }
        drop(state);
        let mut packings = 0;
        loop {
            let caller = Caller::current().identity().clone();
            let requests = batch.requests.clone();
            let packing = leader.study(
                Lane::Tenants,
                &self.replica,
                batch.time_limit,
                move |situation, time| {
                    RequestBatch { caller: Some(&caller), requests: &requests }
                        .pack_all(situation, time)
                },
            );
            let task = match packing.await? {
                Ok(task) => task,
                Err(Setback::Rejected(rejection)) => return Err(rejection.into()),
                Err(Setback::Refused(index, refusal)) => {
                    return Ok((
                        vec![(index, Fate::Refused(view::refusal(&refusal).into()))],
                        batch.requests.len(),
                    ));
                }
            };
            packings += 1;
            match self.submit(leader, batch.key.clone(), task).await {
                Ok(Answer::Done(receipt)) => return all(receipt),
                Ok(answer) => return Err(unexpected(&answer)),
                Err(status) if status.code() == Code::Aborted && packings < MAX_PACKINGS => {}
                Err(status) => return Err(status),
            }
        }
    }

    /// Each reservation is shown as it is when the caller reads that far.
    fn results(&self, leader: Arc<Leader>, fates: Vec<(usize, Fate)>, bound: usize) -> Results {
        let replica = self.replica.clone();
        let credential = Caller::current().credential;
        let show = move |stride: Vec<(usize, Fate)>| {
            let replica = replica.clone();
            let leader = leader.clone();
            let standing = replica.check_credential(&credential);
            async move {
                standing?;
                let state = replica.state.read().await;
                let outcome = |fate| match fate {
                    Fate::Booked(serial) => match state.reservation(serial) {
                        Some(booked) => {
                            Outcome::Reservation(view::reservation(booked, &state, &leader.anchors))
                        }
                        None => Outcome::Error("that reservation ended long ago".into()),
                    },
                    Fate::Refused(refusal) => Outcome::Refusal(*refusal),
                    Fate::Failed(problem) => Outcome::Error(problem),
                };
                let result =
                    |(index, fate)| Answered { index: index as u32, outcome: Some(outcome(fate)) };
                Ok(RequestBatchResponse {
                    results: stride.into_iter().map(result).collect(),
                    upper_bound: bound as u64,
                })
            }
        };
        stream::iter(fates).chunks(STRIDE).then(show).boxed()
    }
}
