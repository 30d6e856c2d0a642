//! The commands that make, move and end reservations.

use std::time::Duration;

use cxp_proto::Identity;
use cxp_proto::convert::{Field, required};
use cxp_topology::{BadValue, Invalid, IxpId, Label, PathRequest, Timestamp};
use uuid::Uuid;

use super::amendment::{check_not_past, keeps_price};
use super::reservation::{Failure, Terminal};
use super::{
    Outcome, Rejection, Reservation, Route, Serial, Side, Slot, Stage, State, Version, slots,
    tenant,
};
use crate::stored::{Abandon, Admit, Confirm, Placement, Receipt, Reroute};

/// A start this far in the past is taken for a difference of clocks, and means now.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);

/// The labels that one command has drawn. They count only if it succeeds.
type Drawn = Vec<(usize, Label)>;

fn about(serial: Serial) -> Receipt {
    Receipt { serials: vec![serial.0], ..Receipt::default() }
}

fn slot_of(placement: &Placement) -> Slot {
    placement.slot.unwrap_or_default().into()
}

fn uuid(bytes: &[u8]) -> Result<Uuid, Invalid> {
    Uuid::from_slice(bytes).map_err(BadValue::new).field("id")
}

impl State {
    /// Checks a request's names and times.
    pub fn check_sense(&self, request: &PathRequest, now: Timestamp) -> Result<(), Invalid> {
        self.offers.topology.check_request(request)?;
        let (start, end) = request.window.bounds();
        end.map_or(Ok(()), |end| check_not_past("end_unix_us", end, now))?;
        let late = start.filter(|start| *start + CLOCK_TOLERANCE < now);
        late.map_or(Ok(()), |start| check_not_past("start_unix_us", start, now))
    }

    /// Checks all that a new request needs besides a path.
    pub fn check_request(&self, request: &PathRequest, now: Timestamp) -> Result<(), Rejection> {
        self.check_sense(request, now)?;
        self.reservations.check_claims(request, self.reservations.next_serial)
    }

    pub(super) fn admit(&mut self, admit: &Admit, owner: Option<Identity>) -> Outcome {
        let request = PathRequest::try_from(required(admit.request.as_ref(), "request")?)?;
        self.check_request(&request, self.now.time)?;
        let id = uuid(&admit.id)?;
        if self.reservations.serials.contains_key(&id) {
            return Err(Rejection::Stale(format!("the id {id} is taken")));
        }
        let mut reservation =
            Reservation::new(id, self.reservations.next_serial, request, self.now.time);
        reservation.owner = owner;
        let waits = admit.refusal.is_some() && reservation.waits_until().is_some();
        if waits {
            let cause = "it is waiting in the queue".into();
            reservation.failure = Some(Failure { cause, refusal: admit.refusal.clone() });
        }
        let required: Vec<_> = slots(&reservation.request).filter(|_| !waits).collect();
        let receipt = self.place_all(reservation, &admit.placements, &required)?;
        self.reservations.next_serial.0 += 1;
        Ok(receipt)
    }

    pub(super) fn reroute(&mut self, reroute: &Reroute) -> Outcome {
        let mut reservation = self.reservations.find_open(uuid(&reroute.id)?)?.clone();
        if reroute.voluntary
            && !reroute.placements.iter().all(|to| reservation.is_at_rest(slot_of(to)))
        {
            return Err(Rejection::Stale("it is pinned, or already moving".into()));
        }
        let request = self.amended(&reservation, reroute, self.now.time)?;
        let old = reservation.request.clone();
        if !keeps_price(&old, &request) {
            reservation.price = None;
        }
        let is_for_all =
            request != old && (reroute.concerns_every_leg() || !reservation.has_had_a_path());
        let must_meet = |slot: &Slot| {
            is_for_all || slot.direction.receiver(&request) != slot.direction.receiver(&old)
        };
        let required: Vec<_> = slots(&request).filter(must_meet).collect();
        reservation.amend(request, self.now);
        self.place_all(reservation, &reroute.placements, &required)
    }

    pub(super) fn abandon(&mut self, abandon: &Abandon) -> Outcome {
        let serial = self.reservations.find(uuid(&abandon.id)?)?.serial;
        self.edit(serial, |reservation, now| reservation.abandon(&abandon.refusal, now));
        Ok(about(serial))
    }

    pub(super) fn confirm(&mut self, confirm: &Confirm) -> Outcome {
        let Reservation { serial, ref legs, .. } = *self.reservations.find(uuid(&confirm.id)?)?;
        if legs.iter().any(|leg| (leg.id, leg.since.version) == (confirm.leg, confirm.since)) {
            self.edit(serial, |reservation, now| reservation.confirm(confirm.leg, now));
        }
        Ok(Receipt::default())
    }

    pub(super) fn commit(&mut self, id: &[u8]) -> Outcome {
        let reservation = self.reservations.find(uuid(id)?)?;
        let problem = match (&reservation.ended, &reservation.failure, reservation.request.hold) {
            (Some(ended), _, Some(_)) if ended.expired => {
                Some(format!("the hold has ended: it lapsed at {}", ended.at))
            }
            (_, Some(failure), Some(_)) => {
                Some(format!("the hold has no path just now: {}", failure.cause))
            }
            _ => None,
        };
        problem.map_or(Ok(()), |problem| Err(Rejection::Precondition(problem)))?;
        let serial = self.reservations.find_open(reservation.id)?.serial;
        self.edit(serial, Reservation::commit);
        Ok(about(serial))
    }

