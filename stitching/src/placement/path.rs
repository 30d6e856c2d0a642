//! The best single path within a latency bound and a price, by setting labels in the order of the least
//! that a path through each can cost.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cxp_topology::{Gate, Latency, Money, PathletKey};

use super::{Cost, Objective, Service, plus};
use crate::guide::Guide;
use crate::network::{Micros, row_steps};
use crate::sampler::fewest_hops;
use crate::view::{View, micros};
use crate::{Demand, Network, Path, effort};

/// The steps that it takes to keep a label in the heap.
const LABEL_STEPS: usize = 12;

/// Among paths of at most this many hops, the exact search is quick.
const SHORT: usize = 2;

/// The best path for the view's demand that costs at most `max_price`.
pub(crate) fn best_path(
    view: &View<'_>,
    objective: Objective,
    max_price: Option<Money>,
) -> Option<Path> {
    best_path_below(view, objective, max_price, Cost::MAX)
}

/// The same, if its cost is below `ceiling`. The lower that is, the sooner the search ends.
pub(super) fn best_path_below(
    view: &View<'_>,
    objective: Objective,
    max_price: Option<Money>,
    ceiling: Cost,
) -> Option<Path> {
    let best = better_than(view, objective, max_price, ceiling, fewest_hops::find(view)?)?;
    (ceiling == Cost::MAX || cost_of(view, objective, &best) < ceiling).then_some(best)
}

/// The same for a service of one leg, given any path that meets its demand.
pub(super) fn improve(
    network: &Network,
    service: &Service,
    demand: &Demand,
    first: Path,
) -> Option<Path> {
    if service.objective == Objective::FewestHops
        && !network.has_prices()
        && service.agreed.is_empty()
    {
        return Some(first);
    }
    better_than(
        &service.view(network, demand),
        service.objective,
        service.max_price,
        Cost::MAX,
        first,
    )
}

pub(super) fn cost_of(view: &View<'_>, objective: Objective, path: &Path) -> Cost {
    objective.cost(path.pathlets.len(), view.price_of(path), path.latency(view.network))
}

/// `first` is taken to have the fewest hops, and is returned unless a path is strictly better. Paths
/// that cost `ceiling` or more may be overlooked.
fn better_than(
    view: &View<'_>,
    objective: Objective,
    max_price: Option<Money>,
    ceiling: Cost,
    first: Path,
) -> Option<Path> {
    let price = view.price_of(&first);
    let is_affordable = max_price.is_none_or(|limit| price <= limit);
    if price == Money::default()
        && [Objective::FewestHops, Objective::CHEAPEST].contains(&objective)
    {
        return Some(first);
    }
    let fewest = first.pathlets.len();
    let is_among_fewest = objective == Objective::FewestHops && is_affordable;
    let mut search = Search {
        view,
        guide: Guide::optimistic(
            view,
            if is_among_fewest || fewest <= SHORT { fewest.max(1) - 1 } else { 0 },
        ),
        objective: if is_among_fewest { Objective::CHEAPEST } else { objective },
        max_hops: fewest,
        max_price: max_price.filter(|_| !is_among_fewest),
        ceiling: if is_among_fewest { Cost::MAX } else { ceiling },
        last_price: Money::default(),
        best: None,
    };
    if is_affordable {
        search.best = Some((cost_of(view, search.objective, &first), first));
    }
    if fewest <= SHORT {
        search.run(Pass::Exact);
    }
    if is_among_fewest && fewest > SHORT {
        search.run_all_passes(|| None);
    } else if !is_among_fewest {
        search.max_hops = view.max_hops();
        search.guide = Guide::in_empty_network(view);
        search.last_price = least_last_price(view);
        search.run_all_passes(|| Some(Guide::complete(view)));
    }
    search.best.map(|(_, path)| path)
}

/// A lower bound on the price of any pathlet that leads to an exchange of the destination.
fn least_last_price(view: &View<'_>) -> Money {
    let rates = view.network.rates();
    effort::spend(view.demand.sinks.len() * row_steps(view.network.exchanges()));
    let least_into = |gate: &Gate| rates.towards(gate.ixp.index()).iter().copied().min();
    view.sinks().filter_map(least_into).min().map_or(Money::default(), |it| view.least_price(it))
}

