//! This node's ROAs. Every node follows the cache, so that a new leader has them at once.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_bgp::{Rpki, Validity};
use cxp_engine::learning::Origin;
use ipnet::IpNet;
use tokio::sync::watch;

/// A node that has never heard from its cache trusts what was accepted before it for this long, which is
/// the usual lifetime of ROAs (RFC 8210).
const INHERITANCE: Duration = Duration::from_secs(7200);

struct Cache {
    rpki: Rpki,
    /// It is never read, so it shows whether the cache has ever answered.
    first_answer: watch::Receiver<()>,
    started: Instant,
}

/// The default has no cache.
#[derive(Clone, Default)]
pub struct Origins(Option<Arc<Cache>>);

impl Origins {
    pub fn follow(cache: Option<SocketAddr>) -> Self {
        let start =
            |rpki: Rpki| Cache { first_answer: rpki.changes(), rpki, started: Instant::now() };
        Self(cache.map(Rpki::follow).map(start).map(Arc::new))
    }

    pub fn validate(&self, prefix: IpNet, origin: u32) -> Origin {
        let Some(cache) = &self.0 else { return Origin::NoData };
        let is_new = || {
            cache.first_answer.has_changed().is_ok_and(|it| !it)
                && cache.started.elapsed() < INHERITANCE
        };
        match cache.rpki.validate(prefix, Some(origin)) {
            Some(Validity::Valid) => Origin::Valid,
            Some(Validity::Invalid) => Origin::Invalid,
            Some(Validity::NotFound) => Origin::NotFound,
            None if is_new() => Origin::NotYetKnown,
            None => Origin::NoData,
        }
    }

    /// Fires whenever [`Self::validate`] may have other answers.
    pub fn changes(&self) -> Option<watch::Receiver<()>> {
        Some(self.0.as_ref()?.rpki.changes())
    }

    /// Whether the cache answers, and whether there are ROAs that have not expired.
    pub fn health(&self) -> Option<[bool; 2]> {
        let rpki = &self.0.as_ref()?.rpki;
        let has_data = rpki.validate(IpNet::default(), None).is_some();
        Some([has_data && rpki.problem().is_none(), has_data])
    }
}
