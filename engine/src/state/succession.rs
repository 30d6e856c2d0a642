//! How a reservation's legs succeed one another. Capacity and labels are the caller's job.

use std::collections::BTreeMap;
use std::time::Duration;

use cxp_proto::v1::Hello;
use cxp_topology::{IxpId, Label, PathRequest, Protection, Timestamp};

use super::reservation::{Ended, Failure};
use super::{
    Direction, Leg, Moment, Reservation, Route, Slot, Stage, Version, directions, streams,
};

/// A move that its anchors have not confirmed by then is undone.
const MOVE_TIMEOUT: Duration = Duration::from_secs(10);

impl Reservation {
    /// Takes on new terms. The new legs are yet to follow.
    pub fn amend(&mut self, request: PathRequest, now: Moment) {
        if request.window.end > self.request.window.end {
            self.former_end.get_or_insert(self.request.window.end);
        }
        if request.protection != self.request.protection {
            // The two ends must agree on what the packets look like, so every leg gets new labels.
            for stream in streams(&self.request) {
                self.retire(stream, now);
            }
        }
        self.remove(|leg| directions(&request).all(|way| way != leg.slot.direction), now);
        let policing = |terms: &PathRequest| (terms.burst, terms.sender, terms.reverse_sender);
        if policing(&request) != policing(&self.request) {
            // The ingress has a new rule to confirm.
            for leg in self.legs.iter_mut().filter(|leg| leg.is_target() && leg.is_steered()) {
                leg.enter(Stage::Steering, now);
            }
        }
        self.request = request;
        self.trim_suspended();
        self.forget_failure_if_whole();
    }

    /// Has all legs of a stream give way together, to successors that are yet to be placed.
    pub fn retire(&mut self, stream: Direction, now: Moment) {
        let is_in_stream = |leg: &Leg| leg.slot.direction.stream() == stream;
        // An egress that has turned away from a leg must not take its packets again.
        self.remove(|leg| leg.is_branch() && leg.stage > Stage::Replaced, now);
        self.displace(is_in_stream, now);
        for leg in self.legs.iter_mut().filter(|leg| is_in_stream(leg)) {
            leg.retired.get_or_insert(self.request.protection);
        }
    }

    /// The moves that could be undone, because the old leg is still good: that leg, and when they time out.
    fn undoable_moves(&self) -> impl Iterator<Item = (&Leg, Timestamp)> {
        let still_good = |old: &&Leg| {
            old.stage == Stage::Replaced
                && self.request.protection == Protection::None
                && !old.broken
                && old.retired.is_none()
                && self.former_end.is_none()
                && old.bandwidth == self.request.bandwidth_per_leg()
                && old.meets(&self.request)
        };
        let olds = self.legs.iter().filter(still_good);
        olds.filter_map(|old| Some((old, self.target(old.slot)?.since.time + MOVE_TIMEOUT)))
    }

    fn expiry(&self) -> Option<Timestamp> {
        if self.ended.is_some() {
            return None;
        }
        let end = self.request.window.bounds().1;
        let lapse = self.request.hold.map(|hold| self.created + hold);
        end.into_iter().chain(lapse).chain(self.waits_until()).min()
    }

    /// When the clock next matters to it.
    pub fn next_event(&self) -> Option<Timestamp> {
        let awaits_start =
            self.request.hold.is_none() && self.legs.iter().any(|leg| leg.stage == Stage::Booked);
        let start = if awaits_start { self.request.window.bounds().0 } else { None };
        let drained = self.legs.iter().filter_map(Leg::times_out_at);
        let timeouts = self.undoable_moves().map(|(_, at)| at);
        drained.chain(timeouts).chain(start).chain(self.expiry()).chain(self.former_end).min()
    }

    /// Gives a slot a new leg. The old one carries the traffic until the new one is ready.
    pub fn place(&mut self, slot: Slot, route: Route, labels: Vec<Label>, now: Moment) {
        self.displace(|leg| leg.slot == slot, now);
        let id = self.next_leg;
        let bandwidth = self.request.bandwidth_per_leg();
        let stage = Stage::Booked;
        // Most reservations have one leg all their lives, and there are many.
        self.legs.reserve_exact(1);
        self.legs.push(Leg {
            id,
            slot,
            route,
            labels,
            bandwidth,
            broken: false,
            unconfirmed: false,
            retired: None,
            is_announced: false,
            stage,
            since: now,
        });
        self.next_leg = id.wrapping_add(1);
        self.forget_failure_if_whole();
        self.start_if_due(now);
    }

    pub fn commit(&mut self, now: Moment) {
        self.request.hold = None;
        self.start_if_due(now);
    }

