//! The trade between price and latency, by Martins' label-setting search.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cxp_topology::{Gate, Latency, Money, PathletKey, Topology};

use crate::guide::Guide;
use crate::network::Micros;
use crate::placement::{AccessPrices, Objective, best_path};
use crate::view::{View, micros};
use crate::{Demand, Network, Path, effort};

/// The most quotes in a short front.
const MAX_QUOTES: usize = 16;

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
    let price = |key: PathletKey| topology[key].tariff.price(demand.bandwidth);
    whole_front(&View::new(network, demand), price)
}

/// A few quotes, fastest first and each cheaper than the last.
pub struct Front {
    pub quotes: Vec<Quote>,
    /// They are the whole Pareto front within the budget.
    pub is_exact: bool,
    /// The price of the cheapest path found, within the budget or not.
    pub cheapest: Option<Money>,
}

/// The Pareto front within a budget or, if that is long or takes more than half the effort that is
/// left, some quotes that span its range.
pub fn short_front(
    network: &Network,
    demand: &Demand,
    access: &AccessPrices,
    budget: Option<Money>,
) -> Front {
    let sources = access.tiers(&demand.sources);
    let sinks = access.tiers(&demand.sinks);
    let pairs = sources.iter().flat_map(|source| sinks.iter().map(move |sink| (source, sink)));
    let mut quotes = Vec::new();
    let mut is_whole = true;
    for ((entry_price, sources), (exit_price, sinks)) in pairs {
        let demand = Demand { sources: sources.clone(), sinks: sinks.clone(), ..demand.clone() };
        let view = View::new(network, &demand);
        let exact =
            effort::within(effort::left() / 2, || whole_front(&view, |key| view.price(key)));
        is_whole &= !exact.was_cut_short;
        let front = if exact.was_cut_short { sampled_front(&view) } else { exact.result };
        quotes.extend(front.into_iter().map(|Quote { path, price }| Quote {
            path,
            price: [price, *entry_price, *exit_price].into_iter().sum(),
        }));
    }
    keep_unbeaten(network, &mut quotes);
    let cheapest = quotes.last().map(|quote| quote.price);
    quotes.retain(|quote| budget.is_none_or(|budget| quote.price <= budget));
    let count = quotes.len();
    if count > MAX_QUOTES {
        let evenly = (0..MAX_QUOTES).map(|rank| rank * (count - 1) / (MAX_QUOTES - 1));
        quotes = evenly.map(|index| quotes[index].clone()).collect();
    }
    Front { quotes, is_exact: is_whole && count <= MAX_QUOTES, cheapest }
}

/// The fastest path, the cheapest, and the cheapest found under each of some bounds between them.
fn sampled_front(view: &View<'_>) -> Vec<Quote> {
    let View { network, demand, .. } = *view;
    let share = effort::left() / (MAX_QUOTES as u64 + 2);
    let cheapest_within = |max_latency| {
        let demand = Demand { max_latency, ..demand.clone() };
        effort::within(share, || best_path(&View::new(network, &demand), Objective::CHEAPEST, None))
            .result
    };
    let mut paths: Vec<_> =
        Guide::find_fastest(view).into_iter().chain(cheapest_within(demand.max_latency)).collect();
    if let [fastest, cheapest] = &paths[..] {
        let [least, most] =
            [fastest, cheapest].map(|path| u64::from(path.latency(network).micros()));
        let steps = MAX_QUOTES as u64 - 1;
        let bounds = (0..steps).map(|step| least + most.saturating_sub(least) * step / steps);
        paths.extend(
            bounds.filter_map(|micros| cheapest_within(Latency::from_micros(micros as u32))),
        );
    }
    let mut quotes: Vec<_> =
        paths.into_iter().map(|path| Quote { price: view.price_of(&path), path }).collect();
    keep_unbeaten(network, &mut quotes);
    quotes
}

/// Leaves them fastest first, each cheaper than the last.
fn keep_unbeaten(network: &Network, quotes: &mut Vec<Quote>) {
    quotes.sort_by_key(|quote| (quote.path.latency(network), quote.price));
    quotes.dedup_by(|later, earlier| later.price >= earlier.price);
}

fn whole_front(view: &View<'_>, price: impl Fn(PathletKey) -> Money) -> Vec<Quote> {
    let View { network, demand, .. } = *view;
    let guide = Guide::complete(view);
    let start = |gate: &Gate| Label {
        latency: micros(gate),
        price: 0,
        hops: 0,
        at: gate.ixp.index(),
        via: None,
    };
    let mut open: BinaryHeap<_> = guide.entries(view).map(start).map(Reverse).collect();
    let mut onward: Vec<Option<Vec<Hop>>> = (0..network.exchanges()).map(|_| None).collect();
    // The price and hops of each exchange's settled labels, none of which is slower than an open one.
    let mut known = vec![Vec::<(u64, usize)>::new(); network.exchanges()];
    let mut settled = Vec::<Label>::new();
    let mut arrivals = Vec::new();
    let is_beaten = |known: &[Vec<(u64, usize)>], label: &Label| {
        // With no hop limit each settled label is cheaper than the last, which so stands for all.
        let rivals = if demand.max_hops.is_none() { 1 } else { usize::MAX };
        known[label.at].iter().rev().take(rivals).any(|&(price, hops)| {
            effort::spend(1);
            price <= label.price && (hops <= label.hops || demand.max_hops.is_none())
        })
    };
    while let Some(Reverse(label)) = open.pop()
        && !effort::is_spent()
    {
        effort::spend(20);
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
        for hop in onward[label.at].get_or_insert_with(|| hops_from(view, &price, label.at)).iter()
        {
            effort::spend(1);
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
                effort::spend(10);
                open.push(Reverse(next));
            }
        }
    }
    arrivals.sort_unstable();
    arrivals.dedup_by(|later, earlier| later.1 >= earlier.1);
    let quote = |(_, price, index)| {
        Some(Quote { path: trace(view, &settled, index)?, price: Money::from_micros(price) })
    };
    arrivals.into_iter().filter_map(quote).collect()
}

fn hops_from(view: &View<'_>, price: impl Fn(PathletKey) -> Money, from: usize) -> Vec<Hop> {
    let mut hops = Vec::<Hop>::new();
    for to in 0..view.network.exchanges() {
        for lane in view.lanes(from, to, view.bound()) {
            let price = price(lane.key).micros();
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
