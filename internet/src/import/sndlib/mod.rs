//! From a network of SNDlib, the Survivable Network Design Library, to a scenario. Nodes become
//! exchanges, links become pathlets, and demands become requests.
//!
//! - `network`: what a file holds. `native`, `xml` and `node_link` read its three formats.
//!   `xml_shape` has the limits on XML.
//! - `exchanges`, `pathlets`, `requests`: one file of the scenario each.

mod exchanges;
mod native;
mod network;
mod node_link;
mod pathlets;
mod requests;
#[cfg(test)]
mod tests;
mod xml;
mod xml_shape;

use std::path::{Path, PathBuf};

use cxp_topology::table::FileError;
use cxp_topology::{Bandwidth, Latency};

use self::exchanges::Exchanges;
use self::network::Network;
use self::pathlets::Pathlets;
use self::requests::Requests;
use super::Benchmark;
use crate::Findings;

/// What a network file does not say, or what overrides it.
#[derive(Clone, Debug)]
pub struct Sndlib {
    /// A demand matrix, to use instead of the network's own demands.
    pub demands: Option<PathBuf>,
    /// What a capacity or a demand of 1 stands for. The default is the file's unit, or 1 Mbit/s.
    pub unit: Option<Bandwidth>,
    /// The capacity of every pathlet.
    pub capacity: Option<Bandwidth>,
    pub coordinates: Option<Coordinates>,
    pub km_per_pixel: f64,
    pub links: Option<LinkModel>,
    pub bound: LatencyBound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coordinates {
    /// Longitude and latitude, in degrees.
    Geographical,
    Pixel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkModel {
    /// A link is one pathlet, from its source to its target.
    Directed,
    /// A link is one pathlet each way, and each has the whole capacity.
    Bidirected,
}

#[derive(Clone, Copy, Debug)]
pub enum LatencyBound {
    Fixed(Latency),
    /// A multiple of the latency of each demand's fastest path.
    Stretch(f64),
}

impl Sndlib {
    /// Reads the native format, XML or TopoHub's node-link JSON, whichever the file holds.
    pub fn import(&self, path: &Path) -> Result<Benchmark, FileError> {
        let network = Network::read(path)?;
        let matrix = self.demands.as_deref().map(Network::read).transpose()?;
        let mut findings = Findings::default();
        let exchanges = Exchanges::new(self, &network, &mut findings)?;
        let pathlets = Pathlets::new(self, &network, &exchanges, &mut findings)?;
        let demands = matrix.as_ref().unwrap_or(&network);
        let requests = Requests::new(self, demands, &exchanges, &pathlets, &mut findings)?;
        let default_capacity = requests.contended_capacity(pathlets.count());

        let unwritable = |error| FileError::new(path, error);
        let (ixps_csv, ixps) = exchanges.file().map_err(unwritable)?;
        let (pathlets_csv, pathlets) =
            pathlets.file(&exchanges, default_capacity).map_err(unwritable)?;
        let (requests_csv, requests) = requests.file(&exchanges).map_err(unwritable)?;
        let files = vec![
            ("ixps.csv", ixps_csv),
            ("pathlets.csv", pathlets_csv),
            ("requests.csv", requests_csv),
        ];
        Ok(Benchmark { files, ixps, pathlets, requests, findings })
    }
}
