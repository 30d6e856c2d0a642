//! Reservations as clients see them, with what only the leader's shell knows.

use cxp_engine::state::{Direction, Reservation, Side, State};
pub(super) use cxp_engine::view::{receiver, refusal, state_of};
use cxp_proto::v1;

use crate::leader::{Anchors, Leader, ingress_rule};

pub(super) fn reservation(
    reservation: &Reservation,
    state: &State,
    anchors: &Anchors,
) -> v1::Reservation {
    cxp_engine::view::reservation(reservation, state, &anchors.table())
}

/// The same, with what the anchors have measured of it.
pub(super) fn with_measurements(
    reservation: &Reservation,
    state: &State,
    leader: &Leader,
) -> v1::Reservation {
    let mut view = self::reservation(reservation, state, &leader.anchors);
    for (seen, leg) in view.legs.iter_mut().zip(reservation.targets()) {
        // What was measured before says nothing of the leg now.
        if seen.ixps.iter().any(|ixp| view.offline_anchors.contains(ixp)) {
            continue;
        }
        if let Some(measured) = leader.measure_leg(leg) {
            seen.measured_latency_us = measured.latency_us;
            seen.measured_loss = Some(measured.loss);
        }
    }
    let counted = |direction| {
        let (exchange, label) = ingress_rule(reservation, state, direction)?;
        leader.anchors.counters(exchange, label)
    };
    let steered = |direction: Direction| {
        let leg = reservation.targets().find(|leg| leg.slot.direction == direction)?;
        let ingress = &leg.route.ingress.ixp;
        let label = reservation.terminal(direction, Side::Entry, ingress)?.value();
        let exchange = state.topology().exchange_key(ingress).ok()?;
        let steering =
            leader.anchors.routers(exchange, |it| it.steering.get(&label).cloned())??;
        let direction = v1::Direction::from(direction).into();
        (leg.is_announced && leg.is_steered()).then_some(v1::Steering { direction, ..steering })
    };
    view.steering =
        [Direction::Forward, Direction::Reverse].into_iter().filter_map(steered).collect();
    view.counters = counted(Direction::Forward);
    view.reverse_counters = counted(Direction::Reverse);
    view
}
