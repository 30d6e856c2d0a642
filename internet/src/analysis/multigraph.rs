//! The exchanges' multigraph, as counts of pathlets.

use std::collections::BTreeMap;

use cxp_topology::Topology;
use itertools::Itertools;
use petgraph::graph::UnGraph;
use rayon::prelude::*;
use serde::Serialize;

use crate::flow::FlowNetwork;

/// Exchanges are numbered in the topology's order.
#[derive(Clone, Debug)]
pub struct Multigraph {
    size: u32,
    pathlets: BTreeMap<(u32, u32), i64>,
}

/// Table 1 of the paper. The last three are of the simple graph, and leave out pairs with no path.
#[derive(Clone, Debug, Serialize)]
pub struct Properties {
    pub ixps: u32,
    pub pathlets: i64,
    /// Outgoing pathlets for each exchange.
    pub degree: f64,
    /// Pathlets for each ordered pair that has any.
    pub multiplicity: f64,
    pub diameter: u32,
    pub path_length: f64,
    pub clustering: f64,
}

fn ratio(sum: f64, count: usize) -> f64 {
    sum / count.max(1) as f64
}

impl Multigraph {
    pub fn of(topology: &Topology) -> Self {
        let mut pathlets = BTreeMap::new();
        for (from, to) in topology.pathlets().map(|(key, _)| topology.ends(key)) {
            *pathlets.entry((from.index() as u32, to.index() as u32)).or_default() += 1;
        }
        Self { size: topology.exchange_count() as u32, pathlets }
    }

    /// The largest connected part, and of that the first one in `factor` exchanges.
    pub fn scaled_down(&self, factor: f64) -> Self {
        let parts = petgraph::algo::kosaraju_scc(&self.simple());
        let largest = parts
            .into_iter()
            .max_by_key(|part| (part.len(), std::cmp::Reverse(part.iter().min().copied())))
            .unwrap_or_default();
        let size = ((largest.len() as f64 / factor) as usize).max(1);
        let kept: BTreeMap<_, _> =
            largest.iter().map(|node| node.index() as u32).sorted().take(size).zip(0..).collect();
        let renumbered = |((from, to), count): (&(u32, u32), &i64)| {
            Some(((*kept.get(from)?, *kept.get(to)?), *count))
        };
        Self {
            size: kept.len() as u32,
            pathlets: self.pathlets.iter().filter_map(renumbered).collect(),
        }
    }

    fn simple(&self) -> UnGraph<(), ()> {
        let mut graph = UnGraph::default();
        (0..self.size).for_each(|_| _ = graph.add_node(()));
        graph.extend_with_edges(self.pathlets.keys().map(|&(a, b)| (a.min(b), a.max(b))).unique());
        graph
    }

    pub fn properties(&self) -> Properties {
        let graph = self.simple();
        let size = self.size as usize;
        let pathlets = self.pathlets.values().sum::<i64>();
        let lengths = (0..self.size).into_par_iter().flat_map_iter(|start| {
            petgraph::algo::dijkstra(&graph, start.into(), None, |_| 1_u32).into_values()
        });
        let lengths: Vec<_> = lengths.filter(|&length| length > 0).collect();
        let neighbours =
            |node: u32| graph.neighbors(node.into()).map(|other| other.index()).collect();
        let neighbours: Vec<fixedbitset::FixedBitSet> = (0..self.size).map(neighbours).collect();
        let clustering = neighbours.iter().map(|own| {
            let degree = own.count_ones(..);
            let links = own.ones().map(|other| own.intersection_count(&neighbours[other]));
            ratio(links.sum::<usize>() as f64, degree * degree.saturating_sub(1))
        });
        Properties {
            ixps: self.size,
            pathlets,
            degree: ratio(pathlets as f64, size),
            multiplicity: ratio(pathlets as f64, self.pathlets.len()),
            diameter: lengths.iter().copied().max().unwrap_or(0),
            path_length: ratio(lengths.iter().copied().map(f64::from).sum(), lengths.len()),
            clustering: ratio(clustering.sum(), size),
        }
    }

    pub fn multiplicity(&self, from: u32, to: u32) -> i64 {
        self.pathlets.get(&(from, to)).copied().unwrap_or(0)
    }

    /// For each ordered pair that has a pathlet.
    pub fn multiplicities(&self) -> Vec<i64> {
        self.pathlets.values().copied().collect()
    }

    fn network(&self) -> FlowNetwork {
        let edges: Vec<_> =
            self.pathlets.iter().map(|(&(from, to), &count)| (from, to, count)).collect();
        FlowNetwork::new(self.size as usize, &edges)
    }

    /// The most paths that share no pathlet, which is the fewest pathlets that cut the two apart.
    pub fn diversity(&self, from: u32, to: u32) -> i64 {
        self.network().flow().maximise(from, to)
    }

    /// For each ordered pair. `progress` is called once for each exchange.
    pub fn diversities(&self, progress: impl Fn() + Sync) -> Vec<i64> {
        let network = self.network();
        if self.pathlets.iter().all(|(&(from, to), &count)| self.multiplicity(to, from) == count) {
            return self.by_gusfield(&network, progress);
        }
        let from_each = (0..self.size).into_par_iter().flat_map_iter(|from| {
            let mut flow = network.flow();
            progress();
            (0..self.size).filter(move |&to| to != from).map(move |to| {
                flow.reset();
                flow.maximise(from, to)
            })
        });
        from_each.collect()
    }

    /// Where every pathlet has a twin the other way, one flow for each exchange settles all pairs.
    fn by_gusfield(&self, network: &FlowNetwork, progress: impl Fn()) -> Vec<i64> {
        let size = self.size as usize;
        let mut flow = network.flow();
        let mut parents = vec![0; size];
        let mut cuts = vec![vec![i64::MAX; size]; size];
        for node in 1..size {
            let parent = parents[node];
            flow.reset();
            let cut = flow.maximise(node as u32, parent as u32);
            let side = flow.reachable(node as u32);
            (node + 1..size).filter(|&later| side[later]).for_each(|later| {
                if parents[later] == parent {
                    parents[later] = node
                }
            });
            for (earlier, value) in
                cuts[parent][..node].iter().map(|&it| it.min(cut)).enumerate().collect_vec()
            {
                cuts[node][earlier] = value;
                cuts[earlier][node] = value;
            }
            progress();
        }
        cuts.into_iter().flatten().filter(|&cut| cut < i64::MAX).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_distribution_equals_a_flow_for_every_pair() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut pathlets = BTreeMap::new();
            for (a, b, count) in (0..14)
                .map(|_| (rng.u32(..8), rng.u32(..8), rng.i64(1..5)))
                .filter(|it| it.0 != it.1)
            {
                pathlets.extend([((a, b), count), ((b, a), count + seed as i64 % 2)]);
            }
            let graph = Multigraph { size: 8, pathlets };
            let pairs = (0..8).cartesian_product(0..8).filter(|(a, b)| a != b);
            assert_eq!(
                graph.diversities(|| ()),
                pairs.map(|(a, b)| graph.diversity(a, b)).collect::<Vec<_>>()
            );
        }
    }
}