    pub(super) fn release(&mut self, id: &[u8]) -> Outcome {
        let serial = self.reservations.find(uuid(id)?)?.serial;
        self.edit(serial, |reservation, now| reservation.end(false, now));
        Ok(about(serial))
    }

    /// Puts slots on their new routes and stores the result.
    fn place_all(
        &mut self,
        mut reservation: Reservation,
        placements: &[Placement],
        required: &[Slot],
    ) -> Outcome {
        let mut drawn = Drawn::new();
        let (mut placed, is_first) = (0, !reservation.has_had_a_path());
        for slot in slots(&reservation.request).collect::<Vec<_>>() {
            match placements.iter().find(|placement| slot_of(placement) == slot) {
                Some(placement) => self.place(&mut reservation, slot, placement, &mut drawn)?,
                None if required.contains(&slot) => {
                    return Err(Rejection::Stale("a leg is missing".into()));
                }
                None => continue,
            }
            placed += 1;
        }
        if placed != placements.len() {
            return Err(Rejection::Stale("there is a leg too many".into()));
        }
        if reservation.clash().is_some() {
            return Err(Rejection::Stale("the legs do not go together".into()));
        }
        let mut new_items = 0;
        if reservation.price.is_none() && reservation.has_had_a_path() {
            let agreed: Box<[_]> = reservation.items(reservation.targets()).collect();
            new_items = agreed.iter().filter(|item| !reservation.agreed.contains(item)).count();
            reservation.agreed = agreed;
            let price =
                reservation.agreed.iter().map(|item| item.tariff.price(item.bandwidth)).sum();
            if is_first && reservation.request.budget.is_some_and(|budget| price > budget) {
                return Err(Rejection::Stale("the path is over the budget".into()));
            }
            reservation.price = Some(price);
        }
        let serial = reservation.serial;
        self.store(reservation)?;
        if self.version >= Version::V2 {
            // Each item is a line of an invoice, and one of a payout.
            let owner = tenant(self.reservations.by_serial[&serial].owner.as_ref());
            self.books.count_lines(owner, 2 * new_items as u64);
        }
        for (exchange, label) in drawn {
            self.reservations.next_labels[exchange] = label.next();
        }
        Ok(about(serial))
    }

    fn place(
        &self,
        reservation: &mut Reservation,
        slot: Slot,
        placement: &Placement,
        drawn: &mut Drawn,
    ) -> Result<(), Rejection> {
        let (route, direction) = (self.offers.resolve(placement)?, slot.direction);
        if let Some(fault) = route.fault(&reservation.request, direction) {
            return Err(Rejection::Stale(format!("the path {fault}")));
        }
        if self.health.real_latency(&route) > direction.max_latency(&reservation.request) {
            return Err(Rejection::Stale("a pathlet is down or too slow".into()));
        }
        if let Some(work) = self
            .calendar
            .maintenance_on(&route, &reservation.request)
            .find(|work| work.has_begun(self.now.time))
        {
            return Err(Rejection::Stale(work.to_string()));
        }
        if reservation.target(slot).is_some_and(|leg| leg.route.placement(slot) == *placement) {
            reservation.resize(slot, self.now);
            return Ok(());
        }
        let Route { ingress, pathlets, egress } = &route;
        let is_circuit = direction.flow(&reservation.request).is_none();
        let exit = (is_circuit || reservation.request.protection.is_coded())
            .then_some((Side::Exit, &egress.ixp));
        for (side, ixp) in exit.into_iter().chain([(Side::Entry, &ingress.ixp)]) {
            if reservation.terminal(direction, side, ixp).is_none() {
                let (label, direction) = (self.draw_label(ixp, drawn)?, side.owner(direction));
                reservation.terminals.push(Terminal { direction, side, ixp: ixp.clone(), label });
            }
        }
        let trunks =
            reservation.legs.iter().filter(|leg| leg.is_branch() && leg.stage != Stage::Removing);
        let shared = trunks.map(|leg| &leg.labels[..leg.route.shared_hops(&route)]);
        let shared = shared.max_by_key(|labels| labels.len()).unwrap_or_default();
        let own =
            pathlets[shared.len()..].iter().map(|pathlet| self.draw_label(&pathlet.to, drawn));
        let labels = shared.iter().copied().map(Ok).chain(own).collect::<Result<_, _>>()?;
        reservation.place(slot, route, labels, self.now);
        Ok(())
    }

    fn draw_label(&self, ixp: &IxpId, drawn: &mut Drawn) -> Result<Label, Rejection> {
        let key = self.offers.topology.exchange_key(ixp).field("ixp")?;
        let first = self.reservations.next_labels[key.index()];
        let after = |label: &Label| Some(label.next()).filter(|next| *next != first);
        let free = |&label: &Label| {
            !self.reservations.index.labels.contains(&(key, label))
                && !drawn.contains(&(key.index(), label))
        };
        let label = std::iter::successors(Some(first), after).find(free);
        let label =
            label.ok_or_else(|| Rejection::Exhausted(format!("{ixp} has no label left")))?;
        drawn.push((key.index(), label));
        Ok(label)
    }
}
