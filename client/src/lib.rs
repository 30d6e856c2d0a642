//! A typed client for a cxp cluster.
//!
//! [`Remote`] has a method for each call. It follows the leader, retries while there is none, and
//! collects listings from their pages. Each write gets one idempotency key for all its tries.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
//! let remote = cxp_client::Remote::from_profile("client.toml".as_ref())?;
//! for reservation in remote.paths(false).await? {
//!     println!("{} is {:?}", reservation.id, reservation.state());
//! }
//! # Ok(()) }
//! ```
//!
//! - `path`, `port`, `isp`, `access`, `operator`, `billing`, `token`: the calls of each service.

use std::path::Path;

pub use cxp_proto::{Client, Credentials, v1};
pub use tonic::Status;
use tonic::metadata::AsciiMetadataValue;

/// Items in one message of a bulk call. Even the largest stay under gRPC's limit.
const BULK: usize = 400;

/// A connection to a cluster. Make one from a [`Client`]; its clones share the channels.
#[derive(Clone)]
pub struct Remote {
    pub client: Client,
    /// Names the calls in the logs of controllers and anchors.
    pub request_id: Option<AsciiMetadataValue>,
}

impl Remote {
    /// Reads a profile from `cxp pki issue`. It connects at the first call, and needs a tokio runtime.
    pub fn from_profile(path: &Path) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let (credentials, controllers) = Credentials::load(path)?;
        Ok(Client::new(&controllers, &credentials)?.into())
    }
}

impl From<Client> for Remote {
    fn from(client: Client) -> Self {
        Self { client, request_id: None }
    }
}

/// Makes a call with a copy of the message for each try.
macro_rules! call {
    ($remote:expr, $service:path, $method:ident, $message:expr) => {{
        let message = $message;
        let attempt = |channel| {
            let mut message = tonic::Request::new(Clone::clone(&message));
            if let Some(id) = &$remote.request_id {
                message.metadata_mut().insert(cxp_proto::REQUEST_ID_HEADER, id.clone());
            }
            async move { $service(channel).$method(message).await }
        };
        $remote.client.call(attempt).await
    }};
}

mod access;
mod billing;
mod isp;
mod operator;
mod path;
mod port;
mod token;

/// Collects a listing, given a way to fetch the page after a token.
async fn all_pages<T>(
    page: impl AsyncFn(String) -> Result<(Vec<T>, String), Status>,
) -> Result<Vec<T>, Status> {
    let (mut all, mut token) = page(String::new()).await?;
    while !token.is_empty() {
        let (more, next) = page(token).await?;
        all.extend(more);
        token = next;
    }
    Ok(all)
}
