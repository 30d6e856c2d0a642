//! One node's copy of the state.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use cxp_engine::state::{Bans, State, TokenTable};
use cxp_proto::Bearer;
use cxp_topology::Timestamp;
use tokio::sync::{RwLock, watch};
use tonic::Status;

use crate::clock::Clock;
use crate::credential::Credential;
use crate::feed::Feed;
use crate::metrics::Metrics;
use crate::origins::Origins;

#[derive(Clone, Default)]
pub struct Replica {
    /// An async lock, so that waiting out a snapshot or an audit never holds up Raft's heartbeats.
    pub state: Arc<RwLock<State>>,
    pub feed: Feed,
    pub metrics: Arc<Metrics>,
    pub clock: Clock,
    pub origins: Origins,
    /// Copies from the state, which every call can check without waiting for its lock.
    pub bans: watch::Sender<Arc<Bans>>,
    pub tokens: watch::Sender<Arc<TokenTable>>,
    version: Arc<AtomicU32>,
    /// Why the node cannot go on, once that is so.
    halt: watch::Sender<Option<String>>,
}

impl Replica {
    /// Tells subscribers what has changed. The state must still be locked.
    pub fn publish(&self, state: &mut State) {
        self.feed.publish(state.take_changes());
        self.version.store(state.cluster_version(), Relaxed);
        if !Arc::ptr_eq(&self.bans.borrow(), state.bans()) {
            self.bans.send_replace(state.bans().clone());
        }
        if !Arc::ptr_eq(&self.tokens.borrow(), state.tokens()) {
            self.tokens.send_replace(state.tokens().clone());
        }
    }

    /// The cluster version.
    pub fn version(&self) -> u32 {
        self.version.load(Relaxed).max(1)
    }

    /// The time to book and bill by. It stands still while the clocks cannot be trusted.
    pub fn now(&self, state: &State) -> Timestamp {
        self.clock.agreed().unwrap_or_default().max(state.now().time)
    }

    /// Stops the node. The first cause is the one that it reports. Returns an answer for the caller.
    pub fn halt(&self, cause: &str) -> Status {
        self.halt.send_modify(|first| _ = first.get_or_insert_with(|| cause.into()));
        Status::unavailable(cause)
    }

    pub fn halt_cause(&self) -> Option<String> {
        self.halt.borrow().clone()
    }

    pub async fn halted(&self) {
        _ = self.halt.subscribe().wait_for(Option::is_some).await;
    }

    /// Fails if a certificate has been revoked.
    pub fn check_bans(&self, bearer: &Bearer) -> Result<(), Status> {
        let now = self.clock.estimate();
        self.bans.borrow().check(bearer, now).map_err(Status::unauthenticated)
    }

    /// Fails if a certificate has been revoked or has expired.
    pub fn check_standing(&self, bearer: &Bearer) -> Result<(), Status> {
        self.check_bans(bearer)?;
        let Bearer { identity, expires, .. } = bearer;
        if *expires < self.clock.estimate() {
            let problem = format!("the certificate of {identity} expired at {expires}");
            return Err(Status::unauthenticated(problem));
        }
        Ok(())
    }

    /// The same for a certificate or a token.
    pub fn check_credential(&self, credential: &Credential) -> Result<(), Status> {
        let Some(id) = credential.token else { return self.check_standing(&credential.bearer) };
        self.tokens.borrow().check(id, self.clock.estimate()).map_err(Status::unauthenticated)
    }

    pub fn is_read_only(&self, credential: &Credential) -> bool {
        let Some(id) = credential.token else { return false };
        self.tokens.borrow().get(id).is_none_or(|token| token.details.read_only)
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
