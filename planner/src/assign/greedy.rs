//! The online policies: the paper's Algorithms 1 to 3, and its baseline.

use itertools::Itertools;

use super::network::Route;
use super::{Placement, Policy, Traffic};

/// The servers that may take a user of this group, among those that `has_room`.
pub(super) fn candidates(
    placement: &Placement<'_>,
    group: usize,
    policy: Policy,
    has_room: impl Fn(usize) -> bool,
) -> Vec<(usize, Route)> {
    let routes = placement.network.routes[group].iter().enumerate();
    let open = routes
        .filter(|(server, _)| has_room(*server))
        .filter_map(|(server, route)| Some((server, (*route)?)));
    match policy {
        Policy::Delay(nearest) => open
            .sorted_by(|a, b| placement.delay(a.0, a.1).total_cmp(&placement.delay(b.0, b.1)))
            .take(nearest)
            .collect(),
        _ => open.collect(),
    }
}

pub(super) fn choose(placement: &Placement<'_>, group: usize, policy: Policy) -> Option<usize> {
    let open = candidates(placement, group, policy, |server| placement.room(server) > 0);
    let network = placement.network;
    if policy == Policy::Nearest {
        return open
            .iter()
            .min_by(|a, b| a.1.last_hop_ms.total_cmp(&b.1.last_hop_ms))
            .map(|it| it.0);
    }
    let cost = |&(server, route): &(usize, Route), users: usize| match policy {
        Policy::Greedy => {
            let side = usize::from(route.kind != Traffic::OnNet);
            let price = &network.servers[server].coarse[side];
            let now = placement.loads[server][side];
            network.cost(price, now + users) - network.cost(price, now)
        }
        _ => placement.change(server, route, users as isize),
    };
    // Where two charging functions cross, the one that is cheaper beyond the crossing wins.
    let cheapest = |is_on_net: bool| {
        let alike = open.iter().filter(|(_, route)| (route.kind == Traffic::OnNet) == is_on_net);
        let (_, first) =
            alike.clone().map(|it| (cost(it, 1), it)).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let overtakes = |best: &(usize, Route), rival: &(usize, Route)| {
            let reach = placement.room(best.0).min(placement.room(rival.0));
            cost(rival, reach) < cost(best, reach) - 1e-9
        };
        Some(alike.fold(first, |best, rival| if overtakes(best, rival) { rival } else { best }))
    };
    [true, false]
        .into_iter()
        .filter_map(cheapest)
        .min_by(|a, b| cost(a, 1).total_cmp(&cost(b, 1)))
        .map(|it| it.0)
}
