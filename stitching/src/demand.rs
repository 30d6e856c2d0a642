//! A request with its names resolved.

use cxp_topology::{
    Asn, Bandwidth, Endpoint, Gate, Invalid, IxpKey, Latency, Mtu, PathRequest, PathletKey,
    Topology, Window,
};

use crate::{Network, Path};

/// No pathlet has a key this high. In [`Avoid::pathlets`], this plus an MTU stands for all that have less.
/// The MTU has no field of its own, since programs build a [`Demand`] by naming every field.
const NARROWER_THAN: usize = 0xffff_0000;

/// One path to find.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Demand {
    /// Where the path may start and end, each ordered by exchange.
    pub sources: Vec<Gate>,
    pub sinks: Vec<Gate>,
    pub bandwidth: Bandwidth,
    pub max_latency: Latency,
    pub window: Window,
    pub max_hops: Option<u32>,
    pub avoid: Avoid,
}

/// What a path must keep clear of.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Avoid {
    /// As transit and as access.
    pub isps: Vec<Asn>,
    pub exchanges: Vec<IxpKey>,
    pub pathlets: Vec<PathletKey>,
}

fn mtu_of(entry: &PathletKey) -> Option<Mtu> {
    Mtu::new(entry.index().checked_sub(NARROWER_THAN)? as u32).ok()
}

impl Avoid {
    /// Keeps a path to the pathlets that have at least this MTU, in place of the default.
    pub fn set_mtu(&mut self, mtu: Mtu) {
        self.pathlets.retain(|entry| mtu_of(entry).is_none());
        if mtu != Mtu::DEFAULT {
            self.pathlets.push(PathletKey::new(NARROWER_THAN + mtu.bytes() as usize));
        }
    }

    pub fn mtu(&self) -> Mtu {
        self.pathlets.iter().find_map(mtu_of).unwrap_or_default()
    }

    /// The same MTU, and nothing else to avoid.
    #[doc(hidden)]
    pub fn only_mtu(&self) -> Self {
        let mut avoid = Self::default();
        avoid.set_mtu(self.mtu());
        avoid
    }

    pub(crate) fn names_any(&self) -> bool {
        *self != self.only_mtu()
    }

    /// Whether a path takes anything that is to be avoided.
    #[doc(hidden)]
    pub fn excludes(&self, network: &Network, path: &Path) -> bool {
        !self.allows(&path.ingress)
            || !self.allows(&path.egress)
            || path.pathlets.iter().any(|&key| self.bars(network, key))
    }

    #[doc(hidden)]
    pub fn add(&mut self, more: &Self) {
        self.isps.extend(&more.isps);
        self.exchanges.extend(&more.exchanges);
        self.pathlets.extend(&more.pathlets);
    }

    pub(crate) fn len(&self) -> usize {
        self.isps.len() + self.exchanges.len() + self.pathlets.len()
    }

    /// Whether a path may not take this pathlet, or go where it leads.
    pub(crate) fn bars(&self, network: &Network, key: PathletKey) -> bool {
        self.pathlets.contains(&key)
            || (!self.isps.is_empty() && self.isps.contains(&network.asn(key)))
            || self.exchanges.iter().any(|at| at.index() == network.ends(key).1)
    }

    pub(crate) fn allows(&self, gate: &Gate) -> bool {
        !self.exchanges.contains(&gate.ixp) && gate.asn.is_none_or(|asn| !self.isps.contains(&asn))
    }
}

impl Demand {
    /// The request's forward direction.
    pub fn resolve(topology: &Topology, request: &PathRequest) -> Result<Self, Invalid> {
        Self::towards(topology, request, &request.to, request.max_latency)
    }

    /// The same to another destination, within another bound.
    pub fn towards(
        topology: &Topology,
        request: &PathRequest,
        to: &Endpoint,
        max_latency: Latency,
    ) -> Result<Self, Invalid> {
        let avoided = request.avoid_exchanges.iter().map(|id| topology.exchange_key(id));
        let exchanges = avoided.collect::<Result<_, _>>().map_err(|bad| bad.at("avoid_ixps"))?;
        let mut avoid = Avoid { isps: request.avoid_isps.clone(), exchanges, pathlets: Vec::new() };
        avoid.set_mtu(request.mtu_per_leg());
        Ok(Self {
            sources: topology.gates(&request.from).map_err(|bad| bad.at("src"))?.into_owned(),
            sinks: topology.gates(to).map_err(|bad| bad.at("dst"))?.into_owned(),
            bandwidth: request.bandwidth_per_leg(),
            max_latency,
            window: request.window,
            max_hops: request.max_hops,
            avoid,
        })
    }

    /// The same demand in the other direction.
    pub fn reversed(self) -> Self {
        Self { sources: self.sinks, sinks: self.sources, ..self }
    }
}
