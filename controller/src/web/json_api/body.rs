//! Reads a request's body, within limits of size and time.

use std::time::Duration;

use axum::body::Body;
use futures::StreamExt;
use http::StatusCode;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::error::Error;
use super::limits::Slot;

/// Up to here a body is decoded at once. A larger one waits for its turn, and gets a thread.
pub const SMALL_BYTES: usize = 64 << 10;
const MAX_BYTES: usize = 16 << 20;
/// Each takes about a hundred bytes once it is decoded, however short it was.
const MAX_VALUES: usize = 2_000_000;
/// The longest pause in a body.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Received {
    pub bytes: Vec<u8>,
    /// A large body's turn.
    pub turn: Option<OwnedSemaphorePermit>,
}

fn too_large() -> Error {
    let limits = format!("{} MiB and {MAX_VALUES} values", MAX_BYTES >> 20);
    Error::http(StatusCode::PAYLOAD_TOO_LARGE, format!("a body has at most {limits}"))
}

pub async fn receive(body: Body, slot: &Slot) -> Result<Received, Error> {
    if http_body::Body::size_hint(&body).lower() > MAX_BYTES as u64 {
        return Err(too_large());
    }
    let stalled = |_| Error::http(StatusCode::REQUEST_TIMEOUT, "the rest of the body has not come");
    let broken = |_| Error::http(StatusCode::BAD_REQUEST, "the body is cut short");
    let mut chunks = body.into_data_stream();
    let mut received = Received::default();
    let mut values = 0;
    while let Some(chunk) = timeout(PATIENCE, chunks.next()).await.map_err(stalled)? {
        let chunk = chunk.map_err(broken)?;
        values += chunk.iter().filter(|byte| **byte == b',').count();
        if received.bytes.len() + chunk.len() > MAX_BYTES || values > MAX_VALUES {
            return Err(too_large());
        }
        received.bytes.extend_from_slice(&chunk);
        if received.bytes.len() > SMALL_BYTES && received.turn.is_none() {
            received.turn = slot.large_body.clone().acquire_owned().await.ok();
        }
    }
    Ok(received)
}
