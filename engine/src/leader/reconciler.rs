//! The commands that nobody asks for: confirmations of what the anchors have done, repairs, and moves
//! ahead of maintenance, back to diversity, or back from a dear detour.
//!
//! All follow from comparing states, not from events, so a new leader misses nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cxp_proto::v1::ReservationState;
use cxp_stitching::{Refusal, Sampler, effort};
use cxp_topology::Timestamp;

use super::decide::first_that_fits;
use super::detours::Detours;
use super::inquiry::{Inquiry, TooLong};
use super::tentative::TentativeBatch;
use super::worker::{SearchResult, Verdict};
use crate::anchors::AnchorTable;
use crate::placing::{self, Context, Purpose, Terms};
use crate::state::{Queue, Reservation, Serial, State, Version};
use crate::stored::command::Kind;
use crate::stored::{Abandon, Confirm, Reroute};
use crate::view::state_of_legs;

/// Bounds on one batch, so that upkeep never holds up new requests for long.
const MAX_CONFIRMATIONS: usize = 2048;
const MAX_REPAIRS: usize = 256;

/// Something that the leader owes a reservation.
pub type Chore = (Serial, Purpose);

/// How far a pass over all that might now fit has come. It goes in this order.
#[derive(Clone, Copy)]
enum Cursor {
    Failed(Serial),
    Threatened(Timestamp, Serial),
    Overlapping(Serial),
    Waiting(Serial),
    DearDetour(Serial),
}

/// How far one step may take a pass.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// It stops before the requests that wait, and the moves that only save money.
    Guarantees,
    All,
}

#[derive(Default)]
pub struct Reconciler {
    /// The anchors as they were in the last step.
    anchors: AnchorTable,
    /// Reservations for which some anchor has confirmed something.
    acknowledged: BTreeSet<Serial>,
    pass: Option<Cursor>,
    detours: Detours,
    /// The state's count of opportunities when the last pass began. `None` calls for another.
    opportunities: Option<u64>,
    /// The chores that are with the worker, or in its queue.
    searching: BTreeSet<Chore>,
    /// A later pass has skipped one of those, whose search may have been too early.
    has_skipped: bool,
    results: BTreeMap<Chore, SearchResult>,
}

/// What one step of the reconciler has come to.
#[derive(Default)]
pub struct Reconciled {
    pub commands: Vec<Kind>,
    pub for_worker: Vec<Chore>,
    /// The reservations that look different because of what their anchors have done.
    pub changed: Vec<Serial>,
}

impl Reconciler {
    pub fn is_due(&self, state: &State) -> bool {
        !self.acknowledged.is_empty()
            || !self.results.is_empty()
            || self.displaced(state).next().is_some()
            || self.pass.is_some()
            || self.detours.is_under_way()
            || (self.opportunities != Some(state.opportunities())
                && next_chore(state, Cursor::Failed(Serial::MIN)).is_some())
    }

    /// Has the next step begin a new pass, as after a command that went stale.
    pub fn retry_all(&mut self) {
        self.opportunities = None;
        self.detours.retry();
    }

    /// With no result, the chore had ceased to be due when its turn came.
    pub fn finish_search(&mut self, chore: Chore, result: Option<SearchResult>) {
        self.searching.remove(&chore);
        self.results.extend(result.map(|result| (chore, result)));
        if self.searching.is_empty() && std::mem::take(&mut self.has_skipped) {
            self.retry_all();
        }
    }

    fn displaced(&self, state: &State) -> impl Iterator<Item = Chore> {
        let chores =
            state.index().queues.under(Queue::Displaced).map(|serial| (serial, Purpose::Repair));
        chores.filter(|chore| !self.searching.contains(chore))
    }

