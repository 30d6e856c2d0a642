//! The offline dynamic program, for charges that only know on-net from off-net.
//!
//! The paper's recurrence hands out users in a fixed order, which misses some splits. Here a server
//! chooses how many of its own ISP's users it takes, and how many of anyone's. That can fill an
//! off-net seat with one of its own, which no bill allows. In that rare case a slower program also
//! counts the off-net users, if the problem is small enough.

use cxp_topology::BadValue;
use itertools::Itertools;

use super::{Network, Placement, Policy, Traffic, greedy};
use crate::transport::Transport;

const MAX_STEPS: usize = 20_000_000_000;
const MAX_STEPS_TO_MEND: usize = 2_000_000_000;

/// A server's users, on-net and off-net.
type Seats = [usize; 2];

struct Site {
    /// The users in its ISP.
    own: usize,
    capacity: usize,
    /// Of so many users, on-net and off-net.
    costs: [Vec<f64>; 2],
}

impl Site {
    fn splits(&self) -> impl Iterator<Item = (Seats, f64)> {
        let splits = (0..=self.own.min(self.capacity))
            .flat_map(|on| (0..=self.capacity - on).map(move |off| [on, off]));
        splits.map(|[on, off]| ([on, off], self.costs[0][on] + self.costs[1][off]))
    }

    /// Its off-net seats, and its ISP's users that it leaves to others, are different off-net users.
    fn allows(&self, [on, off]: Seats, all_off_net: usize) -> bool {
        off + self.own - on <= all_off_net
    }
}

/// One option for each server, with weights that add up to `total`, at the least cost.
fn cheapest(options: &[Vec<(usize, Seats, f64)>], total: usize) -> Option<(f64, Vec<Seats>)> {
    let mut tables = vec![[vec![0.0], vec![f64::INFINITY; total]].concat()];
    for own in options {
        let before = &tables[tables.len() - 1];
        let mut after = vec![f64::INFINITY; total + 1];
        for &(weight, _, cost) in own.iter().filter(|option| option.0 <= total) {
            for (best, earlier) in after[weight..].iter_mut().zip(before) {
                *best = if earlier + cost < *best { earlier + cost } else { *best };
            }
        }
        tables.push(after);
    }
    let least = Some(tables[options.len()][total]).filter(|it| it.is_finite())?;
    let mut left = total;
    let mut seats = Vec::new();
    for (at, own) in options.iter().enumerate().rev() {
        let (weight, chosen, _) = own.iter().find(|(weight, _, cost)| {
            *weight <= left && tables[at][left - weight] + cost == tables[at + 1][left]
        })?;
        seats.insert(0, *chosen);
        left -= weight;
    }
    Some((least, seats))
}

fn relaxed(sites: &[Site], users: usize) -> Option<Vec<Seats>> {
    let best_splits = |site: &Site| {
        let mut best =
            (0..=site.capacity).map(|count| (count, [0, 0], f64::INFINITY)).collect_vec();
        for (seats, cost) in site.splits() {
            let known = &mut best[seats[0] + seats[1]];
            *known = if cost <= known.2 { (known.0, seats, cost) } else { *known };
        }
        best
    };
    cheapest(&sites.iter().map(best_splits).collect_vec(), users).map(|it| it.1)
}

/// For each number of off-net users, with both counts in one weight.
fn exact(sites: &[Site], users: usize) -> Option<Vec<Seats>> {
    let base = sites.len() * users + 1;
    let plans = (0..=users).filter_map(|off_net| {
        let options = |site: &Site| {
            site.splits()
                .filter(|it| site.allows(it.0, off_net))
                .map(|(seats, cost)| (seats[0] * base + seats[1], seats, cost))
                .collect()
        };
        cheapest(&sites.iter().map(options).collect_vec(), (users - off_net) * base + off_net)
    });
    plans.min_by(|a, b| a.0.total_cmp(&b.0)).map(|it| it.1)
}

pub(super) fn assign<'a>(network: &'a Network, users: &[usize]) -> Result<Placement<'a>, BadValue> {
    let reached = |group: &usize| network.routes[*group].iter().any(Option::is_some);
    let mut placement = Placement::new(network);
    let groups = users.iter().copied().filter(reached).counts().into_iter().sorted().collect_vec();
    let is_own = |group: usize, server: usize| {
        network.routes[group][server].is_some_and(|route| route.kind == Traffic::OnNet)
    };
    if let Some(twin) = network.servers.iter().map(|server| server.asn).duplicates().next() {
        return Err(BadValue::new(format!(
            "the dynamic program takes one server in each AS, and {twin} has several"
        )));
    }
    let count = groups
        .iter()
        .map(|it| it.1)
        .sum::<usize>()
        .min(network.servers.iter().map(|server| server.capacity).sum());
    let capacities = network.servers.iter().map(|server| server.capacity.min(count)).collect_vec();
    if capacities.iter().sum::<usize>().saturating_mul(count) > MAX_STEPS {
        return Err(BadValue::new("the dynamic program would take too long for so many users"));
    }
    let site = |(at, &capacity): (usize, &usize)| Site {
        own: groups.iter().filter(|it| is_own(it.0, at)).map(|it| it.1).sum(),
        capacity,
        costs: network.servers[at]
            .coarse
            .each_ref()
            .map(|price| (0..=capacity).map(|users| network.cost(price, users)).collect()),
    };
    let sites = capacities.iter().enumerate().map(site).collect_vec();
    let mut seats = relaxed(&sites, count).unwrap_or_default();
    let off_net = seats.iter().map(|it| it[1]).sum();
    let steps = [count.saturating_pow(3), sites.len()]
        .into_iter()
        .fold(capacities.iter().map(|it| it * it).sum(), usize::saturating_mul);
    if steps <= MAX_STEPS_TO_MEND
        && sites.iter().zip(&seats).any(|(site, &own)| !site.allows(own, off_net))
    {
        seats = exact(&sites, count).unwrap_or(seats);
    }

    // Who gets the seats is a flow. It prefers cheap routes, and fills a seat of the wrong kind only if it must.
    let dearest = network
        .servers
        .iter()
        .flat_map(|server| &server.charges)
        .map(|price| price.slope(0.0))
        .fold(1.0, f64::max);
    let cost = |(&(group, _), (server, side)): (&(usize, usize), (usize, usize))| {
        let misfit = if is_own(group, server) == (side == 0) { 0.0 } else { dearest * 1e3 };
        network.routes[group][server].map_or(f64::INFINITY, |route| {
            misfit + network.servers[server].charges[usize::from(route.charge)].slope(0.0)
        })
    };
    let flow = Transport {
        capacities: seats.iter().flatten().map(|&users| users as f64).collect(),
        demands: groups.iter().map(|it| it.1 as f64).collect(),
        costs: groups
            .iter()
            .cartesian_product((0..seats.len()).cartesian_product(0..2))
            .map(cost)
            .collect(),
    };
    let mut left = users.iter().copied().counts();
    for (&(group, members), shares) in
        groups.iter().zip(flow.solve().chunks(2 * seats.len().max(1)))
    {
        for (at, share) in shares.iter().enumerate().filter(|(_, share)| **share > 0.0) {
            let users = (share * members as f64).round() as usize;
            placement.count(group, at / 2, users as isize);
            left.entry(group).and_modify(|left| *left -= users);
        }
    }
    // Those whose seats have no route to them take any that is left.
    for group in
        left.into_iter().sorted().flat_map(|(group, users)| std::iter::repeat_n(group, users))
    {
        placement.seat(group, greedy::choose(&placement, group, Policy::Greedy));
    }
    Ok(placement)
}
