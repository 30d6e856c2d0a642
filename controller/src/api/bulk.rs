//! Bulk streams: gathered, checked as a whole, and committed in parts.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cxp_engine::state::{Actor, Rejection, State};
use cxp_engine::stored::IdempotencyKey;
use cxp_engine::stored::command::Kind;
use cxp_proto::VERSION;
use cxp_proto::v1::AdvertiseResponse;
use prost::Message;
use tonic::{Response, Status, Streaming};

use super::guard::{Caller, Load};
use super::{Api, idempotency};

const MAX_ITEMS: usize = 2_000_000;
/// For all of one tenant's open streams together.
const MAX_BYTES: usize = 256 << 20;
/// Other writes get their turn between parts of about this size.
const PART_BYTES: usize = 128 << 10;

/// Items stay encoded while they wait, which takes a fifth of the memory.
pub(super) fn decode<T: Message + Default>(mut part: &[u8]) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || T::decode_length_delimited(&mut part).ok())
}

/// One stream's share of its caller's bytes, which it gives back when dropped.
pub(super) struct Gathered {
    load: Arc<Load>,
    bytes: usize,
}

impl Gathered {
    pub fn new() -> Self {
        Self { load: Caller::current().load, bytes: 0 }
    }

    /// Returns the caller's total.
    fn add(&mut self, bytes: usize) -> usize {
        self.bytes += bytes;
        self.load.bulk_bytes.fetch_add(bytes, Relaxed) + bytes
    }
}

impl Drop for Gathered {
    fn drop(&mut self) {
        self.load.bulk_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

/// What the stream's first message says of the whole, such as its key, and all its items in parts.
pub(super) async fn gather<M, Header: Default, T: Message>(
    mut stream: Streaming<M>,
    open: impl Fn(M) -> (Header, Vec<T>),
    gathered: &mut Gathered,
) -> Result<(Header, Vec<Vec<u8>>), Status> {
    let mut header = None;
    let mut parts = Vec::<Vec<u8>>::new();
    let mut count = 0;
    while let Some(message) = stream.message().await? {
        let (own_header, items) = open(message);
        header.get_or_insert(own_header);
        count += items.len();
        let caller_bytes = gathered.add(items.iter().map(Message::encoded_len).sum());
        for item in items {
            match parts.last_mut().filter(|part| part.len() < PART_BYTES) {
                Some(part) => part.extend(item.encode_length_delimited_to_vec()),
                None => parts.push(item.encode_length_delimited_to_vec()),
            }
        }
        if count > MAX_ITEMS || caller_bytes > MAX_BYTES {
            return Err(Status::resource_exhausted(format!(
                "a stream holds at most {MAX_ITEMS} items, and one caller's streams {} MiB",
                MAX_BYTES >> 20
            )));
        }
    }
    Ok((header.unwrap_or_default(), parts))
}

pub(super) fn fingerprint(parts: &[Vec<u8>]) -> u64 {
    parts.iter().fold(0, |seed, part| xxhash_rust::xxh3::xxh3_64_with_seed(part, seed))
}

pub(super) type Check<T> =
    fn(&State, Actor<'_>, &mut dyn Iterator<Item = T>) -> Result<(), Rejection>;

impl Api {
    /// Ends at once if the caller is revoked. The parts that were committed by then stay.
    pub(super) async fn advertise<M, T: Message + Default + 'static>(
        &self,
        stream: Streaming<M>,
        open: impl Fn(M) -> (String, Vec<T>),
        check: Check<T>,
        command: fn(Vec<T>) -> Kind,
    ) -> Result<Response<AdvertiseResponse>, Status> {
        let caller = Caller::current();
        tokio::select! {
            biased;
            status = caller.revoked(self) => Err(status),
            response = self.gather_and_commit(stream, open, check, command) => response,
        }
    }

    async fn gather_and_commit<M, T: Message + Default + 'static>(
        &self,
        stream: Streaming<M>,
        open: impl Fn(M) -> (String, Vec<T>),
        check: Check<T>,
        command: fn(Vec<T>) -> Kind,
    ) -> Result<Response<AdvertiseResponse>, Status> {
        let mut gathered = Gathered::new();
        let (key, parts) = gather(stream, open, &mut gathered).await?;
        let leader = self.confirmed().await?;
        let fingerprint = fingerprint(&parts);
        let whole = idempotency(&key, &AdvertiseResponse::default())?;
        let part_ticket = |part: usize| {
            let key = |key: &String| if part == 0 { key.clone() } else { format!("{key}\0{part}") };
            whole.as_ref().map(|whole| IdempotencyKey { key: key(&whole.key), fingerprint })
        };
        // A repeat passed this check the first time, whatever has happened since.
        let first = part_ticket(0);
        let caller = Caller::current();
        let checked = self.replica.study(move |state| {
            match first.and_then(|first| state.recall(&first)) {
                Some(outcome) => outcome.map(drop),
                None => check(
                    state,
                    Some(caller.identity()),
                    &mut parts.iter().flat_map(|part| decode(part)),
                ),
            }
            .map(|()| parts)
        });
        let parts = checked.await?;
        // A later part must not be refused for its version when earlier ones are already stored.
        for part in &parts {
            if self.replica.version() >= VERSION {
                break;
            }
            let needed = command(decode(part).collect()).needs_version();
            leader.require_version(needed, &self.raft, &self.replica).await?;
            tokio::task::yield_now().await;
        }
        let mut total = AdvertiseResponse::default();
        for (index, part) in parts.into_iter().enumerate() {
            let receipt = self.write(part_ticket(index), command(decode(&part).collect())).await?;
            total.changed += receipt.changed;
            total.unchanged += receipt.unchanged;
        }
        Ok(Response::new(total))
    }
}
