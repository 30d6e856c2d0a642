//! Reservations and refusals as clients see them.

use std::collections::BTreeSet;

use cxp_engine::state::{
    Direction, Leg, Reservation, Route, Side, Stage, State, directions, slots,
};
use cxp_proto::v1::{self, ReservationState};
use cxp_stitching::Refusal;
use cxp_topology::{Bandwidth, IxpId, Label, Money, Timestamp};

use crate::leader::{Anchors, Leader};

pub(super) fn reservation(
    reservation: &Reservation,
    state: &State,
    anchors: &Anchors,
) -> v1::Reservation {
    let mut missing: Vec<&IxpId> = Vec::new();
    for leg in reservation.targets() {
        missing.extend(anchors.missing(state, leg));
        // The ingress gets its rule last.
        missing.extend((leg.stage == Stage::Installing).then_some(&leg.route.ingress.ixp));
    }
    missing.sort_unstable();
    missing.dedup();
    let exchanges: BTreeSet<_> =
        reservation.targets().flat_map(|leg| leg.route.exchanges()).collect();
    let offline = exchanges.iter().filter(|ixp| !anchors.is_synced(state, ixp));
    let last_legs = reservation.ended.iter().flat_map(|ended| &ended.legs);
    let reason = reservation.failure.as_ref().map(|failure| match &failure.refusal {
        Some(refusal) if *refusal != failure.cause => format!("{}; {refusal}", failure.cause),
        _ => failure.cause.clone(),
    });
    let mut threats = reservation
        .targets()
        .flat_map(|leg| state.calendar().maintenance_on(&leg.route, &reservation.request));
    let reason =
        reason.or_else(|| threats.next().map(|work| format!("{work}, and it has yet to move")));
    let reason = reason.or_else(|| reservation.ended.as_ref()?.cause.as_deref().map(Into::into));
    v1::Reservation {
        id: reservation.id.to_string(),
        request: Some((&reservation.request).into()),
        state: state_of(reservation).into(),
        reason: reason.unwrap_or_default(),
        legs: reservation.targets().chain(last_legs).map(|each| leg(reservation, each)).collect(),
        offline_anchors: offline.map(ToString::to_string).collect(),
        missing_anchors: missing.iter().map(ToString::to_string).collect(),
        counters: None,
        price_micros: reservation.price.map(Money::micros),
        owner: reservation.owner.as_ref().map(ToString::to_string).unwrap_or_default(),
        created_unix_us: reservation.created.micros(),
        ended_unix_us: reservation.ended.as_ref().map(|ended| ended.at.micros()),
    }
}

/// The same, with what the anchors have measured of it.
pub(super) fn with_measurements(
    reservation: &Reservation,
    state: &State,
    leader: &Leader,
) -> v1::Reservation {
    let mut view = self::reservation(reservation, state, &leader.anchors);
    for (seen, leg) in view.legs.iter_mut().zip(reservation.targets()) {
        let hops = leg.route.pathlets.iter().map(|pathlet| leader.health.measurement(&pathlet.id));
        let Some(hops) = hops.collect::<Option<Vec<_>>>().filter(|hops| !hops.is_empty()) else {
            continue;
        };
        let access = leg.route.access().map(|way| Some(u64::from(way.latency.micros())));
        let transit =
            hops.iter().map(|hop| hop.latency_us.map(|micros| micros.min(u32::MAX.into())));
        seen.measured_latency_us = transit.chain(access).sum();
        seen.measured_loss = Some(1.0 - hops.iter().map(|hop| 1.0 - hop.loss).product::<f64>());
    }
    view.counters = reservation
        .targets()
        .find(|leg| leg.slot.direction != Direction::Reverse)
        .and_then(|leg| {
            let ingress = &leg.route.ingress.ixp;
            let label = reservation.terminal(Direction::Forward, Side::Entry, ingress)?;
            leader.anchors.counters(state.topology().exchange_key(ingress).ok()?, label.value())
        });
    view
}

pub fn state_of(reservation: &Reservation) -> ReservationState {
    // A move keeps a reservation active, as long as a sound leg gives it its bandwidth meanwhile.
    let carries = |leg: &Leg| {
        leg.is_carrying()
            && leg.retired.is_none()
            && leg.bandwidth >= reservation.request.bandwidth_per_leg()
    };
    let carried = |slot| reservation.legs.iter().any(|leg| leg.slot == slot && carries(leg));
    let flows = |way| {
        let legs =
            slots(&reservation.request).filter(|&slot| slot.direction == way && carried(slot));
        legs.count() >= reservation.request.protection.legs_needed() as usize
    };
    let packets_flow = match reservation.request.is_tree() {
        true => reservation.failure.is_some() && directions(&reservation.request).any(flows),
        false => directions(&reservation.request).all(flows),
    };
    match (&reservation.ended, &reservation.failure) {
        (Some(ended), _) if ended.expired => ReservationState::Expired,
        (Some(_), _) => ReservationState::Released,
        _ if reservation.waits_until().is_some() => ReservationState::Waiting,
        (_, Some(_)) if packets_flow => ReservationState::Degraded,
        (_, Some(failure)) if failure.refusal.is_some() => ReservationState::Failed,
        _ if reservation.request.hold.is_some() => ReservationState::Held,
        _ if reservation.legs.iter().any(|leg| leg.stage == Stage::Booked) => {
            ReservationState::Scheduled
        }
        _ if slots(&reservation.request).all(carried) => ReservationState::Active,
        // A lost leg's successor is being installed.
        _ if packets_flow
            && reservation.next_leg as usize > slots(&reservation.request).count() =>
        {
            ReservationState::Degraded
        }
        _ => ReservationState::Pending,
    }
}

fn leg(reservation: &Reservation, leg: &Leg) -> v1::Leg {
    let (route, direction) = (&leg.route, leg.slot.direction);
    let is_circuit = direction.flow(&reservation.request).is_none();
    let label = |side, ixp| {
        reservation.terminal(direction, side, ixp).filter(|_| is_circuit).map(Label::value)
    };
    v1::Leg {
        role: if leg.slot.index == 0 { v1::Role::Primary } else { v1::Role::Backup }.into(),
        index: leg.slot.index,
        receiver: receiver(reservation, direction),
        ingress_label: label(Side::Entry, &route.ingress.ixp),
        egress_label: label(Side::Exit, &route.egress.ixp),
        ..self::route(route, direction)
    }
}

pub(super) fn route(route: &Route, direction: Direction) -> v1::Leg {
    v1::Leg {
        direction: v1::Direction::from(direction).into(),
        ingress_ixp: route.ingress.ixp.to_string(),
        egress_ixp: route.egress.ixp.to_string(),
        pathlet_ids: route.pathlets.iter().map(|pathlet| pathlet.id.to_string()).collect(),
        ixps: route.exchanges().map(ToString::to_string).collect(),
        latency_us: route.latency().micros().into(),
        ..v1::Leg::default()
    }
}

pub(super) fn receiver(reservation: &Reservation, direction: Direction) -> String {
    direction.receiver(&reservation.request).map(|it| it.endpoint().to_string()).unwrap_or_default()
}

pub(super) fn refusal(refusal: &Refusal) -> v1::Refusal {
    v1::Refusal {
        reason: refusal.to_string(),
        fastest_latency_us: refusal.fastest.map(|latency| latency.micros().into()),
        widest_bandwidth_kbps: refusal.widest.map(Bandwidth::kbps),
        fewest_hops: refusal.fewest_hops,
        fits_without_avoiding: refusal.fits_without_avoiding,
        earliest_start_unix_us: refusal.earliest_start.map(Timestamp::micros),
    }
}
