//! The network as one demand may use it.

use cxp_topology::{Asn, Gate, PathletKey, Timestamp};

use crate::network::{Lane, Matrix, Micros, UNREACHABLE};
use crate::{Demand, Network, Path};

pub(crate) struct View<'a> {
    pub network: &'a Network,
    pub demand: &'a Demand,
    /// Lower bounds only: they know nothing of exclusions, windows, or the exact size.
    pub matrix: &'a Matrix,
    /// Pathlets that a sampler has set aside to find other paths, in order.
    removed: Vec<PathletKey>,
    /// Pairs of exchanges that are set aside whole.
    pub closed: Vec<(usize, usize)>,
    /// ISPs that may give access but not transit.
    pub barred_carriers: Vec<Asn>,
    /// Also counts the pathlets that would have room if the window started later, but before this.
    pub patience: Option<Timestamp>,
}

pub(crate) fn micros(gate: &Gate) -> Micros {
    gate.latency.micros() as Micros
}

impl<'a> View<'a> {
    pub fn new(network: &'a Network, demand: &'a Demand) -> Self {
        Self {
            network,
            demand,
            matrix: network.matrix(demand.bandwidth),
            removed: Vec::new(),
            closed: Vec::new(),
            barred_carriers: Vec::new(),
            patience: None,
        }
    }

    pub fn set_aside(&mut self, pathlets: &[PathletKey]) {
        for &key in pathlets {
            self.removed.insert(self.removed.partition_point(|other| *other < key), key);
        }
    }

    pub fn bound(&self) -> Micros {
        self.demand.max_latency.micros() as Micros
    }

    pub fn max_hops(&self) -> usize {
        self.demand.max_hops.map_or(usize::MAX, |hops| hops as usize)
    }

    pub fn sources(&self) -> impl Iterator<Item = &'a Gate> + Clone {
        self.demand.sources.iter().filter(|gate| self.demand.avoid.allows(gate))
    }

    pub fn sinks(&self) -> impl Iterator<Item = &'a Gate> + Clone {
        self.demand.sinks.iter().filter(|gate| self.demand.avoid.allows(gate))
    }

    /// The quickest way out of an exchange to the destination, if it has one.
    pub fn sink_at(&self, exchange: usize) -> Option<&'a Gate> {
        self.sinks().filter(|gate| gate.ixp.index() == exchange).min_by_key(|gate| gate.latency)
    }

    /// The path over these pathlets, if the destination reaches the exchange where they end.
    pub fn path(&self, ingress: Gate, pathlets: Vec<PathletKey>) -> Option<Path> {
        let end = pathlets.last().map_or(ingress.ixp.index(), |&key| self.network.ends(key).1);
        Some(Path { ingress, pathlets, egress: *self.sink_at(end)? })
    }

    /// The pathlets from one exchange to another that the demand can take and that take no longer
    /// than `limit`, fastest first. This is the exact test, against the ledger.
    pub fn lanes(
        &self,
        from: usize,
        to: usize,
        limit: Micros,
    ) -> impl DoubleEndedIterator<Item = &'a Lane> + Clone {
        let Demand { bandwidth, window, ref avoid, .. } = *self.demand;
        let avoided = avoid.exchanges.iter().any(|key| key.index() == from || key.index() == to);
        let lanes = if avoided || self.closed.contains(&(from, to)) {
            &[]
        } else {
            self.network.bundle(from, to).within(limit)
        };
        lanes.iter().filter(move |lane| {
            lane.room >= bandwidth
                && !avoid.isps.contains(&lane.asn)
                && !self.barred_carriers.contains(&lane.asn)
                && !avoid.pathlets.contains(&lane.key)
                && self.removed.binary_search(&lane.key).is_err()
                && (self.network.free(lane.key, window) >= bandwidth
                    || self.frees_in_time(lane.key))
        })
    }

    fn frees_in_time(&self, key: PathletKey) -> bool {
        self.patience.is_some_and(|limit| {
            self.network.next_fit(key, self.demand).is_some_and(|start| start < limit)
        })
    }

    /// The exact latency of the fastest such pathlet.
    pub fn fastest(&self, from: usize, to: usize, limit: Micros) -> Micros {
        self.lanes(from, to, limit).next().map_or(UNREACHABLE, |lane| lane.latency)
    }
}
