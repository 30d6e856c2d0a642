//! Every invariant of the state, worked out again from the reservations alone.

use std::collections::HashMap;

use cxp_stitching::Network;
use cxp_topology::Window;

use super::footprint::Footprint;
use super::index::Index;
use super::{Leg, Reservation, State, slots};

impl State {
    /// The violations, in words. There should be none.
    pub fn audit(&self) -> Vec<String> {
        let mut violations = Vec::new();
        let mut ledger = Network::new(&self.offers.topology);
        for (key, _) in self.offers.topology.pathlets() {
            if self.offers.term(key).is_none() {
                ledger.assume_term(key, None);
            }
        }
        let mut index = Index::default();
        let mut label_holders = HashMap::new();
        for reservation in self.reservations.by_serial.values() {
            let mut report =
                |fault: String| violations.push(format!("reservation {} {fault}", reservation.id));
            self.audit_legs(reservation, &mut report);
            let is_listed = self.reservations.overlapping.contains(&reservation.serial);
            if is_listed != self.overlap(reservation).is_some() {
                report("is wrongly taken to be diverse, or not to be".into());
            }
            let footprint = Footprint::of(reservation, &self.offers.topology);
            for &(key, bandwidth, window) in &footprint.bookings {
                ledger.book(&[key], bandwidth, window);
            }
            for &(exchange, label) in &footprint.labels {
                if let Some(other) = label_holders.insert((exchange, label), reservation.id) {
                    report(format!(
                        "shares label {label} at {} with {other}",
                        self.offers.topology[exchange].id
                    ));
                }
            }
            for rival in
                footprint.claims.iter().filter_map(|c| index.claims.rival(c, reservation.serial))
            {
                report(format!("shares a flow with {}", self.reservations.by_serial[&rival].id));
            }
            index.replace(reservation.serial, &Footprint::default(), &footprint);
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
        if !index.agrees_with(&self.reservations.index) {
            violations.push("the index of reservations is out of date".into());
        }
        violations.extend(self.audit_ports());
        violations.extend(self.audit_access());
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
