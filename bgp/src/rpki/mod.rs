//! Route origin validation (RFC 6811), with the ROAs of one cache. `roas` holds them, and `rtr` fetches them.

mod roas;
mod rtr;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use parking_lot::RwLock;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::roas::Roas;
pub use self::roas::Validity;
use self::rtr::Client;

/// What the client and its user share.
#[derive(Default)]
struct Store {
    /// With the time until which they may be used.
    roas: RwLock<Option<(Roas, Instant)>>,
    problem: RwLock<Option<String>>,
    changes: watch::Sender<()>,
    /// The ROAs have a new lifetime, which may be shorter.
    renewed: Notify,
}

pub struct Rpki {
    store: Arc<Store>,
    _client: JoinSet<()>,
}

impl Rpki {
    /// To be called within a runtime. RTR is plain TCP, so the cache must be on a trusted network.
    pub fn follow(cache: SocketAddr) -> Self {
        let store = Arc::<Store>::default();
        let mut client = JoinSet::new();
        client.spawn(
            Client::new(store.clone(), Duration::from_secs(1))
                .run(move || tokio::net::TcpStream::connect(cache)),
        );
        Self { store, _client: client }
    }

    /// `None` before the cache has answered, and once its last answer has expired. A path that ends in
    /// an AS_SET has no origin.
    pub fn validate(&self, prefix: IpNet, origin: Option<u32>) -> Option<Validity> {
        self.store.validate(prefix, origin)
    }

    /// Fires whenever [`Self::validate`] may have other answers.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.store.changes.subscribe()
    }

    /// Why the cache is away, if it is.
    pub fn problem(&self) -> Option<String> {
        self.store.problem.read().clone()
    }
}

impl Store {
    fn validate(&self, prefix: IpNet, origin: Option<u32>) -> Option<Validity> {
        self.roas.read().as_ref().map(|(roas, _)| roas.validate(prefix, origin))
    }

    /// Drops the ROAs when they expire. It never returns.
    async fn expire(&self) {
        loop {
            let expiry = self.roas.read().as_ref().map(|(_, expiry)| *expiry);
            match expiry {
                None => self.renewed.notified().await,
                Some(expiry) if expiry > Instant::now() => {
                    _ = tokio::time::timeout_at(expiry, self.renewed.notified()).await;
                }
                Some(_) => {
                    *self.roas.write() = None;
                    self.changes.send_replace(());
                }
            }
        }
    }
}