/// The exact search can take exponential time, so two quick ones go first.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// Ignores the bound and the price limit. If its path meets them, no other is better.
    Relaxed,
    /// Keeps only the best way to each exchange. Its path is a good one to beat.
    Greedy,
    /// Also keeps each worse way that is faster or cheaper.
    Exact,
}

/// A way to reach an exchange or, once it has an egress, the destination.
#[derive(Clone, Copy)]
struct Label {
    cost: Cost,
    latency: Micros,
    price: Money,
    hops: usize,
    at: usize,
    origin: Origin,
}

#[derive(Clone, Copy)]
enum Origin {
    Ingress(Gate),
    /// The label before it, and the pathlet from there.
    Hop(usize, PathletKey),
    /// The label at the last exchange.
    Egress(usize),
}

struct Search<'a> {
    view: &'a View<'a>,
    guide: Guide,
    objective: Objective,
    max_hops: usize,
    max_price: Option<Money>,
    ceiling: Cost,
    /// At most what the last pathlet of any path costs.
    last_price: Money,
    best: Option<(Cost, Path)>,
}

struct Labels {
    pass: Pass,
    all: Vec<Label>,
    open: BinaryHeap<Reverse<(Cost, Micros, usize)>>,
    /// By exchange, the labels that none before them has beaten.
    kept: Vec<Vec<usize>>,
    /// By exchange, the latency of its quickest way out to the destination.
    exits: Vec<Option<Micros>>,
    /// The cost of the best path so far, or of the best label at the destination.
    to_beat: Cost,
}

