//! The cheapest path within a demand's bounds, exactly: Dijkstra's algorithm by price, in which an
//! exchange is settled again each time that a dearer way reaches it sooner.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cxp_topology::{Gate, PathletKey};

use crate::guide::Guide;
use crate::network::{Micros, UNREACHABLE};
use crate::view::{View, micros};
use crate::{Demand, Network, Path, effort};

/// The steps that it takes to keep a label in the heap.
const LABEL_STEPS: usize = 12;

/// One way of reaching an exchange.
struct Label {
    at: usize,
    hops: usize,
    ingress: Gate,
    /// The label before, and the pathlet from there.
    came_by: Option<(usize, PathletKey)>,
}

#[derive(Default)]
pub(crate) struct Pricing {
    prices: Vec<f64>,
    /// For each exchange, its neighbours by the price of their cheapest pathlet.
    neighbours: Vec<Vec<(f64, usize)>>,
}

impl Pricing {
    /// Sets the price of a Mbit/s on each pathlet, by key. Searches must be on the same network.
    pub fn set_prices(&mut self, network: &Network, prices: &[f64]) {
        effort::spend(2 * prices.len() + network.exchanges().pow(2));
        let exchanges = 0..network.exchanges();
        let neighbours = |from| {
            let lanes = |to| network.bundle(from, to).lanes.iter();
            let cheapest =
                |to| Some((lanes(to).map(|lane| prices[lane.key.index()]).reduce(f64::min)?, to));
            let mut neighbours: Vec<_> = exchanges.clone().filter_map(cheapest).collect();
            neighbours.sort_by(|a, b| a.0.total_cmp(&b.0));
            neighbours
        };
        self.neighbours = exchanges.clone().map(neighbours).collect();
        self.prices = prices.into();
    }

    /// The cheapest path that costs less than `ceiling`, where each hop costs `size` times its
    /// pathlet's price, plus a surcharge that is not negative.
    pub fn cheapest(
        &self,
        network: &Network,
        demand: &Demand,
        size: f64,
        mut ceiling: f64,
        mut surcharge: impl FnMut(PathletKey) -> f64,
    ) -> Option<Path> {
        let view = View::new(network, demand);
        let guide = Guide::complete(&view);
        let exchanges = network.exchanges();
        let exits = Guide::at_sinks(&view);
        // Under a hop limit, an arrival only competes with those of as many hops.
        let layers = demand.max_hops.map_or(1, |most| exchanges.min(most as usize) + 1);
        let slot = |at, hops: usize| hops.min(layers - 1) * exchanges + at;
        let mut soonest: Vec<Micros> = vec![UNREACHABLE; layers * exchanges];
        // Costs are never negative, so their bits sort as they do.
        effort::spend(soonest.len() / 8);
        let mut labels = Vec::new();
        let mut queue = BinaryHeap::new();
        let mut best = None;
        for &ingress in guide.entries(&view) {
            queue.push(Reverse((0.0_f64.to_bits(), micros(&ingress), labels.len())));
            labels.push(Label { at: ingress.ixp.index(), hops: 0, ingress, came_by: None });
        }
        while let Some(Reverse((cost, spent, index))) = queue.pop() {
            effort::spend(LABEL_STEPS);
            let cost = f64::from_bits(cost);
            let Label { at, hops, ingress, .. } = &labels[index];
            let at = *at;
            let hops = *hops;
            let ingress = *ingress;
            if cost >= ceiling {
                break;
            }
            if spent >= soonest[slot(at, hops)] || hops >= view.max_hops() {
                continue;
            }
            soonest[slot(at, hops)] = spent;
            let remaining = guide.remaining(view.max_hops() - hops - 1);
            for &(least_price, to) in &self.neighbours[at] {
                if cost + size * least_price >= ceiling {
                    break;
                }
                effort::spend(1);
                let limit =
                    (view.bound() - remaining[to]).min(soonest[slot(to, hops + 1)] - 1) - spent;
                if view.matrix.get(at, to) > limit {
                    continue;
                }
                // Lanes come fastest first, so one matters only if it is cheaper than all before.
                let mut cheapest = ceiling;
                for lane in view.lanes(at, to, limit) {
                    let mut cost = cost + size * self.prices[lane.key.index()];
                    if cost < cheapest {
                        cost += surcharge(lane.key);
                    }
                    let spent = spent + lane.latency;
                    if cost < cheapest {
                        cheapest = cost;
                        if spent + exits.remaining(0)[to] <= view.bound() {
                            ceiling = cost;
                            best = Some(labels.len());
                        }
                        queue.push(Reverse((cost.to_bits(), spent, labels.len())));
                        labels.push(Label {
                            at: to,
                            hops: hops + 1,
                            ingress,
                            came_by: Some((index, lane.key)),
                        });
                    }
                }
            }
        }
        let steps =
            std::iter::successors(labels[best?].came_by, |(before, _)| labels[*before].came_by);
        let mut pathlets: Vec<_> = steps.map(|(_, key)| key).collect();
        pathlets.reverse();
        Some(view.path(labels[best?].ingress, pathlets)?.without_loops(network))
    }
}
