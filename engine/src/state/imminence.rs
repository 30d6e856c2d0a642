//! When a fault counts for a booking. No one knows how long one will last, so it counts only for those
//! that are imminent: begun, or to begin within about an hour. The others keep their legs until then.

use std::time::Duration;

use cxp_topology::{PathRequest, Timestamp};

use super::{Direction, Reservation, Route, State, Version};

const LEAD_TIME: Duration = Duration::from_secs(3600);
/// Bookings become imminent this far apart, so that they are not searched for at every entry.
const STEP: Duration = Duration::from_secs(600);

/// The latest start that is imminent. It is further off than any hold can last.
fn imminent_until(now: Timestamp) -> Timestamp {
    let step = STEP.as_micros() as i64;
    Timestamp::from_micros(now.micros() - now.micros().rem_euclid(step)) + STEP + LEAD_TIME
}

impl State {
    pub fn is_imminent(&self, request: &PathRequest, now: Timestamp) -> bool {
        self.version == Version::V1 || request.window.start <= imminent_until(now)
    }

    /// The fault that bars a route to a request at present, if any.
    pub(super) fn barring_fault(
        &self,
        route: &Route,
        request: &PathRequest,
        direction: Direction,
    ) -> Option<String> {
        if !self.is_imminent(request, self.now.time) {
            return None;
        }
        self.health.obstruction(route, direction.max_latency(request), request.mtu)
    }

    /// Whether a route delivers within a request's bound, given the faults that count for it.
    pub(super) fn meets_bound(
        &self,
        route: &Route,
        request: &PathRequest,
        direction: Direction,
    ) -> bool {
        let bound = direction.max_latency(request);
        if !self.is_imminent(request, self.now.time) {
            return route.latency() <= bound;
        }
        self.health.outage_on(route, request.mtu).is_none()
            && self.health.real_latency(route) <= bound
    }

    /// A fault on any leg of a reservation, whether or not it counts yet.
    pub fn fault_ahead(&self, reservation: &Reservation) -> Option<String> {
        if self.health.is_sound() {
            return None;
        }
        let request = &reservation.request;
        reservation.targets().find_map(|leg| {
            let bound = leg.slot.direction.max_latency(request);
            self.health.obstruction(&leg.route, bound, request.mtu)
        })
    }

    /// Takes the faulty legs from the bookings that have become imminent since `before`.
    pub(super) fn follow_faults(&mut self, before: Timestamp) {
        let until = imminent_until(self.now.time);
        if until <= imminent_until(before) || self.health.is_sound() {
            return;
        }
        // A booking's timer is at its start, or at the end of its hold.
        let timed: Vec<_> =
            self.reservations.index.timers.between(Timestamp::MIN..=until).collect();
        for serial in timed {
            let reservation = &self.reservations.by_serial[&serial];
            if self.is_imminent(&reservation.request, self.now.time)
                && let Some(cause) = self.fault_ahead(reservation)
            {
                self.reassess(&[serial], &cause);
            }
        }
    }
}