    /// These go before any new request, so that returning capacity mends guarantees first.
    pub fn step(
        &mut self,
        batch: &mut TentativeBatch<'_>,
        sampler: &mut Sampler,
        scope: Scope,
        steps: u64,
        uptime: Duration,
    ) -> Reconciled {
        let state = batch.context.state;
        let mut reconciled = Reconciled::default();
        self.confirm(state, batch.context.anchors, &mut reconciled);
        if self.pass.is_none() && self.opportunities != Some(state.opportunities()) {
            self.pass = Some(Cursor::Failed(Serial::MIN));
            self.opportunities = Some(state.opportunities());
        }
        self.detours.begin_if_due(state, &self.anchors, uptime);
        let mut urgent: Vec<_> = self.results.keys().copied().collect();
        urgent.extend(
            self.displaced(state)
                .filter(|chore| {
                    !self.results.contains_key(chore) && !batch.touched().contains(&chore.0)
                })
                .take(MAX_REPAIRS),
        );
        let mut urgent = urgent.into_iter();
        let turn_ends = effort::taken() + steps;
        for _ in 0..2 * MAX_REPAIRS {
            let Some(chore) = urgent
                .next()
                .or_else(|| self.advance_pass(state, scope))
                .or_else(|| self.next_detour(state, uptime))
            else {
                break;
            };
            if self.searching.contains(&chore) {
                self.has_skipped = true;
                continue;
            }
            let result = self.results.remove(&chore);
            let has_unsettled_partner =
                |it| batch.has_unsettled_partner(Terms::of(batch.context, it));
            if batch.touched().contains(&chore.0)
                || state.reservation(chore.0).is_some_and(has_unsettled_partner)
            {
                self.retry_all();
                continue;
            }
            match attend(batch, sampler, chore, result) {
                Ok(command) => reconciled.commands.extend(command),
                Err(TooLong) => {
                    self.searching.insert(chore);
                    reconciled.for_worker.push(chore);
                }
            }
            if effort::taken() >= turn_ends {
                break;
            }
        }
        reconciled
    }

    fn advance_pass(&mut self, state: &State, scope: Scope) -> Option<Chore> {
        let present = self.pass.take()?;
        let (chore, next) = next_chore(state, present)?;
        let is_deferred = scope == Scope::Guarantees
            && matches!(next, Cursor::Waiting(_) | Cursor::DearDetour(_));
        self.pass = Some(if is_deferred { present } else { next });
        (!is_deferred).then_some(chore)
    }

    fn next_detour(&mut self, state: &State, uptime: Duration) -> Option<Chore> {
        Some((self.detours.next(state, &self.anchors, uptime)?, Purpose::Detour))
    }

    fn confirm(&mut self, state: &State, anchors: &AnchorTable, reconciled: &mut Reconciled) {
        for exchange in anchors.exchanges() {
            let before = self.anchors.confirmed(exchange);
            let now = anchors.confirmed(exchange);
            if before.is_some() != now.is_some() {
                reconciled.changed.extend(state.index().exchanges.under(exchange));
                // A planned move may have been waiting for it.
                self.retry_all();
            }
            if anchors.is_overdue(exchange) != self.anchors.is_overdue(exchange) {
                self.detours.retry();
            }
            if now != before
                && let Some(last) = now
            {
                let first = before.filter(|before| *before < last).map_or(0, |before| before + 1);
                let awaited = state.index().awaited.between((exchange, first)..=(exchange, last));
                reconciled.changed.extend(awaited.clone());
                self.acknowledged.extend(awaited);
            }
        }
        self.anchors.clone_from(anchors);
        while reconciled.commands.len() < MAX_CONFIRMATIONS
            && let Some(serial) = self.acknowledged.pop_first()
        {
            let Some(reservation) = state.reservation(serial) else { continue };
            let waiting = reservation.legs.iter().filter(|leg| leg.awaited().next().is_some());
            for leg in waiting.filter(|leg| anchors.missing(state, leg).next().is_none()) {
                let confirm =
                    Confirm { id: reservation.id.into(), leg: leg.id, since: leg.since.version };
                reconciled.commands.push(Kind::Confirm(confirm));
            }
        }
    }
}

/// The first chore from a cursor on, and the cursor after it.
fn next_chore(state: &State, cursor: Cursor) -> Option<(Chore, Cursor)> {
    let first_in = |queue, from| {
        let first = state.index().queues.onwards_from((queue, from)).next();
        first.filter(|(found_in, _)| *found_in == queue).map(|(_, serial)| serial)
    };
    let after = |serial: Serial| Serial(serial.0 + 1);
    match cursor {
        Cursor::Failed(from) => match first_in(Queue::Failed, from) {
            Some(serial) => Some(((serial, Purpose::Repair), Cursor::Failed(after(serial)))),
            None => next_chore(state, Cursor::Threatened(Timestamp::MIN, Serial::MIN)),
        },
        Cursor::Threatened(start, from) => {
            match state.calendar().threatened_from((start, from)).next() {
                Some((start, serial)) => {
                    Some(((serial, Purpose::Evacuation), Cursor::Threatened(start, after(serial))))
                }
                None => next_chore(state, Cursor::Overlapping(Serial::MIN)),
            }
        }
        Cursor::Overlapping(from) => match state.reservations().first_overlapping_from(from) {
            Some(serial) => {
                Some(((serial, Purpose::Separation), Cursor::Overlapping(after(serial))))
            }
            None => next_chore(state, Cursor::Waiting(Serial::MIN)),
        },
        Cursor::Waiting(from) => match first_in(Queue::Waiting, from) {
            Some(serial) => Some(((serial, Purpose::Request), Cursor::Waiting(after(serial)))),
            None => next_chore(state, Cursor::DearDetour(Serial::MIN)),
        },
        Cursor::DearDetour(from) => {
            let serial = first_in(Queue::DearDetour, from)?;
            Some(((serial, Purpose::Return), Cursor::DearDetour(after(serial))))
        }
    }
}

