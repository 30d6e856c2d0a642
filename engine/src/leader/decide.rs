//! What the engine makes of one call.

use std::collections::BTreeSet;

use cxp_proto::v1::QuotePathResponse;
use cxp_proto::v1::quote_path_response::Quote;
use cxp_stitching::Refusal;
use cxp_topology::PathRequest;
use uuid::Uuid;

use super::inquiry::{Inquiry, TooLong};
use super::rerouter::Rerouter;
use super::tentative::TentativeBatch;
use super::worker::{SearchResult, Verdict};
use super::{Answer, Plan, Schedule, Task, checks};
use crate::placing::{self, Diagnosis, Legs, Purpose, Terms};
use crate::state::{
    Actor, Consent, Direction, Rejection, Reservation, Serial, Slot, Version, asks_no_more,
    directions,
};
use crate::stored::command::Kind;
use crate::stored::{Admit, AdmitPair, Receipt, Reroute};
use crate::view;

pub enum Decision {
    Propose(Box<Kind>),
    Answer(Answer),
    /// It is decided again once these moves have been made.
    MakeRoom(Box<Plan>),
    /// It is answered once these moves have been made.
    Reconfigure(Box<Schedule>),
    /// It is decided again once the worker has searched for it.
    NeedsWorker,
    /// It is decided again once the state has changed. Its reservation is in the middle of a move.
    Wait,
    /// It goes on in its caller's next turn.
    Unfinished,
}

impl From<Kind> for Decision {
    fn from(command: Kind) -> Self {
        Self::Propose(command.into())
    }
}

/// The means to decide one call.
pub struct Decider<'d, 'a> {
    pub batch: &'d mut TentativeBatch<'a>,
    pub sampler: &'d mut cxp_stitching::Sampler,
    /// Present if others may be moved for this call.
    pub room: Option<RoomMaker<'d>>,
    pub(super) result: Option<SearchResult>,
}

pub struct RoomMaker<'d> {
    pub rerouter: &'d mut Rerouter,
    /// The reservations that plans under way are moving.
    pub planned: &'d dyn Fn() -> BTreeSet<Serial>,
    pub uptime: std::time::Duration,
    /// How many identities have calls waiting, this one included.
    pub callers: u32,
}

/// What a search for legs or quotes leads to.
enum Found {
    Verdict(Verdict),
    Refusal(Refusal),
    Later(Decision),
}

impl Decider<'_, '_> {
    pub fn decide(&mut self, caller: Actor<'_>, task: &mut Task) -> Result<Decision, Rejection> {
        let state = self.batch.context.state;
        state.require_version(task.needs_version())?;
        match task {
            Task::Write(command) => {
                checks::write(state, caller, command).map(|()| Decision::Propose(command.clone()))
            }
            Task::Request(id, request) => self.request(caller, *id, request),
            Task::Pair(pair) => self.pair(caller, pair),
            Task::Change(change) => self.change(caller, change),
            Task::Quote(request) => self.quote(caller, request),
            Task::Rehearse(rehearsal) => {
                let receipt = rehearsal.advance(self.batch);
                Ok(receipt.map_or(Decision::Unfinished, |receipt| {
                    Decision::Answer(Answer::Done(receipt))
                }))
            }
            Task::Packed(command) => checks::packed(self.batch, caller, command)
                .map(|()| Decision::Propose(command.clone())),
            Task::Reconfigure(schedule) => Ok(Decision::Reconfigure(std::mem::take(schedule))),
            Task::Settle => Ok(Decision::Answer(Answer::Done(Receipt::default()))),
        }
    }

    fn find(&mut self, inquiry: &Inquiry<'_>) -> Found {
        let (diagnosis, is_proved) =
            match inquiry.search(self.batch, self.sampler, self.result.take()) {
                Ok((Verdict::Refused(diagnosis), is_proved)) => (diagnosis, is_proved),
                Ok((verdict, _)) => return Found::Verdict(verdict),
                Err(TooLong) => return Found::Later(Decision::NeedsWorker),
            };
        if is_proved && let Some(room) = self.room.take() {
            let mut busy = (room.planned)();
            busy.extend(self.batch.touched());
            busy.extend(inquiry.terms.reservation.map(|own| own.serial));
            let RoomMaker { rerouter, uptime, callers, .. } = room;
            if let Some(plan) = rerouter.plan(self.batch, &inquiry.problem, &busy, uptime, callers)
            {
                return Found::Later(Decision::MakeRoom(plan.into()));
            }
        }
        match diagnosis.map_or_else(|| inquiry.diagnose(self.batch), |known| Ok(Some(known))) {
            Ok(diagnosis) => {
                let diagnosis =
                    diagnosis.unwrap_or_else(|| Diagnosis::from(Refusal::after_giving_up()));
                Found::Refusal(inquiry.refusal(diagnosis))
            }
            Err(TooLong) => Found::Later(Decision::NeedsWorker),
        }
    }

