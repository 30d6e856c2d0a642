//! How a set of connections carries the demand, and the changes that capacities and prices call for.

use cxp_internet::flow::{FlowNetwork, UNLIMITED};
use cxp_topology::Asn;
use itertools::Itertools;

use super::{Choice, Kind, Reach};
use crate::Deadline;

#[derive(Clone, Debug)]
pub(super) struct Service {
    pub open: Vec<Choice>,
    /// In Mbit/s, for each of `open`.
    pub loads: Vec<f64>,
    /// The stubs that no connection reaches.
    pub missed: usize,
    /// The demand of the others that finds no room.
    pub short_kbps: i64,
    pub cost: f64,
    /// The classes that more capacity would have to serve, if anything is short.
    starved: Vec<usize>,
    /// For each class, the most that it pays for a Mbit/s.
    paid: Vec<f64>,
}

fn kbps(mbps: f64) -> i64 {
    ((mbps * 1e3).round() as i64).min(UNLIMITED >> 20)
}

impl Service {
    /// The price depends on the connection alone, so it is best to fill the cheapest as far as a
    /// maximum flow can, then the next.
    pub fn of(reach: &Reach<'_>, open: Vec<Choice>) -> Self {
        let servers = reach.servers(&open);
        let classes = &reach.classes;
        let first_class = open.len() as u32;
        let source = (open.len() + classes.len()) as u32;
        let mut edges = (0..first_class).map(|at| (at, source + 1, 0)).collect_vec();
        let reached = || {
            servers
                .iter()
                .zip(classes)
                .zip(first_class..)
                .filter(|((servers, _), _)| !servers.is_empty())
        };
        edges.extend(reached().map(|((_, class), node)| (source, node, kbps(class.mbps))));
        let demand = edges.iter().map(|edge| edge.2).sum::<i64>();
        let first_link = edges.len();
        edges.extend(reached().flat_map(|((servers, _), node)| {
            servers.iter().map(move |&at| (node, at as u32, UNLIMITED))
        }));
        let network = FlowNetwork::new(source as usize + 2, &edges);
        let mut flow = network.flow();
        let mut short_kbps = demand;
        let price = |at: usize| reach.price(open[at]);
        for (_, level) in &(0..open.len())
            .sorted_by(|&a, &b| price(a).total_cmp(&price(b)))
            .chunk_by(|&at| price(at))
        {
            level.for_each(|at| {
                flow.set_capacity(
                    at,
                    reach.candidate(open[at]).capacity_mbps.map_or(UNLIMITED, kbps),
                )
            });
            short_kbps -= flow.maximise(source, source + 1);
        }
        let mut paid = vec![0.0; classes.len()];
        for (class, at, _) in flow.used().filter(|&edge| edge >= first_link).map(|edge| edges[edge])
        {
            let most: &mut f64 = &mut paid[(class - first_class) as usize];
            *most = most.max(price(at as usize));
        }
        let loads = (0..open.len()).map(|at| flow.carried(at) as f64 / 1e3).collect_vec();
        Self {
            missed: servers
                .iter()
                .zip(classes)
                .filter(|(it, _)| it.is_empty())
                .map(|(_, class)| class.stubs.len())
                .sum(),
            cost: open.iter().zip(&loads).fold(0.0, |sum, (&it, mbps)| {
                sum + reach.facility_cost(it) + reach.price(it) * mbps
            }),
            starved: flow.reachable(source)[open.len()..source as usize]
                .iter()
                .positions(|is| *is)
                .collect(),
            short_kbps,
            paid,
            loads,
            open,
        }
    }

    pub fn shortfall(&self, reach: &Reach<'_>) -> Option<(f64, Asn)> {
        let hungriest = self
            .starved
            .iter()
            .map(|&at| &reach.classes[at])
            .max_by(|a, b| a.mbps.total_cmp(&b.mbps))?;
        Some((self.short_kbps as f64 / 1e3, hungriest.stubs[0]))
    }

    pub fn is_better_than(&self, other: &Self, reach: &Reach<'_>) -> bool {
        let rank = |it: &Self| {
            (it.missed, it.short_kbps, it.open.len().saturating_sub(reach.problem.max_connections))
        };
        (rank(self), self.cost * (1.0 + 1e-12) + 1e-9) < (rank(other), other.cost)
    }

