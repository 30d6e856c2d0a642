//! One step of the engine: upkeep first, then the plans under way, and then each caller in turn.

use std::collections::BTreeMap;
use std::time::Duration;

use cxp_stitching::effort;
use prost::Message;

use super::call::Job;
use super::decide::{Decider, Decision, RoomMaker};
use super::inquiry::Inquiry;
use super::reconciler::{Scope, inquiry_for};
use super::round_robin::Owner;
use super::tentative::TentativeBatch;
use super::{
    Answer, Desk, Engine, MAX_ATTEMPTS, Now, Search, Searcher, Step, Task, Waiter, checks,
};
use crate::anchors::AnchorTable;
use crate::placing::{Context, Purpose, Terms};
use crate::state::{Rejection, State, tenant};
use crate::stored::Command;
use crate::stored::command::Kind;

/// A batch takes no more calls once it has this many bytes.
const MAX_BATCH_BYTES: usize = 256 << 10;
/// Budgets for one step, in inline searches: of the upkeep, of one tenant's calls, and of all calls.
const UPKEEP_SHARE: u64 = 2;
const TENANT_SHARE: u64 = 1;
const BATCH_SHARE: u64 = 6;
/// What a call takes besides its search.
const CALL_STEPS: usize = 400;
/// With more calls than this waiting, searches for room are rationed.
const BUSY_CALLS: usize = 8;
/// How long after its arrival a call stops waiting for others to move. It times out a second later.
const MOVES_PATIENCE: Duration = Duration::from_secs(4);
/// An idle cluster logs its time this often, so that a node can tell an outage when it starts.
const TIME_ENTRY_INTERVAL: Duration = Duration::from_secs(600);

struct Turn<'t, 'a, W> {
    desk: &'t mut Desk<W>,
    batch: TentativeBatch<'a>,
    now: Now,
    /// The commands that were decided on the state and the tentative bookings.
    decided: Vec<(Command, Option<Job<W>>)>,
    /// The admissions of batches, whose legs were chosen on a copy. They go next.
    packed: Vec<(Command, Option<Job<W>>)>,
    /// The plain writes. They go last, so that they cannot make those decisions stale.
    writes: Vec<(Command, Option<Job<W>>)>,
    bytes: usize,
    is_busy: bool,
    /// How many identities had calls waiting when it began, and at least one.
    callers: u32,
}

pub(super) fn step<W: Waiter>(
    engine: &mut Engine<W>,
    state: &State,
    anchors: &AnchorTable,
    now: Now,
) -> Step {
    let Engine { settings, mirror, desk } = engine;
    let time = now.time.unwrap_or_default().max(state.now().time);
    let context = Context { state, anchors, settings, now: time, supposed: None };
    let has_timers = state.next_event().is_some_and(|due| due <= time);
    let steps = settings.inline_steps(state.network());
    let callers = desk.calls.owners().len().max(1) as u32;
    let mut turn = Turn {
        is_busy: desk.calls.len() > BUSY_CALLS,
        callers,
        desk,
        batch: TentativeBatch::new(context, mirror),
        now,
        decided: Vec::new(),
        packed: Vec::new(),
        writes: Vec::new(),
        bytes: 0,
    };

    let upkeep_ends = effort::taken() + UPKEEP_SHARE * steps;
    let mut changed = Vec::new();
    // What a round has cleared may go to a repair, but not to anyone who happens to be waiting.
    if turn.desk.round.is_some() {
        changed = turn.reconcile(Scope::Guarantees, upkeep_ends);
        turn.advance_round();
    }
    changed.extend(turn.reconcile(Scope::All, upkeep_ends));
    turn.advance_plans();
    turn.wake_waiting_calls();
    turn.decide_calls(steps);
    turn.shed_overdue_searches();
    let search = turn.start_search();

    let Turn { desk, decided, packed, writes, .. } = turn;
    let mut step = Step {
        search,
        changed,
        needs_proof: !desk.in_flight.answers.is_empty(),
        ..Step::default()
    };
    (step.batch.commands, desk.in_flight.proposers) =
        decided.into_iter().chain(packed).chain(writes).unzip();
    step.batch.now_unix_us = time.micros();
    step.must_commit = has_timers
        || !step.batch.commands.is_empty()
        || time.since(state.now().time) >= TIME_ENTRY_INTERVAL;
    desk.in_flight.has_timers = has_timers;
    step
}

