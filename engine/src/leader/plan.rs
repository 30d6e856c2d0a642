//! Carries out the steps that make room for a call, each as soon as its new path is free.
//!
//! A step that must wait claims its new path in every batch, so that no new request takes what is
//! being cleared for it. A plan lives on the leader only. If that dies, the moves already in the log
//! run to their end and the rest are forgotten, which leaves every guarantee as it was.

use std::collections::BTreeSet;

use cxp_stitching::reconfigure::Step;

use super::movable::LegId;
use super::tentative::TentativeBatch;
use crate::placing::Terms;
use crate::state::{Booking, Serial, State};
use crate::stored::Reroute;

pub struct Plan {
    pub(super) steps: Vec<Step<LegId>>,
    /// The capacity that is being cleared for a call.
    pub(super) wanted: Vec<Booking>,
    /// The steps name pathlets by key and rely on their prices, which holds only until an offer changes.
    pub(super) revision: u64,
}

#[derive(PartialEq)]
enum Progress {
    Done,
    Ready,
    /// Its reservation is still finishing something else.
    Busy,
    Obsolete,
}

impl Plan {
    pub(super) fn serials(&self) -> impl Iterator<Item = Serial> {
        self.steps.iter().filter_map(|step| match step.id {
            LegId::Of(serial, _) => Some(serial),
            LegId::Newcomer(_) => None,
        })
    }

    /// All that it is waiting for.
    pub(super) fn claims(&self) -> impl Iterator<Item = Booking> {
        self.steps.iter().flat_map(added_bookings).chain(self.wanted.iter().copied())
    }

    /// Adds the moves to propose now, and says whether the plan goes on.
    pub(super) fn advance(
        &mut self,
        batch: &mut TentativeBatch<'_>,
        moves: &mut Vec<Reroute>,
    ) -> bool {
        let state = batch.context.state;
        if self.revision != state.revision() {
            return false;
        }
        let mut earlier = BTreeSet::new();
        for step in std::mem::take(&mut self.steps) {
            let progress =
                if earlier.contains(&step.id) { Progress::Busy } else { progress(state, &step) };
            match progress {
                // The steps that needed an obsolete one will wait in vain, and lapse.
                Progress::Done | Progress::Obsolete => {}
                Progress::Ready | Progress::Busy => {
                    let command =
                        (progress == Progress::Ready).then(|| take(batch, &step)).flatten();
                    if command.is_none() {
                        batch.claim(added_bookings(&step));
                    }
                    moves.extend(command);
                    earlier.insert(step.id);
                    self.steps.push(step);
                }
            }
        }
        let mark = batch.mark();
        let is_finished = batch.claim(self.wanted.iter().copied()) && self.steps.is_empty();
        if is_finished {
            batch.undo(mark);
        }
        !is_finished
    }
}

fn added_bookings(step: &Step<LegId>) -> impl Iterator<Item = Booking> {
    let added = step
        .to
        .pathlets
        .iter()
        .filter(|key| step.from.iter().all(|from| !from.pathlets.contains(key)));
    added.map(|&key| (key, step.demand.bandwidth, step.demand.window))
}

fn progress(state: &State, step: &Step<LegId>) -> Progress {
    let LegId::Of(serial, slot) = step.id else { return Progress::Obsolete };
    let Some(reservation) = state.reservation(serial).filter(|it| it.ended.is_none()) else {
        return Progress::Obsolete;
    };
    let Some(leg) = reservation.target(slot) else { return Progress::Obsolete };
    let has_same_terms =
        (leg.bandwidth, reservation.request.window) == (step.demand.bandwidth, step.demand.window);
    match state.offers().path_of(&leg.route) {
        present if present.as_ref() == Some(&step.to) => Progress::Done,
        present if present != step.from || !has_same_terms => Progress::Obsolete,
        _ if reservation.is_at_rest(slot) => Progress::Ready,
        _ => Progress::Busy,
    }
}

/// The command for a step, if it can be taken in this batch.
fn take(batch: &mut TentativeBatch<'_>, step: &Step<LegId>) -> Option<Reroute> {
    let LegId::Of(serial, slot) = step.id else { return None };
    if batch.touched().contains(&serial) {
        return None;
    }
    let reservation = batch.context.state.reservation(serial)?;
    let route = Terms::of(batch.context, reservation).route_of(slot.direction, &step.to)?;
    let command = Reroute {
        id: reservation.id.into(),
        placements: vec![route.placement(slot)],
        voluntary: true,
        ..Reroute::default()
    };
    batch.reroute(reservation, &command).is_ok().then_some(command)
}
