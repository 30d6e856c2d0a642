//! A client that finds the leader, stays with it, and rides out its death.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use cxp_topology::BadValue;
use tokio::time::Instant;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status};

use crate::{Bearer, Credentials};

/// A node that passes a call on to the leader names the leader's address in this header.
pub const LEADER_HEADER: &str = "cxp-leader";
/// gRPC's own header for how many milliseconds to wait before the next try.
#[doc(hidden)]
pub const PUSHBACK_HEADER: &str = "grpc-retry-pushback-ms";

/// A caller may name its call in this header. The name then shows in the logs of the leader and the anchors.
pub const REQUEST_ID_HEADER: &str = "cxp-request-id";

/// All the rules of a switch travel as one message.
pub const MAX_RULES_MESSAGE: usize = 256 << 20;

/// The largest that HTTP/2 allows. A follower relays everyone's calls over one connection. With a
/// smaller window, a few streams that are not read would fill it and stall all the others.
pub const CONNECTION_WINDOW_BYTES: u32 = (1 << 31) - 1;

/// A fresh idempotency key.
pub fn new_key() -> String {
    uuid::Uuid::new_v4().to_string()
}

fn endpoint(address: &str) -> Result<Endpoint, BadValue> {
    let endpoint = Endpoint::from_shared(format!("http://{address}")).ok();
    let whole = |endpoint: &Endpoint| {
        endpoint.uri().authority().is_some_and(|at| at == address && at.port_u16().is_some())
    };
    let endpoint = endpoint.filter(whole);
    let endpoint =
        endpoint.ok_or_else(|| BadValue::new(format!("{address:?} is not HOST:PORT")))?;
    Ok(endpoint.connect_timeout(Duration::from_secs(3)))
}

/// The pings find a node that has frozen or vanished with the connection still open.
fn with_pings(endpoint: Endpoint) -> Endpoint {
    endpoint
        .http2_keep_alive_interval(Duration::from_secs(1))
        .keep_alive_timeout(Duration::from_secs(3))
}

/// A channel to one node, which connects when it is used and reconnects by itself.
pub fn connect(address: &str, credentials: &Credentials) -> Result<Channel, BadValue> {
    Ok(credentials.channel(&with_pings(endpoint(address)?), |_| Ok(())))
}

/// A channel from one controller to another, whose certificate must pass `check`.
///
/// A bulk channel has no pings, which would time out behind its data on a thin link. Its users must
/// notice stalls themselves.
pub fn connect_to_peer(
    address: &str,
    credentials: &Credentials,
    is_bulk: bool,
    check: impl Fn(&Bearer) -> Result<(), String> + Clone + Send + 'static,
) -> Result<Channel, BadValue> {
    let endpoint = endpoint(address)?.initial_connection_window_size(CONNECTION_WINDOW_BYTES);
    let endpoint = if is_bulk { endpoint } else { with_pings(endpoint) };
    Ok(credentials.channel(&endpoint, check))
}

/// Whether the node has no such method. Version 1 says so by naming no role that may call it.
pub fn is_unknown_method(status: &Status) -> bool {
    status.code() == Code::PermissionDenied && status.message().trim_end().ends_with("it is for:")
}

/// Whether the call may succeed at another node or a little later. It may also have taken effect.
pub fn is_transient(status: &Status) -> bool {
    // A status with a source was made here from a transport error, whatever its code.
    matches!(status.code(), Code::Unavailable | Code::Cancelled)
        || std::error::Error::source(status).is_some()
}

#[derive(Clone)]
pub struct Client {
    nodes: Arc<[(String, Channel)]>,
    current: Arc<AtomicUsize>,
    patience: Duration,
    credentials: Credentials,
}

impl Client {
    /// Must be called inside a Tokio runtime.
    pub fn new(addresses: &[String], credentials: &Credentials) -> Result<Self, BadValue> {
        if addresses.is_empty() {
            return Err(BadValue::new("no controller address is given"));
        }
        let nodes =
            addresses.iter().map(|address| Ok((address.clone(), connect(address, credentials)?)));
        Ok(Self {
            nodes: nodes.collect::<Result<_, BadValue>>()?,
            current: Arc::default(),
            patience: Duration::from_secs(10),
            credentials: credentials.clone(),
        })
    }

