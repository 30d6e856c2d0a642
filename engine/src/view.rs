//! Reservations and refusals as clients see them.

use std::collections::BTreeSet;

use cxp_proto::Identity;
use cxp_proto::v1::{self, ReservationState};
use cxp_stitching::Refusal;
use cxp_topology::{Asn, Bandwidth, IxpId, Label, Money, Mtu, Protection, Timestamp};

use crate::anchors::AnchorTable;
use crate::state::{
    Consent, Direction, ExchangeFault, Leg, Port, Reservation, Route, Serial, Side, Stage, State,
    directions, slots,
};

pub fn reservation(
    reservation: &Reservation,
    state: &State,
    anchors: &AnchorTable,
) -> v1::Reservation {
    let mut missing = BTreeSet::new();
    for leg in reservation.targets() {
        missing.extend(anchors.missing(state, leg));
        // The ingress gets its rule last.
        missing.extend((leg.stage == Stage::Installing).then_some(&leg.route.ingress.ixp));
    }
    let exchanges: BTreeSet<_> =
        reservation.targets().flat_map(|leg| leg.route.exchanges()).collect();
    let offline = exchanges.iter().filter(|ixp| !anchors.is_synced(state, ixp));
    let last_legs = reservation.ended.iter().flat_map(|ended| &ended.legs);
    v1::Reservation {
        id: reservation.id.to_string(),
        request: Some((&reservation.request).into()),
        state: state_of(reservation).into(),
        reason: reason(reservation, state),
        legs: reservation.targets().chain(last_legs).map(|each| leg(reservation, each)).collect(),
        offline_anchors: offline.map(ToString::to_string).collect(),
        missing_anchors: missing.iter().map(ToString::to_string).collect(),
        counters: None,
        reverse_counters: None,
        steering: Vec::new(),
        delivery_unknown: unwatched(reservation, state).is_some(),
        diverse_from_ids: match reservation.ended {
            None => state.partners_of(reservation).map(|(it, _)| it.id.to_string()).collect(),
            Some(_) => Vec::new(),
        },
        diversity_lost: state.overlap(reservation).is_some(),
        price_micros: reservation.price.map(Money::micros),
        owner: reservation.owner.as_ref().map(ToString::to_string).unwrap_or_default(),
        created_unix_us: reservation.created.micros(),
        ended_unix_us: reservation.ended.as_ref().map(|ended| ended.at.micros()),
    }
}

/// An exchange on its way at which a fault would go unnoticed.
fn unwatched<'a>(reservation: &'a Reservation, state: &State) -> Option<&'a IxpId> {
    let carrying = reservation.legs.iter().filter(|leg| leg.is_carrying());
    let mut exchanges = carrying.flat_map(|leg| leg.route.exchanges());
    exchanges.find(|ixp| state.health().exchange_fault(ixp) == Some(ExchangeFault::Unknown))
}

fn steering_fault(reservation: &Reservation) -> Option<&str> {
    reservation.legs.iter().find_map(|leg| reservation.steering_fault(leg))
}

/// Why it lacks a leg or has ended, what is not known of it, and the faults and maintenance ahead of it.
fn reason(reservation: &Reservation, state: &State) -> String {
    let mut parts = Vec::new();
    if let Some(failure) = &reservation.failure {
        // The refusal may name the same cause.
        if !failure.refusal.as_ref().is_some_and(|refusal| refusal.contains(&failure.cause)) {
            parts.push(failure.cause.clone());
        }
        parts.extend(failure.refusal.clone());
    }
    if let Some(ixp) = unwatched(reservation, state) {
        parts.push(format!(
            "the anchor or switch of {ixp} does not answer, so it is unknown whether packets arrive"
        ));
    }
    if let Some(fault) = steering_fault(reservation) {
        parts.push(format!("its packets take the Internet: {fault}"));
    }
    if let Some((partner, shared)) = state.overlap(reservation) {
        parts.push(format!("it is no longer diverse from {partner}: both use {shared}"));
    }
    if let Some(fault) = state.fault_ahead(reservation) {
        parts.push(format!(
            "{fault}, and it must move if that lasts until an hour before its start"
        ));
    }
    let threats = reservation.targets().flat_map(|leg| {
        let works = state.calendar().maintenance_on(&leg.route, &reservation.request);
        works.map(move |work| (work, leg))
    });
    if let Some((work, leg)) = threats.min_by_key(|(work, _)| work.window.start) {
        parts.push(format!("{work}, and it has yet to move"));
        // An address may reach other exchanges.
        if leg.route.ingress.access.is_some() {
            parts.push("if it cannot, its ingress may change at the start".into());
        }
    }
    parts.extend(reservation.ended.iter().flat_map(|ended| &ended.cause).map(ToString::to_string));
    parts.join("; ")
}

