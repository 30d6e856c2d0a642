//! A round of reconfiguration, planned on a copy while admissions go on.

use std::collections::BTreeMap;
use std::time::Duration;

use cxp_proto::v1::reconfigure_response::{Move, Score};
use cxp_proto::v1::{self, ReconfigureResponse};
use cxp_stitching::placement::Layout;
use cxp_stitching::reoptimise::{self, Goal, Member, WarmStart, moved_legs, reoptimise};
use cxp_stitching::{Path, effort};

use super::schedule::{Schedule, ScheduledMove};
use super::{Situation, Task};
use crate::placing::{Context, Terms};
use crate::state::{Queue, Reservation, Serial, State, directions};

/// The most that take part in one round. The whole ones take turns.
const MAX_LACKING: usize = 10_000;
const MAX_WHOLE: usize = 40_000;
const MONTH: Duration = Duration::from_secs(30 * 86_400);
/// For each goal, how many units of the API one of the solver's is.
const UNITS: [f64; 4] = [1.0, 1.0, 1.0, 1000.0];

/// What one round leaves for the next.
#[derive(Clone, Default)]
pub struct RoundMemory {
    pub(super) tolls: WarmStart,
    /// The first whole reservation to take part.
    next: Serial,
}

/// A plan, and what it would gain.
pub struct Round {
    schedule: Schedule,
    /// For each move, what it takes off each goal's score, and how many legs it moves.
    gains: Vec<([f64; 4], usize)>,
    scores: [reoptimise::Score; 4],
    report: ReconfigureResponse,
}

/// The reservations that take part.
#[derive(Default)]
pub(super) struct Members {
    pub serials: Vec<Serial>,
    pub members: Vec<Member>,
    /// The first of those that must wait for the next round, if there are any.
    next: Option<Serial>,
}

/// The share of a month that a reservation has left, up to 1.
fn weight(context: Context<'_>, reservation: &Reservation) -> f64 {
    let window = reservation.request.window;
    let Some(end) = window.bounds().1 else { return 1.0 };
    end.since(window.start.max(context.now)).div_duration_f64(MONTH).min(1.0)
}

/// What a reservation adds to each goal's score, in the solver's units.
fn costs(context: Context<'_>, reservation: &Reservation) -> [f64; 4] {
    let is_lacking = reservation.failure.is_some();
    let copies = Reservation::crossings(reservation.targets()).count();
    [
        f64::from(is_lacking && reservation.has_had_a_path()),
        f64::from(is_lacking && !reservation.has_had_a_path()),
        reservation.payout().micros() as f64 * weight(context, reservation),
        reservation.request.bandwidth_per_leg().mbps() * copies as f64,
    ]
}

impl Members {
    pub fn choose(context: Context<'_>, first: Serial) -> Self {
        let state = context.state;
        let mut chosen = Self::default();
        let lacking = state.index().queues.between(Queue::Failed..=Queue::Waiting);
        for reservation in lacking.filter_map(|serial| state.reservation(serial)).take(MAX_LACKING)
        {
            chosen.add(context, reservation);
        }
        let full = chosen.members.len() + MAX_WHOLE;
        let all = state.reservations();
        let earlier = all.onwards_from(Serial::MIN).take_while(|it| it.serial < first);
        let could_gain = |it: &&Reservation| {
            let is_stitched = || it.targets().any(|leg| !leg.route.pathlets.is_empty());
            it.failure.is_none() && (is_stitched() || it.payout().micros() > 0)
        };
        for reservation in all.onwards_from(first).chain(earlier).filter(could_gain) {
            if chosen.members.len() == full {
                chosen.next = Some(reservation.serial);
                break;
            }
            chosen.add(context, reservation);
        }
        let places: BTreeMap<_, _> = chosen.serials.iter().copied().zip(0..).collect();
        for (member, serial) in chosen.members.iter_mut().zip(&chosen.serials) {
            let partners =
                state.reservation(*serial).into_iter().flat_map(|it| state.partners_of(it));
            member.partners =
                partners.filter_map(|(it, _)| places.get(&it.serial).copied()).collect();
        }
        chosen
    }

    fn add(&mut self, context: Context<'_>, reservation: &Reservation) {
        let terms = Terms::of(context, reservation);
        // The bookings of a move under way are more than its layout.
        if reservation.is_moving() {
            return;
        }
        let Some((service, present)) = terms.service_for_round().zip(terms.layout()) else {
            return;
        };
        let goal = if reservation.has_had_a_path() { Goal::Restore } else { Goal::Admit };
        let lacks = reservation.failure.as_ref().map(|_| goal);
        let weight = weight(context, reservation);
        let limited_gates = terms.limited_gates(&service);
        self.members.push(Member {
            present,
            lacks,
            weight,
            limited_gates,
            ..Member::waiting(service)
        });
        self.serials.push(reservation.serial);
    }
}