    /// Brings a slot's leg to the request's bandwidth without moving it.
    pub fn resize(&mut self, slot: Slot, now: Moment) {
        let bandwidth = self.request.bandwidth_per_leg();
        for leg in self.legs.iter_mut().filter(|leg| leg.slot == slot && leg.is_target()) {
            if std::mem::replace(&mut leg.bandwidth, bandwidth) != bandwidth && leg.is_steered() {
                leg.enter(Stage::Steering, now);
            }
        }
    }

    /// The anchors have confirmed a leg's present stage.
    pub fn confirm(&mut self, leg: u32, now: Moment) {
        let Some(index) = self.legs.iter().position(|known| known.id == leg) else { return };
        let Leg { slot, stage, .. } = self.legs[index];
        let (next, predecessors) = match stage {
            Stage::Installing => (Stage::Steering, (Stage::Replaced, Stage::Bypassed)),
            Stage::Steering => (Stage::Live, (Stage::Bypassed, Stage::Draining)),
            Stage::Withdrawing => return self.legs[index].enter(Stage::Lingering, now),
            Stage::Removing => return drop(self.legs.remove(index)),
            _ => return,
        };
        self.legs[index].enter(next, now);
        // After a change of protection the old legs give way together, once enough new ones are there.
        let as_far = |leg: &&Leg| {
            leg.slot.direction == slot.direction && leg.is_target() && leg.stage >= next
        };
        let are_enough = self.legs.iter().filter(as_far).count()
            >= self.request.protection.legs_needed() as usize;
        let gives_way = |leg: &Leg| match leg.retired {
            Some(_) => are_enough && leg.slot.direction == slot.direction && !leg.is_branch(),
            None => leg.slot == slot,
        };
        // Another ingress goes on announcing the flow until this one does.
        let ingress = self.legs[index].route.ingress.ixp.clone();
        let is_held = |leg: &Leg| {
            leg.stage == Stage::Replaced && leg.is_announced && leg.route.ingress.ixp != ingress
        };
        let goes_on =
            |leg: &&mut Leg| leg.stage == predecessors.0 && gives_way(leg) && !is_held(leg);
        self.legs.iter_mut().filter(goes_on).for_each(|leg| leg.enter(predecessors.1, now));
        if next == Stage::Live && are_enough {
            self.remove(|leg| leg.slot.direction == slot.direction && is_held(leg), now);
        }
    }

    /// Marks legs as no longer honoured by their ISPs.
    pub fn break_legs(&mut self, affected: impl Fn(&Leg) -> bool, cause: &str, now: Moment) {
        if self.legs.iter().any(|leg| leg.is_target() && affected(leg)) {
            self.remember_tariffs();
        }
        for leg in self.legs.iter_mut().filter(|leg| leg.is_booked() && affected(leg)) {
            leg.broken = true;
            if leg.is_target() {
                self.failure = Some(Failure { cause: cause.into(), refusal: None }.into());
            }
        }
        self.displace(|leg| leg.broken, now);
    }

    pub fn remove_broken_at(&mut self, ixp: &IxpId, now: Moment) {
        self.delete(|leg| leg.broken && leg.route.exchanges().any(|at| at == ixp), now);
    }

    /// Takes down what is left in the vacant slots, so that their traffic falls back on BGP. From
    /// version 2, a reservation that cannot serve loses all its legs.
    pub fn abandon(&mut self, refusal: &str, version: Version, now: Moment) {
        let vacant: Vec<_> = self.vacant_slots().collect();
        let mut lacking: Vec<_> = vacant.iter().map(|slot| slot.direction).collect();
        if version >= Version::V2 {
            lacking.retain(|direction| !self.serves(*direction));
        }
        let lacks_a_successor = |leg: &Leg| match leg.retired {
            Some(_) => lacking.contains(&leg.slot.direction),
            None => vacant.contains(&leg.slot),
        };
        self.remove(lacks_a_successor, now);
        if version >= Version::V2 && !self.can_serve() {
            self.remember_tariffs();
            self.remove(|_| true, now);
        }
        if let Some(failure) = &mut self.failure {
            failure.refusal = Some(refusal.into());
        }
    }

    pub fn end(&mut self, expired: bool, now: Moment) {
        if self.ended.is_none() {
            let at = if expired { self.expiry().unwrap_or(now.time) } else { now.time };
            let legs = self.targets().cloned().collect();
            self.ended = Some(Ended { at, expired, cause: None, legs }.into());
            self.failure = None;
            self.remove(|_| true, now);
        }
    }

    /// Does what is due by now.
    pub fn tick(&mut self, now: Moment) {
        if self.expiry().is_some_and(|at| at <= now.time) {
            self.end(true, now);
        }
        let overdue = self.undoable_moves().filter(|(_, at)| *at <= now.time);
        let overdue: BTreeMap<_, _> = overdue.map(|(old, _)| (old.slot, old.id)).collect();
        for (slot, id) in overdue {
            self.remove(|leg| leg.slot == slot && leg.is_target(), now);
            let old = self.legs.iter_mut().filter(|leg| leg.id == id);
            old.for_each(|leg| leg.enter(Stage::Steering, now));
        }
        if self.former_end.is_some_and(|at| at <= now.time) {
            self.remove(|leg| !leg.is_target(), now);
        }
        self.start_if_due(now);
        let is_due = |leg: &Leg| leg.times_out_at().is_some_and(|at| at <= now.time);
        for leg in &mut self.legs {
            if leg.stage == Stage::Lingering && leg.is_announced && is_due(leg) {
                leg.give_up_stragglers(now);
            }
        }
        self.delete(is_due, now);
    }

