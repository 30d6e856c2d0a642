//! Lets any node take any call, by relaying it to the leader at the level of HTTP/2.
//!
//! One relay serves every method, streams included, and a new method needs no code here.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use cxp_proto::LEADER_HEADER;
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
use crate::leader::not_leading;

/// Marks a call that has been relayed once, so that two confused nodes cannot pass it back and forth.
const RELAYED_HEADER: &str = "cxp-relayed";
const ANSWERED_HERE: [&str; 2] =
    ["/cxp.v1.OperatorService/GetNode", "/cxp.v1.OperatorService/OpenConsole"];
/// How long a call waits for an election to end.
const ELECTION_PATIENCE: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(25);

#[derive(Clone)]
pub(super) struct ToLeader<S> {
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

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let caller = match self.api.gate.admit(&request, &self.api.replica) {
            Ok(caller) => caller,
            Err(status) => return Box::pin(async { Ok(status.into_http()) }),
        };
        let path = request.uri().path();
        let for_leader = ["/cxp.v1.", "/cxp.console."].iter().any(|it| path.starts_with(it))
            && !ANSWERED_HERE.contains(&path);
        if !for_leader || self.api.leader.borrow().is_some() {
            return Box::pin(caller.runs(self.local.clone().oneshot(request)));
        }
        let Self { api, local } = self.clone();
        Box::pin(async move {
            let mut request = request;
            caller.vouch(&mut request);
            let (head, body) = request.into_parts();
            let body = Unread::new(body);
            let request = || Request::from_parts(head.clone(), Body::new(body.lend()));
            match relay(&api, request, &body).await {
                Ok(Some(response)) => Ok(response),
                Ok(None) => caller.runs(local.oneshot(request())).await,
                Err(status) => Ok(status.into_http()),
            }
        })
    }
}

/// The leader's response, or `None` if this node has become the leader.
async fn relay(
    api: &Api,
    request: impl Fn() -> Request<Body>,
    body: &Unread,
) -> Result<Option<Response<Body>>, Status> {
    let deadline = Instant::now() + ELECTION_PATIENCE;
    let mut status = api.raft.server_metrics();
    while Instant::now() < deadline {
        if api.leader.borrow().is_some() {
            return Ok(None);
        }
        let now = status.borrow_and_update().clone();
        let leader = now.current_leader.filter(|&leader| leader != api.id);
        if let Some((id, node)) =
            leader.and_then(|id| Some((id, now.membership_config.membership().get_node(&id)?)))
        {
            let (mut request, address) = (request(), api.peers.address(id, node));
            if request.headers_mut().insert(RELAYED_HEADER, HeaderValue::from_static("1")).is_some()
            {
                return Err(not_leading());
            }
            let response = tokio::select! {
                response = api.peers.for_forwarding(address)?.oneshot(request) => response.ok(),
                _ = status.wait_for(|later| later.current_leader != leader) => None,
            };
            match response {
                Some(mut response) => {
                    response.headers_mut().extend(
                        address
                            .try_into()
                            .ok()
                            .map(|at| (http::HeaderName::from_static(LEADER_HEADER), at)),
                    );
                    return Ok(Some(response));
                }
                None if body.was_read() => return Err(not_leading()),
                None => {}
            }
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
    Err(Status::unavailable("no leader: a majority of the controllers must be up and in touch"))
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
