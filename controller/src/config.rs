//! How to run one controller.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use cxp_stitching::Sampler;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub id: u64,
    /// One port serves clients, anchors and the other controllers.
    pub listen: SocketAddr,
    pub data: PathBuf,
    /// The `HOST:PORT` of every controller, this one included. Empty for a cluster of one.
    pub peers: BTreeMap<u64, String>,
    pub sampler: Sampler,
    /// The most log entries between two snapshots.
    pub snapshot_entries: u64,
    /// The pause between two rounds of reconfiguration. Zero turns them off.
    pub reconfigure_interval: Duration,
    /// The most legs that one round, or one request's search for room, may move.
    pub most_moves: usize,
}

impl Config {
    /// A cluster of one, with the default sampler.
    pub fn new(id: u64, listen: SocketAddr, data: PathBuf) -> Self {
        let (peers, sampler) = Default::default();
        let reconfigure_interval = Duration::from_secs(30);
        Self {
            id,
            listen,
            data,
            peers,
            sampler,
            snapshot_entries: 10_000,
            reconfigure_interval,
            most_moves: 64,
        }
    }
}
