//! Guided Dijkstra: a shortest-path search that sees one random pathlet for each pair of
//! exchanges, drawn from those that can still meet the bound.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cxp_topology::{Gate, PathletKey};
use fastrand::Rng;

use super::pick;
use crate::Path;
use crate::guide::Guide;
use crate::network::{Micros, UNREACHABLE};
use crate::view::{View, micros};

/// The best known way to an exchange.
#[derive(Clone, Copy)]
struct Arrival {
    ingress: Gate,
    last: Option<PathletKey>,
    hops: usize,
}

pub(super) fn draw(view: &View<'_>, guide: &Guide, rng: &mut Rng) -> Option<Path> {
    let mut spent = vec![UNREACHABLE; view.network.exchanges()];
    let mut arrivals: Vec<Option<Arrival>> = vec![None; spent.len()];
    let mut queue = BinaryHeap::new();
    for &ingress in guide.entries(view) {
        let at = ingress.ixp.index();
        if micros(&ingress) < spent[at] {
            spent[at] = micros(&ingress);
            arrivals[at] = Some(Arrival { ingress, last: None, hops: 0 });
            queue.push(Reverse((spent[at], at)));
        }
    }
    // The bound tightens with each way out that is found.
    let (mut bound, mut exit): (Micros, _) = (view.bound(), None);
    while let Some(Reverse((so_far, at))) = queue.pop() {
        if so_far != spent[at] {
            continue;
        }
        let Some(arrival) = arrivals[at] else { continue };
        if let Some(total) = view.sink_at(at).map(|gate| so_far + micros(gate))
            && total <= bound
        {
            bound = total;
            exit = Some(at);
        }
        let Some(hops_left) = view.max_hops().checked_sub(arrival.hops + 1) else { continue };
        if so_far + guide.remaining(hops_left + 1)[at] > bound {
            continue;
        }
        for (to, rest) in guide.remaining(hops_left).iter().enumerate() {
            let at_best = so_far + view.matrix.get(at, to);
            if at_best < spent[to]
                && at_best <= bound - rest
                && let Some(lane) = pick(view.lanes(at, to, view.bound() - so_far - rest), rng)
                && so_far + lane.latency < spent[to]
            {
                spent[to] = so_far + lane.latency;
                let last = Some(lane.key);
                let hops = arrival.hops + 1;
                arrivals[to] = Some(Arrival { last, hops, ..arrival });
                queue.push(Reverse((spent[to], to)));
            }
        }
    }
    // Under a hop limit a quick arrival can hide the only one with hops to spare.
    let Some(exit) = exit else { return guide.fastest_path(view) };
    let earlier = |key: &PathletKey| arrivals[view.network.ends(*key).0]?.last;
    let mut pathlets: Vec<_> = std::iter::successors(arrivals[exit]?.last, earlier).collect();
    pathlets.reverse();
    view.path(arrivals[exit]?.ingress, pathlets)
}