    fn request(
        &mut self,
        caller: Actor<'_>,
        id: Uuid,
        request: &PathRequest,
    ) -> Result<Decision, Rejection> {
        if checks::request(self.batch, caller, request)? == Consent::Awaited {
            self.batch.count_usage(caller, 1, request.bandwidth);
            let admit = Admit { id: id.into(), request: Some(request.into()), ..Admit::default() };
            return Ok(Kind::Admit(admit).into());
        }
        let terms = Terms { context: self.batch.context, request, reservation: None };
        if self.batch.has_unsettled_partner(terms) {
            return Ok(Decision::Wait);
        }
        let inquiry = Inquiry::new(terms, Purpose::Request);
        let mut admits = match self.find(&inquiry) {
            Found::Verdict(Verdict::Legs(legs)) => {
                self.admit(caller, &[(id, terms)], &inquiry, &legs)?
            }
            Found::Refusal(refusal) if request.max_wait.is_some() => {
                let admit = Admit {
                    id: id.into(),
                    request: Some(request.into()),
                    placements: Vec::new(),
                    refusal: Some(refusal.to_string()),
                };
                terms.context.state.check_admission(caller, &admit)?;
                self.batch.count_usage(caller, 1, request.bandwidth);
                vec![admit]
            }
            other => return Ok(other.into()),
        };
        Ok(Kind::Admit(admits.remove(0)).into())
    }

    fn pair(
        &mut self,
        caller: Actor<'_>,
        pair: &[(Uuid, PathRequest); 2],
    ) -> Result<Decision, Rejection> {
        checks::pair(self.batch, caller, pair.each_ref().map(|(_, request)| request))?;
        let context = self.batch.context;
        let members = pair
            .each_ref()
            .map(|(id, request)| (*id, Terms { context, request, reservation: None }));
        let [(_, first), (_, second)] = members;
        if self.batch.has_unsettled_partner(first) {
            return Ok(Decision::Wait);
        }
        let inquiry = Inquiry::pair(first, second);
        match self.find(&inquiry) {
            Found::Verdict(Verdict::Legs(legs)) => {
                let members = self.admit(caller, &members, &inquiry, &legs)?;
                Ok(Kind::AdmitPair(AdmitPair { members }).into())
            }
            other => Ok(other.into()),
        }
    }

