//! How near a network is to the stubs, and what it should drop or add.
//!
//! A connection's attraction is the number of stubs that it brings nearer.

use std::collections::BTreeMap;

use cxp_internet::{AsGraph, Node, RouteKind, Routes};
use cxp_topology::{Asn, BadValue};
use itertools::Itertools;
use rayon::prelude::*;

use super::Problem;
use super::reach::alike;

const UNREACHABLE: u16 = u16::MAX;

#[derive(Clone, Debug)]
pub struct Review {
    /// How many stubs are so many hops away, over the nearest connection. `None` is for those out of reach.
    pub distances: BTreeMap<Option<u16>, usize>,
    pub distances_after: BTreeMap<Option<u16>, usize>,
    /// The providers to keep, each with its attraction beside those before it.
    pub transit: Vec<(Asn, usize)>,
    /// The providers that could all become peers, and no stub be further away.
    pub redundant_transit: Vec<Asn>,
    /// New local connections, each with its attraction beside those before it.
    pub additions: Vec<(Asn, usize)>,
}

struct Group {
    stubs: usize,
    /// With every present connection local.
    hops: u16,
    over_providers: Vec<(Node, u16)>,
    over_candidates: Vec<(Node, u16)>,
}

/// Opens connections by their attraction, while any has some.
fn attract(
    groups: &mut [Group],
    offers: fn(&Group) -> &[(Node, u16)],
    most: usize,
) -> Vec<(Node, usize)> {
    let next = || {
        let mut attraction = BTreeMap::<Node, usize>::new();
        for group in groups.iter() {
            offers(group)
                .iter()
                .filter(|(_, hops)| *hops < group.hops)
                .for_each(|(node, _)| *attraction.entry(*node).or_default() += group.stubs);
        }
        let best = attraction.into_iter().rev().max_by_key(|(_, stubs)| *stubs)?;
        for group in groups.iter_mut() {
            group.hops = offers(group)
                .iter()
                .filter(|(node, _)| *node == best.0)
                .fold(group.hops, |least, (_, hops)| least.min(*hops));
        }
        Some(best)
    };
    std::iter::from_fn(next).take(most).collect()
}

fn distribution(groups: &[Group]) -> BTreeMap<Option<u16>, usize> {
    let counts =
        groups.iter().map(|group| ((group.hops < UNREACHABLE).then_some(group.hops), group.stubs));
    counts.into_grouping_map().sum().into_iter().collect()
}

/// The network's providers are its global connections, and its other neighbours its local ones.
/// Of the problem, only the candidates and the stubs count.
pub fn review(
    graph: &AsGraph,
    problem: &Problem,
    network: Asn,
    additions: usize,
) -> Result<Review, BadValue> {
    let own = graph.find(network)?;
    let mut is_candidate = vec![false; graph.nodes().len()];
    problem
        .candidates
        .iter()
        .filter_map(|it| graph.node(it.asn))
        .for_each(|at| is_candidate[at as usize] = at != own);
    let mut is_neighbour = vec![false; is_candidate.len()];
    [graph.providers(own), graph.peers(own), graph.customers(own)]
        .concat()
        .into_iter()
        .for_each(|at| is_neighbour[at as usize] = true);
    let matters = |at: Node| is_candidate[at as usize] || is_neighbour[at as usize];
    let group = |routes: &mut Routes<'_>, (node, stubs): (Option<Node>, Vec<Asn>)| {
        let mut group = Group {
            stubs: stubs.len(),
            hops: UNREACHABLE,
            over_providers: Vec::new(),
            over_candidates: Vec::new(),
        };
        let Some(node) = node else { return group };
        routes.settle(node, u16::MAX);
        group.over_providers.extend(
            graph.providers(own).iter().filter_map(|&at| Some((at, routes.from(at)?.hops + 1))),
        );
        for (at, route) in
            routes.within(u16::MAX).filter(|(_, route)| route.kind <= RouteKind::Customer)
        {
            if is_neighbour[at as usize] {
                group.hops = group.hops.min(route.hops + 1);
            } else if is_candidate[at as usize] && route.hops + 1 < group.hops {
                group.over_candidates.push((at, route.hops + 1));
            }
        }
        group
    };
    let stubs =
        alike(graph, problem.demands.keys().copied().filter(|&asn| asn != network), matters);
    let mut groups: Vec<_> = stubs
        .into_par_iter()
        .with_min_len(1024)
        .map_with(Routes::new(graph, matters), group)
        .collect();
    let transit = attract(&mut groups, |group| &group.over_providers, usize::MAX);
    let idle = graph.providers(own).iter().filter(|at| transit.iter().all(|(kept, _)| kept != *at));
    let redundant_transit = idle.map(|&at| graph.asn(at)).sorted().collect();
    let distances = distribution(&groups);
    let additions = attract(&mut groups, |group| &group.over_candidates, additions);
    let named = |list: Vec<(Node, usize)>| {
        list.into_iter().map(|(at, stubs)| (graph.asn(at), stubs)).collect()
    };
    Ok(Review {
        distances,
        distances_after: distribution(&groups),
        transit: named(transit),
        redundant_transit,
        additions: named(additions),
    })
}
