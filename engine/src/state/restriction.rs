//! Keeps a demand to the switches and ports that can serve it.

use cxp_proto::v1::Abilities;
use cxp_stitching::Demand;
use cxp_topology::{Asn, Bandwidth, Gate, IxpId, IxpKey, Mtu, PathRequest, Window};

use super::outages::switch_is_down;
use super::{AccessBooking, AccessPort, Direction, ExchangeFault, Reservation, Side, State};

/// What a demand has had to leave out at an exchange, in words.
pub type Restriction = (IxpKey, String);

pub(super) const CARRY_ETHERNET: &str = "be an end of an Ethernet circuit";

pub(super) fn cannot(ixp: &IxpId, task: &str) -> String {
    format!("the switch of {ixp} cannot {task}")
}

/// `bar` is told whether a gate is an ingress, and says why it cannot serve.
fn bar_gates(demand: &mut Demand, bar: impl Fn(&Gate, bool) -> Option<String>) -> Vec<Restriction> {
    let mut barred = Vec::new();
    for (gates, is_ingress) in [(&mut demand.sources, true), (&mut demand.sinks, false)] {
        gates.retain(|gate| match bar(gate, is_ingress) {
            Some(reason) => {
                barred.push((gate.ixp, reason));
                false
            }
            None => true,
        });
    }
    barred
}

impl State {
    /// Leaves out the ends whose switch lacks what the request needs.
    pub fn keep_to_able_switches(
        &self,
        demand: &mut Demand,
        request: &PathRequest,
    ) -> Vec<Restriction> {
        bar_gates(demand, |gate, is_ingress| {
            let ixp = &self.offers.topology[gate.ixp].id;
            let abilities = self.anchor(ixp)?.abilities;
            if request.ethernet.is_some() && !abilities.is_some_and(|it| it.ethernet) {
                return Some(cannot(ixp, CARRY_ETHERNET));
            }
            let lack = match abilities? {
                Abilities { codes: false, .. } if request.protection.is_coded() => {
                    "duplicate or code packets"
                }
                Abilities { polices: false, .. } if is_ingress => {
                    "police a flow, since it has no meters"
                }
                _ => return None,
            };
            Some(cannot(ixp, lack))
        })
    }

    /// What can still be booked of an ISP's access in one sense, once `credit` is given up. `None` if it has no limit.
    pub fn free_access(
        &self,
        gate: &Gate,
        side: Side,
        window: Window,
        credit: &[AccessBooking],
    ) -> Option<Bandwidth> {
        let asn = gate.asn?;
        let capacity =
            self.offers.access_terms(&self.offers.topology[gate.ixp].id, asn)?.capacity?;
        let load = &self.reservations.index.access_load;
        Some(capacity.saturating_sub(load.peak((gate.ixp, asn, side), window, credit, &[])))
    }

    /// Leaves out the access that has too little free. What this direction has booked counts as free.
    pub fn keep_to_free_access(
        &self,
        demand: &mut Demand,
        request: &PathRequest,
        direction: Direction,
        reservation: Option<&Reservation>,
    ) -> Vec<Restriction> {
        if !self.offers.has_access_terms() {
            return Vec::new();
        }
        let topology = &self.offers.topology;
        let is_own = |stream| stream == direction.stream();
        let credit = reservation.map(|it| it.access_holdings(topology, is_own)).unwrap_or_default();
        bar_gates(demand, |gate, is_ingress| {
            let ixp = &topology[gate.ixp].id;
            let asn = gate.asn?;
            let (side, way) =
                if is_ingress { (Side::Entry, "into") } else { (Side::Exit, "out of") };
            let needed = request.bandwidth;
            (self.free_access(gate, side, request.window, &credit)? < needed)
                .then(|| format!("the access of {asn} {way} {ixp} has less than {needed} free"))
        })
    }

    /// Leaves out the exchanges that are down or in quarantine, and the access ports that are closed to this MTU.
    pub fn keep_clear_of_outages(&self, demand: &mut Demand, mtu: Mtu) -> Vec<Restriction> {
        let topology = &self.offers.topology;
        let quarantined =
            self.health.quarantined.iter().map(|(ixp, (_, cause))| (ixp, cause.clone()));
        let down =
            self.health.exchanges_with(ExchangeFault::Down).map(|ixp| (ixp, switch_is_down(ixp)));
        let mut barred = Vec::new();
        for (ixp, reason) in quarantined.chain(down) {
            let Ok(exchange) = topology.exchange_key(ixp) else { continue };
            demand.avoid.exchanges.push(exchange);
            barred.push((exchange, reason));
        }
        if !self.health.closed_access.is_empty() {
            barred.extend(bar_gates(demand, |gate, _| {
                let asn = gate.asn.map_or(0, Asn::number);
                let port =
                    AccessPort::new(&topology[gate.ixp].id, asn, gate.handoff.map(Into::into));
                self.health.closure(&port, mtu)
            }));
        }
        barred
    }
}