impl<W: Waiter> Turn<'_, '_, W> {
    fn propose_own(&mut self, command: Kind) {
        self.decided.push((Command { kind: Some(command), ..Command::default() }, None));
    }

    fn reconcile(&mut self, scope: Scope, ends: u64) -> Vec<crate::state::Serial> {
        let reconciled = self.desk.reconciler.step(
            &mut self.batch,
            &mut self.desk.sampler,
            scope,
            ends.saturating_sub(effort::taken()),
            self.now.uptime,
        );
        reconciled.commands.into_iter().for_each(|command| self.propose_own(command));
        for chore in reconciled.for_worker {
            let owner =
                self.batch.context.state.reservation(chore.0).and_then(|it| it.owner.clone());
            self.desk.searches.queue_of(owner).push_back(Searcher::Chore(chore));
        }
        reconciled.changed
    }

    fn advance_round(&mut self) {
        let Some((schedule, _)) = &mut self.desk.round else { return };
        let mut moves = Vec::new();
        if !schedule.advance(&mut self.batch, &mut moves, self.now.uptime) {
            self.end_round();
        }
        moves.into_iter().for_each(|command| self.propose_own(Kind::Reroute(command)));
    }

    fn end_round(&mut self) {
        let Some((schedule, job)) = self.desk.round.take() else { return };
        self.desk.in_flight.answers.push((job, Ok(Answer::Moved(schedule.made))));
        // Its claims may have kept others waiting.
        self.desk.reconciler.retry_all();
    }

    fn advance_plans(&mut self) {
        let mut moves = Vec::new();
        for (mut plan, mut job, deadline) in std::mem::take(&mut self.desk.plans) {
            if self.now.uptime < deadline && plan.advance(&mut self.batch, &mut moves) {
                self.desk.plans.push((plan, job, deadline));
            } else {
                job.allow_last_search(self.now.uptime);
                // It takes what was cleared for it before any other call can.
                self.decide(job);
            }
        }
        moves.into_iter().for_each(|command| self.propose_own(Kind::Reroute(command)));
    }

    fn wake_waiting_calls(&mut self) {
        let version = self.batch.context.state.now().version;
        let has_changed = self.desk.seen_version.replace(version) != Some(version);
        for job in std::mem::take(&mut self.desk.waiting).into_iter().rev() {
            if has_changed || job.is_overdue(self.now.uptime) {
                self.desk.resume(job);
            } else {
                self.desk.waiting.push(job);
            }
        }
    }

    /// A tenant that has used up its share waits, however many calls it has queued. Its last call may
    /// have taken several shares, so it also sits out the next step if a more modest caller is waiting.
    fn decide_calls(&mut self, inline_steps: u64) {
        let share = TENANT_SHARE * inline_steps;
        let mut sitting_out = std::mem::take(&mut self.desk.spent);
        if self.desk.calls.owners().all(|owner| sitting_out.contains(owner)) {
            sitting_out.clear();
        }
        let mut used = BTreeMap::<Owner, u64>::new();
        let ends = effort::taken() + BATCH_SHARE * inline_steps;
        while self.bytes < MAX_BATCH_BYTES && effort::taken() < ends {
            let Desk { calls, spent, .. } = &mut *self.desk;
            let has_share = |owner: &Owner| !sitting_out.contains(owner) && !spent.contains(owner);
            let Some(job) = calls.pop(has_share) else { break };
            let tenant = tenant(job.call.caller.as_ref()).cloned();
            let before = effort::taken();
            self.decide(job);
            if tenant.is_none() {
                continue;
            }
            let steps = used.entry(tenant.clone()).or_default();
            *steps += effort::taken() - before;
            if *steps >= share {
                self.shed_overdue_calls(&tenant);
                self.desk.spent.insert(tenant);
            }
        }
    }

