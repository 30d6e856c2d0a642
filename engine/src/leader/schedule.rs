//! Carries out the moves of a round, each as soon as its new layout is free.
//!
//! The plan was made on a copy, so each move is checked again against its reservation's terms as they are
//! now. A group is dropped as soon as any of its moves no longer applies. A move that must wait claims its
//! new layout in every batch. If the leader dies, the moves in the log run to their end and the rest are
//! forgotten.

use std::collections::BTreeSet;
use std::time::Duration;

use cxp_stitching::placement::{Layout, Service};
use cxp_stitching::reoptimise::{Move, added_crossings};
use cxp_stitching::{Network, Path, effort};
use cxp_topology::Money;

use super::decide::first_that_fits;
use super::tentative::TentativeBatch;
use crate::placing::{self, Context, Terms};
use crate::state::{Booking, Reservation, Serial, Stage};
use crate::stored::Reroute;

/// It is given up when no move has been made for this long.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_MOVES_A_BATCH: usize = 128;

#[derive(Clone)]
pub(super) struct ScheduledMove {
    /// Its place in the plan.
    index: usize,
    serial: Serial,
    group: usize,
    from: Layout,
    to: Layout,
    price: Money,
    /// What the move books, and what it frees once the old legs have drained.
    added: Vec<Booking>,
    freed: Vec<Booking>,
}

#[derive(Clone, Default)]
pub struct Schedule {
    moves: Vec<ScheduledMove>,
    /// The places in the plan of the moves that have been made.
    pub(super) made: Vec<usize>,
    /// It is absent until the first turn.
    deadline: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Done,
    Ready,
    /// Its reservation is still finishing something else.
    Busy,
    Obsolete,
}

fn has_same_legs(a: &Layout, b: &Layout) -> bool {
    let are_same =
        |(a, b): (&Vec<Path>, &Vec<Path>)| a.len() == b.len() && a.iter().all(|it| b.contains(it));
    a.len() == b.len() && a.iter().zip(b).all(are_same)
}

impl ScheduledMove {
    pub fn new(index: usize, serial: Serial, service: &Service, step: Move) -> Self {
        let Move { from, to, price, group, .. } = step;
        let demand = &service.directions[0].demand;
        let bookings = |from, to| {
            let crossings = added_crossings(service.shape, from, to).into_iter();
            crossings.map(|key| (key, demand.bandwidth, demand.window)).collect()
        };
        let added = bookings(&from, &to);
        let freed = bookings(&to, &from);
        Self { index, serial, group, from, to, price, added, freed }
    }

    fn is_on_offer(&self, network: &Network) -> bool {
        let legs = self.from.iter().chain(&self.to).flatten();
        legs.flat_map(|leg| &leg.pathlets).all(|key| network.contains(*key))
    }

    /// `follows` says that an earlier move of its reservation is yet to be made.
    fn progress(&self, context: Context<'_>, follows: bool) -> Progress {
        effort::spend(100);
        let reservation = context.state.reservation(self.serial).filter(|it| it.ended.is_none());
        let present = reservation.and_then(|it| Terms::of(context, it).layout());
        let Some((reservation, present)) = reservation.zip(present) else {
            return Progress::Obsolete;
        };
        let terms = (reservation.request.bandwidth_per_leg(), reservation.request.window);
        let mut bookings = self.added.iter().chain(&self.freed);
        let is_settling =
            reservation.is_moving() || reservation.targets().any(|it| it.stage == Stage::Steering);
        match () {
            () if !self.is_on_offer(context.state.network()) => Progress::Obsolete,
            () if follows => Progress::Busy,
            () if has_same_legs(&present, &self.to) => Progress::Done,
            () if !has_same_legs(&present, &self.from) => Progress::Obsolete,
            () if bookings.any(|(_, bandwidth, window)| (*bandwidth, *window) != terms) => {
                Progress::Obsolete
            }
            () if is_settling => Progress::Busy,
            () => Progress::Ready,
        }
    }

    /// Whether its reservation's terms allow the new layout, at no more than the planned price. The
    /// replicas check the rest.
    fn is_allowed(&self, terms: Terms<'_>) -> bool {
        let network = terms.context.state.network();
        let Some(service) = terms.service_for_round() else { return false };
        let suits = |(request, legs): (&cxp_stitching::placement::LegRequest, &Vec<Path>)| {
            let demand = &request.demand;
            legs.len() == request.wanted
                && legs.iter().all(|leg| {
                    demand.sources.contains(&leg.ingress)
                        && demand.sinks.contains(&leg.egress)
                        && leg.latency(network) <= demand.max_latency
                        && !demand.avoid.excludes(network, leg)
                })
        };
        let price = service.price(network, &self.to);
        service.directions.len() == self.to.len()
            && service.directions.iter().zip(&self.to).all(suits)
            && price <= self.price
            && service.max_price.is_none_or(|limit| price <= limit)
    }