impl Search<'_> {
    /// `better_guide` is asked for only if the relaxed pass does not settle it.
    fn run_all_passes(&mut self, better_guide: impl FnOnce() -> Option<Guide>) {
        if self.run(Pass::Relaxed) {
            return;
        }
        if let Some(guide) = better_guide() {
            self.guide = guide;
        }
        self.run(Pass::Greedy);
        self.run(Pass::Exact);
    }

    /// Keeps any better path that a pass finds. Returns `false` if that one is too slow or too dear.
    fn run(&mut self, pass: Pass) -> bool {
        let Some((cost, path)) = self.find(pass) else { return true };
        let is_valid = path.latency(self.view.network) <= self.view.demand.max_latency
            && self.max_price.is_none_or(|limit| self.view.price_of(&path) <= limit);
        if is_valid {
            self.best = Some((cost, path));
        }
        is_valid
    }

    /// A lower bound on the cost from an exchange to the destination, given one on the latency.
    fn cost_ahead(&self, labels: &Labels, at: usize, rest: Micros) -> Cost {
        let onward = self.objective.cost(1, self.last_price, Latency::from_micros(rest as u32));
        labels.exits[at].map_or(onward, |exit| onward.min(self.objective.delay_cost(0, exit)))
    }

    /// The best path that this pass sees, if it beats the best so far.
    fn find(&self, pass: Pass) -> Option<(Cost, Path)> {
        let exchanges = self.view.network.exchanges();
        effort::spend(exchanges / 4);
        let kept = vec![Vec::new(); exchanges];
        let to_beat = self.best.as_ref().map_or(self.ceiling, |(cost, _)| self.ceiling.min(*cost));
        let mut exits = vec![None; exchanges];
        for gate in self.view.sinks() {
            let exit = &mut exits[gate.ixp.index()];
            *exit = Some(micros(gate).min(exit.unwrap_or(Micros::MAX)));
        }
        let mut labels =
            Labels { pass, all: Vec::new(), open: BinaryHeap::new(), kept, exits, to_beat };
        for gate in self.view.sources() {
            let label = Label {
                cost: self.objective.cost(0, Money::default(), gate.latency),
                latency: micros(gate),
                price: Money::default(),
                hops: 0,
                at: gate.ixp.index(),
                origin: Origin::Ingress(*gate),
            };
            self.offer(&mut labels, label);
        }
        while let Some(Reverse((cost, _, index))) = labels.open.pop() {
            let label = labels.all[index];
            match label.origin {
                Origin::Egress(last) => return Some((cost, self.trace(&labels.all, last)?)),
                _ if effort::is_spent() || cost >= labels.to_beat => {}
                _ if labels.kept[label.at].contains(&index) => self.expand(&mut labels, index),
                _ => {}
            }
        }
        None
    }

    fn expand(&self, labels: &mut Labels, index: usize) {
        let view = self.view;
        let label = labels.all[index];
        let latency_used = if labels.pass == Pass::Relaxed { 0 } else { label.latency };
        let slack = view.bound() - latency_used;
        if let Some(gate) = view.sink_at(label.at).filter(|gate| micros(gate) <= slack) {
            let cost = label.cost + self.objective.cost(0, Money::default(), gate.latency);
            self.offer(labels, Label { cost, origin: Origin::Egress(index), ..label });
        }
        let Some(hops_left) = (self.max_hops - label.hops).checked_sub(1) else { return };
        let remaining = self.guide.remaining(hops_left);
        effort::spend(remaining.len() / 8);
        let rates = view.network.rates();
        for (to, &rest) in remaining.iter().enumerate() {
            if rest > slack || view.matrix.get(label.at, to) > slack - rest {
                continue;
            }
            effort::spend(1);
            let all_but_hop = label.cost + self.cost_ahead(labels, to, rest);
            let at_best = |rate, latency: Micros| {
                let delay = Latency::from_micros(latency as u32);
                all_but_hop + self.objective.cost(1, view.least_price(rate), delay)
            };
            let least_rate = rates.get(label.at, to);
            if at_best(least_rate, view.matrix.get(label.at, to)) >= labels.to_beat {
                continue;
            }
            let mut cheapest = None;
            for lane in view.lanes_at_any_time(label.at, to, slack - rest) {
                if at_best(least_rate, lane.latency) >= labels.to_beat {
                    break;
                }
                if at_best(lane.rate, lane.latency) >= labels.to_beat || !view.has_room(lane) {
                    continue;
                }
                // Lanes come fastest first, so only a cheaper one can be of use.
                let price = view.price(lane.key);
                if cheapest.is_some_and(|cheapest| cheapest <= price) {
                    continue;
                }
                cheapest = Some(price);
                let delay = Latency::from_micros(lane.latency as u32);
                let next = Label {
                    cost: label.cost + self.objective.cost(1, price, delay),
                    latency: label.latency.saturating_add(lane.latency),
                    price: plus(label.price, price),
                    hops: label.hops + 1,
                    at: to,
                    origin: Origin::Hop(index, lane.key),
                };
                self.offer(labels, next);
            }
        }
    }

    /// Keeps a label unless it is hopeless or beaten, and drops those that it beats.
    fn offer(&self, labels: &mut Labels, label: Label) {
        let has_arrived = matches!(label.origin, Origin::Egress(_));
        let rest = self.guide.remaining(self.max_hops - label.hops)[label.at];
        // An optimistic guide has no layer for all the hops of a path.
        let rest = if label.hops == 0 { 0 } else { rest };
        let ahead = if has_arrived { 0 } else { self.cost_ahead(labels, label.at, rest) };
        let at_best = label.cost + ahead;
        let Labels { pass, all, open, kept, to_beat, .. } = labels;
        let is_too_dear =
            *pass != Pass::Relaxed && self.max_price.is_some_and(|limit| label.price > limit);
        if is_too_dear || at_best >= *to_beat {
            return;
        }
        if has_arrived {
            *to_beat = label.cost;
        } else {
            let beats = |a: &Label, b: &Label| {
                let leaves_as_much =
                    a.latency <= b.latency && (self.max_price.is_none() || a.price <= b.price);
                a.cost <= b.cost
                    && (self.max_hops == usize::MAX || a.hops <= b.hops)
                    && (*pass != Pass::Exact || leaves_as_much)
            };
            let rivals = &mut kept[label.at];
            effort::spend(1 + rivals.len());
            if rivals.iter().any(|rival| beats(&all[*rival], &label)) {
                return;
            }
            rivals.retain(|rival| !beats(&label, &all[*rival]));
            rivals.push(all.len());
        }
        effort::spend(LABEL_STEPS);
        open.push(Reverse((at_best, label.latency, all.len())));
        all.push(label);
    }

    fn trace(&self, labels: &[Label], mut index: usize) -> Option<Path> {
        let mut pathlets = Vec::new();
        loop {
            match labels[index].origin {
                Origin::Ingress(gate) => return self.view.path(gate, pathlets),
                Origin::Hop(before, key) => {
                    pathlets.insert(0, key);
                    index = before;
                }
                Origin::Egress(_) => return None,
            }
        }
    }
}