    /// Turns away the searches that have waited too long behind their tenant's others, which would
    /// otherwise time out with no cause given. The repeat of a write that has happened needs no search.
    fn shed_overdue_calls(&mut self, tenant: &Owner) {
        let state = self.batch.context.state;
        let is_shed = |job: &Job<W>| {
            matches!(
                job.call.task,
                Task::Request(..) | Task::Pair(_) | Task::Change(_) | Task::Quote(_)
            ) && job.attempts == 0
                && job.result.is_none()
                && job.is_overdue(self.now.uptime)
                && job.call.idempotency.as_ref().is_none_or(|key| state.recall(key).is_none())
        };
        for job in self.desk.calls.extract(tenant, is_shed) {
            self.turn_away(job);
        }
    }

    /// The same for those that wait for the worker.
    fn shed_overdue_searches(&mut self) {
        let uptime = self.now.uptime;
        let is_shed = |searcher: &Searcher<W>| match searcher {
            Searcher::Call(job) => job.is_overdue(uptime),
            Searcher::Chore(_) => false,
        };
        let owners: Vec<_> = self.desk.searches.owners().cloned().collect();
        for owner in owners {
            for searcher in self.desk.searches.extract(&owner, is_shed) {
                if let Searcher::Call(job) = searcher {
                    self.turn_away(*job);
                }
            }
        }
    }

    fn turn_away(&mut self, job: Job<W>) {
        let problem = "it waited too long behind other searches; make fewer at once, or try again";
        self.desk.in_flight.answers.push((job, Err(Rejection::Exhausted(problem.into()))));
    }

    fn decide(&mut self, mut job: Job<W>) {
        effort::spend(CALL_STEPS);
        if job.call.waiter.is_gone() {
            self.desk.dismiss(job);
            return;
        }
        let had_result = job.result.is_some();
        let decision = self.decision(&mut job);
        if let (
            Task::Request(_, request),
            Ok(decision @ (Decision::Propose(_) | Decision::Answer(_))),
        ) = (&job.call.task, &decision)
        {
            let was_refused = matches!(decision, Decision::Answer(Answer::Refused(_)));
            let rerouter = self.desk.rerouters.entry(job.call.caller.clone()).or_default();
            rerouter.record(request.bandwidth, was_refused);
        }
        let is_overdue = job.is_overdue(self.now.uptime);
        let answer = match decision {
            Ok(Decision::Propose(command)) => return self.propose(*command, job),
            Ok(Decision::MakeRoom(plan)) => {
                let deadline = job.arrived + MOVES_PATIENCE;
                job.has_sought_room = true;
                if plan.revision == self.batch.context.state.revision() {
                    self.batch.claim(plan.claims().collect::<Vec<_>>());
                }
                self.desk.plans.push((*plan, job, deadline));
                self.desk.seen_version = None;
                return;
            }
            Ok(Decision::Reconfigure(schedule)) => {
                self.end_round();
                self.desk.round = Some((*schedule, job));
                self.desk.seen_version = None;
                return;
            }
            Ok(Decision::NeedsWorker) if job.attempts < MAX_ATTEMPTS => {
                job.attempts += u32::from(had_result);
                return self
                    .desk
                    .searches
                    .queue_of(job.call.caller.clone())
                    .push_back(Searcher::Call(job.into()));
            }
            Ok(Decision::Wait) if !is_overdue => return self.desk.waiting.push(job),
            Ok(Decision::Unfinished) => {
                return self.desk.calls.queue_of(job.call.caller.clone()).push_back(job);
            }
            Ok(Decision::NeedsWorker) => Err(Rejection::Stale(
                "the network kept changing during the search; try again".into(),
            )),
            Ok(Decision::Wait) => {
                Err(Rejection::Precondition("its last move is still waiting for anchors".into()))
            }
            Ok(Decision::Answer(answer)) => Ok(answer),
            Err(rejection) => Err(rejection),
        };
        self.desk.in_flight.answers.push((job, answer));
    }

