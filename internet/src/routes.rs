//! The routes that BGP settles on when every AS prefers customers, then peers, then the shortest, and
//! passes a peer's or provider's routes only to its customers (Gao and Rexford).

use crate::{AsGraph, Node};

/// Whom a route was learned from, by preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RouteKind {
    Own,
    Customer,
    Peer,
    Provider,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub kind: RouteKind,
    pub hops: u16,
}

/// The routes of the ASes of interest, to one destination at a time.
#[derive(Clone)]
pub struct Routes<'a> {
    graph: &'a AsGraph,
    /// Each AS's peers and customers that are of interest or have customers. No route runs through others.
    onward: Vec<[Vec<Node>; 2]>,
    best: Vec<Option<Route>>,
    /// The ASes that have a route, by its length.
    found: Vec<Vec<Node>>,
}

impl<'a> Routes<'a> {
    pub fn new(graph: &'a AsGraph, is_of_interest: impl Fn(Node) -> bool) -> Self {
        let kept = |all: &[Node]| {
            all.iter().copied().filter(|&at| is_of_interest(at) || !graph.is_stub(at)).collect()
        };
        let onward =
            graph.nodes().map(|at| [graph.peers(at), graph.customers(at)].map(kept)).collect();
        Self { graph, onward, best: vec![None; graph.nodes().len()], found: Vec::new() }
    }

    /// Finds each one's route to `destination`. Routes from providers are followed up to `most_hops`.
    pub fn settle(&mut self, destination: Node, most_hops: u16) {
        let Self { graph, onward, best, found } = self;
        found.drain(..).flatten().for_each(|node| best[node as usize] = None);
        best[destination as usize] = Some(Route { kind: RouteKind::Own, hops: 0 });
        found.push(vec![destination]);
        for kind in [RouteKind::Customer, RouteKind::Peer, RouteKind::Provider] {
            let limit = if kind == RouteKind::Provider { most_hops } else { u16::MAX };
            for hops in 0..limit {
                let Some(holders) = found.get(usize::from(hops)) else { break };
                let mut learners = Vec::new();
                for &holder in holders {
                    let told = match (kind, best[holder as usize].map(|route| route.kind)) {
                        (RouteKind::Customer, _) => graph.providers(holder),
                        (RouteKind::Peer, Some(RouteKind::Peer)) => &[],
                        (RouteKind::Peer, _) => &onward[holder as usize][0],
                        _ => &onward[holder as usize][1],
                    };
                    for &node in told {
                        if best[node as usize].is_none() {
                            best[node as usize] = Some(Route { kind, hops: hops + 1 });
                            learners.push(node);
                        }
                    }
                }
                match found.get_mut(usize::from(hops) + 1) {
                    Some(others) => others.extend(learners),
                    None => found.extend((!learners.is_empty()).then_some(learners)),
                }
            }
        }
    }

    pub fn from(&self, node: Node) -> Option<Route> {
        self.best[node as usize]
    }

    /// Shortest first.
    pub fn within(&self, most_hops: u16) -> impl Iterator<Item = (Node, Route)> {
        let nodes = self.found.iter().take(usize::from(most_hops) + 1).flatten();
        nodes.filter_map(|&node| Some((node, self.from(node)?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lets every AS choose among its neighbours' announcements until nothing changes.
    fn by_announcements(graph: &AsGraph, destination: Node) -> Vec<Option<Route>> {
        let mut best = vec![None::<Route>; graph.nodes().len()];
        for _ in 0..3 * best.len() {
            for node in graph.nodes() {
                let sessions = [
                    (graph.customers(node), RouteKind::Customer),
                    (graph.peers(node), RouteKind::Peer),
                    (graph.providers(node), RouteKind::Provider),
                ];
                let heard = sessions.into_iter().flat_map(|(neighbours, kind)| {
                    let theirs = neighbours.iter().filter_map(|&other| best[other as usize]);
                    let exported = theirs.filter(move |it| {
                        kind == RouteKind::Provider || it.kind <= RouteKind::Customer
                    });
                    exported.map(move |it| Route { kind, hops: it.hops + 1 })
                });
                let own = (node == destination).then_some(Route { kind: RouteKind::Own, hops: 0 });
                best[node as usize] = heard.chain(own).min();
            }
        }
        best
    }

    #[test]
    fn routes_are_those_that_announcements_converge_on() {
        for seed in 0..200 {
            let graph = AsGraph::random(12, 24, &mut fastrand::Rng::with_seed(seed));
            let mut routes = Routes::new(&graph, |_| true);
            for destination in graph.nodes() {
                routes.settle(destination, u16::MAX);
                let settled: Vec<_> = graph.nodes().map(|node| routes.from(node)).collect();
                assert_eq!(settled, by_announcements(&graph, destination), "seed {seed}");
            }
        }
    }
}
