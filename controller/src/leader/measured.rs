//! What the anchors have measured of one reservation.

use cxp_engine::state::{Direction, Leg, Reservation, Side, State};
use cxp_topology::IxpKey;

use super::Leader;

pub struct LegMeasurement {
    /// Absent while a pathlet returns no probes. Access pathlets count as advertised.
    pub latency_us: Option<u64>,
    pub loss: f64,
}

/// The exchange and the label of the rule that counts what enters in one direction.
pub fn ingress_rule(
    reservation: &Reservation,
    state: &State,
    direction: Direction,
) -> Option<(IxpKey, u32)> {
    let leg = reservation.targets().find(|leg| leg.slot.direction.stream() == direction)?;
    let ingress = &leg.route.ingress.ixp;
    let label = reservation.terminal(direction, Side::Entry, ingress)?;
    Some((state.topology().exchange_key(ingress).ok()?, label.value()))
}

impl Leader {
    /// `None` unless the leg has pathlets, and each of them has been probed.
    pub fn measure_leg(&self, leg: &Leg) -> Option<LegMeasurement> {
        let hops = leg.route.pathlets.iter().map(|pathlet| self.measurement(&pathlet.id));
        let hops = hops.collect::<Option<Vec<_>>>().filter(|hops| !hops.is_empty())?;
        let access = leg.route.access().map(|way| Some(u64::from(way.latency.micros())));
        let transit =
            hops.iter().map(|hop| hop.latency_us.map(|micros| micros.min(u32::MAX.into())));
        Some(LegMeasurement {
            latency_us: transit.chain(access).sum(),
            loss: 1.0 - hops.iter().map(|hop| 1.0 - hop.loss).product::<f64>(),
        })
    }
}
