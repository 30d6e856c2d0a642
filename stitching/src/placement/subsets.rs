//! The best new tree to a few receivers, by dynamic programming over the sets of them.
//!
//! This is Dreyfus and Wagner's method. A subtree that starts at an exchange is a receiver's gate
//! there, two subtrees that start there, or a pathlet and then a subtree. Each set of receivers has
//! one search, backwards from the subtrees of its parts to the ingress. For the latency bounds, it
//! also keeps each dearer subtree that the packets may reach later.
//!
//! A subtree is of no use if its receivers can be served straight from the ingress for no more. That
//! keeps each search small. The best tree enters no exchange twice, so no pathlet needs room for two
//! copies.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cxp_topology::{Bandwidth, Gate, Latency, Money, PathletKey};

use super::{Cost, Layout, Objective, Service};
use crate::effort;
use crate::network::{Micros, Sense, UNREACHABLE, row_steps};
use crate::view::{View, micros};

/// Each further receiver doubles the number of searches.
const MAX_RECEIVERS: usize = 8;
/// The steps that it takes to keep a subtree in the heap.
const SUBTREE_STEPS: usize = 8;

/// With more exchanges, a subtree that is roomier but no smaller than the one at the ingress is dropped.
/// Keeping it would take ten times as long, and such a network has more room.
const SMALL_NETWORK: usize = 50;

/// A bit for each receiver.
type Set = usize;

/// Whether this search can place the service.
pub(super) fn suits(service: &Service) -> bool {
    let requests = &service.directions;
    (2..=MAX_RECEIVERS).contains(&requests.len())
        && requests.iter().all(|request| {
            request.wanted == 1
                && request.kept.is_empty()
                && request.demand.max_hops.is_none()
                && request.demand.avoid == requests[0].demand.avoid
        })
}

/// The best tree at any price, given a view for each receiver. If the effort is spent, the result
/// proves nothing and may not fit.
pub(super) fn best_tree(views: &[View<'_>], objective: Objective) -> Option<Layout> {
    let ingresses = views[0].sources();
    let mut tables: Vec<_> = ingresses.filter_map(|it| Table::new(views, objective, *it)).collect();
    tables.sort_by_key(|table| table.fastest.iter().map(|it| i64::from(*it)).sum::<i64>());
    let mut sets: Vec<Set> = (1..1 << views.len()).collect();
    sets.sort_by_key(|set| set.count_ones());
    let (singles, larger) = sets.split_at(views.len());
    // The single paths show which ingress is the most promising, in the network as it is booked.
    let mut to_beat = Cost::MAX;
    tables.retain_mut(|table| {
        let is_hopeful = table.fill(singles, to_beat);
        if is_hopeful {
            to_beat = to_beat.min(table.cost_of_singles() + 1);
        }
        is_hopeful
    });
    tables.sort_by_key(Table::cost_of_singles);
    let mut best = None;
    for mut table in tables {
        if table.fill(larger, to_beat)
            && let Some(&Some(root)) = table.roots.last()
        {
            to_beat = root.cost;
            best = table.layout(root.subtree);
        }
    }
    best
}

#[derive(Clone, Copy)]
struct Subtree {
    /// With the latencies counted from its own start.
    cost: Cost,
    at: usize,
    /// The most latency with which the packets may get there.
    deadline: Micros,
    parts: Parts,
}

/// Subtrees are given as indexes into [`Table::subtrees`].
#[derive(Clone, Copy)]
enum Parts {
    Receiver(usize),
    Fork(usize, usize),
    Hop(PathletKey, usize),
}

/// The best subtree of a set that starts at the ingress.
#[derive(Clone, Copy)]
struct Root {
    /// With the latency of the ingress.
    cost: Cost,
    subtree: usize,
}

/// What is known for one ingress.
struct Table<'a> {
    views: &'a [View<'a>],
    objective: Objective,
    /// Where nothing has a price, scarcity takes its place. So among the smallest trees, those over
    /// roomy pairs of exchanges are preferred, as with paths.
    counts_scarcity: bool,
    ingress: Gate,
    /// Lower bounds on the latency to each exchange, and to each receiver.
    nearest: Vec<Micros>,
    fastest: Vec<Micros>,
    subtrees: Vec<Subtree>,
    /// By set, the subtrees that may be of use, in the order of their exchanges and then their costs.
    useful: Vec<Vec<usize>>,
    roots: Vec<Option<Root>>,
}

