//! Assembles a controller and runs it.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use cxp_proto::Identity;
use cxp_topology::{BadValue, Timestamp, Window};
use futures::future::BoxFuture;
use openraft::BasicNode;
use tokio::net::TcpListener;
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use crate::api::{self, Api, Guard};
use crate::logins::Logins;
use crate::origins::Origins;
use crate::raft::{self, OpenError, Peers};
use crate::replica::Replica;
use crate::web;
use crate::{Config, leader};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    #[error(transparent)]
    Config(#[from] BadValue),
    #[error("cannot listen on {address}: {error}")]
    Listen { address: SocketAddr, error: std::io::Error },
    #[error("cannot use the data in {folder}: {error}")]
    Data { folder: PathBuf, error: OpenError },
    #[error("the controller has stopped: {0}")]
    Stopped(String),
}

/// Runs a controller until `shutdown` completes or the controller cannot go on. A leader hands over
/// before it stops.
pub async fn run(config: Config, shutdown: impl Future<Output = ()>) -> Result<(), NodeError> {
    let (stop, stopping) = oneshot::channel::<()>();
    let mut node = boxed(config, stopping);
    tokio::select! {
        outcome = &mut node => return outcome,
        () = shutdown => drop(stop),
    }
    node.await
}

/// The box has the controller compiled in this crate, and not again in each one that calls it.
#[inline(never)]
fn boxed(
    config: Config,
    stopping: oneshot::Receiver<()>,
) -> BoxFuture<'static, Result<(), NodeError>> {
    Box::pin(serve(config, stopping))
}

async fn serve(config: Config, stopping: oneshot::Receiver<()>) -> Result<(), NodeError> {
    let (listener, address) = listen(config.listen).await?;
    let (http, http_address) = listen(config.http).await?;
    let https = web::acceptor(&config)?;
    let scheme = if https.is_some() { "https" } else { "http" };
    let own_url = || format!("{scheme}://{}", reachable(http_address));
    let url = config.http_url.clone().unwrap_or_else(own_url);
    // An outside address with TLS says that a proxy adds it.
    let allows_plain = config.http_allow_plain || url.starts_with("https://");
    let members = members(&config, address)?;

    let mut replica = Replica::default();
    replica.origins = Origins::follow(config.rpki_cache);
    let peers = Peers::new(members.clone(), &config, replica.clone());
    let members = members.into_iter().map(|(id, addr)| (id, BasicNode { addr })).collect();
    let data_error = |error| NodeError::Data { folder: config.data.clone(), error };
    let _lock = raft::folder::lock(&config.data).map_err(data_error)?;
    let raft = raft::start(&config, &members, replica.clone(), peers).await.map_err(data_error)?;
    if let Some(own) = config.credentials.bearer() {
        let clock = replica.clock.clone();
        let validity = Window { start: own.issued, end: own.expires };
        config.credentials.use_clock(move || clock.for_certificates(validity));
    }
    tracing::info!(id = config.id, %address, url, "the controller is up");

    let (leadership, leader) = watch::channel(None);
    let api = Api {
        raft: raft.clone(),
        replica: replica.clone(),
        guard: Guard::new(config.credentials.bearer().is_none()),
        leader,
        logins: Logins::new(&url),
        pathlet_counts: Arc::default(),
    };
    // Each task runs for as long as the node can, and then gives the cause.
    let mut tasks = JoinSet::new();
    let web = web::serve(api.clone(), http, https, allows_plain);
    tasks.spawn(async { format!("{:?}", web.await) });
    let grpc = api::serve(api, listener, config.credentials.clone());
    tasks.spawn(async { format!("{:?}", grpc.await) });
    tasks.spawn(raft.clone().run(config.snapshot_entries));
    tasks.spawn(leader::lead_when_elected(raft.clone(), replica.clone(), config, leadership));
    let failure = tokio::select! {
        Some(ended) = tasks.join_next() => Some(ended.unwrap_or_else(|panic| panic.to_string())),
        () = replica.clock.watch() => None,
        () = replica.halted() => None,
        _ = stopping => None,
    };
    raft.stop().await;
    match replica.halt_cause().or(failure) {
        Some(cause) => Err(NodeError::Stopped(cause)),
        None => Ok(()),
    }
}

async fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr), NodeError> {
    let listener =
        TcpListener::bind(address).await.and_then(|it| it.local_addr().map(|bound| (it, bound)));
    listener.map_err(|error| NodeError::Listen { address, error })
}

/// Loopback in place of "any address".
fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}

fn members(config: &Config, address: SocketAddr) -> Result<BTreeMap<u64, String>, BadValue> {
    if let Some(bearer) =
        config.credentials.bearer().filter(|it| it.identity != Identity::Controller(config.id))
    {
        return Err(BadValue::new(format!(
            "the credentials are for {}, not controller:{}",
            bearer.identity, config.id
        )));
    }
    if let Some(bearer) = config.credentials.bearer().filter(|it| it.expires < Timestamp::now()) {
        return Err(BadValue::new(format!(
            "the credentials expired at {}, and this machine's clock shows {}; issue them again, or put the clock right",
            bearer.expires,
            Timestamp::now()
        )));
    }
    if config.peers.is_empty() {
        return Ok([(config.id, address.to_string())].into());
    }
    if !config.join && !config.peers.contains_key(&config.id) {
        return Err(BadValue::new(format!("the peers must include this node, {}", config.id)));
    }
    config
        .peers
        .values()
        .try_for_each(|peer| cxp_proto::connect(peer, &config.credentials).map(drop))?;
    Ok(config.peers.clone())
}