    /// The command, booked in the batch. `None` if the move cannot be made after all.
    fn command(
        &self,
        batch: &mut TentativeBatch<'_>,
        reservation: &Reservation,
    ) -> Option<Reroute> {
        let state = batch.context.state;
        let terms = Terms::of(batch.context, reservation);
        effort::spend(1000);
        if !self.is_allowed(terms) {
            return None;
        }
        let mut commands = placing::reroute_to(terms, reservation, &self.to).ok()?;
        commands.retain(|it| state.preview(it).is_ok_and(|after| state.overlap(&after).is_none()));
        let command = first_that_fits(batch, reservation, commands).ok()?;
        batch.touch_partners(terms);
        Some(command)
    }
}

impl Schedule {
    pub(super) fn push(&mut self, step: ScheduledMove) {
        self.moves.push(step);
    }

    pub(super) fn serials(&self) -> impl Iterator<Item = Serial> {
        self.moves.iter().map(|step| step.serial)
    }

    /// All that it is waiting for.
    pub(super) fn claims(&self, network: &Network) -> Vec<Booking> {
        let claims = self.moves.iter().flat_map(|step| &step.added);
        claims.filter(|(key, ..)| network.contains(*key)).copied().collect()
    }

    /// Adds the moves to propose now, and says whether the schedule goes on.
    pub(super) fn advance(
        &mut self,
        batch: &mut TentativeBatch<'_>,
        commands: &mut Vec<Reroute>,
        uptime: Duration,
    ) -> bool {
        let made = self.made.len();
        let ready = self.review(batch.context);
        if self.deadline.is_none() {
            self.drop_what_no_longer_fits(batch);
        }
        if self.deadline.is_none() || self.made.len() > made {
            self.deadline = Some(uptime + PATIENCE);
        }
        if self.deadline <= Some(uptime) {
            return false;
        }
        let state = batch.context.state;
        let mut dropped = BTreeSet::new();
        for step in &self.moves {
            if dropped.contains(&step.group) {
                continue;
            }
            let mark = batch.mark();
            let fits = batch.claim(step.added.iter().copied());
            let is_due = fits && ready.contains(&step.index) && commands.len() < MAX_MOVES_A_BATCH;
            let Some(reservation) = state.reservation(step.serial).filter(|_| is_due) else {
                continue;
            };
            if batch.touched().contains(&step.serial)
                || batch.has_unsettled_partner(Terms::of(batch.context, reservation))
            {
                continue;
            }
            batch.undo(mark);
            match step.command(batch, reservation) {
                Some(command) => commands.push(command),
                None => _ = dropped.insert(step.group),
            }
        }
        self.moves.retain(|step| !dropped.contains(&step.group));
        !self.moves.is_empty() || !commands.is_empty()
    }

    /// Forgets the moves that are done and the groups that are obsolete. Returns those that could be made.
    fn review(&mut self, context: Context<'_>) -> BTreeSet<usize> {
        let mut ready = BTreeSet::new();
        let mut obsolete = BTreeSet::new();
        let mut unfinished = BTreeSet::new();
        self.moves.retain(|step| {
            let progress = step.progress(context, unfinished.contains(&step.serial));
            match progress {
                Progress::Done => self.made.push(step.index),
                Progress::Ready => _ = ready.insert(step.index),
                Progress::Obsolete => _ = obsolete.insert(step.group),
                Progress::Busy => {}
            }
            if progress != Progress::Done {
                unfinished.insert(step.serial);
            }
            progress != Progress::Done
        });
        self.moves.retain(|step| !obsolete.contains(&step.group));
        ready
    }

    /// Requests have taken capacity, and terms have changed, since the copy was made. A group that is
    /// made only in part could raise the payout.
    fn drop_what_no_longer_fits(&mut self, batch: &mut TentativeBatch<'_>) {
        let context = batch.context;
        let start = batch.mark();
        let mut kept = Vec::new();
        for group in self.moves.chunk_by(|a, b| a.group == b.group) {
            let mark = batch.mark();
            let fits = group.iter().all(|step| {
                let reservation = context.state.reservation(step.serial);
                let is_allowed =
                    || reservation.is_some_and(|it| step.is_allowed(Terms::of(context, it)));
                let fits = batch.claim(step.added.iter().copied());
                batch.release(&step.freed);
                fits && (group.len() == 1 || is_allowed())
            });
            if fits {
                kept.extend_from_slice(group);
            } else {
                batch.undo(mark);
            }
        }
        batch.undo(start);
        self.moves = kept;
    }
}
