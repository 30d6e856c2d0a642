//! Every invariant of the state, worked out again from the reservations alone.

use cxp_stitching::Network;
use cxp_topology::Window;

use super::footprint::Footprint;
use super::{Leg, Reservation, Reservations, State, slots};

/// What an audit needs of a state. It can run while the original changes.
pub struct Audit {
    /// With the ledger, and an empty index.
    copy: State,
    index_digest: u64,
}

impl Audit {
    /// The violations, in words. There should be none.
    pub fn run(self) -> Vec<String> {
        let Self { mut copy, index_digest } = self;
        let mut violations = copy.audit_bookings();
        if copy.reservations.index.digest() != index_digest {
            violations.push("the index of reservations is out of date".into());
        }
        for reservation in copy.reservations.by_serial.values() {
            let mut report =
                |fault: String| violations.push(format!("reservation {} {fault}", reservation.id));
            copy.audit_legs(reservation, &mut report);
            if let Some(name) = &reservation.request.name
                && let Some(newest) = copy.reservations.named(name, reservation.owner.as_ref())
                && newest.serial != reservation.serial
                && reservation.ended.is_none()
            {
                report(format!("shares its name with {}", newest.id));
            }
            let is_listed = copy.reservations.overlapping.contains(&reservation.serial);
            if is_listed != copy.overlap(reservation).is_some() {
                report("is wrongly taken to be diverse, or not to be".into());
            }
        }
        violations.extend(copy.audit_ports());
        violations.extend(copy.audit_access());
        violations
    }
}

impl State {
    pub fn audit(&self) -> Vec<String> {
        self.begin_audit().run()
    }

    pub fn begin_audit(&self) -> Audit {
        let mut copy = self.freeze().0;
        copy.offers.network = self.offers.network.clone();
        Audit { copy, index_digest: self.reservations.index.digest() }
    }

    /// Builds the index, and a ledger to compare with this one.
    fn audit_bookings(&mut self) -> Vec<String> {
        let mut violations = Vec::new();
        let mut ledger = Network::new(&self.offers.topology);
        for (key, _) in self.offers.topology.pathlets() {
            if self.offers.term(key).is_none() {
                ledger.assume_term(key, None);
            }
        }
        let Reservations { by_serial, serials, directory, index, .. } = &mut self.reservations;
        for reservation in by_serial.values() {
            let mut report =
                |fault: String| violations.push(format!("reservation {} {fault}", reservation.id));
            let footprint = Footprint::of(reservation, &self.offers.topology);
            for &(key, bandwidth, window) in &footprint.bookings {
                ledger.book(&[key], bandwidth, window);
            }
            for (exchange, label) in footprint.labels.iter().filter(|it| index.labels.contains(it))
            {
                report(format!(
                    "shares label {label} at {} with an older one",
                    self.offers.topology[*exchange].id
                ));
            }
            if footprint
                .labels
                .iter()
                .enumerate()
                .any(|(at, it)| footprint.labels[..at].contains(it))
            {
                report("has one label twice".into());
            }
            for rival in
                footprint.claims.iter().filter_map(|c| index.claims.rival(c, reservation.serial))
            {
                report(format!("shares a flow with {}", by_serial[&rival].id));
            }
            index.replace(reservation.serial, &Footprint::default(), &footprint);
            serials.insert(reservation.id, reservation.serial);
            directory.add(reservation);
        }
        for (key, pathlet) in self.offers.topology.pathlets() {
            let id = &pathlet.id;
            let booked = ledger.booked(key, Window::ALWAYS);
            let capacity = pathlet.capacity();
            if booked > capacity {
                violations.push(format!("pathlet {id} is overbooked: {booked} of {capacity}"));
            }
            if !ledger.agrees_with(&self.offers.network, key) {
                violations.push(format!("the ledger of pathlet {id} is not the sum of its legs"));
            }
        }
        violations
    }

    fn audit_legs(&self, reservation: &Reservation, report: &mut impl FnMut(String)) {
        let Reservation { request, legs, .. } = reservation;
        for leg in legs.iter().filter(|leg| leg.is_booked()) {
            if reservation.ended.is_some() {
                report("has ended but still books capacity".into());
            }
            if self.offers.renewed(&leg.route).as_ref() != Some(&leg.route) {
                report("relies on terms that are no longer offered".into());
            }
        }
        for leg in reservation.targets() {
            if let Some(fault) = leg.route.fault(request, leg.slot.direction) {
                report(format!("has a path that {fault}"));
            }
            if let Some(fault) = self.barring_fault(&leg.route, request, leg.slot.direction) {
                report(format!("keeps its path, although {fault}"));
            }
            if self
                .calendar
                .maintenance_on(&leg.route, request)
                .any(|work| work.has_begun(self.now.time))
            {
                report("is in the way of maintenance that has begun".into());
            }
            if leg.broken || leg.bandwidth != request.bandwidth_per_leg() {
                report(format!("does not hold its {}", request.bandwidth));
            }
        }
        for slot in slots(request) {
            let in_slot =
                || legs.iter().filter(move |leg| leg.slot == slot && leg.retired.is_none());
            let steered = || in_slot().filter(|leg| leg.is_steered());
            let has_rival = |leg: &Leg| {
                steered().any(|it| it.id != leg.id && it.route.ingress.ixp == leg.route.ingress.ixp)
            };
            if in_slot().filter(|leg| leg.is_target()).count() > 1 || steered().any(has_rival) {
                report("has two legs for one job".into());
            }
        }
        if reservation.clash().is_some() {
            report("has legs that can fail together".into());
        }
        if reservation.interruption.is_some() && reservation.failure.is_none() {
            report("keeps the record of an interruption that is over".into());
        }
        let vacant = reservation.ended.is_none() && reservation.vacant_slots().next().is_some();
        if vacant != reservation.failure.is_some() {
            report("lacks a leg without being marked for repair, or the reverse".into());
        }
    }
}