/// The search for one set.
struct Round {
    /// What a microsecond costs, for all its receivers together.
    weight: Cost,
    /// For each exchange, the least latency with which the packets can come and be too late for
    /// every subtree that has been taken from the heap.
    earliest: Vec<Micros>,
    open: BinaryHeap<Reverse<(Cost, Reverse<Micros>, usize)>>,
    /// For each exchange, the cost and the deadline of the cheapest subtree so far.
    cheapest: Vec<(Cost, Micros)>,
    root: Option<Root>,
    /// With the latency to its start, a subtree must cost less than this at the ingress, and than this
    /// elsewhere.
    root_limit: Cost,
    limit: Cost,
}

impl Round {
    fn with_latency(&self, cost: Cost, latency: Micros) -> Cost {
        cost + self.weight * Cost::from(latency as u32)
    }

    /// Whether a subtree that starts elsewhere than at the ingress can be part of a better tree.
    #[inline]
    fn is_of_use(&self, at: usize, cost: Cost, deadline: Micros) -> bool {
        // The cheapest does as well for all packets that come by its deadline.
        let (least, served_until) = self.cheapest[at];
        let earliest = self.earliest[at].max(if least <= cost { served_until + 1 } else { 0 });
        earliest <= deadline && self.with_latency(cost, earliest) < self.limit
    }
}

/// `None` if that is over the receiver's bound.
fn fastest_to(receiver: &View<'_>, nearest: &[Micros]) -> Option<Micros> {
    let ways = receiver.sinks().map(|gate| nearest[gate.ixp.index()] + micros(gate));
    ways.min().filter(|latency| *latency <= receiver.bound())
}

