//! Accepts HTTP connections, and keeps idle or slow ones from crowding out the others.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::Router;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::process::{Resource, getrlimit};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

const MAX_CONNECTIONS: u64 = 2048;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// For a request's head, and so also for the pause before it.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_HEAD_BYTES: usize = 64 << 10;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Every request has its connection among its extensions.
#[derive(Clone)]
pub(super) struct Connection {
    /// No one on the network can read it: it has TLS, or comes from this machine.
    pub is_private: bool,
    in_use: Weak<()>,
}

/// While a request holds this, its connection is not closed to make room for another.
pub(super) type InUse = Arc<()>;

impl Connection {
    pub fn keep_open(&self) -> InUse {
        self.in_use.upgrade().unwrap_or_default()
    }
}

/// Half of the files that the process may open, so that Raft and gRPC always have the other half.
fn max_connections() -> usize {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    MAX_CONNECTIONS.min(files / 2) as usize
}

pub(super) async fn serve(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    router: Router,
) -> Infallible {
    let max_connections = max_connections();
    let mut tasks = JoinSet::new();
    let mut open = BTreeMap::<u64, (InUse, AbortHandle)>::new();
    let mut count = 0;
    loop {
        let accepted = tokio::select! {
            biased;
            Some(_) = tasks.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        let Ok((stream, peer)) = accepted else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if open.len() >= max_connections {
            open.retain(|_, (_, task)| !task.is_finished());
        }
        if open.len() >= max_connections {
            let oldest_idle = open.iter().find(|(_, (it, _))| Arc::strong_count(it) == 1);
            let Some((&number, (_, task))) = oldest_idle else { continue };
            task.abort();
            open.remove(&number);
        }
        let in_use = InUse::default();
        let is_private = tls.is_some() || peer.ip().to_canonical().is_loopback();
        let connection = Connection { is_private, in_use: Arc::downgrade(&in_use) };
        let task = tasks.spawn(shake_hands(stream, tls.clone(), connection, router.clone()));
        count += 1;
        open.insert(count, (in_use, task));
    }
}

async fn shake_hands(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    connection: Connection,
    router: Router,
) {
    _ = stream.set_nodelay(true);
    let Some(tls) = tls else { return answer(Box::new(stream), connection, router).await };
    if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await {
        answer(Box::new(stream), connection, router).await;
    }
}

/// One type for both kinds of stream has the server compiled once.
trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

async fn answer(stream: Box<dyn Stream>, connection: Connection, router: Router) {
    let service = service_fn(move |mut request: http::Request<Incoming>| {
        request.extensions_mut().insert(connection.clone());
        router.clone().oneshot(request)
    });
    _ = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), service)
        .await;
}
