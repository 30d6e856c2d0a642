//! Lets any node take any call, by relaying it to the leader at the level of HTTP/2.
//!
//! One relay serves every method, streams included, and a new method needs no code here.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use cxp_proto::{LEADER_HEADER, is_unknown_method};
use futures::future::BoxFuture;
use http::{HeaderValue, Request, Response};
use http_body::Frame;
use parking_lot::Mutex;
use prost::bytes::Bytes;
use tokio::time::Instant;
use tonic::Status;
use tonic::body::Body;
use tower::{Service, ServiceExt};

use super::Api;
use crate::leader::{ReportLimit, not_leading};
use crate::raft::Peer;

/// Marks a call that has been relayed once, so that two confused nodes cannot pass it back and forth.
const RELAYED_HEADER: &str = "cxp-relayed";
const ANSWERED_HERE: [&str; 2] =
    ["/cxp.v1.OperatorService/GetNode", "/cxp.v1.OperatorService/OpenConsole"];
const ATTACH: &str = "/cxp.v1.AnchorService/Attach";
/// How long a call waits for an election to end.
const ELECTION_PATIENCE: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(25);

#[derive(Clone)]
pub struct ToLeader<S> {
    api: Api,
    local: S,
}

impl<S> ToLeader<S> {
    pub fn new(api: Api, local: S) -> Self {
        Self { api, local }
    }
}

impl<S> Service<Request<Body>> for ToLeader<S>
where
    S: Service<Request<Body>, Response = Response<Body>> + Clone + Send + 'static,
    S::Future: Send,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let caller = match self.api.guard.admit(&mut request, &self.api) {
            Ok(caller) => caller,
            Err(status) => return Box::pin(async { Ok(status.into_http()) }),
        };
        let path = request.uri().path();
        let for_leader = ["/cxp.v1.", "/cxp.console."].iter().any(|it| path.starts_with(it))
            && !ANSWERED_HERE.contains(&path);
        if !for_leader || self.api.leader.borrow().is_some() {
            return Box::pin(caller.runs(self.local.clone().oneshot(bounded(request))));
        }
        let Self { api, local } = self.clone();
        Box::pin(async move {
            caller.vouch(&mut request);
            let (head, body) = request.into_parts();
            let body = Unread::new(body);
            let request = || Request::from_parts(head.clone(), Body::new(body.lend()));
            match relay(&api, request, &body).await {
                Ok(Some(response)) => Ok(response),
                Ok(None) => caller.runs(local.oneshot(bounded(request()))).await,
                Err(status) => Ok(status.into_http()),
            }
        })
    }
}

/// Puts an anchor's stream under the limit that its session will set.
fn bounded(mut request: Request<Body>) -> Request<Body> {
    if request.uri().path() != ATTACH {
        return request;
    }
    let limit = ReportLimit::default();
    request.extensions_mut().insert(limit.clone());
    request.map(|body| limit.guard(body))
}

/// The leader's response, or `None` if this node has become the leader.
async fn relay(
    api: &Api,
    request: impl Fn() -> Request<Body>,
    body: &Unread,
) -> Result<Option<Response<Body>>, Status> {
    let deadline = Instant::now() + ELECTION_PATIENCE;
    let mut view = api.raft.view();
    let mut leadership = api.leader.clone();
    while Instant::now() < deadline {
        if leadership.borrow_and_update().is_some() {
            return Ok(None);
        }
        view.mark_unchanged();
        if let Some(leader) = api.raft.leader() {
            let mut request = request();
            if request.headers_mut().insert(RELAYED_HEADER, HeaderValue::from_static("1")).is_some()
            {
                return Err(not_leading());
            }
            let response = tokio::select! {
                response = api.raft.peers.for_forwarding(&leader)?.oneshot(request) => response.ok(),
                _ = view.wait_for(|later| later.current_leader != Some(leader.id)) => None,
            };
            match response {
                Some(response) => return from_leader(response, &leader).map(Some),
                None if body.was_read() => return Err(not_leading()),
                None => {}
            }
        }
        if let Some(problem) = api.raft.exclusion() {
            return Err(Status::unavailable(problem));
        }
        tokio::select! {
            Ok(()) = view.changed() => {}
            Ok(()) = leadership.changed() => {}
            () = tokio::time::sleep(RETRY_PAUSE) => {}
        }
    }
    Err(Status::unavailable("no leader: a majority of the controllers must be up and in touch"))
}

fn from_leader(mut response: Response<Body>, leader: &Peer) -> Result<Response<Body>, Status> {
    if Status::from_header_map(response.headers()).is_some_and(|it| is_unknown_method(&it)) {
        return Err(Status::failed_precondition(format!(
            "node {} leads and is behind: it does not know this call; upgrade it",
            leader.id
        )));
    }
    if let Ok(address) = leader.address.as_str().try_into() {
        response.headers_mut().insert(LEADER_HEADER, address);
    }
    Ok(response)
}

/// A request body that goes to the first borrower that reads it. If a dead leader never did, the
/// call can still be relayed to the next.
struct Unread {
    shared: Arc<Mutex<Option<Body>>>,
    taken: Mutex<Option<Body>>,
}

impl Unread {
    fn new(body: Body) -> Self {
        Self { shared: Arc::new(Mutex::new(Some(body))), taken: Mutex::default() }
    }

    fn lend(&self) -> Self {
        Self { shared: self.shared.clone(), taken: Mutex::default() }
    }

    fn was_read(&self) -> bool {
        self.shared.lock().is_none()
    }
}

impl http_body::Body for Unread {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { shared, taken } = self.get_mut();
        let taken = taken.get_mut();
        *taken = taken.take().or_else(|| shared.lock().take());
        match taken {
            Some(body) => Pin::new(body).poll_frame(context),
            None => Poll::Ready(Some(Err(not_leading()))),
        }
    }
}