/// The question that a chore puts, unless it has ceased to be due.
pub(super) fn inquiry_for(context: Context<'_>, (serial, purpose): Chore) -> Option<Inquiry<'_>> {
    let reservation = context.state.reservation(serial).filter(|it| it.ended.is_none())?;
    let is_due = match purpose {
        // The end of its present move brings another pass.
        Purpose::Evacuation => reservation.can_serve() && !reservation.is_moving(),
        Purpose::Return => {
            reservation.is_on_dear_detour()
                && !reservation.request.pinned
                && !reservation.is_moving()
        }
        Purpose::Separation => {
            context.state.overlap(reservation).is_some()
                && reservation.can_serve()
                && !reservation.request.pinned
                && !reservation.is_moving()
        }
        // One that is active has only a planned move under way, which is undone in time.
        Purpose::Detour => {
            reservation.targets().any(|leg| context.anchors.holds_up(context.state, leg))
                && state_of_legs(reservation) != ReservationState::Active
        }
        _ => reservation.failure.is_some(),
    };
    let purpose = if reservation.has_had_a_path() { purpose } else { Purpose::Request };
    is_due.then(|| Inquiry::new(Terms::of(context, reservation), purpose))
}

/// The command for a chore, if there is anything to do or to say.
pub(super) fn attend(
    batch: &mut TentativeBatch<'_>,
    sampler: &mut Sampler,
    chore: Chore,
    result: Option<SearchResult>,
) -> Result<Option<Kind>, TooLong> {
    let Some(inquiry) = inquiry_for(batch.context, chore) else { return Ok(None) };
    let Some(reservation) = inquiry.terms.reservation else { return Ok(None) };
    let is_hint = result.is_some();
    let mut diagnosis = None;
    match inquiry.search(batch, sampler, result)?.0 {
        Verdict::Legs(legs) => {
            let commands = placing::reroute(
                inquiry.terms,
                reservation,
                &Reroute::default(),
                &inquiry.problem,
                &legs,
            );
            let state = batch.context.state;
            // Otherwise it would be made again and again.
            let is_in_vain = |command: &Reroute| {
                chore.1 == Purpose::Separation
                    && state.preview(command).is_ok_and(|after| state.overlap(&after).is_some())
            };
            let booked = commands.and_then(|mut commands| {
                commands.retain(|command| !is_in_vain(command));
                first_that_fits(batch, reservation, commands)
            });
            match booked {
                Ok(command) => return Ok(Some(Kind::Reroute(command))),
                Err(_) if is_hint && !reservation.is_moving() => {
                    return attend(batch, sampler, chore, None);
                }
                Err(_) => {
                    diagnosis = Some(
                        Refusal::because("its last move is still waiting for anchors".into())
                            .into(),
                    )
                }
            }
        }
        Verdict::Refused(known) => diagnosis = known,
        Verdict::Quotes(_) => {}
    }
    if !chore.1.is_reported() {
        return Ok(None);
    }
    if diagnosis.is_none() {
        diagnosis = inquiry.diagnose(batch)?;
    }
    let refusal =
        diagnosis.map(|it| it.into_refusal(inquiry.terms).to_string()).unwrap_or_default();
    Ok(abandonment(batch, reservation, refusal))
}

/// Says that a repair has found nothing, if that or its reason is news.
fn abandonment(
    batch: &mut TentativeBatch<'_>,
    reservation: &Reservation,
    refusal: String,
) -> Option<Kind> {
    let known = reservation.failure.as_ref()?.refusal.as_ref();
    let books_in_vain = !reservation.suspended_legs().is_empty()
        && !batch.context.state.awaits_end_of_maintenance(reservation);
    // In version 1 each would be another event.
    let is_news =
        known.is_none_or(|known| *known != refusal && batch.context.state.version() >= Version::V2);
    if !is_news && !books_in_vain {
        return None;
    }
    batch.touch(reservation.serial);
    Some(Kind::Abandon(Abandon { id: reservation.id.into(), refusal }))
}
