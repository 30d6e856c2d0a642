//! The calls that commands make to a cluster. Each write gets one idempotency key for all its tries.

use std::path::Path;

use cxp_proto::Client;
use cxp_proto::convert::Complaint;
use cxp_topology::table::{Column, FileError};
use tonic::Status;
use tonic::metadata::AsciiMetadataValue;

/// Items in one message of a bulk call. Even the largest stay under gRPC's limit.
const BULK: usize = 400;

#[derive(Clone)]
pub struct Remote {
    pub client: Client,
    pub request_id: Option<AsciiMetadataValue>,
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

mod billing;
mod isp;
mod operator;
mod path;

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

/// Turns the cluster's complaint about an item into one about the line that it came from.
pub fn blame_line(status: Status, file: &Path, lines: &[u64], columns: &[Column]) -> anyhow::Error {
    let Complaint { item, field, problem } = Complaint::of(&status);
    match item.and_then(|index| lines.get(index)) {
        Some(&line) => {
            FileError::new(file, problem).at(line, columns, field.unwrap_or_default()).into()
        }
        None => status.into(),
    }
}
