//! How to run one controller.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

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
}

impl Config {
    /// A cluster of one, with the default sampler.
    pub fn new(id: u64, listen: SocketAddr, data: PathBuf) -> Self {
        let (peers, sampler) = Default::default();
        Self { id, listen, data, peers, sampler, snapshot_entries: 10_000 }
    }
}
