//! One node's copy of the state.

use std::sync::Arc;

use tokio::sync::RwLock;

use crate::feed::Feed;
use crate::state::State;

#[derive(Clone, Default)]
pub struct Replica {
    /// An async lock, so that waiting out a snapshot or an audit never holds up Raft's heartbeats.
    pub state: Arc<RwLock<State>>,
    pub feed: Feed,
}

impl Replica {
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
