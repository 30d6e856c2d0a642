//! Demands as requests, in the order of the file.

use std::collections::HashMap;

use cxp_topology::table::FileError;
use cxp_topology::{BadValue, Bandwidth, Latency, RequestId, Rounding};
use itertools::Itertools;
use petgraph::algo::dijkstra;
use petgraph::graph::{DiGraph, NodeIndex};

use super::exchanges::Exchanges;
use super::network::{Network, bandwidth};
use super::pathlets::Pathlets;
use super::{LatencyBound, Sndlib};
use crate::Findings;
use crate::import::file;

/// For a network with neither capacities nor demands.
const DEFAULT_CAPACITY: Bandwidth = Bandwidth::from_kbps(1_000_000);

pub(super) struct Requests(Vec<Request>);

struct Request {
    id: RequestId,
    ends: [usize; 2],
    bandwidth: Bandwidth,
    max_latency: Latency,
    max_hops: Option<u32>,
    fewest_hops: u32,
}

/// The least latency and the fewest hops between two exchanges, perhaps on different paths.
struct Distance {
    micros: u64,
    hops: u32,
}

impl Requests {
    pub fn new(
        options: &Sndlib,
        network: &Network,
        exchanges: &Exchanges,
        pathlets: &Pathlets,
        findings: &mut Findings,
    ) -> Result<Self, FileError> {
        let unit = network.unit(options.unit)?;
        let all_ends = network.demands.iter().map(|demand| {
            exchanges.find(&demand.ends).map_err(|bad| network.error(demand.line, bad))
        });
        let all_ends = all_ends.collect::<Result<Vec<_>, _>>()?;
        let distances = distances(&pathlets.graph(exchanges), &all_ends);
        let mut requests = Vec::new();
        for (demand, ends) in network.demands.iter().zip(all_ends) {
            let at_demand = |bad: BadValue| network.error(demand.line, bad);
            let id = demand.id.parse().map_err(at_demand)?;
            match distances.get(&ends) {
                _ if demand.volume == 0.0 => findings.skipped("demands of zero", id),
                _ if ends[0] == ends[1] => findings.skipped("demands from a node to itself", id),
                None => findings.skipped("demands between nodes that no path joins", id),
                Some(distance) => requests.push(Request {
                    id,
                    ends,
                    bandwidth: bandwidth(demand.volume, unit, Rounding::Up).map_err(at_demand)?,
                    max_latency: options.bound.for_fastest(distance.micros),
                    max_hops: demand.max_hops,
                    fewest_hops: distance.hops,
                }),
            }
        }
        for id in &network.restricted_demands {
            findings.skipped("lists of admissible paths; a request may take any path", id);
        }
        Ok(Self(requests))
    }

    /// A capacity at which the requests compete, though each fits alone: the mean load of a pathlet if
    /// all take their fewest hops, or the largest request if that is more.
    pub fn contended_capacity(&self, pathlets: usize) -> Bandwidth {
        let Some(largest) = self.0.iter().map(|request| request.bandwidth).max() else {
            return DEFAULT_CAPACITY;
        };
        let load =
            |request: &Request| request.bandwidth.kbps() as f64 * f64::from(request.fewest_hops);
        let mean_kbps = self.0.iter().map(load).sum::<f64>() / pathlets as f64;
        Bandwidth::from_kbps(mean_kbps.ceil() as u64).clamp(largest, Bandwidth::MAX)
    }

    pub fn file(&self, exchanges: &Exchanges) -> csv::Result<(Vec<u8>, usize)> {
        let rows = self.0.iter().map(|request| {
            let [source, target] = request.ends.map(|index| exchanges.id(index).to_string());
            [
                request.id.to_string(),
                source,
                target,
                request.bandwidth.mbps().to_string(),
                request.max_latency.ms().to_string(),
                request.max_hops.map(|hops| hops.to_string()).unwrap_or_default(),
            ]
        });
        file(["id", "src", "dst", "bandwidth_mbps", "max_latency_ms", "max_hops"], rows)
    }
}

impl LatencyBound {
    fn for_fastest(self, fastest_micros: u64) -> Latency {
        match self {
            Self::Fixed(bound) => bound,
            Self::Stretch(factor) => {
                let micros = (fastest_micros as f64 * factor).round();
                Latency::from_micros(micros as u32).min(Latency::MAX)
            }
        }
    }
}

/// Leaves out the pairs that no path joins.
fn distances(graph: &DiGraph<(), Latency>, pairs: &[[usize; 2]]) -> HashMap<[usize; 2], Distance> {
    let mut distances = HashMap::new();
    let targets_by_source = pairs.iter().map(|&[source, target]| (source, target)).into_group_map();
    for (source, targets) in targets_by_source {
        let start = NodeIndex::new(source);
        let latencies = dijkstra(graph, start, None, |edge| u64::from(edge.weight().micros()));
        let hop_counts = dijkstra(graph, start, None, |_| 1);
        for target in targets {
            let end = NodeIndex::new(target);
            if let Some(&micros) = latencies.get(&end) {
                distances.insert([source, target], Distance { micros, hops: hop_counts[&end] });
            }
        }
    }
    distances
}
