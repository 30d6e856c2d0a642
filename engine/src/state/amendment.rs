//! A change of a reservation's terms, checked for all but a path.

use cxp_proto::convert::{Field, changed_end, diversity, window};
use cxp_topology::{Bandwidth, Endpoint, Invalid, Latency, PathRequest, Timestamp};

use super::{Rejection, Reservation, State, directions};
use crate::stored::Reroute;

impl Reroute {
    fn amend(&self, mut request: PathRequest) -> Result<PathRequest, Invalid> {
        if let Some(kbps) = self.bandwidth_kbps {
            request.bandwidth = Bandwidth::checked(kbps).field("bandwidth_kbps")?;
        }
        if let Some(micros) = self.max_latency_us {
            request.max_latency = Latency::checked(micros).field("max_latency_us")?;
        }
        if let Some(wire) = self.protection {
            request.protection = wire.try_into().field("protection")?;
            request.diversity = diversity(wire);
            // It chose the first path, and has no say in later ones.
            request.gamma = None;
        }
        if self.changes_receivers() {
            self.amend_receivers(&mut request)?;
        }
        let (start, end) = request.window.bounds();
        let end = changed_end(end.map(Timestamp::micros), self.end_unix_us, self.endless)?;
        request.window = window(start.map(Timestamp::micros), end)?;
        request.validate().map(|()| request)
    }

    fn amend_receivers(&self, request: &mut PathRequest) -> Result<(), Invalid> {
        if !request.is_tree() {
            return Err(Invalid::new("id", "only a multicast tree has receivers"));
        }
        for leaving in &self.leave {
            let leaving: Endpoint = leaving.parse().field("leave")?;
            let place = request.receivers.iter().position(|it| *it.endpoint() == leaving);
            let stranger = || Invalid::new("leave", format!("{leaving} is not a receiver"));
            request.receivers.remove(place.ok_or_else(stranger)?);
        }
        for joining in &self.join {
            request.receivers.push(joining.try_into().field("join")?);
        }
        let nobody =
            || Invalid::new("leave", "no receiver would be left; release the tree instead");
        request.is_tree().then_some(()).ok_or_else(nobody)
    }

    fn changes_receivers(&self) -> bool {
        !(self.join.is_empty() && self.leave.is_empty())
    }

    /// Whether every leg must meet something new. Joining and leaving concern no other receiver.
    pub fn concerns_every_leg(&self) -> bool {
        self.bandwidth_kbps.or(self.max_latency_us).is_some()
            || self.end_unix_us.is_some()
            || self.endless
            || self.protection.is_some()
    }

    pub fn changes_terms(&self) -> bool {
        self.concerns_every_leg() || self.changes_receivers()
    }
}

/// Whether the price agreed for the old terms still holds for the new.
pub(super) fn keeps_price(old: &PathRequest, new: &PathRequest) -> bool {
    (old.bandwidth, old.protection, old.diversity) == (new.bandwidth, new.protection, new.diversity)
        && directions(old).eq(directions(new))
        && directions(old).all(|way| way.max_latency(old) <= way.max_latency(new))
}

pub fn check_not_past(field: &'static str, time: Timestamp, now: Timestamp) -> Result<(), Invalid> {
    if time <= now { Err(Invalid::new(field, format!("{time} is in the past"))) } else { Ok(()) }
}

impl State {
    /// A reservation's request after a change.
    pub fn amended(
        &self,
        reservation: &Reservation,
        change: &Reroute,
        now: Timestamp,
    ) -> Result<PathRequest, Rejection> {
        let request = change.amend(reservation.request.clone())?;
        if request.window.end != reservation.request.window.end {
            check_not_past("end_unix_us", request.window.end, now)?;
            self.reservations.check_claims(&request, reservation.serial)?;
        }
        for joining in request.receivers.iter().rev().take(change.join.len()) {
            self.offers.topology.gates(joining.endpoint()).field("join")?;
        }
        let is_changing =
            reservation.legs.iter().any(|leg| leg.retired.is_some() && leg.is_steered());
        if is_changing && request.protection != reservation.request.protection {
            let problem = "its last change of protection is still waiting for anchors";
            return Err(Rejection::Precondition(problem.into()));
        }
        Ok(request)
    }
}
