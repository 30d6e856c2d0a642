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
use crate::credential::Credential;
use crate::leader::{Origin, Task};
use crate::rate::Rate;

type TlsInfo = <tokio_rustls::server::TlsStream<tokio::net::TcpStream> as Connected>::ConnectInfo;

/// On a relayed call, who made it. Believed only from a controller.
const BEARER_HEADER: &str = "cxp-bearer-bin";
/// With that, the id of the token that the caller has shown.
const TOKEN_HEADER: &str = "cxp-token";

const MAX_REQUEST_ID_BYTES: usize = 128;

/// For each ISP, client and anchor, at each node.
const CALLS_PER_SECOND: f64 = 1000.0;
const BURST: f64 = 5000.0;
const CALLS_IN_FLIGHT: usize = 256;
/// How long a caller that is past those is told to wait.
const PUSHBACK_MS: u32 = 100;
/// How often a stream checks what no event tells it: a leap of time, or a change of membership.
const STANDING_INTERVAL: Duration = Duration::from_secs(1);

/// A call that has been let in. It counts as in flight for as long as a copy lives.
#[derive(Clone)]
pub(super) struct Caller {
    pub credential: Arc<Credential>,
    /// The controller that has relayed the call.
    relay: Option<Arc<Credential>>,
    request_id: Option<Arc<str>>,
    pub load: Arc<Load>,
}

/// Shared by one identity's calls at this node.
#[derive(Default)]
pub(super) struct Load {
    /// What its bulk streams have gathered.
    pub bulk_bytes: AtomicUsize,
    /// Held by the batch, sync or preview that is under way.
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
        &self.credential.bearer.identity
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
        vouch(&self.credential, &mut metadata);
        *request.headers_mut() = metadata.into_headers();
    }

    /// Completes when the caller or its relay loses its standing, which ends its streams.
    pub async fn revoked(&self, api: &Api) -> Status {
        let mut bans = api.replica.bans.subscribe();
        let mut tokens = api.replica.tokens.subscribe();
        loop {
            let relay = self.relay.as_deref().map_or(Ok(()), |it| check_relay(&it.bearer, api));
            if let Err(status) = relay.and(api.replica.check_credential(&self.credential)) {
                return status;
            }
            tokio::select! {
                _ = bans.changed() => {}
                _ = tokens.changed(), if self.credential.token.is_some() => {}
                () = tokio::time::sleep(STANDING_INTERVAL) => {}
            }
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
    bearers: Arc<Mutex<HashMap<Vec<u8>, Arc<Credential>>>>,
    allowances: Arc<Mutex<HashMap<Identity, Allowance>>>,
}

impl Guard {
    pub fn new(is_open: bool) -> Self {
        Self { is_open, ..Self::default() }
    }

    pub(super) fn admit(&self, request: &mut Request<Body>, api: &Api) -> Result<Caller, Status> {
        let request_id = request.headers().get(REQUEST_ID_HEADER).and_then(|id| id.to_str().ok());
        let request_id = request_id.map(|id| id[..id.len().min(MAX_REQUEST_ID_BYTES)].into());
        let is_raft = request.uri().path().starts_with("/cxp.store.");
        let is_vouched = request.headers().contains_key(BEARER_HEADER) && !is_raft;
        let vouched = || {
            let credential = vouched_for(request).map(Arc::new);
            credential.ok_or_else(|| Status::unauthenticated("a relayed call names no caller"))
        };
        let mut relay = None;
        let credential = if let Some(known) = request.extensions().get::<Arc<Credential>>() {
            // This node's HTTP server has checked the secret.
            known.clone()
        } else if self.is_open && is_vouched && request.headers().contains_key(TOKEN_HEADER) {
            vouched()?
        } else if self.is_open {
            let credential = without_certificate("plaintext").into();
            return Ok(Caller { credential, relay, request_id, load: Arc::default() });
        } else {
            let peer = self.peer(request);
            let peer = peer
                .ok_or_else(|| Status::unauthenticated("the certificate is not from `cxp pki`"))?;
            if is_vouched && matches!(peer.bearer.identity, Identity::Controller(_)) {
                check_relay(&peer.bearer, api)?;
                relay = Some(peer);
                vouched()?
            } else {
                peer
            }
        };
        api.replica.check_credential(&credential)?;
        let bearer = &credential.bearer;
        let identity = &bearer.identity;
        roles::check(identity, request.uri().path())?;
        if is_raft {
            request.extensions_mut().insert(Arc::new(bearer.clone()));
        }
        let is_trusted = matches!(identity, Identity::Operator(_) | Identity::Controller(_));
        let load = if is_trusted { Arc::default() } else { self.charge(identity)? };
        self.note_if_postdated(bearer, api);
        Ok(Caller { credential, relay, request_id, load })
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

    fn peer(&self, request: &Request<Body>) -> Option<Arc<Credential>> {
        let certificates = request.extensions().get::<TlsInfo>()?.peer_certs()?;
        let der = certificates.first()?.as_ref();
        let mut bearers = self.bearers.lock();
        if !bearers.contains_key(der) {
            bearers.insert(der.into(), Arc::new(Bearer::of(der)?.into()));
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
            let mut status = Status::resource_exhausted(format!("{identity} is over its {limits}"));
            status.metadata_mut().insert(cxp_proto::PUSHBACK_HEADER, PUSHBACK_MS.into());
            return Err(status);
        }
        Ok(allowance.load.clone())
    }
}

/// An operator that no revocation or expiry can reach.
pub fn without_certificate(name: &str) -> Credential {
    let identity = Identity::Operator(name.into());
    Bearer { identity, issued: Timestamp::MAX, expires: Timestamp::MAX }.into()
}

/// Makes a controller's call count as that of whoever has shown this credential.
pub fn vouch(credential: &Credential, call: &mut MetadataMap) {
    let Bearer { identity, issued, expires } = &credential.bearer;
    let bearer = format!("{} {} {identity}", issued.micros(), expires.micros());
    call.insert_bin(BEARER_HEADER, MetadataValue::from_bytes(bearer.as_bytes()));
    match credential.token {
        Some(id) => call.insert(TOKEN_HEADER, id.into()),
        None => call.remove(TOKEN_HEADER),
    };
}

fn vouched_for(request: &Request<Body>) -> Option<Credential> {
    let headers = MetadataMap::from_headers(request.headers().clone());
    let bytes = headers.get_bin(BEARER_HEADER)?.to_bytes().ok()?;
    let mut parts = std::str::from_utf8(&bytes).ok()?.splitn(3, ' ');
    let mut time = || parts.next()?.parse().ok().map(Timestamp::from_micros);
    let issued = time()?;
    let expires = time()?;
    let bearer = Bearer { identity: parts.next()?.parse().ok()?, issued, expires };
    let token = match headers.get(TOKEN_HEADER) {
        Some(id) => Some(id.to_str().ok()?.parse().ok()?),
        None => None,
    };
    Some(Credential { bearer, token })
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
