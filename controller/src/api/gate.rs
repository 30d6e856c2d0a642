//! Every call passes here first: who is it, may its role make this call, and is it within its limits?

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use cxp_proto::{Bearer, Identity, REQUEST_ID_HEADER};
use cxp_topology::Timestamp;
use http::Request;
use parking_lot::Mutex;
use tonic::Status;
use tonic::body::Body;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::transport::server::Connected;

use super::roles;
use crate::leader::Asker;
use crate::replica::Replica;

type TlsInfo = <tokio_rustls::server::TlsStream<tokio::net::TcpStream> as Connected>::ConnectInfo;

/// On a relayed call, who made it. Believed only from a controller.
const BEARER_HEADER: &str = "cxp-bearer-bin";

const MAX_REQUEST_ID_BYTES: usize = 128;

/// For each ISP, client and anchor, at each node.
const CALLS_PER_SECOND: f64 = 1000.0;
const BURST: f64 = 5000.0;
const CALLS_IN_FLIGHT: usize = 256;

/// A call that has been let in. It counts as in flight for as long as a copy lives.
#[derive(Clone)]
pub(super) struct Caller {
    pub bearer: Arc<Bearer>,
    request_id: Option<Arc<str>>,
    _in_flight: Arc<()>,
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

    pub fn asker(&self) -> Asker {
        Asker { actor: Some(self.identity().clone()), request_id: self.request_id.clone() }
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

    /// Completes when its certificate is revoked or expires, which ends its streams.
    pub async fn revoked(&self, replica: &Replica) -> Status {
        let mut revocations = replica.revocations.subscribe();
        loop {
            if let Err(status) = check_standing(&self.bearer, replica) {
                return status;
            }
            let validity = self.bearer.expires.since(Timestamp::now());
            _ = tokio::time::timeout(validity, revocations.changed()).await;
        }
    }
}

fn check_standing(bearer: &Bearer, replica: &Replica) -> Result<(), Status> {
    let Bearer { identity, issued, expires } = bearer;
    match replica.revocations.borrow().get(identity) {
        Some(revoked) if issued <= revoked => {
            Err(Status::unauthenticated(format!("{identity} was revoked at {revoked}")))
        }
        _ if *expires < Timestamp::now() => Err(Status::unauthenticated(format!(
            "the certificate of {identity} expired at {expires}"
        ))),
        _ => Ok(()),
    }
}

struct Allowance {
    calls: f64,
    counted: Instant,
    in_flight: Arc<()>,
}

#[derive(Clone, Default)]
pub struct Gate {
    /// With no TLS there are no identities, and anyone may do anything.
    is_open: bool,
    /// Only certificates that the CA has signed get this far, so these stay small.
    bearers: Arc<Mutex<HashMap<Vec<u8>, Arc<Bearer>>>>,
    allowances: Arc<Mutex<HashMap<Identity, Allowance>>>,
}

impl Gate {
    pub fn new(is_open: bool) -> Self {
        Self { is_open, ..Self::default() }
    }

    pub(super) fn admit(
        &self,
        request: &Request<Body>,
        replica: &Replica,
    ) -> Result<Caller, Status> {
        let request_id = request.headers().get(REQUEST_ID_HEADER).and_then(|id| id.to_str().ok());
        let request_id = request_id.map(|id| id[..id.len().min(MAX_REQUEST_ID_BYTES)].into());
        if self.is_open {
            let anyone = Bearer {
                identity: Identity::Operator("plaintext".into()),
                issued: Timestamp::MAX,
                expires: Timestamp::MAX,
            };
            return Ok(Caller { bearer: anyone.into(), request_id, _in_flight: Arc::default() });
        }
        let mut bearer = self
            .peer(request)
            .ok_or_else(|| Status::unauthenticated("the certificate is not from `cxp pki`"))?;
        let is_relayed = matches!(bearer.identity, Identity::Controller(_))
            && request.headers().contains_key(BEARER_HEADER);
        let is_raft = request.uri().path().starts_with("/cxp.store.");
        // A node whose peers distrust it must count as away, so that its callers go elsewhere.
        check_standing(&bearer, replica).map_err(|status| {
            if is_relayed { Status::unavailable(status.message()) } else { status }
        })?;
        if is_relayed && !is_raft {
            bearer = vouched_for(request)
                .ok_or_else(|| Status::unauthenticated("a relayed call names no caller"))?
                .into();
            check_standing(&bearer, replica)?;
        }
        let identity = &bearer.identity;
        roles::check(identity, request.uri().path())?;
        let is_trusted = matches!(identity, Identity::Operator(_) | Identity::Controller(_));
        Ok(Caller {
            _in_flight: if is_trusted { Arc::default() } else { self.charge(identity)? },
            bearer,
            request_id,
        })
    }

    fn peer(&self, request: &Request<Body>) -> Option<Arc<Bearer>> {
        let certificates = request.extensions().get::<TlsInfo>()?.peer_certs()?;
        let (der, mut bearers) = (certificates.first()?.as_ref(), self.bearers.lock());
        if !bearers.contains_key(der) {
            bearers.insert(der.into(), Bearer::of(der)?.into());
        }
        bearers.get(der).cloned()
    }

    fn charge(&self, identity: &Identity) -> Result<Arc<()>, Status> {
        let (now, mut allowances) = (Instant::now(), self.allowances.lock());
        let fresh = || Allowance { calls: BURST, counted: now, in_flight: Arc::default() };
        let allowance = allowances.entry(identity.clone()).or_insert_with(fresh);
        let earned = now
            .saturating_duration_since(std::mem::replace(&mut allowance.counted, now))
            .as_secs_f64()
            * CALLS_PER_SECOND;
        allowance.calls = (allowance.calls + earned).min(BURST);
        if allowance.calls < 1.0 || Arc::strong_count(&allowance.in_flight) > CALLS_IN_FLIGHT {
            let limits = format!("{CALLS_PER_SECOND} calls a second and {CALLS_IN_FLIGHT} at once");
            return Err(Status::resource_exhausted(format!("{identity} is over its {limits}")));
        }
        allowance.calls -= 1.0;
        Ok(allowance.in_flight.clone())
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
    let (issued, expires) = (time()?, time()?);
    Some(Bearer { identity: parts.next()?.parse().ok()?, issued, expires })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identity_is_held_to_its_calls_in_flight_and_its_rate_and_no_other_suffers() {
        let (gate, [greedy, modest]) =
            (Gate::default(), ["client:a", "client:b"].map(|it| it.parse().unwrap()));
        let held: Vec<_> = std::iter::from_fn(|| gate.charge(&greedy).ok()).collect();
        assert_eq!(held.len(), CALLS_IN_FLIGHT);
        drop(held);
        let allowed = (0..1_000_000).take_while(|_| gate.charge(&greedy).is_ok()).count();
        assert!(
            (BURST as usize - CALLS_IN_FLIGHT..1_000_000).contains(&allowed)
                && gate.charge(&modest).is_ok()
        );
    }
}
