//! Every call passes here first: who is it, may its role make this call, and is it within its limits?

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use cxp_engine::stored::PostdatedCertificate;
use cxp_engine::stored::command::Kind;
use cxp_proto::{Bearer, Identity, REQUEST_ID_HEADER};
use cxp_topology::Timestamp;
use http::Request;
use parking_lot::Mutex;
use tonic::Status;
use tonic::body::Body;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::transport::server::Connected;

use super::{Api, roles};
use crate::leader::{Origin, Task};
use crate::rate::Rate;

type TlsInfo = <tokio_rustls::server::TlsStream<tokio::net::TcpStream> as Connected>::ConnectInfo;

/// On a relayed call, who made it. Believed only from a controller.
const BEARER_HEADER: &str = "cxp-bearer-bin";

const MAX_REQUEST_ID_BYTES: usize = 128;

/// For each ISP, client and anchor, at each node.
const CALLS_PER_SECOND: f64 = 1000.0;
const BURST: f64 = 5000.0;
const CALLS_IN_FLIGHT: usize = 256;
/// How often a stream checks what no event tells it: a leap of time, or a change of membership.
const STANDING_INTERVAL: Duration = Duration::from_secs(1);

/// A call that has been let in. It counts as in flight for as long as a copy lives.
#[derive(Clone)]
pub(super) struct Caller {
    pub bearer: Arc<Bearer>,
    /// The controller that has relayed the call.
    relay: Option<Arc<Bearer>>,
    request_id: Option<Arc<str>>,
    pub load: Arc<Load>,
}

/// Shared by one identity's calls at this node.
#[derive(Default)]
pub(super) struct Load {
    /// What its bulk streams have gathered.
    pub bulk_bytes: AtomicUsize,
    /// Held by the batch that is being read or booked.
    pub batch: tokio::sync::Mutex<()>,
}

tokio::task_local! {
    static CALLER: Caller;
}

impl Caller {
    /// The caller of the method that this task is running.
    pub fn current() -> Self {
        CALLER.get()
    }

    pub fn identity(&self) -> &Identity {
        &self.bearer.identity
    }

    pub fn origin(&self) -> Origin {
        Origin { caller: Some(self.identity().clone()), request_id: self.request_id.clone() }
    }

    pub fn runs<F: Future>(self, call: F) -> impl Future<Output = F::Output> {
        CALLER.scope(self, call)
    }

    /// Says on a call that is to be relayed whose it is.
    pub fn vouch(&self, request: &mut Request<Body>) {
        let mut metadata = MetadataMap::from_headers(std::mem::take(request.headers_mut()));
        vouch(&self.bearer, &mut metadata);
        *request.headers_mut() = metadata.into_headers();
    }

    /// Completes when the caller or its relay loses its standing, which ends its streams.
    pub async fn revoked(&self, api: &Api) -> Status {
        let mut bans = api.replica.bans.subscribe();
        loop {
            let relay = self.relay.as_deref().map_or(Ok(()), |relay| check_relay(relay, api));
            if let Err(status) = relay.and(api.replica.check_standing(&self.bearer)) {
                return status;
            }
            _ = tokio::time::timeout(STANDING_INTERVAL, bans.changed()).await;
        }
    }
}

/// A node that may not relay counts as away, so that its callers go elsewhere.
fn check_relay(relay: &Bearer, api: &Api) -> Result<(), Status> {
    api.replica.check_standing(relay).map_err(|status| Status::unavailable(status.message()))?;
    match relay.identity {
        Identity::Controller(id) if api.raft.is_member(id) => Ok(()),
        _ => Err(Status::unavailable(format!("{} is not a member of the cluster", relay.identity))),
    }
}

struct Allowance {
    calls: Rate,
    load: Arc<Load>,
}

#[derive(Clone, Default)]
pub struct Guard {
    /// With no TLS there are no identities, and anyone may do anything.
    is_open: bool,
    /// Only certificates that the CA has signed get this far, so these stay small.
    bearers: Arc<Mutex<HashMap<Vec<u8>, Arc<Bearer>>>>,
    allowances: Arc<Mutex<HashMap<Identity, Allowance>>>,
}

impl Guard {
    pub fn new(is_open: bool) -> Self {
        Self { is_open, ..Self::default() }
    }

