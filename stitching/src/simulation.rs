//! Admits a list of requests in order, as the controller would.

use cxp_topology::{Bandwidth, Topology};

use crate::{Demand, Network, Path, Sampler};

/// The path of each demand, or `None` where it was refused.
pub type Embedding = Vec<Option<Path>>;

/// Books a path for the demand if there is one.
pub fn admit(network: &mut Network, sampler: &mut Sampler, demand: &Demand) -> Option<Path> {
    let path = sampler.find(network, demand)?;
    network.book(&path.pathlets, demand.bandwidth, demand.window);
    Some(path)
}

/// The bandwidth booked on all pathlets, as a share of the bandwidth offered.
pub fn utilization<'a>(
    topology: &Topology,
    booked: impl IntoIterator<Item = (Bandwidth, &'a Path)>,
) -> f64 {
    let offered: f64 = topology.pathlets().map(|(_, pathlet)| pathlet.bandwidth.mbps()).sum();
    let used = booked.into_iter().map(|(rate, path)| rate.mbps() * path.pathlets.len() as f64);
    if offered > 0.0 { used.fold(0.0, |sum, mbps| sum + mbps) / offered } else { 0.0 }
}