    /// Books the legs that were found for each request, or for none.
    fn admit(
        &mut self,
        caller: Actor<'_>,
        requests: &[(Uuid, Terms<'_>)],
        inquiry: &Inquiry<'_>,
        legs: &Legs,
    ) -> Result<Vec<Admit>, Rejection> {
        let mut admits = Vec::new();
        let mut bookings = Vec::new();
        for (&(id, terms), member) in requests.iter().zip(inquiry.problem.members(legs)) {
            let admit = placing::admission(terms, id, member)?;
            terms.context.state.check_admission(caller, &admit)?;
            admits.push(admit);
            let booking = |key| (key, terms.request.bandwidth_per_leg(), terms.request.window);
            bookings.extend(member.crossings().into_iter().map(booking));
        }
        self.batch.book(bookings)?;
        for &(_, terms) in requests {
            self.batch.count_usage(caller, 1, terms.request.bandwidth);
            self.batch.touch_partners(terms);
        }
        Ok(admits)
    }

    fn change(&mut self, caller: Actor<'_>, change: &Reroute) -> Result<Decision, Rejection> {
        let (reservation, request) = checks::change(self.batch, caller, change)?;
        if self.batch.touched().contains(&reservation.serial) {
            return Ok(Decision::Wait);
        }
        let context = self.batch.context;
        let terms = Terms { context, request: &request, reservation: Some(reservation) };
        if self.batch.has_unsettled_partner(terms) {
            return Ok(Decision::Wait);
        }
        let can_lack_legs = context.state.version() >= Version::V2;
        let in_place = on_present_legs(terms, change);
        // A budget below the price asks for a cheaper path.
        let is_over_budget =
            || matches!(context.state.preview(&in_place), Err(Rejection::Stale(_)));
        let is_less = asks_no_more(&reservation.request, &request)
            && request.window.end <= reservation.request.window.end
            && !(change.budget_micros.is_some() && is_over_budget());
        let commands = if is_less && (can_lack_legs || reservation.is_whole()) {
            vec![in_place]
        } else {
            let inquiry = Inquiry::new(terms, Purpose::Change);
            match self.find(&inquiry) {
                Found::Verdict(Verdict::Legs(legs)) => {
                    placing::reroute(terms, reservation, change, &inquiry.problem, &legs)?
                }
                // It goes on waiting, on its new terms.
                Found::Refusal(_) if can_lack_legs && reservation.waits_until().is_some() => {
                    vec![change.clone()]
                }
                other => return Ok(other.into()),
            }
        };
        if !is_less && let Some(command) = commands.first() {
            context.state.check_limits(caller, &Kind::Reroute(command.clone()))?;
        }
        match first_that_fits(self.batch, reservation, commands) {
            Ok(command) => Ok(Kind::Reroute(command).into()),
            Err(Rejection::Precondition(_)) => Ok(Decision::Wait),
            Err(Rejection::Stale(_)) if reservation.is_moving() => Ok(Decision::Wait),
            Err(rejection) => Err(rejection),
        }
    }

    fn quote(&mut self, caller: Actor<'_>, request: &PathRequest) -> Result<Decision, Rejection> {
        let context = self.batch.context;
        checks::quote(context.state, caller, request, context.now)?;
        let terms = Terms { context, request, reservation: None };
        self.room = None;
        let mut response = QuotePathResponse::default();
        match self.find(&Inquiry::quote(terms)) {
            Found::Verdict(Verdict::Quotes(front)) => {
                response.approximate = !front.is_exact;
                for quote in front.quotes {
                    let stale =
                        || Rejection::Stale("an offer has changed during the search".into());
                    let route =
                        terms.route_of(Direction::Forward, &quote.path).ok_or_else(stale)?;
                    let mut leg = view::route(&route, Direction::Forward);
                    // A slow pathlet is sold at its measured latency, unless its fault does not count yet.
                    let measured = context.state.health().real_latency(&route);
                    if measured <= request.max_latency {
                        leg.latency_us = measured.micros().into();
                    }
                    let fault = context.state.health().obstruction(
                        &route,
                        request.max_latency,
                        request.mtu,
                    );
                    response.quotes.push(Quote {
                        price_micros: quote.price.micros(),
                        leg: Some(leg),
                        warning: fault.unwrap_or_default(),
                    });
                }
            }
            Found::Refusal(refusal) => response.refusal = Some(view::refusal(&refusal)),
            other => return Ok(other.into()),
        }
        Ok(Decision::Answer(Answer::Quoted(response)))
    }
}

impl From<Found> for Decision {
    fn from(found: Found) -> Self {
        match found {
            Found::Refusal(refusal) => Self::Answer(Answer::Refused(refusal)),
            Found::Later(decision) => decision,
            // The answer to another kind of question is no answer.
            Found::Verdict(_) => Self::NeedsWorker,
        }
    }
}

/// A change that asks for no more needs no search: it keeps as many of its legs as it still wants.
fn on_present_legs(terms: Terms<'_>, change: &Reroute) -> Reroute {
    let protection = terms.request.protection;
    let keeps_slots = terms.reservation.is_some_and(|it| it.request.protection == protection);
    let mut placements = Vec::new();
    for direction in directions(terms.request).filter(|it| change.concerns(*it, terms.request)) {
        for (leg, index) in terms.retained(direction).into_iter().zip(0..) {
            let slot = if keeps_slots { leg.slot } else { Slot { direction, index } };
            placements.push(leg.route.placement(slot));
        }
    }
    Reroute { placements, ..change.clone() }
}

/// Books the first of some commands that the replicas would accept. The error is the last one's.
pub fn first_that_fits(
    batch: &mut TentativeBatch<'_>,
    reservation: &Reservation,
    commands: Vec<Reroute>,
) -> Result<Reroute, Rejection> {
    let mut outcome =
        Err(Rejection::Stale("this needs a move that cluster version 1 cannot make".into()));
    for command in commands {
        outcome = batch.reroute(reservation, &command).map(|()| command);
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}
