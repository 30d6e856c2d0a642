//! Assembles a controller and runs it.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cxp_proto::Identity;
use cxp_topology::{BadValue, Timestamp};
use openraft::BasicNode;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::api::{self, Api, Gate};
use crate::raft::{self, Growth, OpenError, Peers, Raft};
use crate::replica::Replica;
use crate::web::{self, Logins};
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

/// Runs a controller until `shutdown` completes or the controller cannot go on.
pub async fn run(config: Config, shutdown: impl Future<Output = ()>) -> Result<(), NodeError> {
    let ((listener, address), (http, http_address)) =
        (listen(config.listen).await?, listen(config.http).await?);
    let url =
        config.http_url.clone().unwrap_or_else(|| format!("http://{}", reachable(http_address)));
    let members = members(&config, address)?;

    let (replica, peers) = (Replica::default(), Peers::new(members.clone(), &config));
    let members = members.into_iter().map(|(id, addr)| (id, BasicNode { addr })).collect();
    let data_error = |error| NodeError::Data { folder: config.data.clone(), error };
    let _lock = raft::folder::lock(&config.data).map_err(data_error)?;
    let (raft, growth) =
        raft::start(&config, &members, replica.clone(), peers.clone()).await.map_err(data_error)?;
    tracing::info!(id = config.id, %address, url, "the controller is up");

    let (leadership, leader) = watch::channel(None);
    let gate = Gate::new(config.credentials.bearer().is_none());
    let api = Api {
        id: config.id,
        raft: raft.clone(),
        replica: replica.clone(),
        peers,
        gate,
        leader,
        logins: Logins::new(&url),
        census: Arc::default(),
    };
    let own = reachable(address).to_string();
    let stopped = tokio::select! {
        served = tokio::spawn(web::serve(api.clone(), own, http)) => Some(format!("{served:?}")),
        served = tokio::spawn(api::serve(api, listener, config.credentials.clone())) => Some(format!("{served:?}")),
        led = tokio::spawn(leader::lead_when_elected(raft.clone(), replica, config.clone(), leadership)) => {
            Some(led.unwrap_or_else(|panic| panic.to_string()))
        }
        () = compact(&raft, growth, config.snapshot_entries) => None,
        () = shutdown => None,
    };
    _ = raft.shutdown().await;
    stopped.map_or(Ok(()), |cause| Err(NodeError::Stopped(cause)))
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
            "the credentials expired at {}; issue them again",
            bearer.expires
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

async fn compact(raft: &Raft, growth: Arc<Growth>, most_entries: u64) {
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        if growth.calls_for_snapshot(most_entries) {
            // If Raft has stopped, the leader's task says why.
            _ = raft.trigger().snapshot().await;
        }
    }
}
