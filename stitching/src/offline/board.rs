//! A valid packing, being improved.

use cxp_topology::PathletKey;

use super::prices::Market;
use crate::occupancy::Occupancy;
use crate::{Demand, Network, Path, Sampler};

pub(super) struct Board<'a> {
    pub network: Network,
    pub demands: &'a [Demand],
    occupancy: Occupancy,
    /// Present if demands may take paths outside their sets.
    sampler: Option<Sampler>,
}

impl<'a> Board<'a> {
    pub fn new(network: Network, demands: &'a [Demand], any_path: bool) -> Self {
        Self {
            network,
            demands,
            occupancy: Occupancy::default(),
            sampler: any_path.then(Sampler::default),
        }
    }

    pub fn path(&self, demand: usize) -> Option<&Path> {
        self.occupancy.path(demand)
    }

    pub fn users(&self, key: PathletKey) -> &[usize] {
        self.occupancy.users(key)
    }

    pub fn placed(&self) -> usize {
        self.occupancy.placed()
    }

    /// Returns the path that the demand had.
    pub fn set(&mut self, index: usize, path: Option<Path>) -> Option<Path> {
        let demand = &self.demands[index];
        if let Some(old) = self.occupancy.path(index) {
            old.release(&mut self.network, demand);
        }
        if let Some(new) = &path {
            new.book(&mut self.network, demand);
        }
        self.occupancy.set(index, path)
    }

    pub fn has_room(&self, demand: usize, key: PathletKey) -> bool {
        let Demand { bandwidth, window, .. } = self.demands[demand];
        self.network.free(key, window) >= bandwidth
    }

    pub fn fits(&self, demand: usize, path: &Path) -> bool {
        path.pathlets.iter().all(|&key| self.has_room(demand, key))
    }

    /// Any path that is free, if demands may leave their sets.
    pub fn search(&mut self, demand: usize) -> Option<Path> {
        self.sampler.as_mut()?.find(&self.network, &self.demands[demand])
    }

    /// The cheapest free path for a demand that has none.
    pub fn cheapest_free(&mut self, demand: usize, market: &Market<'_>) -> Option<Path> {
        let found = self.search(demand);
        let listed = market.sets[demand].iter().find(|path| self.fits(demand, path));
        let cost = |path: &&Path| market.cost(demand, path);
        listed.into_iter().chain(&found).min_by(|a, b| cost(a).total_cmp(&cost(b))).cloned()
    }

    pub fn admit_online(&mut self) {
        for demand in 0..self.demands.len() {
            let path = self.search(demand);
            self.set(demand, path);
        }
    }

    /// Admits the demands that gain most at the market's prices first, each on a path that costs
    /// little more than its best. Then it fills what is left, at any price.
    pub fn round(&mut self, market: &Market<'_>) {
        let mut order: Vec<_> =
            (0..self.demands.len()).map(|demand| (market.least_cost(demand), demand)).collect();
        order.sort_by(|a, b| a.0.total_cmp(&b.0));
        for excess in [0.02, 0.1, 0.3, f64::INFINITY] {
            for &(least, demand) in order.iter().filter(|(least, _)| *least <= 1.0 + excess) {
                if self.path(demand).is_none() {
                    let path = self.cheapest_free(demand, market);
                    self.set(
                        demand,
                        path.filter(|path| market.cost(demand, path) <= least + excess),
                    );
                }
            }
        }
    }

    /// Takes hops out of paths where that harms no one, and admits whatever then fits.
    pub fn shorten(&mut self, market: &Market<'_>) {
        for placed in [true, false] {
            for demand in 0..self.demands.len() {
                if self.path(demand).map_or(!placed, |path| placed && path.pathlets.len() > 1) {
                    let old = self.set(demand, None);
                    let found = self.search(demand);
                    let listed = market.sets[demand].iter().filter(|path| self.fits(demand, path));
                    let shortest = old
                        .iter()
                        .chain(listed)
                        .chain(&found)
                        .min_by_key(|path| path.pathlets.len());
                    self.set(demand, shortest.cloned());
                }
            }
        }
    }

    pub fn into_paths(self) -> Vec<Option<Path>> {
        self.occupancy.into_paths(self.demands.len())
    }
}