    pub fn or_better(self, other: Self, reach: &Reach<'_>) -> Self {
        if other.is_better_than(&self, reach) { other } else { self }
    }

    /// The connections that may be added, best first, by what they are `worth` for each Mbit/s of each class.
    fn additions(
        &self,
        reach: &Reach<'_>,
        classes: impl Iterator<Item = usize>,
        worth: impl Fn(usize, Choice) -> f64,
    ) -> Vec<(Choice, f64)> {
        let may_go_global = self.open.iter().filter(|it| it.kind == Kind::Global).count()
            < reach.problem.max_global;
        let mut totals = vec![[(0.0, 0.0); 2]; reach.problem.candidates.len()];
        for at in classes {
            let class = &reach.classes[at];
            for choice in class
                .choices()
                .take_while(|it| may_go_global || it.kind == Kind::Local)
                .filter(|&it| worth(at, it) > 0.0)
            {
                let (mbps, total) = &mut totals[choice.candidate][choice.kind as usize];
                (*mbps, *total) = (*mbps + class.mbps, *total + class.mbps * worth(at, choice));
            }
        }
        self.open.iter().for_each(|choice| totals[choice.candidate] = [(0.0, 0.0); 2]);
        let choices = (0..totals.len())
            .cartesian_product([Kind::Local, Kind::Global])
            .map(|(candidate, kind)| Choice { candidate, kind });
        let valued = choices.map(|choice| {
            let (mbps, total) = totals[choice.candidate][choice.kind as usize];
            (
                choice,
                total
                    * reach
                        .candidate(choice)
                        .capacity_mbps
                        .map_or(1.0, |most| (most / mbps).min(1.0)),
            )
        });
        let merit =
            |&(choice, value): &(Choice, f64)| value / reach.facility_cost(choice).max(1e-9);
        valued
            .filter(|(_, value)| *value > 0.0)
            .sorted_by(|a, b| merit(b).total_cmp(&merit(a)))
            .collect()
    }
}

/// Adds connections until the demand fits, or none would help.
pub(super) fn complete(reach: &Reach<'_>, open: Vec<Choice>) -> Service {
    let mut service = Service::of(reach, open);
    loop {
        let additions = service.additions(reach, service.starved.iter().copied(), |_, _| 1.0);
        // Several at a time while much is short. A global one ends the round, as there is a limit on those.
        let mut open = service.open.clone();
        let mut wanted = service.short_kbps as f64 / 2e3;
        for (choice, mbps) in additions.into_iter().unique_by(|(choice, _)| choice.candidate) {
            open.push(choice);
            wanted -= mbps;
            if wanted <= 0.0 || choice.kind == Kind::Global {
                break;
            }
        }
        if open.len() == service.open.len() {
            return service;
        }
        service = Service::of(reach, open);
    }
}

/// Adds and drops single connections while that saves something.
pub(super) fn improve(reach: &Reach<'_>, mut best: Service, deadline: Deadline) -> Service {
    while reach.problem.counts_traffic() && !deadline.has_passed() {
        let (before, saving) =
            (best.clone(), |at: usize, choice| best.paid[at] - reach.price(choice));
        let additions = best.additions(reach, 0..reach.classes.len(), saving);
        let additions = additions
            .into_iter()
            .filter(|&(choice, value)| value > reach.facility_cost(choice))
            .map(|it| it.0);
        let drops = before
            .open
            .iter()
            .zip(&before.loads)
            .sorted_by(|a, b| a.1.total_cmp(b.1))
            .map(|it| *it.0);
        for choice in additions.interleave(drops).take_while(|_| !deadline.has_passed()) {
            let mut open = best
                .open
                .iter()
                .copied()
                .filter(|it| it.candidate != choice.candidate)
                .collect_vec();
            open.extend((!best.open.contains(&choice)).then_some(choice));
            if open.iter().filter(|it| it.kind == Kind::Global).count() <= reach.problem.max_global
            {
                best = best.or_better(Service::of(reach, open), reach);
            }
        }
        if !best.is_better_than(&before, reach) {
            break;
        }
    }
    best
}