    fn decision(&mut self, job: &mut Job<W>) -> Result<Decision, Rejection> {
        let context = self.batch.context;
        if let Some(outcome) =
            job.call.idempotency.as_ref().and_then(|key| context.state.recall(key))
        {
            return outcome.map(|receipt| Decision::Answer(Answer::Done(receipt)));
        }
        // It would be billed from a time long past.
        if self.now.time.is_none()
            && matches!(job.call.task, Task::Request(..) | Task::Pair(_) | Task::Packed(_))
        {
            return Err(Rejection::Precondition(
                "the cluster's time is in doubt; an operator must confirm it".into(),
            ));
        }
        let Desk { sampler, rerouters, plans, round, .. } = &mut *self.desk;
        let rerouter = rerouters.entry(job.call.caller.clone()).or_default();
        let is_rationed = self.is_busy && rerouter.is_paused(self.now.uptime);
        let may_move_others =
            !job.has_sought_room && context.settings.max_moves > 0 && !is_rationed;
        let planned = || {
            let scheduled = round.iter().flat_map(|(schedule, _)| schedule.serials());
            plans.iter().flat_map(|(plan, ..)| plan.serials()).chain(scheduled).collect()
        };
        let room = may_move_others.then_some(RoomMaker {
            rerouter,
            planned: &planned,
            uptime: self.now.uptime,
            callers: self.callers,
        });
        let result = job.result.take().map(|result| *result);
        let mut decider = Decider { batch: &mut self.batch, sampler, room, result };
        let decision = decider.decide(job.call.caller.as_ref(), &mut job.call.task);
        job.has_sought_room |= may_move_others && decider.room.is_none();
        decision
    }

    fn propose(&mut self, kind: Kind, job: Job<W>) {
        let actor = job.call.caller.as_ref().map(ToString::to_string).unwrap_or_default();
        let command =
            Command { actor, idempotency: job.call.idempotency.clone(), kind: Some(kind) };
        self.bytes += command.encoded_len();
        let list = match job.call.task {
            Task::Write(_) => &mut self.writes,
            Task::Packed(_) => &mut self.packed,
            _ => &mut self.decided,
        };
        list.push((command, Some(job)));
    }

    /// Gives an idle worker the search of the tenant whose turn it is.
    fn start_search(&mut self) -> Option<Search> {
        while self.desk.spare.is_some() {
            let searcher = self.desk.searches.pop(|_| true)?;
            let search = self.prepare(&searcher);
            match (searcher, search) {
                (searcher, Some(search)) => {
                    self.desk.running_search = Some(searcher);
                    return Some(search);
                }
                (Searcher::Chore(chore), None) => self.desk.reconciler.finish_search(chore, None),
                // Deciding it again finds out what has become of it.
                (Searcher::Call(job), None) => self.desk.retry(*job),
            }
        }
        None
    }

    fn prepare(&mut self, searcher: &Searcher<W>) -> Option<Search> {
        let context = self.batch.context;
        let changed_terms;
        let inquiry = match searcher {
            Searcher::Chore(chore) => inquiry_for(context, *chore)?,
            Searcher::Call(job) if job.call.waiter.is_gone() => return None,
            Searcher::Call(job) => match &job.call.task {
                Task::Request(_, request) => {
                    Inquiry::new(Terms { context, request, reservation: None }, Purpose::Request)
                }
                Task::Pair(pair) => {
                    let [first, second] = pair.each_ref().map(|(_, request)| Terms {
                        context,
                        request,
                        reservation: None,
                    });
                    Inquiry::pair(first, second)
                }
                Task::Quote(request) => {
                    Inquiry::quote(Terms { context, request, reservation: None })
                }
                Task::Change(change) => {
                    let (reservation, request) =
                        checks::change(&self.batch, job.call.caller.as_ref(), change).ok()?;
                    changed_terms = request;
                    Inquiry::new(
                        Terms { context, request: &changed_terms, reservation: Some(reservation) },
                        Purpose::Change,
                    )
                }
                _ => return None,
            },
        };
        let plans = self
            .desk
            .plans
            .iter()
            .map(|(plan, ..)| plan)
            .filter(|plan| plan.revision == context.state.revision());
        let mut claims: Vec<_> = plans.flat_map(|plan| plan.claims()).collect();
        claims
            .extend(self.desk.round.iter().flat_map(|(it, _)| it.claims(context.state.network())));
        Some(inquiry.into_search(self.desk.spare.take()?, self.desk.sampler.clone(), claims))
    }
}
