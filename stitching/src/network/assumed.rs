//! Terms that a solver supposes, on its own copy of a network.

use cxp_topology::{Money, PathletKey, Tariff};

use super::Network;

impl Network {
    /// What a pathlet is advertised at.
    pub(crate) fn tariff(&self, key: PathletKey) -> Option<&Tariff> {
        self.tariffs.get(key.index())
    }

    /// Has searches go by a flat rate for each pathlet, by key, in place of its tariff.
    pub(crate) fn assume_rates(&mut self, rates: impl Iterator<Item = Money>) {
        let flat = |rate| Tariff::new(rate, Vec::new(), Money::default()).unwrap_or_default();
        self.tariffs = rates.map(flat).collect();
    }
}
