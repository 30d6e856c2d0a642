//! One node's copy of the state.

use std::sync::Arc;

use tokio::sync::{RwLock, watch};

use crate::feed::Feed;
use crate::metrics::Metrics;
use crate::state::{Revocations, State};

#[derive(Clone, Default)]
pub struct Replica {
    /// An async lock, so that waiting out a snapshot or an audit never holds up Raft's heartbeats.
    pub state: Arc<RwLock<State>>,
    pub feed: Feed,
    pub metrics: Arc<Metrics>,
    /// A copy from the state, which every call can check without waiting for its lock.
    pub revocations: watch::Sender<Revocations>,
}

impl Replica {
    /// Tells subscribers what has changed. The state must still be locked.
    pub fn publish(&self, state: &mut State) {
        self.feed.publish(state.take_changes());
        if !Arc::ptr_eq(&self.revocations.borrow(), state.revocations()) {
            self.revocations.send_replace(state.revocations().clone());
        }
    }

    /// Reads the state on a thread that may take its time.
    pub async fn study<T: Send + 'static>(
        &self,
        work: impl FnOnce(&State) -> T + Send + 'static,
    ) -> T {
        let state = self.state.clone().read_owned().await;
        off_thread(move || work(&state)).await
    }
}

/// Runs blocking work away from the async threads.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop this task too.
        Err(_) => std::future::pending().await,
    }
}