    /// Moves a tree that is being replaced whole on to its next stage. The ingress switches once every
    /// new leg is installed, and the old legs drain once that is confirmed.
    fn switch_trees(&mut self, now: Moment) {
        let is_retired_in =
            |leg: &Leg, stage| leg.is_branch() && leg.retired.is_some() && leg.stage == stage;
        let has_retired_in = |stage| self.legs.iter().any(|leg| is_retired_in(leg, stage));
        let slowest = self.legs.iter().filter(|leg| leg.is_target()).map(|leg| leg.stage).min();
        let (old, new) = match slowest {
            Some(Stage::Steering | Stage::Live) if has_retired_in(Stage::Replaced) => {
                (Stage::Replaced, Stage::Bypassed)
            }
            Some(Stage::Live) if has_retired_in(Stage::Bypassed) => {
                (Stage::Bypassed, Stage::Draining)
            }
            _ => return,
        };
        for leg in &mut self.legs {
            if is_retired_in(leg, old) {
                leg.enter(new, now);
            } else if leg.is_target() && new == Stage::Bypassed {
                leg.enter(Stage::Steering, now);
            }
        }
    }

    /// Called after every change. It drops what is no longer needed: the legs whose removal only
    /// waits for anchors that have never had a rule to delete, the former end once no leg goes by it,
    /// the record of an interruption that is over, and the labels of receivers that have left.
    pub fn tidy(&mut self, version: Version, now: Moment, anchors: &BTreeMap<IxpId, Hello>) {
        let never_connected = |ixp: &IxpId| !anchors.contains_key(ixp);
        self.note_announcements(anchors, now);
        self.switch_trees(now);
        if !self.is_moving() {
            self.former_end = None;
        }
        if version == Version::V1 {
            self.legs.iter_mut().for_each(|leg| leg.unconfirmed = false);
        }
        self.is_new &=
            version >= Version::V2 && self.legs.iter().all(|leg| leg.stage != Stage::Live);
        if version == Version::V1 || self.failure.is_none() {
            self.interruption = None;
        }
        self.legs
            .retain(|leg| !(leg.stage == Stage::Removing && leg.awaited().all(&never_connected)));
        self.terminals.retain(|terminal| {
            let way = terminal.direction;
            way == way.stream()
                || way.receiver(&self.request).is_some()
                || self.legs.iter().any(|leg| leg.slot.direction == way)
        });
    }

    fn forget_failure_if_whole(&mut self) {
        if self.is_whole() {
            self.failure = None;
        }
    }

    fn start_if_due(&mut self, now: Moment) {
        while self.request.hold.is_none()
            && self.request.window.start <= now.time
            && let Some(leg) = self.legs.iter_mut().find(|leg| leg.stage == Stage::Booked)
        {
            leg.enter(Stage::Installing, now);
            if leg.awaited().next().is_none() {
                let id = leg.id;
                self.confirm(id, now);
            }
        }
    }

    /// Makes target legs give way: those that carry traffic wait for a successor, the others go.
    fn displace(&mut self, chosen: impl Fn(&Leg) -> bool, now: Moment) {
        self.remove(|leg| chosen(leg) && leg.stage < Stage::Steering, now);
        for leg in self.legs.iter_mut().filter(|leg| chosen(leg) && leg.is_target()) {
            leg.enter(Stage::Replaced, now);
        }
    }

    /// Takes legs down. Those that a router sends packets to wait until it has been told.
    fn remove(&mut self, chosen: impl Fn(&Leg) -> bool, now: Moment) {
        let has_packets = |leg: &Leg| {
            leg.is_announced && (Stage::Steering..=Stage::Draining).contains(&leg.stage)
        };
        self.delete(|leg| chosen(leg) && !has_packets(leg) && !leg.is_leaving(), now);
        for leg in self.legs.iter_mut().filter(|leg| has_packets(leg) && chosen(leg)) {
            leg.is_announced = leg.is_steered();
            leg.enter(Stage::Withdrawing, now);
        }
    }

    fn delete(&mut self, chosen: impl Fn(&Leg) -> bool, now: Moment) {
        self.legs.retain(|leg| !(chosen(leg) && leg.stage == Stage::Booked));
        for leg in self.legs.iter_mut().filter(|leg| chosen(leg) && leg.stage != Stage::Removing) {
            leg.enter(Stage::Removing, now);
        }
    }
}
