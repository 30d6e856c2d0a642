//! Path diversity between ASes under the four policies of the paper's Table 2.
//!
//! As in Klöti et al., the graph gets a layer for each phase of a path, such as uphill and downhill,
//! and a maximum flow counts the paths. They share no link in the same direction.

use fastrand::Rng;
use itertools::Itertools;
use rayon::prelude::*;

use super::Weighted;
use crate::flow::{Flow, FlowNetwork, UNLIMITED};
use crate::{AsGraph, Membership, Node, Prefixes, Relation};

/// After this many tries at a flow that uses no link twice, the clashing paths are just left out.
const MAX_TRIES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Valley-free: uphill, at most one peering, downhill.
    PointyPeak,
    /// Any number of peerings at the top.
    WidePeak,
    /// Peerings anywhere on the way up and down.
    WithSteps,
    Unrestricted,
}

impl Policy {
    pub const ALL: [Self; 4] =
        [Self::PointyPeak, Self::WidePeak, Self::WithSteps, Self::Unrestricted];

    pub fn name(self) -> &'static str {
        ["pointy peak", "wide peak", "with steps", "unrestricted"][self as usize]
    }

    /// The last layer, which is the downhill one, and the layers that a peering leads from and to.
    fn shape(self) -> (u32, &'static [(u32, u32)]) {
        match self {
            Self::PointyPeak => (1, &[(0, 1)]),
            Self::WidePeak => (2, &[(1, 1)]),
            Self::WithSteps => (1, &[(0, 0), (1, 1)]),
            Self::Unrestricted => (0, &[(0, 0)]),
        }
    }
}

/// The two are equal, except sometimes with steps: there a peering is in two layers, and a flow may use both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    pub at_least: i64,
    pub at_most: i64,
}

pub struct PolicyGraph {
    network: FlowNetwork,
    last: u32,
    /// The first this many edges are pairs: a peering uphill, and the same one downhill.
    twins: usize,
}

impl PolicyGraph {
    pub fn new(graph: &AsGraph, policy: Policy) -> Self {
        let (last, peerings) = policy.shape();
        let mut edges = Vec::new();
        let at = |node: Node, layer: u32| node * (last + 1) + layer;
        for (node, &peer) in
            graph.nodes().flat_map(|node| graph.peers(node).iter().map(move |peer| (node, peer)))
        {
            edges.extend(peerings.iter().map(|&(from, to)| (at(node, from), at(peer, to), 1)));
        }
        let twins = if peerings.len() > 1 { edges.len() } else { 0 };
        for node in graph.nodes() {
            edges.extend(graph.providers(node).iter().map(|&up| (at(node, 0), at(up, 0), 1)));
            edges.extend(
                graph.customers(node).iter().map(|&down| (at(node, last), at(down, last), 1)),
            );
            edges.extend((0..last).map(|layer| (at(node, layer), at(node, layer + 1), UNLIMITED)));
        }
        Self { network: FlowNetwork::new(at(graph.nodes().end, 0) as usize, &edges), last, twins }
    }

    /// `progress` is called once for each pair.
    pub fn diversities(&self, pairs: &[(Node, Node)], progress: impl Fn() + Sync) -> Vec<Bounds> {
        let chunks = pairs.par_chunks(256).flat_map_iter(|pairs| {
            let mut flow = self.network.flow();
            pairs.iter().map(move |&pair| self.diversity(&mut flow, pair)).inspect(|_| progress())
        });
        chunks.collect()
    }

    fn diversity(&self, flow: &mut Flow<'_>, (from, to): (Node, Node)) -> Bounds {
        let source = from * (self.last + 1);
        let sink = to * (self.last + 1) + self.last;
        // Nothing is lost by leaving the source uphill and reaching the sink downhill.
        let needless = self
            .network
            .edges_at(source + self.last, false)
            .chain(self.network.edges_at(sink - self.last, true));
        let mut closed: Vec<_> = needless.filter(|&edge| edge < self.twins).collect();
        // That would close both copies of a peering between the two.
        let direct = closed
            .iter()
            .copied()
            .filter(|edge| edge % 2 == 0 && closed.contains(&(edge + 1)))
            .collect_vec();
        closed.retain(|edge| !direct.contains(edge));
        let mut bounds = Bounds { at_least: 0, at_most: 0 };
        for _ in 0..MAX_TRIES {
            flow.reset();
            closed.iter().for_each(|&edge| flow.set_capacity(edge, 0));
            let paths = flow.maximise(source, sink);
            let clashes = flow
                .used()
                .filter(|&edge| edge < self.twins && edge % 2 == 1 && flow.carried(edge - 1) > 0)
                .unique()
                .collect_vec();
            bounds = Bounds {
                at_least: bounds.at_least.max(paths - clashes.len() as i64),
                at_most: bounds.at_most.max(paths),
            };
            if clashes.is_empty() {
                break;
            }
            closed.extend(clashes);
        }
        bounds
    }
}

