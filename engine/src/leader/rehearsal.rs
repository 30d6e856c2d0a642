//! Who could make way for maintenance that has not been announced. It takes as many turns as it needs.

use std::collections::BTreeMap;

use cxp_stitching::{Sampler, effort};
use cxp_topology::{Bandwidth, PathletKey, Window};

use super::tentative::TentativeBatch;
use crate::placing::{Context, Problem, Purpose, Terms};
use crate::state::{Maintenance, Serial};
use crate::stored::Receipt;

pub struct Rehearsal {
    work: Maintenance,
    next: Serial,
    /// What those that could move would add to the bookings.
    taken: BTreeMap<(PathletKey, Window), Bandwidth>,
    /// It counts those that could move, and lists the others.
    receipt: Receipt,
}

impl Rehearsal {
    pub fn new(work: Maintenance) -> Self {
        Self { work, next: Serial::MIN, taken: BTreeMap::new(), receipt: Receipt::default() }
    }

    /// Works for one turn, and returns the result if that finishes it.
    pub(super) fn advance(&mut self, batch: &mut TentativeBatch<'_>) -> Option<Receipt> {
        let context = Context { supposed: Some(&self.work), ..batch.context };
        let steps = context.settings.inline_steps(batch.network());
        let mark = batch.mark();
        self.taken.retain(|(key, _), _| context.state.network().contains(*key));
        batch.claim(self.taken.iter().map(|(&(key, window), &bandwidth)| (key, bandwidth, window)));
        let turn_ends = effort::taken() + steps;
        let mut reservations = context.state.reservations().onwards_from(self.next).peekable();
        while let Some(reservation) = reservations.next_if(|_| effort::taken() < turn_ends) {
            effort::spend(5);
            if !self.work.threatens(reservation) {
                continue;
            }
            effort::spend(1000);
            let mut problem = Problem::new(Terms::of(context, reservation), Purpose::Evacuation);
            let closed = self.work.closes(context.state.topology());
            problem
                .attempts
                .iter_mut()
                .for_each(|attempt| attempt.keep_clear_of(&closed, batch.network()));
            let search = || problem.solve(batch.network(), &mut Sampler::default(), false);
            let Ok(legs) =
                effort::within(steps.max(context.settings.worker_steps / 100), search).result
            else {
                self.receipt.serials.push(reservation.serial.0);
                continue;
            };
            self.receipt.changed += 1;
            let bandwidth = reservation.request.bandwidth_per_leg();
            let window = reservation.request.window;
            let mut added = problem.crossings(&legs);
            added.retain(|key| problem.credit.iter().all(|(booked, ..)| booked != key));
            for key in added {
                batch.claim([(key, bandwidth, window)]);
                let total = self.taken.entry((key, window)).or_default();
                *total = *total + bandwidth;
            }
        }
        batch.undo(mark);
        match reservations.peek() {
            Some(next) => {
                self.next = next.serial;
                None
            }
            None => Some(self.receipt.clone()),
        }
    }
}
