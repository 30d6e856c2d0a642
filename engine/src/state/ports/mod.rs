//! Tenants' ports at exchanges, and who may use them.
//!
//! - `port`: the record. `inventory`: the operator's commands.
//! - `usage`: what takes a port's VLANs and capacity, and whether more fits.
//! - `handoffs`: the checks of ISPs' offers. `circuits`: those of Ethernet circuits.
//! - `consent`: keys, and what the owner of a circuit's far port can do.

mod circuits;
mod consent;
mod handoffs;
mod inventory;
mod port;
mod usage;

use std::collections::BTreeMap;

use cxp_topology::{Handoff, Invalid, IxpId, PortId};

pub(super) use self::circuits::CircuitEnd;
pub use self::consent::Consent;
pub(super) use self::handoffs::{Handoffs, Offered};
pub use self::port::Port;

#[derive(Clone, Default)]
pub struct Ports {
    by_id: BTreeMap<PortId, Port>,
    /// By exchange and number. It is not stored.
    ids: BTreeMap<(IxpId, u32), PortId>,
}

impl Ports {
    /// In the order of their ids.
    pub fn after(&self, last: Option<&PortId>) -> impl Iterator<Item = &Port> + use<'_> {
        use std::ops::Bound::{Excluded, Unbounded};
        self.by_id.range((last.map_or(Unbounded, Excluded), Unbounded)).map(|(_, port)| port)
    }

    pub fn get(&self, id: &PortId) -> Option<&Port> {
        self.by_id.get(id)
    }

    /// The port that a field names.
    pub fn find(&self, field: &'static str, id: &PortId) -> Result<&Port, Invalid> {
        self.get(id).ok_or_else(|| Invalid::new(field, format!("there is no port \"{id}\"")))
    }

    fn at(&self, ixp: &IxpId, handoff: Handoff) -> Option<&Port> {
        self.get(self.ids.get(&(ixp.clone(), handoff.port.get()))?)
    }

    fn has_any_at(&self, ixp: &IxpId) -> bool {
        self.ids.range((ixp.clone(), 0)..).next().is_some_and(|((at, _), _)| at == ixp)
    }

    pub(super) fn insert(&mut self, port: Port) {
        self.ids.insert((port.ixp.clone(), port.number.get()), port.id.clone());
        self.by_id.insert(port.id.clone(), port);
    }

    fn remove(&mut self, id: &PortId) {
        if let Some(port) = self.by_id.remove(id) {
            self.ids.remove(&(port.ixp, port.number.get()));
        }
    }
}