/// The graph with a share of the peerings that could be had at exchanges, and how many that is.
/// With one seed, a larger share includes a smaller.
pub fn add_peerings(
    graph: &AsGraph,
    membership: &Membership,
    share: f64,
    seed: u64,
) -> (AsGraph, usize) {
    let is_new = |&(a, b): &(_, _)| {
        graph.node(a).zip(graph.node(b)).is_some_and(|(a, b)| !graph.are_linked(a, b))
    };
    let mut possible = membership.meetings().into_iter().filter(is_new).collect_vec();
    let mut graph = graph.clone();
    Rng::with_seed(seed).shuffle(&mut possible);
    possible.truncate((possible.len() as f64 * share).round() as usize);
    let added =
        possible.into_iter().filter(|&(a, b)| graph.link(a, b, Relation::Peer).is_ok()).count();
    (graph, added)
}

/// Pairs of different ASes, each weighted by its IPv4 addresses. `None` unless two have any.
pub fn sample_pairs(
    graph: &AsGraph,
    prefixes: &Prefixes,
    count: usize,
    seed: u64,
) -> Option<Vec<(Node, Node)>> {
    let mut weights = vec![0.0; graph.nodes().len()];
    for (origins, addresses) in prefixes.space() {
        for node in origins.iter().filter_map(|&asn| graph.node(asn)) {
            weights[node as usize] += addresses as f64 / origins.len() as f64;
        }
    }
    weights.iter().filter(|weight| **weight > 0.0).nth(1)?;
    let weights = Weighted::new(weights);
    let mut rng = Rng::with_seed(seed);
    let pairs = std::iter::from_fn(|| weights.draw(&mut rng).map(|node| node as Node)).tuples();
    Some(pairs.filter(|(a, b)| a != b).take(count).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `steps` has u for a link to a provider, p to a peer, and d to a customer.
    fn allows(policy: Policy, steps: &str) -> bool {
        let top = steps.trim_start_matches('u').trim_end_matches('d');
        match policy {
            Policy::PointyPeak => ["", "p"].contains(&top),
            Policy::WidePeak => top.chars().all(|step| step == 'p'),
            Policy::WithSteps => !steps.replace('p', "").contains("du"),
            Policy::Unrestricted => true,
        }
    }

    /// Every path that the policy allows, as a bit for each of its links.
    fn paths(graph: &AsGraph, policy: Policy, way: Vec<Node>, steps: String, to: Node) -> Vec<u64> {
        let at = way[way.len() - 1];
        if at == to {
            let links = way.windows(2).map(|link| 1 << (8 * link[0] + link[1])).sum();
            return allows(policy, &steps).then_some(links).into_iter().collect();
        }
        let kinds =
            [(graph.providers(at), 'u'), (graph.peers(at), 'p'), (graph.customers(at), 'd')];
        let onward =
            kinds.into_iter().flat_map(|(nodes, step)| nodes.iter().map(move |&next| (next, step)));
        onward
            .filter(|(next, _)| !way.contains(next))
            .flat_map(|(next, step)| {
                paths(graph, policy, [&way[..], &[next]].concat(), format!("{steps}{step}"), to)
            })
            .collect()
    }

    fn most_disjoint(paths: &[u64]) -> i64 {
        let with = |at: usize| {
            1 + most_disjoint(
                &paths[..at].iter().copied().filter(|it| it & paths[at] == 0).collect_vec(),
            )
        };
        (0..paths.len()).map(with).max().unwrap_or(0)
    }

    #[test]
    fn every_policy_agrees_with_trying_all_sets_of_paths() {
        for (seed, policy) in (0..100).cartesian_product(Policy::ALL) {
            let graph = AsGraph::random(7, 18, &mut Rng::with_seed(seed));
            let pairs = graph
                .nodes()
                .cartesian_product(graph.nodes())
                .filter(|(a, b)| a != b)
                .collect_vec();
            for (&(from, to), bounds) in
                pairs.iter().zip(PolicyGraph::new(&graph, policy).diversities(&pairs, || ()))
            {
                let most = most_disjoint(&paths(&graph, policy, vec![from], String::new(), to));
                assert!(
                    (bounds.at_least..=bounds.at_most).contains(&most),
                    "seed {seed}, {policy:?}"
                );
                assert!(bounds.at_least == bounds.at_most || policy == Policy::WithSteps);
            }
        }
    }
}
