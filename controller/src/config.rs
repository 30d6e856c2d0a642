//! How to run one controller.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use cxp_engine::leader::Settings;
use cxp_proto::Credentials;
use cxp_stitching::Sampler;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    pub id: u64,
    /// One port serves clients, anchors and the other controllers.
    pub listen: SocketAddr,
    /// For the JSON API, the console, metrics and health checks.
    pub http: SocketAddr,
    /// Where browsers reach that, if it is behind a proxy.
    pub http_url: Option<String>,
    /// Serve that port with TLS, under the node's own certificate.
    pub http_tls: bool,
    /// Or under this chain and key, both in PEM.
    pub http_certificate: Option<PathBuf>,
    pub http_key: Option<PathBuf>,
    /// Let other machines call the JSON API with no TLS.
    pub http_allow_plain: bool,
    pub data: PathBuf,
    /// The `HOST:PORT` of every controller, this one included. Empty for a cluster of one.
    pub peers: BTreeMap<u64, String>,
    /// Wait to be added to a cluster, instead of founding one with the peers.
    pub join: bool,
    pub credentials: Credentials,
    /// A node keeps its data and its Raft calls to the cluster with this id.
    pub cluster_id: String,
    pub sampler: Sampler,
    /// The most log entries between two snapshots.
    pub snapshot_entries: u64,
    /// The pause between two rounds of reconfiguration. Zero turns them off.
    pub reconfigure_interval: Duration,
    /// The most legs that one round, or one request's search for room, may move.
    pub most_moves: usize,
    /// A repair may cost the broker this many times the reservation's price. Zero is no limit.
    pub max_repair_ratio: u32,
    /// Where it fetches ROAs over RTR.
    pub rpki_cache: Option<SocketAddr>,
}

impl Config {
    /// A cluster of one, with the default sampler.
    pub fn new(id: u64, listen: SocketAddr, data: PathBuf, credentials: Credentials) -> Self {
        let (peers, join, sampler) = Default::default();
        let cluster_id = credentials
            .ca()
            .map_or_else(|| "plaintext".into(), |ca| format!("{:016x}", xxh3_64(&ca)));
        let engine = Settings::default();
        let reconfigure_interval = Duration::from_secs(30);
        Self {
            id,
            listen,
            http: ([127, 0, 0, 1], 0).into(),
            http_url: None,
            http_tls: false,
            http_certificate: None,
            http_key: None,
            http_allow_plain: false,
            data,
            peers,
            join,
            credentials,
            cluster_id,
            sampler,
            snapshot_entries: 10_000,
            reconfigure_interval,
            most_moves: engine.max_moves,
            max_repair_ratio: engine.max_repair_ratio,
            rpki_cache: None,
        }
    }
}