pub fn state_of(reservation: &Reservation) -> ReservationState {
    match state_of_legs(reservation) {
        ReservationState::Active if steering_fault(reservation).is_some() => {
            ReservationState::Degraded
        }
        state => state,
    }
}

pub(crate) fn state_of_legs(reservation: &Reservation) -> ReservationState {
    let request = &reservation.request;
    // A move keeps a reservation active, as long as a sound leg gives it its bandwidth meanwhile, from
    // the ingress that its client is told to send to.
    let carries = |leg: &Leg| {
        let mut successors = reservation
            .legs
            .iter()
            .filter(|it| it.is_target() && it.slot.direction == leg.slot.direction);
        leg.is_carrying()
            && reservation.is_fed(leg)
            && leg.retired.is_none_or(|protection| protection == request.protection)
            && leg.meets(request)
            && successors.all(|successor| successor.route.ingress.ixp == leg.route.ingress.ixp)
    };
    let carried = |slot| reservation.legs.iter().any(|leg| leg.slot == slot && carries(leg));
    // A standby ingress may send everything into a leg that does not meet the new terms.
    let is_outgrown = |leg: &Leg| {
        request.protection == Protection::Standby
            && !leg.broken
            && (Stage::Replaced..=Stage::Bypassed).contains(&leg.stage)
            && !leg.meets(request)
    };
    let flows = |direction| {
        if reservation.legs.iter().any(|leg| leg.slot.direction == direction && is_outgrown(leg)) {
            return false;
        }
        let legs = slots(request).filter(|&slot| slot.direction == direction && carried(slot));
        legs.count() >= request.protection.legs_needed() as usize
    };
    let packets_flow = || match request.is_tree() {
        true => reservation.failure.is_some() && directions(request).any(flows),
        false => directions(request).all(flows),
    };
    match (&reservation.ended, &reservation.failure) {
        (Some(ended), _) if ended.expired => ReservationState::Expired,
        (Some(_), _) => ReservationState::Released,
        _ if reservation.waits_until().is_some() => ReservationState::Waiting,
        (_, Some(_)) if packets_flow() => ReservationState::Degraded,
        (_, Some(failure)) if failure.refusal.is_some() && !reservation.can_serve() => {
            ReservationState::Failed
        }
        _ if request.hold.is_some() => ReservationState::Held,
        _ if reservation.legs.iter().any(|leg| leg.stage == Stage::Booked) => {
            ReservationState::Scheduled
        }
        _ if slots(request).all(carried) => ReservationState::Active,
        // A lost leg's successor is being installed.
        _ if packets_flow() && reservation.next_leg as usize > slots(request).count() => {
            ReservationState::Degraded
        }
        _ => ReservationState::Pending,
    }
}

