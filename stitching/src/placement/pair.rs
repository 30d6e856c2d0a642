//! Services that are diverse from each other.
//!
//! A pair is searched as the legs of one service are: each takes its best layout alone, and where they
//! then share something, each choice of the one that keeps off it is a branch.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use cxp_topology::{Diversity, Gate, IxpKey, Latency};

use super::path::cost_of;
use super::{Cost, Layout, Resource, Service, place};
use crate::{Network, Path, Sampler, Shortfall, effort};

impl Service {
    /// Whether it must start or end at an exchange.
    fn is_bound_to(&self, exchange: IxpKey) -> bool {
        let are_all_there = |gates: &Vec<Gate>| gates.iter().all(|gate| gate.ixp == exchange);
        let mut ends = self.directions.iter().flat_map(|it| [&it.demand.sources, &it.demand.sinks]);
        ends.any(are_all_there)
    }

    /// Keeps its new legs off all that another service's path uses, but for an end that both must have.
    pub fn keep_apart_from(&mut self, network: &Network, path: &Path, diversity: Diversity) {
        let ends = [path.ingress.ixp, path.egress.ixp];
        let is_common_end = |resource: &Resource| match resource {
            Resource::Transit(at) => ends.contains(at) && self.is_bound_to(*at),
            _ => false,
        };
        let used: Vec<_> =
            resources(network, path, diversity).filter(|it| !is_common_end(it)).collect();
        self.apart.extend(used);
        self.apart.sort_unstable();
        self.apart.dedup();
    }
}

fn resources(
    network: &Network,
    path: &Path,
    diversity: Diversity,
) -> impl Iterator<Item = Resource> {
    let ingress = diversity.exchanges.then_some(Resource::Transit(path.ingress.ixp));
    let hops = path.pathlets.iter().flat_map(move |&key| {
        effort::spend(10);
        let groups = network.risk_groups(key).iter().cloned().map(Resource::RiskGroup);
        let isp = diversity.isps.then(|| Resource::Isp(network.asn(key)));
        let far_end = IxpKey::new(network.ends(key).1);
        let exchange = diversity.exchanges.then_some(Resource::Transit(far_end));
        groups.chain(isp).chain(exchange).chain([Resource::Pathlets(vec![key])])
    });
    hops.chain(ingress)
}

/// One of the two, on its best layout without what it keeps apart from.
#[derive(Clone)]
struct Member {
    service: Service,
    layout: Layout,
    cost: Cost,
}

struct Search<'a> {
    network: &'a Network,
    diversity: Diversity,
    /// A search for one member has run out of effort, so a lack of pairs is not proved.
    has_given_up: bool,
}

impl Search<'_> {
    fn solve(&mut self, service: Service) -> Option<Member> {
        effort::spend(100 + 10 * service.apart.len());
        let found = place(self.network, &service, &mut Sampler::default());
        self.has_given_up |= matches!(found, Err(Shortfall::GaveUp));
        let layout = found.ok()?;
        let mut cost = service.objective.cost(0, service.access_price(&layout), Latency::ZERO);
        for (request, paths) in service.directions.iter().zip(&layout) {
            let view = service.view(self.network, &request.demand);
            cost += paths.iter().map(|path| cost_of(&view, service.objective, path)).sum::<Cost>();
        }
        Some(Member { service, layout, cost })
    }

    /// The second, where the first stays as it is.
    fn beside(&mut self, first: &Member, second: &Member) -> Option<Member> {
        let mut service = second.service.clone();
        for path in first.layout.iter().flatten() {
            service.keep_apart_from(self.network, path, self.diversity);
        }
        self.solve(service)
    }

    /// Risk groups, ISPs and exchanges come before pathlets, since keeping off one of them rules out more.
    fn conflict(&self, pair: &[Member; 2]) -> Option<Resource> {
        let [first, second] = pair.each_ref().map(|member| {
            let paths = member.layout.iter().flatten();
            paths
                .flat_map(|path| resources(self.network, path, self.diversity))
                .collect::<BTreeSet<_>>()
        });
        let is_common_end = |resource: &Resource| match resource {
            Resource::Transit(at) => pair.iter().all(|member| member.service.is_bound_to(*at)),
            _ => false,
        };
        first.intersection(&second).find(|it| !is_common_end(it)).cloned()
    }
}

fn cost(pair: &[Member; 2]) -> Cost {
    pair[0].cost + pair[1].cost
}

/// The best layouts found for two services that have no kept legs, and are to share nothing.
pub fn place_pair(
    network: &Network,
    services: [&Service; 2],
    diversity: Diversity,
) -> Result<[Layout; 2], Shortfall> {
    let mut search = Search { network, diversity, has_given_up: false };
    let mut best = None;
    if let [Some(first), Some(second)] = services.map(|service| search.solve(service.clone())) {
        best = search.beside(&first, &second).map(|second| [first.clone(), second]);
        best = best.filter(|pair| search.conflict(pair).is_none());
        // With a pair in hand, only a little more is spent on a better one.
        let steps =
            if best.is_some() { first.service.objective.polishing_steps() } else { u64::MAX };
        let bound = best.as_ref().map_or(Cost::MAX, cost);
        best =
            effort::within(steps, || explore(&mut search, [first, second], bound)).result.or(best);
    }
    match best {
        Some(pair) => Ok(pair.map(|member| member.layout)),
        None if search.has_given_up => Err(Shortfall::GaveUp),
        None => Err(Shortfall::after_search()),
    }
}

/// The cheapest pair with no conflict, if it costs less than `bound`.
fn explore(search: &mut Search<'_>, root: [Member; 2], bound: Cost) -> Option<[Member; 2]> {
    let mut seen = BTreeSet::new();
    // Of equal ones the newest comes first, so that many equal pathlets lead down and not sideways.
    let mut open = BTreeMap::from([((cost(&root), Reverse(0)), root)]);
    while let Some(((least, _), pair)) = open.pop_first()
        && least < bound
        && !effort::is_spent()
    {
        let Some(conflict) = search.conflict(&pair) else { return Some(pair) };
        for index in 0..2 {
            let mut bans = pair.each_ref().map(|member| member.service.apart.clone());
            bans[index].push(conflict.clone());
            bans[index].sort_unstable();
            let service = Service { apart: bans[index].clone(), ..pair[index].service.clone() };
            if seen.insert(bans)
                && let Some(member) = search.solve(service)
            {
                let mut child = pair.clone();
                child[index] = member;
                open.insert((cost(&child), Reverse(seen.len())), child);
            }
        }
    }
    None
}
