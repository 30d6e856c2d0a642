//! The best single path within a latency bound and a price, by setting labels in the order of the least
//! that a path through each can cost.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cxp_topology::{Gate, Latency, Money, PathletKey};

use super::{Cost, Objective, Service, plus};
use crate::guide::Guide;
use crate::network::Micros;
use crate::sampler::fewest_hops;
use crate::view::{View, micros};
use crate::{Demand, Network, Path, effort};

/// The steps that it takes to keep a label in the heap.
const LABEL_STEPS: usize = 12;

/// The best path for the view's demand that costs at most `max_price`.
pub(crate) fn best_path(
    view: &View<'_>,
    objective: Objective,
    max_price: Option<Money>,
) -> Option<Path> {
    better_than(view, objective, max_price, fewest_hops::find(view)?)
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
    better_than(&service.view(network, demand), service.objective, service.max_price, first)
}

pub(super) fn cost_of(view: &View<'_>, objective: Objective, path: &Path) -> Cost {
    objective.cost(path.pathlets.len(), view.price_of(path), path.latency(view.network))
}

/// `first` is taken to have the fewest hops, and is returned unless a path is strictly better.
fn better_than(
    view: &View<'_>,
    objective: Objective,
    max_price: Option<Money>,
    first: Path,
) -> Option<Path> {
    let price = view.price_of(&first);
    let is_affordable = max_price.is_none_or(|limit| price <= limit);
    if price == Money::default()
        && [Objective::FewestHops, Objective::CHEAPEST].contains(&objective)
    {
        return Some(first);
    }
    let mut search = if objective == Objective::FewestHops && is_affordable {
        let max_hops = first.pathlets.len();
        let guide = Guide::optimistic(view, max_hops - 1);
        Search {
            view,
            guide,
            objective: Objective::CHEAPEST,
            max_hops,
            max_price: None,
            best: None,
        }
    } else {
        let guide = Guide::complete(view);
        Search { view, guide, objective, max_hops: view.max_hops(), max_price, best: None }
    };
    if is_affordable {
        search.best = Some((cost_of(view, search.objective, &first), first));
    }
    search.run()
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
    best: Option<(Cost, Path)>,
}

struct Labels {
    pass: Pass,
    all: Vec<Label>,
    open: BinaryHeap<Reverse<(Cost, Micros, usize)>>,
    /// By exchange, the labels that none before them has beaten.
    kept: Vec<Vec<usize>>,
    /// The cost of the best path so far, or of the best label at the destination.
    to_beat: Cost,
}

impl Search<'_> {
    fn run(mut self) -> Option<Path> {
        let is_short = self.max_hops <= 2;
        let passes =
            if is_short { &[Pass::Exact][..] } else { &[Pass::Relaxed, Pass::Greedy, Pass::Exact] };
        for &pass in passes {
            let found = self.find(pass);
            let is_valid = |(_, path): &(Cost, Path)| {
                path.latency(self.view.network) <= self.view.demand.max_latency
                    && self.max_price.is_none_or(|limit| self.view.price_of(path) <= limit)
            };
            if found.as_ref().is_some_and(|found| !is_valid(found)) {
                continue;
            }
            self.best = found.or(self.best);
            if pass == Pass::Relaxed {
                break;
            }
        }
        self.best.map(|(_, path)| path)
    }

    /// The best path that this pass sees, if it beats the best so far.
    fn find(&self, pass: Pass) -> Option<(Cost, Path)> {
        let exchanges = self.view.network.exchanges();
        effort::spend(exchanges / 4);
        let kept = vec![Vec::new(); exchanges];
        let to_beat = self.best.as_ref().map_or(Cost::MAX, |(cost, _)| *cost);
        let mut labels = Labels { pass, all: Vec::new(), open: BinaryHeap::new(), kept, to_beat };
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
        for (to, rest) in remaining.iter().enumerate() {
            if *rest > slack || view.matrix.get(label.at, to) > slack - rest {
                continue;
            }
            let at_best = |latency| label.cost + self.objective.delay_cost(1, latency + rest);
            if at_best(view.matrix.get(label.at, to)) >= labels.to_beat {
                continue;
            }
            let mut cheapest = None;
            for lane in view.lanes(label.at, to, slack - rest) {
                if at_best(lane.latency) >= labels.to_beat {
                    break;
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
        let Labels { pass, all, open, kept, to_beat } = labels;
        let has_arrived = matches!(label.origin, Origin::Egress(_));
        let rest = self.guide.remaining(self.max_hops - label.hops)[label.at];
        // An optimistic guide has no layer for all the hops of a path.
        let rest = if has_arrived || label.hops == 0 { 0 } else { rest };
        let at_best = label.cost + self.objective.delay_cost(0, rest);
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
