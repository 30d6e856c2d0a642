//! A stitched path.

use cxp_topology::{Gate, Latency, PathletKey};

use crate::{Demand, Network};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub ingress: Gate,
    /// Empty when both endpoints reach one exchange.
    pub pathlets: Vec<PathletKey>,
    pub egress: Gate,
}

impl Path {
    /// From endpoint to endpoint.
    pub fn latency(&self, network: &Network) -> Latency {
        let transit = self.pathlets.iter().map(|&key| network.latency(key)).sum();
        self.ingress.latency + transit + self.egress.latency
    }

    /// Whether the path is within the demand's latency bound, has room and the MTU for it, and is
    /// not avoided.
    pub fn suits(&self, network: &Network, demand: &Demand) -> bool {
        let has_room = |&key| network.free(key, demand.window) >= demand.bandwidth;
        self.latency(network) <= demand.max_latency
            && self.pathlets.iter().all(has_room)
            && self.pathlets.iter().all(|&key| network.carries(key, demand.avoid.mtu()))
            && !demand.avoid.excludes(network, self)
    }

    pub fn book(&self, network: &mut Network, demand: &Demand) {
        network.book(&self.pathlets, demand.bandwidth, demand.window);
    }

    pub fn release(&self, network: &mut Network, demand: &Demand) {
        network.release(&self.pathlets, demand.bandwidth, demand.window);
    }

    /// Cuts out every stretch that returns to an exchange, which can only shorten the path.
    pub(crate) fn without_loops(mut self, network: &Network) -> Self {
        let mut kept: Vec<PathletKey> = Vec::with_capacity(self.pathlets.len());
        for key in self.pathlets {
            let (_, to) = network.ends(key);
            match kept.iter().position(|&earlier| network.ends(earlier).0 == to) {
                Some(start) => kept.truncate(start),
                None => kept.push(key),
            }
        }
        self.pathlets = kept;
        self
    }
}
