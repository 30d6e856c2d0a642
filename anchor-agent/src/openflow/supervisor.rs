//! Keeps one connection to the right switch, and makes the next one whenever it breaks.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::connection::Connection;
use super::handshake::{Greeted, Identity, greet};
use super::shared::Shared;
use super::tls::Tls;
use super::transport::{self, Stream, Target};
use super::wire::meter;

const RETRY: Duration = Duration::from_millis(100);
/// The time for TCP, TLS and the handshake together.
const MAX_HANDSHAKE: Duration = Duration::from_secs(15);
/// Of the connections that come in, this many may be in their handshake. The oldest makes room.
const MAX_HANDSHAKES: usize = 32;

pub(super) struct Supervisor {
    shared: Arc<Shared>,
    identity: Identity,
    tls: Option<Tls>,
    /// A problem is logged once, however often it repeats.
    last_problem: String,
}

async fn greet_in_time(
    stream: impl Future<Output = io::Result<Stream>>,
    identity: Identity,
) -> io::Result<Greeted> {
    timeout(MAX_HANDSHAKE, async { greet(stream.await?, identity).await }).await?
}

impl Supervisor {
    pub fn new(shared: Arc<Shared>, identity: Identity, tls: Option<Tls>) -> Self {
        Self { shared, identity, tls, last_problem: String::new() }
    }

    pub async fn connect(mut self, target: Target) {
        loop {
            let stream = transport::open(&target, self.tls.as_ref());
            match greet_in_time(stream, self.identity).await {
                Ok(greeted) => self.adopt(greeted).await,
                Err(error) => self.complain(format!("no OpenFlow switch at {target:?}: {error}")),
            }
            sleep(RETRY).await;
        }
    }

    /// A connection that passes the handshake replaces the one before, which may be half dead.
    pub async fn listen(mut self, listener: TcpListener) {
        let mut handshakes = JoinSet::new();
        let mut by_age = std::collections::VecDeque::new();
        let mut sessions = JoinSet::new();
        loop {
            tokio::select! {
                accepted = listener.accept() => {
                    let Ok((stream, _)) = accepted else {
                        sleep(RETRY).await;
                        continue;
                    };
                    let tls = self.tls.clone();
                    let stream = async move { transport::accept(stream, tls.as_ref()).await };
                    by_age.push_back(handshakes.spawn(greet_in_time(stream, self.identity)));
                    by_age.retain(|handshake| !handshake.is_finished());
                    if by_age.len() > MAX_HANDSHAKES && let Some(oldest) = by_age.pop_front() {
                        oldest.abort();
                    }
                }
                Some(joined) = handshakes.join_next() => match joined {
                    Ok(Ok(greeted)) if self.has_another(&greeted) => {
                        self.complain("refused a second OpenFlow switch".into());
                    }
                    Ok(Ok(greeted)) => {
                        self.shared.connection().inspect(|old| _ = old.close());
                        while sessions.join_next().await.is_some() {}
                        sessions.spawn(self.adopt(greeted));
                    }
                    Ok(Err(error)) => self.complain(format!("refused an OpenFlow switch: {error}")),
                    Err(_) => {}
                },
            }
        }
    }

    /// Two switches may have been in their handshakes before either was pinned.
    fn has_another(&self, greeted: &Greeted) -> bool {
        self.shared.connection().is_some() && self.identity.pinned != Some(greeted.datapath_id)
    }

    fn complain(&mut self, problem: String) {
        if problem != self.last_problem {
            tracing::warn!("{problem}");
        }
        self.last_problem = problem;
    }

    /// Makes this the connection in use. The future carries it until it ends.
    fn adopt(&mut self, greeted: Greeted) -> impl Future<Output = ()> + use<> {
        let Greeted { stream, datapath_id, features, ports } = greeted;
        self.identity.pinned = Some(datapath_id);
        self.last_problem.clear();
        tracing::info!(
            datapath_id = format!("{datapath_id:016x}"),
            max_meters = features.meters.max_meters,
            fast_failover = features.has_fast_failover,
            "connected to the OpenFlow switch"
        );
        if features.meters.has(meter::KBPS) && !features.meters.has(meter::STATS) {
            tracing::warn!(
                "the switch's meters count nothing, so no traffic that enters here is billed"
            );
        }
        let (connection, queues) = Connection::new(features);
        let connection = Arc::new(connection);
        let shared = self.shared.clone();
        shared.set_connection(Some(connection.clone()), ports);
        async move {
            let ended = tokio::select! {
                ended = connection.run(stream, queues, |message| shared.notice(message)) => ended,
                never = super::overrun::watch(&shared, &connection) => match never {},
            };
            shared.set_connection(None, None);
            if let Err(error) = ended {
                tracing::warn!("lost the OpenFlow switch: {error}");
            }
        }
    }
}
