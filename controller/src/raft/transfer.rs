//! A snapshot's way to a follower: in compressed chunks, and on from where a broken link left it.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use cxp_engine::state::State;
use flate2::Compression;
use flate2::read::{DeflateDecoder, DeflateEncoder};
use prost::bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Status;
use xxhash_rust::xxh3::xxh3_64;

use super::link::{Link, stall_timeout, stalled};
use super::peers::Purpose;
use super::{Snapshot, Vote};
use crate::replica::off_thread;
use crate::stored::snapshot_part::{Chunk, Kind, Offer};
use crate::stored::{self, SnapshotChunk, SnapshotPart};

/// Before compression.
const CHUNK_BYTES: usize = 256 << 10;
/// The most compressed bytes that await an answer: a little over 50 Mbit/s for 300 ms.
const WINDOW_BYTES: usize = 2 << 20;
const MAX_SNAPSHOT_BYTES: u64 = 16 << 30;
/// A transfer keeps its snapshot, and the log after it, through a break of this length.
const MAX_BREAK: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Returns the follower's vote, once it has installed or refused the snapshot.
pub(super) async fn send(
    link: &Link,
    vote: Vote,
    snapshot: Snapshot,
) -> Result<stored::Vote, Status> {
    let version = match link.version().await {
        Ok(version) => version,
        Err(status) => {
            // openraft reads the snapshot from disk for each attempt, so the next one waits until
            // the node is back.
            drop(snapshot);
            while link.peers.roster.contact(link.peer.id).status().is_none() {
                sleep(RETRY_PAUSE).await;
            }
            return Err(status);
        }
    };
    let offer = Offer {
        vote: Some(vote.into()),
        meta: Some((&snapshot.meta).into()),
        total_bytes: snapshot.snapshot.len() as u64,
        checksum: xxh3_64(&snapshot.snapshot),
    };
    let mut sender = Sender { link, offer, bytes: snapshot.snapshot, progressed: Instant::now() };
    sender.report(0);
    if version == 1 {
        return sender.send_to_version_1().await;
    }
    loop {
        let status = match sender.attempt().await {
            Ok(vote) => return Ok(vote),
            Err(status) => status,
        };
        tracing::debug!(to = link.peer.id, "a snapshot's transfer broke: {}", status.message());
        link.peers.disconnect(&link.peer, Purpose::Bulk);
        if sender.progressed.elapsed() > MAX_BREAK {
            return Err(status);
        }
        sleep(RETRY_PAUSE).await;
    }
}

struct Sender<'a> {
    link: &'a Link,
    offer: Offer,
    bytes: Bytes,
    progressed: Instant,
}

impl Drop for Sender<'_> {
    fn drop(&mut self) {
        self.link.peers.roster.set_snapshot_progress(self.link.peer.id, None);
    }
}

impl Sender<'_> {
    fn report(&mut self, received: usize) {
        let share = received as f64 / self.bytes.len().max(1) as f64;
        self.link.peers.roster.set_snapshot_progress(self.link.peer.id, Some(share));
        self.progressed = Instant::now();
    }

    async fn attempt(&mut self) -> Result<stored::Vote, Status> {
        let Link { peers, peer, .. } = self.link;
        let revoked_at = peers.revoked_at(peer.id);
        let patience = stall_timeout(CHUNK_BYTES / 4);
        let (parts, queue) = mpsc::unbounded_channel();
        _ = parts.send(SnapshotPart { kind: Some(Kind::Offer(self.offer.clone())) });
        let mut client = self.link.client(Purpose::Bulk)?;
        let call = timeout(patience, client.transfer_snapshot(UnboundedReceiverStream::new(queue)));
        let mut answers = call.await.map_err(|_| stalled())??.into_inner();

        // The end of each chunk that awaits an answer, and its compressed size.
        let mut in_flight = Vec::<(usize, usize)>::new();
        let mut next_offset = None;
        loop {
            let progress = timeout(patience, answers.message()).await.map_err(|_| stalled())??;
            let progress = progress.ok_or_else(|| Status::unavailable("the follower has gone"))?;
            if let Some(vote) = progress.vote {
                return Ok(vote);
            }
            if peers.revoked_at(peer.id) != revoked_at {
                return Err(Status::unauthenticated("the follower has been revoked"));
            }
            let received = self.bytes.len().min(progress.received_bytes as usize);
            self.report(received);
            in_flight.retain(|(end, _)| *end > received);
            let offset = next_offset.get_or_insert_with(|| {
                let total = self.bytes.len();
                tracing::info!(to = peer.id, from_byte = received, total, "sending a snapshot");
                received
            });
            while *offset < self.bytes.len()
                && in_flight.iter().map(|(_, bytes)| bytes).sum::<usize>() < WINDOW_BYTES
            {
                let end = self.bytes.len().min(*offset + CHUNK_BYTES);
                let plain = self.bytes.slice(*offset..end);
                let data = off_thread(move || compress(&plain)).await?;
                in_flight.push((end, data.len()));
                let chunk = Chunk { offset: *offset as u64, data };
                _ = parts.send(SnapshotPart { kind: Some(Kind::Chunk(chunk)) });
                *offset = end;
            }
        }
    }

    /// In one piece, and only what such a node can read.
    async fn send_to_version_1(&self) -> Result<stored::Vote, Status> {
        if State::version_of_snapshot(&self.bytes) > 1 {
            sleep(4 * RETRY_PAUSE).await;
            return Err(Status::failed_precondition("the node is behind the cluster version"));
        }
        let Offer { vote, meta, total_bytes, .. } = self.offer.clone();
        let first = SnapshotChunk { vote, meta, total_bytes, data: Vec::new() };
        let bytes = self.bytes.clone();
        let rest = (0..bytes.len()).step_by(CHUNK_BYTES).map(move |start| {
            let data = bytes[start..bytes.len().min(start + CHUNK_BYTES)].to_vec();
            SnapshotChunk { data, ..SnapshotChunk::default() }
        });
        // That stream has no answers to judge progress by, so pings watch the connection instead.
        let mut client = self.link.client(Purpose::Forwarding)?;
        let call = client.install_snapshot(tokio_stream::iter(std::iter::once(first).chain(rest)));
        let reply = timeout(stall_timeout(self.bytes.len()), call).await;
        Ok(reply.map_err(|_| stalled())??.into_inner())
    }
}

