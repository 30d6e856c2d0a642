//! What one identity may hold of a node's HTTP server. The guard's limits on calls come on top.

use std::collections::HashMap;
use std::sync::Arc;

use cxp_proto::Identity;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;

/// Requests and streams that are open at once. Each takes a connection.
const MAX_OPEN: usize = 64;
/// How many large bodies the node decodes at once, for all identities together.
const MAX_DECODING: usize = 2;

struct Share {
    open: Arc<Semaphore>,
    large_body: Arc<Semaphore>,
}

pub struct Limits {
    /// Only those who have logged in get an entry.
    shares: Mutex<HashMap<Identity, Share>>,
    pub decoding: Arc<Semaphore>,
}

/// One open request.
pub struct Slot {
    _open: OwnedSemaphorePermit,
    /// An identity's large bodies take turns.
    pub large_body: Arc<Semaphore>,
}

impl Limits {
    pub fn new() -> Self {
        Self { shares: Mutex::default(), decoding: Arc::new(Semaphore::new(MAX_DECODING)) }
    }

    pub fn open(&self, identity: &Identity) -> Result<Slot, Status> {
        let mut shares = self.shares.lock();
        let share = shares.entry(identity.clone()).or_insert_with(|| Share {
            open: Arc::new(Semaphore::new(MAX_OPEN)),
            large_body: Arc::new(Semaphore::new(1)),
        });
        let full = format_args!("{identity} has {MAX_OPEN} requests open at this node already");
        let permit = share.open.clone().try_acquire_owned();
        let permit = permit.map_err(|_| Status::resource_exhausted(full.to_string()))?;
        Ok(Slot { _open: permit, large_body: share.large_body.clone() })
    }
}