impl<'a> Table<'a> {
    /// `None` if a receiver is too far from the ingress.
    fn new(views: &'a [View<'a>], objective: Objective, ingress: Gate) -> Option<Self> {
        let row = views[0].network.distances(Sense::Forward).row(ingress.ixp.index())?;
        effort::spend(
            row_steps(row.len()) + views.iter().map(|it| it.demand.sinks.len()).sum::<usize>(),
        );
        let nearest: Vec<_> = row.iter().map(|it| UNREACHABLE.min(it + micros(&ingress))).collect();
        let fastest = views.iter().map(|view| fastest_to(view, &nearest)).collect::<Option<_>>()?;
        let is_free = !views[0].network.has_prices() && views[0].agreed.is_empty();
        Some(Self {
            counts_scarcity: is_free && objective == Objective::FewestHops,
            views,
            objective,
            ingress,
            nearest,
            fastest,
            subtrees: Vec::new(),
            useful: vec![Vec::new(); 1 << views.len()],
            roots: vec![None; 1 << views.len()],
        })
    }

    /// Of the best paths to the receivers, if they shared nothing. The best tree costs no more.
    fn cost_of_singles(&self) -> Cost {
        (0..self.views.len()).filter_map(|it| self.roots[1 << it]).map(|root| root.cost).sum()
    }

    /// Searches for these sets, the smallest first. Returns `false` once it is certain that no tree
    /// costs less than `to_beat`.
    fn fill(&mut self, sets: &[Set], to_beat: Cost) -> bool {
        let all: Set = self.roots.len() - 1;
        for &set in sets {
            let others = all ^ set;
            let delays = (0..self.views.len()).filter(|receiver| others >> receiver & 1 == 1);
            let delay: Cost = delays.map(|it| self.objective.delay_cost(0, self.fastest[it])).sum();
            // The root of a smaller set is exact. It may share any hop on the way to this set's subtree.
            let is_larger = set.count_ones() > others.count_ones();
            let known = self.roots[others]
                .filter(|_| is_larger)
                .map_or(0, |root| self.without_scarcity(root.cost));
            let root_limit = to_beat.saturating_sub(known.max(delay));
            let rest = known.max(delay + self.objective.delay_cost(1, 0));
            let limit = to_beat.saturating_sub(rest);
            self.search(set, root_limit, limit);
            if effort::is_spent() || (self.roots[set].is_none() && known == 0) {
                return false;
            }
        }
        true
    }

    fn search(&mut self, set: Set, root_limit: Cost, limit: Cost) {
        effort::spend(20 + self.nearest.len() / 8);
        let mut round = Round {
            weight: self.objective.delay_cost(0, 1) * Cost::from(set.count_ones()),
            earliest: self.nearest.clone(),
            open: BinaryHeap::new(),
            cheapest: vec![(Cost::MAX, -1); self.nearest.len()],
            root: None,
            root_limit,
            limit,
        };
        if set.is_power_of_two() {
            self.offer_gates(&mut round, set.ilog2() as usize);
        } else {
            self.offer_forks(&mut round, set);
        }
        let mut useful = Vec::new();
        while let Some(Reverse((at_best, _, index))) = round.open.pop()
            && at_best < round.limit
            && !effort::is_spent()
        {
            let Subtree { cost, at, deadline, .. } = self.subtrees[index];
            let earliest = round.earliest[at];
            if earliest <= deadline && round.with_latency(cost, earliest) < round.limit {
                round.earliest[at] = deadline + 1;
                useful.push((index, round.with_latency(cost, earliest)));
                self.offer_hops(&mut round, index);
            }
        }
        effort::spend(2 * useful.len());
        useful.retain(|(_, at_best)| *at_best < round.limit);
        let mut useful: Vec<_> = useful.into_iter().map(|(index, _)| index).collect();
        useful.extend(round.root.map(|root| root.subtree));
        useful.sort_by_key(|index| self.subtrees[*index].at);
        self.useful[set] = useful;
        self.roots[set] = round.root;
    }

    fn offer_gates(&mut self, round: &mut Round, receiver: usize) {
        let view = &self.views[receiver];
        for gate in view.sinks() {
            let subtree = Subtree {
                cost: round.with_latency(0, micros(gate)),
                at: gate.ixp.index(),
                deadline: view.bound() - micros(gate),
                parts: Parts::Receiver(receiver),
            };
            self.offer(round, subtree);
        }
    }

    fn offer_forks(&mut self, round: &mut Round, set: Set) {
        let useful = std::mem::take(&mut self.useful);
        let splits = || (1..set).filter(|part| part & set == *part && *part < set ^ part);
        // The forks at the ingress go first, since they set the limit for all others.
        for part in splits() {
            if let Some((left, right)) = self.roots[part].zip(self.roots[set ^ part]) {
                self.offer_fork(round, left.subtree, right.subtree);
            }
        }
        for part in splits() {
            let mut lefts = &useful[part][..];
            let mut rights = &useful[set ^ part][..];
            effort::spend(1 + (lefts.len() + rights.len()) / 2);
            while let ([left, ..], [right, ..]) = (lefts, rights) {
                let [first, second] = [left, right].map(|it| &self.subtrees[*it]);
                // At one exchange, only a later deadline on the tighter side is worth a higher cost.
                let is_left_behind = (first.at, first.deadline) < (second.at, second.deadline);
                if first.at == second.at {
                    self.offer_fork(round, *left, *right);
                }
                if is_left_behind {
                    lefts = &lefts[1..];
                } else {
                    rights = &rights[1..];
                }
            }
        }
        self.useful = useful;
    }

    fn offer_fork(&mut self, round: &mut Round, left: usize, right: usize) {
        let [first, second] = [left, right].map(|it| &self.subtrees[it]);
        let subtree = Subtree {
            cost: first.cost + second.cost,
            at: first.at,
            deadline: first.deadline.min(second.deadline),
            parts: Parts::Fork(left, right),
        };
        self.offer(round, subtree);
    }

    /// Offers each pathlet that leads to a subtree.
    fn offer_hops(&mut self, round: &mut Round, index: usize) {
        let view = &self.views[0];
        let Subtree { cost, at, deadline, .. } = self.subtrees[index];
        let ingress = self.ingress.ixp.index();
        self.offer_lanes(round, ingress, index);
        let cost = cost + self.objective.delay_cost(1, 0);
        if round.with_latency(cost, self.nearest[at]) >= round.limit {
            return;
        }
        effort::spend(self.nearest.len() / 4);
        let affordable = (round.limit - cost).checked_div(round.weight).unwrap_or(Cost::MAX);
        let latest = affordable.min(deadline as Cost) as Micros;
        let hops = view.matrix.towards(at).iter().zip(view.network.rates().towards(at));
        for (from, (hop, rate)) in hops.enumerate() {
            if round.earliest[from] + hop > latest {
                continue;
            }
            let price = self.objective.cost(0, view.least_price(*rate), Latency::ZERO);
            let least = round.with_latency(cost + price, *hop);
            if round.is_of_use(from, least, deadline - hop) && from != ingress {
                self.offer_lanes(round, from, index);
            }
        }
    }

    fn offer_lanes(&mut self, round: &mut Round, from: usize, index: usize) {
        let view = &self.views[0];
        let Subtree { cost, at, deadline, .. } = self.subtrees[index];
        let earliest = round.earliest[from];
        let is_ingress = from == self.ingress.ixp.index();
        let scarcity = self.scarcity(from, at);
        let least_price = view.least_price(view.network.rates().get(from, at));
        let mut cheapest = None;
        effort::spend(2);
        for lane in view.lanes_at_any_time(from, at, deadline - earliest) {
            let unpriced = round.with_latency(cost + scarcity, lane.latency);
            let with_price = |price| unpriced + self.objective.cost(1, price, Latency::ZERO);
            // Lanes come fastest first, so only a cheaper one can be of use.
            let is_of_use = |price| match is_ingress {
                _ if cheapest.is_some_and(|cheapest| cheapest <= price) => false,
                true => round.with_latency(with_price(price), earliest) < round.root_limit,
                false => round.is_of_use(from, with_price(price), deadline - lane.latency),
            };
            if !is_of_use(least_price) {
                break;
            }
            if !is_of_use(view.least_price(lane.rate)) || !view.has_room(lane) {
                continue;
            }
            let price = view.price(lane.key);
            if is_of_use(price) {
                cheapest = Some(price);
                let subtree = Subtree {
                    cost: with_price(price),
                    at: from,
                    deadline: deadline - lane.latency,
                    parts: Parts::Hop(lane.key, index),
                };
                self.offer(round, subtree);
            }
        }
    }

    /// What a subtree elsewhere must cost less than, if one at the ingress costs this much.
    fn limit_beside(&self, root: Cost) -> Cost {
        if self.nearest.len() <= SMALL_NETWORK { root } else { self.without_scarcity(root) }
    }

    fn without_scarcity(&self, cost: Cost) -> Cost {
        let per_hop = self.objective.delay_cost(1, 0);
        if self.counts_scarcity { cost - cost % per_hop } else { cost }
    }

    fn scarcity(&self, from: usize, to: usize) -> Cost {
        if !self.counts_scarcity {
            return 0;
        }
        let network = self.views[0].network;
        let scarcity = Bandwidth::MAX.kbps() / network.bundle(from, to).room.kbps().max(1);
        self.objective.cost(0, Money::from_micros(scarcity), Latency::ZERO)
    }

    fn offer(&mut self, round: &mut Round, subtree: Subtree) {
        let Subtree { cost, at, deadline, .. } = subtree;
        let index = self.subtrees.len();
        effort::spend(1);
        if deadline < round.earliest[at] {
            return;
        }
        if at == self.ingress.ixp.index() {
            let cost = round.with_latency(cost, round.earliest[at]);
            if cost < round.root_limit {
                round.root = Some(Root { cost, subtree: index });
                round.root_limit = cost;
                round.limit = round.limit.min(self.limit_beside(cost));
                self.subtrees.push(subtree);
            }
            return;
        }
        if !round.is_of_use(at, cost, deadline) {
            return;
        }
        if cost <= round.cheapest[at].0 {
            round.cheapest[at] = (cost, deadline);
        }
        effort::spend(SUBTREE_STEPS);
        let at_best = round.with_latency(cost, self.nearest[at]);
        round.open.push(Reverse((at_best, Reverse(deadline), index)));
        self.subtrees.push(subtree);
    }

    fn layout(&self, root: usize) -> Option<Layout> {
        let mut layout = vec![Vec::new(); self.views.len()];
        let mut open = vec![(root, Vec::new())];
        while let Some((index, mut way)) = open.pop() {
            match self.subtrees[index].parts {
                Parts::Receiver(it) => layout[it].push(self.views[it].path(self.ingress, way)?),
                Parts::Fork(left, right) => open.extend([(left, way.clone()), (right, way)]),
                Parts::Hop(key, rest) => {
                    way.push(key);
                    open.push((rest, way));
                }
            }
        }
        Some(layout)
    }
}
