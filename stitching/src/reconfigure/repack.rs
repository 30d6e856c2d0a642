//! HeurPaths on the conflicts around one demand: place it first, then use the least capacity, then
//! make the fewest moves. The moves are then put in a safe order.

use std::time::Duration;

use super::{Planner, Step, Tenant, Tenants};
use crate::program::{Contender, heur_paths};
use crate::{Demand, Method, Path, Sampler, effort};

const MEMBERS: usize = 20;
const PATHS_EACH: usize = 5;
/// The solver counts no steps, so it is charged this many for each pair of members.
const SOLVER_STEPS: usize = 10_000;

struct Member<Id> {
    id: Id,
    demand: Demand,
    path: Option<Path>,
}

fn capacity(demand: &Demand, path: &Path) -> u128 {
    u128::from(demand.bandwidth.kbps()) * path.pathlets.len() as u128
}

fn sample(network: &crate::Network, demand: &Demand) -> Vec<Path> {
    Sampler::new(Method::FewestHops, PATHS_EACH, 0).sample(network, demand)
}

impl<T: Tenants> Planner<'_, T> {
    /// Places a newcomer, or frees capacity around a tenant. If it cannot, it changes nothing.
    pub(crate) fn repack(
        &mut self,
        id: T::Id,
        demand: Demand,
        path: Option<Path>,
        time: Duration,
    ) -> bool {
        let members = self.conflicts(Member { id, demand, path });
        let placed =
            || members.iter().filter_map(|member| Some((&member.demand, member.path.as_ref()?)));
        placed().for_each(|(demand, path)| path.release(self.network, demand));
        let unit =
            members.iter().map(|member| member.demand.bandwidth.kbps()).min().unwrap_or(1) as f64;
        let contenders = members.iter().map(|Member { id, demand, path: present }| {
            let limit = self.tenants.price_limit(*id);
            let mut others = sample(self.network, demand);
            others.retain(|path| {
                present.as_ref() != Some(path) && limit.allows(self.network, demand, &path.pathlets)
            });
            let others = others.into_iter();
            // All the moves together weigh less than the smallest demand's one hop.
            let value = |path: &Path, moves: f64| {
                -(capacity(demand, path) as f64) / unit - moves / (members.len() + 1) as f64
            };
            let paths = others
                .map(|path| (value(&path, 1.0), path))
                .chain(present.iter().map(|path| (value(path, 0.0), path.clone())));
            Contender {
                demand,
                paths: paths.map(|(value, path)| (path, value)).collect(),
                must_fit: true,
            }
        });
        let contenders: Vec<_> = contenders.collect();
        effort::spend(SOLVER_STEPS * members.len().pow(2));
        let solved = heur_paths(self.network, &contenders, time);
        placed().for_each(|(demand, path)| path.book(self.network, demand));

        let Some((paths, _)) = solved else { return false };
        let before: u128 = placed().map(|(demand, path)| capacity(demand, path)).sum();
        let targets = members.iter().zip(paths.into_iter().flatten());
        let after: u128 =
            targets.clone().map(|(member, path)| capacity(&member.demand, &path)).sum();
        let moves = targets.filter(|(member, to)| member.path.as_ref() != Some(to));
        let steps = moves.map(|(member, to)| Step {
            id: member.id,
            demand: member.demand.clone(),
            from: member.path.clone(),
            to,
        });
        (members[0].path.is_none() || after < before) && self.take_in_safe_order(steps.collect())
    }

    /// The first member, those in the way of its best paths, those in the way of theirs, and so on.
    fn conflicts(&self, first: Member<T::Id>) -> Vec<Member<T::Id>> {
        let mut members = vec![first];
        let mut next = 0;
        while members.len() < MEMBERS
            && let Some(Member { demand, .. }) = members.get(next)
        {
            let wanted = sample(self.vacant, demand).into_iter().flat_map(|path| path.pathlets);
            let full: Vec<_> = wanted
                .filter(|&key| self.network.free(key, demand.window) < demand.bandwidth)
                .collect();
            for id in full.into_iter().flat_map(|key| self.tenants.on(key)) {
                if members.len() < MEMBERS
                    && members.iter().all(|member| member.id != id)
                    && let Some(Tenant { demand, path }) = self.untouched(id)
                {
                    members.push(Member { id, demand, path: Some(path) });
                }
            }
            next += 1;
        }
        members
    }

    /// Takes each step once its new path is free. Where the rest wait for each other in a cycle, one
    /// of them steps aside onto a spare path. With no spare, none of the steps is taken.
    pub(crate) fn take_in_safe_order(&mut self, mut steps: Vec<Step<T::Id>>) -> bool {
        let mark = self.steps.len();
        let mut spares_left = steps.len();
        while !steps.is_empty() {
            let ready = steps.iter().position(|Step { demand, from, to, .. }| {
                self.without(from.as_ref(), demand, |network| to.suits(network, demand))
            });
            if let Some(ready) = ready {
                self.take(steps.swap_remove(ready));
            } else if spares_left > 0 && self.step_aside(&mut steps) {
                spares_left -= 1;
            } else {
                self.undo(mark);
                return false;
            }
        }
        true
    }

    fn step_aside(&mut self, steps: &mut [Step<T::Id>]) -> bool {
        let wanted: Vec<_> = steps.iter().flat_map(|step| &step.to.pathlets).copied().collect();
        let in_the_way = |from: &Path| from.pathlets.iter().any(|key| wanted.contains(key));
        for step in steps.iter_mut().filter(|step| step.from.as_ref().is_some_and(in_the_way)) {
            let mut elsewhere = step.demand.clone();
            elsewhere.avoid.pathlets.extend(&wanted);
            let limit = self.tenants.price_limit(step.id);
            let find = |network: &_| limit.find(&limit.view(network, &elsewhere));
            if let Some(spare) = self.without(step.from.as_ref(), &step.demand, find) {
                let from = step.from.replace(spare.clone());
                self.take(Step { id: step.id, demand: step.demand.clone(), from, to: spare });
                return true;
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use cxp_topology::{
        Asn, Bandwidth, Exchange, Latency, PathRequest, Pathlet, PathletKey, Topology,
    };

    use super::*;
    use crate::Network;

    struct Nobody;

    impl Tenants for Nobody {
        type Id = u8;

        fn on(&self, _: PathletKey) -> Vec<u8> {
            Vec::new()
        }

        fn movable(&self, _: u8) -> Option<Tenant> {
            None
        }
    }

    /// Two tenants that fill two of some parallel pathlets, and are to change places.
    fn swap_among(pathlets: usize) -> Vec<(u8, usize)> {
        let mut topology = Topology::default();
        let [a, b] = ["a", "b"].map(|id| id.parse::<cxp_topology::IxpId>().unwrap());
        let rate = Bandwidth::from_kbps(1);
        let delay = Latency::from_micros(1);
        for id in [a.clone(), b.clone()] {
            topology.put_exchange(Exchange { id, name: String::new(), location: None }).unwrap();
        }
        for id in (0..pathlets).map(|number| format!("p{number}").parse().unwrap()) {
            topology
                .add_pathlet(Pathlet::new(
                    id,
                    Asn::new(1).unwrap(),
                    (a.clone(), b.clone()),
                    rate,
                    delay,
                ))
                .unwrap();
        }
        let request = PathRequest::new("a".parse().unwrap(), "b".parse().unwrap(), rate, delay);
        let demand = Demand::resolve(&topology, &request).unwrap();
        let vacant = Network::new(&topology);
        let over = |key| Path {
            ingress: demand.sources[0],
            pathlets: vec![PathletKey::new(key)],
            egress: demand.sinks[0],
        };
        let mut network = vacant.clone();
        (0..2).for_each(|key| over(key).book(&mut network, &demand));
        let step = |id: u8| Step {
            id,
            demand: demand.clone(),
            from: Some(over(id.into())),
            to: over((1 - id).into()),
        };
        let mut planner = Planner::new(&mut network, &vacant, &Nobody);
        planner.take_in_safe_order(vec![step(0), step(1)]);
        planner.rewind().into_iter().map(|step| (step.id, step.to.pathlets[0].index())).collect()
    }

    #[test]
    fn a_cycle_of_moves_goes_through_a_spare_path_or_not_at_all() {
        assert_eq!(swap_among(3), [(0, 2), (1, 0), (0, 1)]);
        assert_eq!(swap_among(2), []);
    }
}