    /// How long a call keeps retrying after it first fails.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Makes the next call start at another node, after a stream from this one has broken.
    pub fn move_on(&self) {
        self.leave(self.current.load(Relaxed));
    }

    /// The same client with new connections, which show the profile's present certificate.
    pub fn reconnected(&self) -> Self {
        let addresses: Vec<_> = self.nodes.iter().map(|(address, _)| address.clone()).collect();
        Self::new(&addresses, &self.credentials)
            .map_or_else(|_| self.clone(), |new| new.with_patience(self.patience))
    }

    /// Of the calls that fail at a node together, only the first moves on.
    fn leave(&self, node: usize) {
        _ = self.current.compare_exchange(node, (node + 1) % self.nodes.len(), Relaxed, Relaxed);
    }

    /// Makes a call, again at other nodes if need be. A write must keep its idempotency key
    /// from one attempt to the next.
    pub async fn call<T, Attempt>(&self, attempt: impl Fn(Channel) -> Attempt) -> Result<T, Status>
    where
        Attempt: Future<Output = Result<Response<T>, Status>>,
    {
        let mut deadline = None;
        let mut pause = Duration::from_millis(10);
        // One node may be of an old release or have a wrong clock, so the others are asked too.
        let mut refusals = HashMap::new();
        loop {
            let node = self.current.load(Relaxed);
            let (address, channel) = &self.nodes[node];
            let status = match attempt(channel.clone()).await {
                Ok(response) => return Ok(self.follow(response)),
                Err(status) => status,
            };
            let is_late = *deadline.get_or_insert(Instant::now() + self.patience) <= Instant::now();
            if let Some(pushback) = pushback(&status).filter(|_| !is_late) {
                tokio::time::sleep(pushback.min(self.patience).mul_f64(1.0 + fastrand::f64()))
                    .await;
                continue;
            }
            match refusal_by_node(&status, address) {
                Some(refusal) => _ = refusals.insert(node, refusal),
                None if !is_transient(&status) => return Err(status),
                None => {}
            }
            if is_late || refusals.len() == self.nodes.len() {
                let cause = root_cause(&status);
                let silence = format!("the cluster is not answering ({address}: {cause})");
                return Err(refusals.into_values().next().unwrap_or(Status::unavailable(silence)));
            }
            self.leave(node);
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
            pause = (pause * 2).min(Duration::from_millis(250));
        }
    }

    fn follow<T>(&self, response: Response<T>) -> T {
        if let Some(leader) = response.metadata().get(LEADER_HEADER)
            && let Some(node) = self.nodes.iter().position(|(address, _)| leader == address)
        {
            self.current.store(node, Relaxed);
        }
        response.into_inner()
    }
}

/// How long to wait, if the call came too fast and was not begun.
fn pushback(status: &Status) -> Option<Duration> {
    let millis = status.metadata().get(PUSHBACK_HEADER)?.to_str().ok()?.parse().ok()?;
    Some(Duration::from_millis(millis))
}

/// The error to report if a node cannot serve the caller, however often it is asked.
fn refusal_by_node(status: &Status, address: &str) -> Option<Status> {
    if is_unknown_method(status) {
        return Some(Status::failed_precondition(format!(
            "the controller at {address} is behind, and does not know this call; upgrade it"
        )));
    }
    let problem = || format!("TLS with {address} failed: {}", root_cause(status));
    (is_transient(status) && is_distrust(status)).then(|| Status::unauthenticated(problem()))
}

/// Whether one side refused the other's certificate.
fn is_distrust(status: &Status) -> bool {
    let cause = root_cause(status);
    cause.contains("invalid peer certificate") || cause.contains("received fatal alert")
}

/// What went wrong underneath a transport error.
pub fn root_cause(status: &Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    causes.last().map_or_else(|| status.message().into(), ToString::to_string)
}
