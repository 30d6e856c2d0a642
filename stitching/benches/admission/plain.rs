//! The baseline.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cxp_stitching::{Demand, Sampler};
use cxp_topology::Topology;
use petgraph::graph::{DiGraph, EdgeIndex};
use petgraph::visit::EdgeRef;

struct Edge {
    latency: u32,
    free: u64,
    removed: bool,
    inverse_utility: f64,
}

/// The paper's algorithm as one would first write it: Dijkstra over every edge, 20 times. Inverse
/// utilities are worked out once, so that nearly all the time measured is the search.
pub struct Plain(DiGraph<(), Edge>);

impl Plain {
    pub fn new(topology: &Topology) -> Self {
        let mut graph = DiGraph::new();
        topology.exchanges().for_each(|_| _ = graph.add_node(()));
        let mut bundles = std::collections::HashMap::<_, Vec<_>>::new();
        for (key, pathlet) in topology.pathlets() {
            bundles.entry(topology.ends(key)).or_default().push(pathlet);
        }
        for (key, pathlet) in topology.pathlets() {
            let (from, to) = topology.ends(key);
            let latency = pathlet.latency;
            let parallels = &bundles[&(from, to)];
            let narrowest = parallels.iter().map(|p| p.bandwidth.mbps()).fold(f64::MAX, f64::min);
            let slowest = parallels.iter().map(|p| p.latency.ms()).fold(0.0, f64::max);
            let inverse_utility = pathlet.bandwidth.mbps() / narrowest * slowest
                / latency.ms()
                / parallels.len() as f64;
            let free = pathlet.bandwidth.kbps();
            graph.add_edge(
                from,
                to,
                Edge { latency: latency.micros(), free, removed: false, inverse_utility },
            );
        }
        Self(graph)
    }

    pub fn admit(&mut self, demand: &Demand) -> bool {
        let mut paths: Vec<Vec<EdgeIndex>> = Vec::new();
        while paths.len() < Sampler::DEFAULT_PATHS
            && paths.last().is_none_or(|path| !path.is_empty())
            && let Some(path) = self.fastest(demand)
        {
            path.iter().for_each(|&edge| self.0[edge].removed = true);
            paths.push(path);
        }
        paths.iter().flatten().for_each(|&edge| self.0[edge].removed = false);
        let cost = |path: &Vec<EdgeIndex>| {
            path.iter().map(|&edge| self.0[edge].inverse_utility).sum::<f64>()
        };
        let best =
            paths.iter().min_by(|a, b| a.len().cmp(&b.len()).then(cost(a).total_cmp(&cost(b))));
        best.into_iter().flatten().for_each(|&edge| self.0[edge].free -= demand.bandwidth.kbps());
        best.is_some()
    }

    /// Stops as soon as no open node can beat the bound or the best path so far.
    fn fastest(&self, demand: &Demand) -> Option<Vec<EdgeIndex>> {
        let mut spent = vec![u32::MAX; self.0.node_count()];
        let mut came_by = vec![None; spent.len()];
        let mut queue = BinaryHeap::new();
        for gate in &demand.sources {
            spent[gate.ixp.index()] = gate.latency.micros().min(spent[gate.ixp.index()]);
            queue.push(Reverse((gate.latency.micros(), gate.ixp)));
        }
        let mut bound = demand.max_latency.micros();
        let mut exit = None;
        while let Some(Reverse((so_far, node))) = queue.pop().filter(|next| next.0.0 <= bound) {
            if so_far > spent[node.index()] {
                continue;
            }
            for gate in demand.sinks.iter().filter(|gate| gate.ixp == node) {
                if so_far + gate.latency.micros() <= bound {
                    bound = so_far + gate.latency.micros();
                    exit = Some(node);
                }
            }
            for edge in self.0.edges(node) {
                let Edge { latency, free, removed, .. } = *edge.weight();
                let to = edge.target().index();
                if !removed && free >= demand.bandwidth.kbps() && so_far + latency < spent[to] {
                    spent[to] = so_far + latency;
                    came_by[to] = Some((edge.id(), node));
                    queue.push(Reverse((spent[to], edge.target())));
                }
            }
        }
        let steps =
            std::iter::successors(came_by[exit?.index()], |(_, from)| came_by[from.index()]);
        Some(steps.map(|(edge, _)| edge).collect())
    }
}