fn leg(reservation: &Reservation, leg: &Leg) -> v1::Leg {
    let route = &leg.route;
    let direction = leg.slot.direction;
    let is_circuit = direction.has_client_labels(&reservation.request);
    let label = |side, ixp| {
        if is_circuit { reservation.terminal(direction, side, ixp).map(Label::value) } else { None }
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

pub fn route(route: &Route, direction: Direction) -> v1::Leg {
    v1::Leg {
        direction: v1::Direction::from(direction).into(),
        ingress_ixp: route.ingress.ixp.to_string(),
        egress_ixp: route.egress.ixp.to_string(),
        pathlet_ids: route.pathlets.iter().map(|pathlet| pathlet.id.to_string()).collect(),
        ixps: route.exchanges().map(ToString::to_string).collect(),
        latency_us: route.latency().micros().into(),
        mtu: route.mtu().map(Mtu::bytes),
        ingress_asn: route.ingress.access.as_ref().map(|access| access.asn.number()),
        egress_asn: route.egress.access.as_ref().map(|access| access.asn.number()),
        ..v1::Leg::default()
    }
}

pub fn receiver(reservation: &Reservation, direction: Direction) -> String {
    direction.receiver(&reservation.request).map(|it| it.endpoint().to_string()).unwrap_or_default()
}

/// A port as its owner sees it.
pub fn port(port: &Port, state: &State) -> v1::list_ports_response::Entry {
    let circuits = state.circuits_at(port).map(|(reservation, end, other_end)| {
        let (start, finish) = reservation.request.window.bounds();
        v1::PortCircuit {
            reservation_id: reservation.id.to_string(),
            end: end.to_string(),
            other_end: other_end.to_string(),
            requester: reservation.owner.as_ref().map(ToString::to_string).unwrap_or_default(),
            bandwidth_kbps: reservation.request.bandwidth.kbps(),
            start_unix_us: start.map(Timestamp::micros),
            end_unix_us: finish.map(Timestamp::micros),
            state: state_of(reservation).into(),
            awaits_consent: reservation.consent == Consent::Awaited,
        }
    });
    v1::list_ports_response::Entry {
        port: Some(port.into()),
        booked_kbps: state.booked_on(port).kbps(),
        circuits: circuits.collect(),
        keys: port.keys.values().cloned().collect(),
    }
}

/// A reservation as one access ISP sees it. It has no uses if it has no leg over that ISP's access.
pub fn access_user(reservation: &Reservation, asn: Asn, state: &State) -> v1::AccessUser {
    let request = &reservation.request;
    let mut uses = Vec::<v1::access_user::Use>::new();
    for leg in reservation.legs.iter().filter(|leg| leg.stage <= Stage::Bypassed) {
        let direction = leg.slot.direction;
        // A leg that is resized or moved has its ingress confirm it again.
        let is_live =
            leg.stage >= Stage::Live || (leg.stage == Stage::Steering && !reservation.is_new);
        for (side, end, _) in leg.route.access_ends().filter(|(.., by)| *by == asn) {
            let label = reservation.terminal(direction, side, &end.ixp).map(Label::value);
            let problem = (side == Side::Entry).then(|| state.route_problem(reservation, leg));
            let new = v1::access_user::Use {
                ixp: end.ixp.to_string(),
                is_egress: side == Side::Exit,
                flow: direction.flow(request).map(Into::into),
                label: label.filter(|_| direction.has_client_labels(request)),
                handoff: end.access.as_ref().and_then(|it| it.handoff).map(Into::into),
                is_live,
                route_problem: problem.flatten().unwrap_or_default(),
                could_loop: side == Side::Entry && state.could_loop(reservation, leg),
            };
            let is_same = |it: &&mut v1::access_user::Use| {
                (&it.ixp, it.is_egress, &it.flow, it.label, it.handoff)
                    == (&new.ixp, new.is_egress, &new.flow, new.label, new.handoff)
            };
            match uses.iter_mut().find(is_same) {
                Some(known) => known.is_live |= is_live,
                None => uses.push(new),
            }
        }
    }
    let reservation_id = reservation.id.to_string();
    if uses.is_empty() {
        return v1::AccessUser { reservation_id, ..Default::default() };
    }
    let (start, end) = request.window.bounds();
    let is_own = reservation.owner == Some(Identity::Isp(asn));
    let customer = request.customer.as_ref().filter(|_| is_own);
    v1::AccessUser {
        reservation_id,
        uses,
        bandwidth_kbps: request.bandwidth.kbps(),
        start_unix_us: start.map(Timestamp::micros),
        end_unix_us: end.map(Timestamp::micros),
        customer: customer.map(ToString::to_string).unwrap_or_default(),
    }
}

/// What has become of the reservations that a change displaced, once their repairs have ended.
pub fn impact(state: &State, displaced: impl IntoIterator<Item = Serial>) -> v1::Impact {
    let mut impact = v1::Impact::default();
    for serial in displaced {
        match state.reservation(serial).filter(|it| it.failure.is_some()) {
            None => impact.moved += 1,
            Some(lacking) if lacking.can_serve() => impact.degraded += 1,
            Some(_) => impact.failed += 1,
        }
    }
    impact
}

pub fn refusal(refusal: &Refusal) -> v1::Refusal {
    v1::Refusal {
        reason: refusal.to_string(),
        fastest_latency_us: refusal.fastest.map(|latency| latency.micros().into()),
        widest_bandwidth_kbps: refusal.widest.map(Bandwidth::kbps),
        fewest_hops: refusal.fewest_hops,
        fits_without_avoiding: refusal.fits_without_avoiding,
        gave_up: refusal.gave_up(),
        largest_mtu: refusal.largest_mtu.map(Mtu::bytes),
        earliest_start_unix_us: refusal.earliest_start.map(Timestamp::micros),
    }
}