    pub(super) fn admit(&self, request: &mut Request<Body>, api: &Api) -> Result<Caller, Status> {
        let request_id = request.headers().get(REQUEST_ID_HEADER).and_then(|id| id.to_str().ok());
        let request_id = request_id.map(|id| id[..id.len().min(MAX_REQUEST_ID_BYTES)].into());
        if self.is_open {
            let bearer = without_certificate("plaintext").into();
            return Ok(Caller { bearer, relay: None, request_id, load: Arc::default() });
        }
        let mut bearer = self
            .peer(request)
            .ok_or_else(|| Status::unauthenticated("the certificate is not from `cxp pki`"))?;
        let is_raft = request.uri().path().starts_with("/cxp.store.");
        let is_relayed = matches!(bearer.identity, Identity::Controller(_))
            && request.headers().contains_key(BEARER_HEADER)
            && !is_raft;
        let mut relay = None;
        if is_relayed {
            check_relay(&bearer, api)?;
            let vouched = vouched_for(request)
                .ok_or_else(|| Status::unauthenticated("a relayed call names no caller"))?;
            relay = Some(std::mem::replace(&mut bearer, vouched.into()));
        }
        api.replica.check_standing(&bearer)?;
        let identity = &bearer.identity;
        roles::check(identity, request.uri().path())?;
        if is_raft {
            request.extensions_mut().insert(bearer.clone());
        }
        let is_trusted = matches!(identity, Identity::Operator(_) | Identity::Controller(_));
        let load = if is_trusted { Arc::default() } else { self.charge(identity)? };
        self.note_if_postdated(&bearer, api);
        Ok(Caller { bearer, relay, request_id, load })
    }

    /// Has the cluster remember a certificate that a revocation would otherwise miss. The note is
    /// queued ahead of whatever the call writes.
    fn note_if_postdated(&self, bearer: &Bearer, api: &Api) {
        let now = api.replica.clock.estimate();
        if bearer.issued == Timestamp::MAX || !api.replica.bans.borrow().would_miss(bearer, now) {
            return;
        }
        let note = Kind::NoteCertificate(PostdatedCertificate {
            identity: bearer.identity.to_string(),
            issued_unix_us: bearer.issued.micros(),
        });
        if let Ok(leader) = api.leading()
            && note.needs_version() <= api.replica.version()
        {
            leader.submit_unanswered(Task::Write(note.into()));
        }
    }

    fn peer(&self, request: &Request<Body>) -> Option<Arc<Bearer>> {
        let certificates = request.extensions().get::<TlsInfo>()?.peer_certs()?;
        let der = certificates.first()?.as_ref();
        let mut bearers = self.bearers.lock();
        if !bearers.contains_key(der) {
            bearers.insert(der.into(), Bearer::of(der)?.into());
        }
        bearers.get(der).cloned()
    }

    fn charge(&self, identity: &Identity) -> Result<Arc<Load>, Status> {
        let mut allowances = self.allowances.lock();
        let fresh =
            || Allowance { calls: Rate::new(CALLS_PER_SECOND, BURST), load: Arc::default() };
        let allowance = allowances.entry(identity.clone()).or_insert_with(fresh);
        if Arc::strong_count(&allowance.load) > CALLS_IN_FLIGHT || !allowance.calls.try_take() {
            let limits = format!("{CALLS_PER_SECOND} calls a second and {CALLS_IN_FLIGHT} at once");
            return Err(Status::resource_exhausted(format!("{identity} is over its {limits}")));
        }
        Ok(allowance.load.clone())
    }
}

/// An operator that no revocation or expiry can reach.
pub fn without_certificate(name: &str) -> Bearer {
    Bearer {
        identity: Identity::Operator(name.into()),
        issued: Timestamp::MAX,
        expires: Timestamp::MAX,
    }
}

/// Makes a controller's call count as this bearer's.
pub fn vouch(Bearer { identity, issued, expires }: &Bearer, call: &mut MetadataMap) {
    let bearer = format!("{} {} {identity}", issued.micros(), expires.micros());
    call.insert_bin(BEARER_HEADER, MetadataValue::from_bytes(bearer.as_bytes()));
}

fn vouched_for(request: &Request<Body>) -> Option<Bearer> {
    let bytes = MetadataMap::from_headers(request.headers().clone())
        .get_bin(BEARER_HEADER)?
        .to_bytes()
        .ok()?;
    let mut parts = std::str::from_utf8(&bytes).ok()?.splitn(3, ' ');
    let mut time = || parts.next()?.parse().ok().map(Timestamp::from_micros);
    let issued = time()?;
    let expires = time()?;
    Some(Bearer { identity: parts.next()?.parse().ok()?, issued, expires })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identity_is_held_to_its_calls_in_flight_and_its_rate_and_no_other_suffers() {
        let guard = Guard::default();
        let [greedy, modest] = ["client:a", "client:b"].map(|it| it.parse().unwrap());
        let held: Vec<_> = std::iter::from_fn(|| guard.charge(&greedy).ok()).collect();
        assert_eq!(held.len(), CALLS_IN_FLIGHT);
        drop(held);
        let allowed = (0..1_000_000).take_while(|_| guard.charge(&greedy).is_ok()).count();
        assert!(
            (BURST as usize - CALLS_IN_FLIGHT..1_000_000).contains(&allowed)
                && guard.charge(&modest).is_ok()
        );
    }
}
