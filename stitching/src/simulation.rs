//! Admits demands one by one, as the controller would.

use std::collections::HashMap;

use cxp_topology::{Bandwidth, PathletKey, Topology, Window};

use crate::network::Account;
use crate::occupancy::Occupancy;
use crate::reconfigure::{Planner, RerouteBudget, Step, Tenant, Tenants};
use crate::{Demand, Network, Path, Sampler};

/// Books a path for the demand if there is one.
pub fn admit(network: &mut Network, sampler: &mut Sampler, demand: &Demand) -> Option<Path> {
    sampler.find(network, demand).inspect(|path| path.book(network, demand))
}

/// The bandwidth booked on all pathlets, each at its peak, as a share of the bandwidth offered.
pub fn utilization<'a>(
    topology: &Topology,
    booked: impl IntoIterator<Item = (Bandwidth, Window, &'a Path)>,
) -> f64 {
    let mut accounts = HashMap::<_, Account>::new();
    for (bandwidth, window, path) in booked {
        for key in &path.pathlets {
            accounts.entry(key).or_default().adjust(window, |booked| booked + bandwidth);
        }
    }
    let used: Bandwidth = accounts.values().map(|account| account.booked(Window::ALWAYS)).sum();
    let offered: Bandwidth = topology.pathlets().map(|(_, pathlet)| pathlet.capacity()).sum();
    used.kbps() as f64 / offered.kbps().max(1) as f64
}

/// A network with demands that arrive, are moved, and leave. They are numbered as they arrive.
pub struct Simulation {
    network: Network,
    /// Present if refusals lead to reconfiguration.
    vacant: Option<Network>,
    sampler: Sampler,
    admitted: Admitted,
    moves: usize,
    budget: RerouteBudget,
}

#[derive(Default)]
struct Admitted {
    demands: Vec<Demand>,
    occupancy: Occupancy,
}

impl Tenants for Admitted {
    type Id = usize;

    fn on(&self, pathlet: PathletKey) -> Vec<usize> {
        self.occupancy.users(pathlet).into()
    }

    /// As in the controller, a move keeps its ingress, since that is where the client sends.
    fn movable(&self, id: usize) -> Option<Tenant> {
        let path = self.occupancy.path(id)?.clone();
        Some(Tenant {
            demand: Demand { sources: vec![path.ingress], ..self.demands[id].clone() },
            path,
        })
    }
}

impl Simulation {
    pub fn new(network: Network, sampler: Sampler, reconfigure: bool) -> Self {
        let vacant = reconfigure.then(|| network.clone());
        Self {
            network,
            vacant,
            sampler,
            admitted: Admitted::default(),
            moves: 0,
            budget: RerouteBudget::default(),
        }
    }

    /// Says whether the demand was admitted. With reconfiguration, a refusal leads to an attempt to
    /// make room, and a detour to an attempt to shorten it, as the controller's next round would.
    pub fn arrive(&mut self, demand: Demand) -> bool {
        let id = self.admitted.demands.len();
        let size = demand.bandwidth;
        self.admitted.occupancy.set(id, admit(&mut self.network, &mut self.sampler, &demand));
        self.admitted.demands.push(demand);
        let steps = self.plan(id);
        if self.path(id).is_some() || self.budget.allows(&steps) {
            self.carry_out(steps);
        }
        self.budget.record(size, self.path(id).is_none());
        self.path(id).is_some()
    }

    /// A round for the demands that have no path, as if they had all been waiting in the queue.
    /// Returns how many it admits.
    pub fn admit_waiting(&mut self) -> usize {
        let before = self.admitted.occupancy.placed();
        for id in 0..self.admitted.demands.len() {
            if self.path(id).is_none() {
                let steps = self.plan(id);
                self.carry_out(steps);
            }
        }
        self.admitted.occupancy.placed() - before
    }

    /// The steps that would give a demand a path, or a shorter one. There may be none.
    fn plan(&mut self, id: usize) -> Vec<Step<usize>> {
        let Some(vacant) = &self.vacant else { return Vec::new() };
        let mut planner = Planner::new(&mut self.network, vacant, &self.admitted);
        match self.admitted.occupancy.path(id) {
            Some(_) => planner.on_detour(id).is_some_and(|tenant| planner.shorten(id, &tenant)),
            None => planner.make_room(id, &self.admitted.demands[id]),
        };
        planner.rewind()
    }

    fn carry_out(&mut self, steps: Vec<Step<usize>>) {
        for Step { id, demand, from, to } in steps {
            to.book(&mut self.network, &demand);
            if let Some(old) = from {
                old.release(&mut self.network, &demand);
                self.moves += 1;
            }
            self.admitted.occupancy.set(id, Some(to));
        }
    }

    pub fn leave(&mut self, id: usize) {
        if let Some(path) = self.admitted.occupancy.set(id, None) {
            path.release(&mut self.network, &self.admitted.demands[id]);
        }
    }

    pub fn path(&self, id: usize) -> Option<&Path> {
        self.admitted.occupancy.path(id)
    }

    /// How many times a booked path has been moved.
    pub fn moves(&self) -> usize {
        self.moves
    }

    pub fn into_paths(self) -> Vec<Option<Path>> {
        self.admitted.occupancy.into_paths(self.admitted.demands.len())
    }
}