impl Round {
    pub fn plan(situation: Situation, memory: &mut RoundMemory) -> Self {
        let mut sandbox = situation.open_for_planning();
        let Members { serials, members, next } = Members::choose(sandbox.context(), memory.next);
        let network = sandbox.state.take_network();
        let max_moves = sandbox.settings.max_moves;
        let solve = || reoptimise(network, &members, &memory.tolls, max_moves);
        let outcome = effort::within(sandbox.settings.round_steps, solve).result;
        *memory = RoundMemory { tolls: outcome.tolls, next: next.unwrap_or_default() };

        let context = sandbox.context();
        let mut round = Self {
            schedule: Schedule::default(),
            gains: Vec::new(),
            scores: outcome.scores,
            report: ReconfigureResponse {
                out_of_time: outcome.was_cut_short || next.is_some(),
                reservations: members.len() as u64,
                is_partial: next.is_some(),
                ..ReconfigureResponse::default()
            },
        };
        round.count_the_others(context, &serials);
        for step in outcome.moves {
            let serial = serials[step.member];
            let service = &members[step.member].service;
            round.report.moves.extend(describe(context.state, serial, &step.from, &step.to));
            round.gains.push((step.gains, moved_legs(&step.from, &step.to)));
            round.schedule.push(ScheduledMove::new(round.gains.len() - 1, serial, service, step));
        }
        round
    }

    /// Those that take no part stay as they are, for the bound too.
    fn count_the_others(&mut self, context: Context<'_>, members: &[Serial]) {
        let mut members = members.to_vec();
        members.sort_unstable();
        let open = context.state.reservations().open();
        for reservation in open.filter(|it| members.binary_search(&it.serial).is_err()) {
            for (score, cost) in self.scores.iter_mut().zip(costs(context, reservation)) {
                score.before += cost;
                score.after += cost;
                score.bound += cost;
            }
        }
    }

    /// The task that carries it out, if it has any moves.
    pub fn task(&self) -> Option<Task> {
        (!self.gains.is_empty()).then(|| Task::Reconfigure(self.schedule.clone().into()))
    }

    /// For the operator. `made` has the moves that its task made, or is `None` for a dry run.
    pub fn report(&self, made: Option<&[usize]>) -> ReconfigureResponse {
        let mut report = self.report.clone();
        let mut scores = self.scores;
        for (index, (gains, legs)) in self.gains.iter().enumerate() {
            match made.map(|made| made.contains(&index)) {
                Some(true) => report.moved += *legs as u32,
                Some(false) => scores.iter_mut().zip(gains).for_each(|(it, gain)| it.after += gain),
                None => {}
            }
        }
        let [unrestored, waiting, payout_micros, booked_kbps] = Goal::ALL.map(|goal| {
            let reoptimise::Score { before, after, bound } = scores[goal as usize];
            let whole = |value: f64| (value * UNITS[goal as usize]).round() as u64;
            Some(Score {
                before: whole(before),
                after: whole(after),
                bound: whole(bound.min(after)),
            })
        });
        ReconfigureResponse { unrestored, waiting, payout_micros, booked_kbps, ..report }
    }
}

/// An entry for each new leg.
fn describe(state: &State, serial: Serial, from: &Layout, to: &Layout) -> Vec<Move> {
    let Some(reservation) = state.reservation(serial) else { return Vec::new() };
    let names = |path: &Path| {
        path.pathlets.iter().map(|&key| state.topology()[key].id.to_string()).collect()
    };
    let mut moves = Vec::new();
    for ((direction, old), new) in directions(&reservation.request).zip(from).zip(to) {
        let mut replaced = old.iter().filter(|leg| !new.contains(leg));
        let receiver = direction.receiver(&reservation.request);
        for leg in new.iter().filter(|leg| !old.contains(leg)) {
            let replaced = replaced.next();
            moves.push(Move {
                reservation_id: reservation.id.to_string(),
                direction: v1::Direction::from(direction).into(),
                had_no_path: replaced.is_none(),
                from_pathlet_ids: replaced.map(names).unwrap_or_default(),
                to_pathlet_ids: names(leg),
                receiver: receiver.map(|it| it.endpoint().to_string()).unwrap_or_default(),
            });
        }
    }
    moves
}
