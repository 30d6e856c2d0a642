//! What a content provider asks.

use std::collections::BTreeMap;

use cxp_internet::AsGraph;
use cxp_topology::Asn;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Local,
    Global,
}

impl Kind {
    pub fn name(self) -> &'static str {
        if self == Self::Local { "local" } else { "global" }
    }
}

#[derive(Clone, Debug)]
pub struct Candidate {
    pub asn: Asn,
    /// Of having the connection, by [`Kind`].
    pub costs: [f64; 2],
    /// Of each Mbit/s over it.
    pub prices: [f64; 2],
    pub capacity_mbps: Option<f64>,
}

impl Candidate {
    /// It costs 1, so that the cheapest plan has the fewest connections.
    pub fn new(asn: Asn) -> Self {
        Self { asn, costs: [1.0; 2], prices: [0.0; 2], capacity_mbps: None }
    }
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub candidates: Vec<Candidate>,
    /// In Mbit/s.
    pub demands: BTreeMap<Asn, f64>,
    /// The link to the ISP counts as one.
    pub max_hops: u16,
    pub max_global: usize,
    pub max_connections: usize,
}

impl Problem {
    /// Every AS with customers is a candidate, and every other wants 1 Mbit/s. No connection is global.
    pub fn new(graph: &AsGraph, max_hops: u16) -> Self {
        let asns = |stubs| {
            graph.nodes().filter(move |&at| graph.is_stub(at) == stubs).map(|at| graph.asn(at))
        };
        let candidates = asns(false).map(Candidate::new).collect();
        let demands = asns(true).map(|asn| (asn, 1.0)).collect();
        Self { candidates, demands, max_hops, max_global: 0, max_connections: usize::MAX }
    }

    pub(super) fn has_even_costs(&self) -> bool {
        self.candidates.iter().all(|it| it.costs == [1.0; 2])
    }

    /// Whether it matters how much traffic goes where.
    pub(super) fn counts_traffic(&self) -> bool {
        self.candidates.iter().any(|it| it.capacity_mbps.is_some() || it.prices != [0.0; 2])
    }
}
