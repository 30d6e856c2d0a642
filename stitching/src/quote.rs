//! The trade between price and latency, by Martins' label-setting search.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cxp_topology::{Gate, Money, PathletKey, Topology};

use crate::guide::Guide;
use crate::network::Micros;
use crate::view::{View, micros};
use crate::{Demand, Network, Path};

#[derive(Clone, Debug)]
pub struct Quote {
    pub path: Path,
    /// A month.
    pub price: Money,
}

/// A way to reach an exchange. Labels are settled in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Label {
    latency: Micros,
    price: u64,
    hops: usize,
    at: usize,
    /// The settled label before it, and the pathlet from there.
    via: Option<(usize, PathletKey)>,
}

/// A pathlet that is cheaper than every faster one beside it.
struct Hop {
    key: PathletKey,
    to: usize,
    latency: Micros,
    price: u64,
}

/// Every path that no other beats on both price and latency, fastest first, one for each price.
pub fn pareto_front(topology: &Topology, network: &Network, demand: &Demand) -> Vec<Quote> {
    let view = View::new(network, demand);
    let guide = Guide::complete(&view);
    let start = |gate: &Gate| Label {
        latency: micros(gate),
        price: 0,
        hops: 0,
        at: gate.ixp.index(),
        via: None,
    };
    let mut open: BinaryHeap<_> = guide.entries(&view).map(start).map(Reverse).collect();
    let mut onward: Vec<Option<Vec<Hop>>> = (0..network.exchanges()).map(|_| None).collect();
    // The price and hops of each exchange's settled labels, none of which is slower than an open one.
    let mut known = vec![Vec::<(u64, usize)>::new(); network.exchanges()];
    let (mut settled, mut arrivals) = (Vec::<Label>::new(), Vec::new());
    let is_beaten = |known: &[Vec<(u64, usize)>], label: &Label| {
        known[label.at].iter().rev().any(|&(price, hops)| {
            price <= label.price && (hops <= label.hops || demand.max_hops.is_none())
        })
    };
    while let Some(Reverse(label)) = open.pop() {
        if is_beaten(&known, &label) {
            continue;
        }
        let index = settled.len();
        known[label.at].push((label.price, label.hops));
        settled.push(label);
        let arrival = view.sink_at(label.at).map(|gate| label.latency + micros(gate));
        arrivals.extend(
            arrival.filter(|total| *total <= view.bound()).map(|total| (total, label.price, index)),
        );
        let Some(hops_left) = (view.max_hops() - label.hops).checked_sub(1) else { continue };
        for hop in
            onward[label.at].get_or_insert_with(|| hops_from(topology, &view, label.at)).iter()
        {
            let next = Label {
                latency: label.latency + hop.latency,
                price: label.price.saturating_add(hop.price),
                hops: label.hops + 1,
                at: hop.to,
                via: Some((index, hop.key)),
            };
            if guide.remaining(hops_left)[hop.to] <= view.bound() - next.latency
                && !is_beaten(&known, &next)
            {
                open.push(Reverse(next));
            }
        }
    }
    arrivals.sort_unstable();
    arrivals.dedup_by(|later, earlier| later.1 >= earlier.1);
    let quote = |(_, price, index)| {
        Some(Quote { path: trace(&view, &settled, index)?, price: Money::from_micros(price) })
    };
    arrivals.into_iter().filter_map(quote).collect()
}

fn hops_from(topology: &Topology, view: &View<'_>, from: usize) -> Vec<Hop> {
    let mut hops = Vec::<Hop>::new();
    for to in 0..view.network.exchanges() {
        for lane in view.lanes(from, to, view.bound()) {
            let price = topology[lane.key].tariff.price(view.demand.bandwidth).micros();
            if hops.last().is_none_or(|faster| faster.to != to || price < faster.price) {
                hops.push(Hop { key: lane.key, to, latency: lane.latency, price });
            }
        }
    }
    hops
}

fn trace(view: &View<'_>, settled: &[Label], mut index: usize) -> Option<Path> {
    let mut pathlets = Vec::new();
    while let Some((before, key)) = settled[index].via {
        pathlets.insert(0, key);
        index = before;
    }
    let gates = view.sources().filter(|gate| gate.ixp.index() == settled[index].at);
    view.path(*gates.min_by_key(|gate| gate.latency)?, pathlets)
}
