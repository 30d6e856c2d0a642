//! Terms that a solver supposes, on its own copy of a network.

use cxp_topology::{Bandwidth, Money, PathletKey, Tariff};

use super::{Network, Rate};

impl Network {
    /// What a pathlet is advertised at.
    pub(crate) fn tariff(&self, key: PathletKey) -> Option<&Tariff> {
        self.tariffs.get(key.index())
    }

    /// Has searches go by a flat rate for each pathlet, by key, in place of its tariff.
    pub(crate) fn assume_rates(&mut self, rates: impl Iterator<Item = Money>) {
        let flat = |rate| Tariff::new(rate, Vec::new(), Money::default()).unwrap_or_default();
        self.tariffs = rates.map(flat).collect();
        let free = Tariff::default();
        for lane in self.bundles.iter_mut().flat_map(|bundle| &mut bundle.lanes) {
            let tariff = self.tariffs.get(lane.key.index()).unwrap_or(&free);
            // The size of the offer does not matter to a flat rate.
            lane.rate = Rate::least_of(tariff, Bandwidth::MAX);
        }
        self.rates.take();
    }
}
