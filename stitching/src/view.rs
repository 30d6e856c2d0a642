//! The network as one demand may use it.

use cxp_topology::{Asn, Gate, Money, Mtu, PathletKey, Tariff, Timestamp};

use crate::network::{Lane, Matrix, Micros, Rate, Sense, UNREACHABLE, row_steps};
use crate::{Demand, Network, Path, effort};

/// The steps that it takes to set up one search.
const SETUP_STEPS: usize = 50;
/// And to look up a pathlet's account, which is seldom in the cache.
const ACCOUNT_STEPS: usize = 3;

pub(crate) struct View<'a> {
    pub network: &'a Network,
    pub demand: &'a Demand,
    /// Lower bounds only: they know nothing of exclusions, windows, MTUs, or the exact size.
    pub matrix: &'a Matrix,
    mtu: Mtu,
    /// Pathlets that a sampler has set aside to find other paths, in order.
    removed: Vec<PathletKey>,
    /// Pairs of exchanges that are set aside whole.
    pub closed: Vec<(usize, usize)>,
    /// ISPs that may give access but not transit.
    pub barred_carriers: Vec<Asn>,
    /// Also counts the pathlets that would have room if the window started later, but before this.
    pub patience: Option<Timestamp>,
    /// Tariffs that count in place of the advertised ones, in the order of their keys.
    pub agreed: &'a [(PathletKey, Tariff)],
}

pub(crate) fn micros(gate: &Gate) -> Micros {
    gate.latency.micros() as Micros
}

impl<'a> View<'a> {
    pub fn new(network: &'a Network, demand: &'a Demand) -> Self {
        effort::spend(
            SETUP_STEPS
                + (demand.sources.len() + demand.sinks.len()) * (1 + demand.avoid.len() / 16),
        );
        Self {
            agreed: &[],
            network,
            demand,
            matrix: network.matrix(demand.bandwidth),
            mtu: demand.avoid.mtu(),
            removed: Vec::new(),
            closed: Vec::new(),
            barred_carriers: Vec::new(),
            patience: None,
        }
    }

    pub fn set_aside(&mut self, pathlets: &[PathletKey]) {
        effort::spend((self.removed.len() + pathlets.len()) / 2);
        self.removed.extend(pathlets);
        self.removed.sort();
    }

    /// What a pathlet costs a month at the demand's bandwidth.
    pub fn price(&self, key: PathletKey) -> Money {
        self.network.price(key, self.demand.bandwidth, self.agreed)
    }

    /// A lower bound on the price of any pathlet with at least this rate.
    #[inline]
    pub fn least_price(&self, rate: Rate) -> Money {
        // An agreed tariff may be below every offer.
        if self.agreed.is_empty() { rate.price(self.demand.bandwidth) } else { Money::default() }
    }

    pub fn price_of(&self, path: &Path) -> Money {
        path.pathlets.iter().map(|&key| self.price(key)).sum()
    }

    pub fn bound(&self) -> Micros {
        self.demand.max_latency.micros() as Micros
    }

    pub fn max_hops(&self) -> usize {
        self.demand.max_hops.map_or(usize::MAX, |hops| hops as usize)
    }

    pub fn sources(&self) -> impl Iterator<Item = &'a Gate> + Clone {
        self.starts(Sense::Forward)
    }

    pub fn sinks(&self) -> impl Iterator<Item = &'a Gate> + Clone {
        self.starts(Sense::Backward)
    }

    /// The gates where a search in this sense starts.
    pub fn starts(&self, sense: Sense) -> impl Iterator<Item = &'a Gate> + Clone {
        let Demand { sources, sinks, avoid, .. } = self.demand;
        let gates = if sense == Sense::Forward { sources } else { sinks };
        gates.iter().filter(|gate| avoid.allows(gate))
    }

    /// For each exchange, the most latency with which a search in this sense may get there, and still
    /// reach the other end within the bound.
    pub fn latency_limits(&self, sense: Sense) -> Vec<Micros> {
        let distances = self.network.distances(sense.opposite());
        let mut goals: Vec<_> = self.starts(sense.opposite()).collect();
        goals.sort_unstable_by_key(|gate| gate.latency);
        let mut limits = vec![-1; self.network.exchanges()];
        for gate in goals {
            let left = self.bound() - micros(gate);
            // A gate that is no nearer than by way of another adds nothing.
            if left <= limits[gate.ixp.index()] {
                continue;
            }
            let Some(row) = distances.row(gate.ixp.index()) else { break };
            effort::spend(row_steps(row.len()));
            for (limit, distance) in limits.iter_mut().zip(row) {
                *limit = (*limit).max(left - distance);
            }
        }
        limits
    }

    /// The quickest way out of an exchange to the destination, if it has one.
    pub fn sink_at(&self, exchange: usize) -> Option<&'a Gate> {
        effort::spend(self.demand.sinks.len() / 8);
        let here = self.demand.sinks.iter().filter(|gate| gate.ixp.index() == exchange);
        here.filter(|gate| self.demand.avoid.allows(gate)).min_by_key(|gate| gate.latency)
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
        self.lanes_at_any_time(from, to, limit).filter(|lane| self.has_room(lane))
    }

    /// The same, with those that lack room only in the demand's window.
    #[inline]
    pub fn lanes_at_any_time(
        &self,
        from: usize,
        to: usize,
        limit: Micros,
    ) -> impl DoubleEndedIterator<Item = &'a Lane> + Clone {
        let Demand { bandwidth, ref avoid, .. } = *self.demand;
        let avoided = avoid.exchanges.iter().any(|key| key.index() == from || key.index() == to);
        let steps_each = 1 + (avoid.len() + self.barred_carriers.len()) / 32;
        effort::spend(2 * steps_each);
        let lanes = if avoided || effort::is_spent() || self.closed.contains(&(from, to)) {
            &[]
        } else {
            self.network.bundle(from, to).within(limit)
        };
        lanes.iter().filter(move |lane| {
            effort::spend(steps_each);
            lane.room >= bandwidth
                && lane.mtu >= self.mtu
                && !avoid.isps.contains(&lane.asn)
                && !self.barred_carriers.contains(&lane.asn)
                && !avoid.pathlets.contains(&lane.key)
                && self.removed.binary_search(&lane.key).is_err()
        })
    }

    /// For one of [`Self::lanes_at_any_time`].
    #[inline]
    pub fn has_room(&self, lane: &Lane) -> bool {
        !lane.is_timed || self.has_room_in_time(lane.key)
    }

    /// The first start, from the demand's own on, at which a pathlet has room for it.
    pub fn next_fit(&self, key: PathletKey) -> Option<Timestamp> {
        effort::spend(ACCOUNT_STEPS);
        self.network.next_fit(key, self.demand)
    }

    #[inline]
    fn has_room_in_time(&self, key: PathletKey) -> bool {
        if let Some(until) = self.network.blocked_until(key, self.demand)
            && self.patience.is_none_or(|limit| limit <= until)
        {
            return false;
        }
        effort::spend(ACCOUNT_STEPS);
        self.network.free(key, self.demand.window) >= self.demand.bandwidth
            || self.frees_in_time(key)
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
