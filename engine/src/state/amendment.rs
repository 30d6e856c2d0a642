//! A change of a reservation's terms, checked for all but a path.

use std::time::Duration;

use cxp_proto::convert::{Field, changed_end, diversity, latency_bound, sender, window};
use cxp_topology::{Bandwidth, Endpoint, Invalid, Money, Mtu, PathRequest, Timestamp};

use super::{Direction, Rejection, Reservation, State, Version, directions};
use crate::stored::Reroute;

impl Reroute {
    fn amend(&self, mut request: PathRequest, version: Version) -> Result<PathRequest, Invalid> {
        if let Some(kbps) = self.bandwidth_kbps {
            request.bandwidth = Bandwidth::checked(kbps).field("bandwidth_kbps")?;
        }
        if let Some(micros) = self.max_latency_us {
            request.set_latency_bound(latency_bound(micros)?);
        }
        if let Some(wire) = self.protection {
            request.protection = wire.try_into().field("protection")?;
            request.diversity = diversity(wire);
            if version == Version::V1 {
                request.gamma = None;
            }
        }
        if let Some(micros) = self.budget_micros {
            request.budget = Some(Money::checked(micros).field("budget_micros")?);
        }
        if let Some(bytes) = self.mtu {
            request.mtu = Mtu::new(bytes).field("mtu")?;
        }
        self.amend_policing(&mut request)?;
        if self.changes_receivers() {
            self.amend_receivers(&mut request)?;
        }
        let (start, end) = request.window.bounds();
        let end = changed_end(end.map(Timestamp::micros), self.end_unix_us, self.endless)?;
        request.window = window(start.map(Timestamp::micros), end)?;
        request.validate().map(|()| request)
    }

    fn amend_policing(&self, request: &mut PathRequest) -> Result<(), Invalid> {
        if let Some(micros) = self.burst_us {
            request.burst = (micros > 0).then(|| Duration::from_micros(micros));
        }
        if let Some(text) = &self.sender {
            request.sender = sender(text).field("sender")?;
        }
        if let Some(text) = &self.reverse_sender {
            request.reverse_sender = sender(text).field("reverse_sender")?;
        }
        Ok(())
    }

    pub(super) fn changes_policing(&self) -> bool {
        self.burst_us.is_some() || self.sender.is_some() || self.reverse_sender.is_some()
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
            || self.mtu.is_some()
    }

    /// Whether the legs in this direction must meet something new. A receiver that leaves and joins in
    /// one change may have a new bound.
    pub fn concerns(&self, direction: Direction, amended: &PathRequest) -> bool {
        let mut joining = amended.receivers.iter().rev().take(self.join.len());
        self.concerns_every_leg() || joining.any(|it| direction == Direction::Branch(it.key()))
    }

    pub fn changes_terms(&self) -> bool {
        self.concerns_every_leg()
            || self.changes_receivers()
            || self.changes_policing()
            || self.budget_micros.is_some()
    }
}

/// Whether the legs that meet the old terms also meet the new, if the end is left aside.
pub fn asks_no_more(old: &PathRequest, new: &PathRequest) -> bool {
    let is_looser = |way: Direction| {
        directions(old).any(|known| known == way) && way.max_latency(new) >= way.max_latency(old)
    };
    new.bandwidth <= old.bandwidth
        && new.bandwidth_per_leg() <= old.bandwidth_per_leg()
        && new.mtu_per_leg() <= old.mtu_per_leg()
        && new.protection.legs() <= old.protection.legs()
        && new.protection.legs_needed() <= old.protection.legs_needed()
        && (old.protection.is_coded() || !new.protection.is_coded())
        && (old.diversity.isps || !new.diversity.isps)
        && (old.diversity.exchanges || !new.diversity.exchanges)
        && directions(new).all(is_looser)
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
        let request = change.amend(reservation.request.clone(), self.version)?;
        if request.window.end != reservation.request.window.end {
            check_not_past("end_unix_us", request.window.end, now)?;
            self.reservations.check_claims(
                &request,
                reservation.serial,
                reservation.owner.as_ref(),
            )?;
        }
        self.check_changed_circuit(reservation, &request, now)?;
        for joining in request.receivers.iter().rev().take(change.join.len()) {
            self.offers.topology.gates(joining.endpoint()).field("join")?;
        }
        Ok(request)
    }
}
