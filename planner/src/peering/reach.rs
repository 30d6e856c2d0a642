//! The paper's bipartite graph: which connections serve which stubs within the bound.

use std::collections::BTreeMap;

use cxp_internet::{AsGraph, Node, RouteKind, Routes};
use cxp_topology::Asn;
use fixedbitset::FixedBitSet;
use itertools::Itertools;
use rayon::prelude::*;

use super::{Candidate, Kind, Limit, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Choice {
    pub candidate: usize,
    pub kind: Kind,
}

/// Stubs with the same neighbours, which every connection serves alike.
pub(super) struct Class {
    pub stubs: Vec<Asn>,
    pub mbps: f64,
    /// The candidates that serve it over a local connection, in order.
    pub local: Vec<u32>,
    /// Those that do over a global one, which includes the others. Empty if none is allowed.
    pub global: FixedBitSet,
}

impl Class {
    pub fn is_served_by(&self, choice: Choice) -> bool {
        match choice.kind {
            Kind::Local => self.local.binary_search(&(choice.candidate as u32)).is_ok(),
            Kind::Global => self.global.contains(choice.candidate),
        }
    }

    pub fn choices(&self) -> impl Iterator<Item = Choice> {
        let local =
            self.local.iter().map(|&at| Choice { candidate: at as usize, kind: Kind::Local });
        local.chain(self.global.ones().map(|candidate| Choice { candidate, kind: Kind::Global }))
    }
}

pub(super) struct Reach<'a> {
    pub problem: &'a Problem,
    pub classes: Vec<Class>,
}

/// The place among the candidates of each node of the graph.
fn places(graph: &AsGraph, problem: &Problem) -> Vec<Option<u32>> {
    let mut places = vec![None; graph.nodes().len()];
    for (candidate, place) in problem.candidates.iter().zip(0..) {
        graph.node(candidate.asn).into_iter().for_each(|node| places[node as usize] = Some(place));
    }
    places
}

/// Groups destinations that others route to alike. One that is `special`, or has customers, stands alone.
pub(super) fn alike(
    graph: &AsGraph,
    asns: impl Iterator<Item = Asn>,
    special: impl Fn(Node) -> bool,
) -> Vec<(Option<Node>, Vec<Asn>)> {
    let mut groups = BTreeMap::<_, (Option<Node>, Vec<Asn>)>::new();
    for asn in asns {
        let key = graph.node(asn).map(|node| {
            let carries = |at: &Node| !graph.is_stub(*at) || special(*at);
            let sorted = |all: &[Node]| all.iter().copied().filter(carries).sorted().collect_vec();
            (Some(node).filter(carries), sorted(graph.providers(node)), sorted(graph.peers(node)))
        });
        groups.entry(key).or_insert((graph.node(asn), Vec::new())).1.push(asn);
    }
    groups.into_values().collect()
}

impl<'a> Reach<'a> {
    pub fn new(graph: &AsGraph, problem: &'a Problem, max_hops: u16) -> Self {
        let places = places(graph, problem);
        let onward = max_hops.saturating_sub(1);
        let is_candidate = |node: Node| places[node as usize].is_some();
        let groups = alike(graph, problem.demands.keys().copied(), is_candidate);
        let routes = Routes::new(graph, is_candidate);
        let has_globals = problem.max_global > 0;
        let class = |routes: &mut Routes<'_>, (node, stubs): (Option<Node>, Vec<Asn>)| {
            let mut local = Vec::new();
            let mut global =
                FixedBitSet::with_capacity(if has_globals { problem.candidates.len() } else { 0 });
            if let Some(node) = node {
                routes.settle(node, if has_globals { onward } else { 0 });
                for (place, route) in routes
                    .within(onward)
                    .filter_map(|(at, route)| places[at as usize].zip(Some(route)))
                {
                    local.extend((route.kind <= RouteKind::Customer).then_some(place));
                    global.extend(has_globals.then_some(place as usize));
                }
            }
            local.sort_unstable();
            Class { mbps: stubs.iter().map(|asn| problem.demands[asn]).sum(), stubs, local, global }
        };
        Self {
            problem,
            classes: groups.into_par_iter().with_min_len(1024).map_with(routes, class).collect(),
        }
    }

    pub fn candidate(&self, choice: Choice) -> &Candidate {
        &self.problem.candidates[choice.candidate]
    }

    pub fn facility_cost(&self, choice: Choice) -> f64 {
        self.candidate(choice).costs[choice.kind as usize]
    }

    pub fn price(&self, choice: Choice) -> f64 {
        self.candidate(choice).prices[choice.kind as usize]
    }

    /// For each class, the places in `open` of those that serve it.
    pub fn servers(&self, open: &[Choice]) -> Vec<Vec<usize>> {
        let mut locals = vec![None; self.problem.candidates.len()];
        let mut globals = Vec::new();
        for (place, choice) in open.iter().enumerate() {
            match choice.kind {
                Kind::Local => locals[choice.candidate] = Some(place),
                Kind::Global => globals.push(place),
            }
        }
        let of = |class: &Class| {
            let global = globals.iter().copied().filter(|&place| class.is_served_by(open[place]));
            class.local.iter().filter_map(|&at| locals[at as usize]).chain(global).collect()
        };
        self.classes.iter().map(of).collect()
    }

    pub fn unreachable(&self, graph: &AsGraph, open: &[Choice]) -> Vec<(Asn, Limit)> {
        let missed =
            self.classes.iter().zip(self.servers(open)).filter(|(_, servers)| servers.is_empty());
        let demands = missed.flat_map(|(class, _)| &class.stubs).map(|&asn| (asn, 0.0)).collect();
        let relaxed = Problem { demands, max_global: 1, ..self.problem.clone() };
        let limits =
            Reach::new(graph, &relaxed, relaxed.max_hops).classes.into_iter().flat_map(|class| {
                let limit = if class.global.is_clear() { Limit::Hops } else { Limit::Globals };
                class.stubs.into_iter().map(move |asn| (asn, limit))
            });
        limits.sorted().collect()
    }
}