fn compress(plain: &[u8]) -> io::Result<Vec<u8>> {
    let mut data = Vec::new();
    DeflateEncoder::new(plain, Compression::fast()).read_to_end(&mut data)?;
    Ok(data)
}

/// The part of one snapshot that a follower has. It outlives the connections that bring it.
#[derive(Default)]
pub(super) struct Download {
    checksum: u64,
    total_bytes: u64,
    bytes: Vec<u8>,
}

impl Download {
    /// Starts afresh unless this is the snapshot under way. Returns the bytes that it has.
    pub fn resume(&mut self, offer: &Offer) -> Result<u64, Status> {
        if offer.total_bytes > MAX_SNAPSHOT_BYTES {
            return Err(Status::out_of_range("a snapshot holds 16 GiB at most"));
        }
        if !self.is_of(offer) {
            let Offer { checksum, total_bytes, .. } = *offer;
            *self = Self { checksum, total_bytes, bytes: Vec::new() };
        }
        Ok(self.bytes.len() as u64)
    }

    fn is_of(&self, offer: &Offer) -> bool {
        (self.checksum, self.total_bytes) == (offer.checksum, offer.total_bytes)
    }

    /// Returns the bytes that it has. A chunk that an earlier connection brought is passed over.
    pub fn add(&mut self, offer: &Offer, chunk: &Chunk) -> Result<u64, Status> {
        let received = self.bytes.len() as u64;
        if !self.is_of(offer) || chunk.offset > received {
            return Err(Status::aborted("another transfer has taken over"));
        }
        if chunk.offset == received {
            let room = (self.total_bytes - received).min(CHUNK_BYTES as u64);
            let mut plain = Vec::new();
            DeflateDecoder::new(chunk.data.as_slice()).take(room).read_to_end(&mut plain)?;
            self.bytes.extend(plain);
        }
        Ok(self.bytes.len() as u64)
    }

    /// Takes the whole snapshot.
    pub fn finish(&mut self, offer: &Offer) -> Result<Bytes, Status> {
        if !self.is_of(offer) {
            return Err(Status::aborted("another transfer has taken over"));
        }
        let Self { bytes, checksum, .. } = std::mem::take(self);
        if xxh3_64(&bytes) != checksum {
            return Err(Status::data_loss("the snapshot's checksum is wrong"));
        }
        Ok(bytes.into())
    }
}

#[test]
fn a_download_resumes_passes_over_repeats_and_notices_damage() {
    let plain: Vec<u8> = (0..2 * CHUNK_BYTES + 5).map(|at| (at % 251) as u8).collect();
    let offer =
        Offer { total_bytes: plain.len() as u64, checksum: xxh3_64(&plain), ..Offer::default() };
    let chunks = plain.chunks(CHUNK_BYTES).zip((0..).step_by(CHUNK_BYTES));
    let chunks: Vec<_> =
        chunks.map(|(part, offset)| Chunk { offset, data: compress(part).unwrap() }).collect();
    assert!(chunks[0].data.len() < CHUNK_BYTES / 10);

    let mut download = Download::default();
    assert_eq!(download.resume(&offer).unwrap(), 0);
    download.add(&offer, &chunks[0]).unwrap();
    assert!(download.add(&offer, &chunks[2]).is_err());
    assert_eq!(download.resume(&offer).unwrap(), CHUNK_BYTES as u64);
    for chunk in &chunks {
        download.add(&offer, chunk).unwrap();
    }
    assert_eq!(download.finish(&offer).unwrap(), plain);

    let other = Offer { checksum: 1, ..offer };
    assert_eq!(download.resume(&other).unwrap(), 0);
    for chunk in &chunks {
        download.add(&other, chunk).unwrap();
    }
    assert!(download.finish(&other).is_err());
}
