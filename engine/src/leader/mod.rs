//! All that the leader decides. It starts afresh with each term, from the replicated state.
//!
//! The [`Engine`] is driven in a loop: [`submit`](Engine::submit) calls, take a [`step`](Engine::step),
//! replicate and apply its batch, and report the outcomes to [`committed`](Engine::committed). It never
//! changes the state itself.
//!
//! - `call`: what it is asked. `checks`: rights, quota and sense. `decide`: what it makes of a call.
//! - `reconciler`: what it does unasked, with `detours` around anchors that do not confirm.
//! - `turn`: the order of all that within one step.
//! - `tentative`: the bookings of the batch so far. `inquiry`: one search on top of them.
//! - `worker`: the searches that take too long for that. `round_robin` shares both among tenants.
//! - `rerouter`: moving others on a refusal. It plans over `movable`, and `plan` carries out its steps.
//! - `sandbox`: a copy of it all, for another thread. On that, `round` plans the moves that `schedule`
//!   carries out, `batch` packs many requests, `forecast` tries faults and changes of offers, and `signals` finds where
//!   capacity would sell. The last two also read `refusals`.
//! - `rehearsal`: who could make way for maintenance. `repeats`: calls with the same idempotency key.

#[cfg(test)]
pub mod alone;
mod batch;
mod call;
mod checks;
mod decide;
mod detours;
mod forecast;
mod inquiry;
mod movable;
mod plan;
mod reconciler;
mod refusals;
mod rehearsal;
mod repeats;
mod rerouter;
mod round;
mod round_robin;
mod sandbox;
mod schedule;
mod settings;
mod signals;
mod tentative;
mod turn;
mod worker;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cxp_stitching::{Mirror, Sampler};
use cxp_topology::Timestamp;

pub use self::batch::{MAX_TOGETHER, Packing, RequestBatch, Setback};
use self::call::Job;
pub use self::call::{Answer, Call, Task, Waiter};
pub use self::forecast::{PathletSync, preview, rank_failures, what_if};
use self::plan::Plan;
use self::reconciler::{Chore, Reconciler};
pub use self::refusals::Refusals;
pub use self::rehearsal::Rehearsal;
use self::repeats::Repeats;
use self::rerouter::Rerouter;
pub use self::round::{Round, RoundMemory};
use self::round_robin::{Owner, RoundRobin};
pub use self::sandbox::Situation;
pub use self::schedule::Schedule;
use self::settings::STEP;
pub use self::settings::Settings;
pub use self::signals::{Depth, Signals};
pub use self::worker::{FinishedSearch, Search};
use crate::anchors::AnchorTable;
use crate::state::{Outcome, Queue, Rejection, Serial, State};
use crate::stored::Batch;

/// The most calls of one identity that may wait to be decided.
const MAX_QUEUED: usize = 8192;
/// How often a call is decided again, when its decision has gone stale.
const MAX_ATTEMPTS: u32 = 8;

#[derive(Clone, Copy)]
pub struct Now {
    /// The time that the cluster agrees on. With none, the state's stands still.
    pub time: Option<Timestamp>,
    /// Since the start of the term, by a clock that never jumps.
    pub uptime: Duration,
}

/// What the shell is to do after a step.
#[derive(Default)]
pub struct Step {
    pub batch: Batch,
    /// The batch must be logged, even if it has no commands.
    pub must_commit: bool,
    /// There are answers that change nothing. They may be given only once it is proved that this node
    /// still led when it decided them, which logging the batch does too.
    pub needs_proof: bool,
    /// To be run on another thread.
    pub search: Option<Search>,
    /// Reservations that look different although the state has not changed.
    pub changed: Vec<Serial>,
}

/// Who waits for the worker.
enum Searcher<W> {
    Call(Box<Job<W>>),
    Chore(Chore),
}

/// Who waits for the batch that is being replicated.
struct InFlight<W> {
    /// For each command.
    proposers: Vec<Option<Job<W>>>,
    answers: Vec<(Job<W>, Result<Answer, Rejection>)>,
    has_timers: bool,
}

impl<W> Default for InFlight<W> {
    fn default() -> Self {
        Self { proposers: Vec::new(), answers: Vec::new(), has_timers: false }
    }
}

/// All of the engine but the network that a batch is booked on.
struct Desk<W> {
    sampler: Sampler,
    calls: RoundRobin<Job<W>>,
    repeats: Repeats<W>,
    /// The tenants that used up their share of the last step.
    spent: BTreeSet<Owner>,
    /// Calls that wait for the state to change from `seen_version`.
    waiting: Vec<Job<W>>,
    /// Each with the call that waits for it, and when it is given up.
    plans: Vec<(Plan, Job<W>, Duration)>,
    /// The round that is being carried out.
    round: Option<(Schedule, Job<W>)>,
    searches: RoundRobin<Searcher<W>>,
    running_search: Option<Searcher<W>>,
    /// The worker's copy of the network, while it is idle.
    spare: Option<Mirror>,
    reconciler: Reconciler,
    rerouters: BTreeMap<Owner, Rerouter>,
    in_flight: InFlight<W>,
    /// The log index of the state in the last step, unless the next is due whatever the state.
    seen_version: Option<u64>,
}

pub struct Engine<W> {
    settings: Settings,
    mirror: Mirror,
    desk: Desk<W>,
}

impl<W: Waiter> Engine<W> {
    pub fn new(settings: Settings) -> Self {
        let desk = Desk {
            sampler: settings.sampler.clone(),
            calls: RoundRobin::default(),
            repeats: Repeats::default(),
            spent: BTreeSet::new(),
            waiting: Vec::new(),
            plans: Vec::new(),
            round: None,
            searches: RoundRobin::default(),
            running_search: None,
            spare: Some(Mirror::default()),
            reconciler: Reconciler::default(),
            rerouters: BTreeMap::new(),
            in_flight: InFlight::default(),
            seen_version: None,
        };
        Self { settings, mirror: Mirror::default(), desk }
    }

    /// Queues a call for its caller's next turn.
    pub fn submit(&mut self, call: Call<W>, uptime: Duration) {
        if self.desk.calls.len_of(&call.caller) >= MAX_QUEUED {
            return call.waiter.answer(Err(Rejection::Exhausted(format!(
                "{MAX_QUEUED} writes are already waiting"
            ))));
        }
        if let Some(job) = self.desk.repeats.start(Job::new(call, uptime)) {
            self.desk.calls.queue_of(job.call.caller.clone()).push_back(job);
        }
    }

    /// Takes back the search that the last step with one handed out.
    pub fn finish_search(&mut self, FinishedSearch { result, mirror }: FinishedSearch) {
        self.desk.spare = Some(mirror);
        match self.desk.running_search.take() {
            Some(Searcher::Call(mut job)) => {
                self.desk.searches.end_turn(&job.call.caller);
                job.has_used_worker = true;
                job.result = Some(result.into());
                self.desk.resume(*job);
            }
            Some(Searcher::Chore(chore)) => self.desk.reconciler.finish_search(chore, Some(result)),
            None => {}
        }
    }

    /// Whether there is work to do at once. If not, the next step is due when a call or a search comes
    /// in, an anchor confirms or goes, the state's next event is due, or a second has passed.
    pub fn is_due(&self, state: &State) -> bool {
        let desk = &self.desk;
        let waits_for_change =
            !desk.waiting.is_empty() || !desk.plans.is_empty() || desk.round.is_some();
        !desk.calls.is_empty()
            || desk.reconciler.is_due(state)
            || (desk.spare.is_some() && !desk.searches.is_empty())
            || (waits_for_change && desk.seen_version != Some(state.now().version))
    }

    /// Whether nothing is under way, so that no step will do anything until something new happens.
    pub fn is_idle(&self, state: &State) -> bool {
        let desk = &self.desk;
        !self.is_due(state)
            && desk.waiting.is_empty()
            && desk.plans.is_empty()
            && desk.round.is_none()
            && desk.running_search.is_none()
    }

    /// Decides for a bounded time. [`Self::committed`] must be called before the next step.
    pub fn step(&mut self, state: &State, anchors: &AnchorTable, now: Now) -> Step {
        turn::step(self, state, anchors, now)
    }

    /// For each command of the last step's batch, who waits for it.
    pub fn proposers(&self) -> impl Iterator<Item = Option<&W>> {
        self.desk.in_flight.proposers.iter().map(|job| job.as_ref().map(|job| &job.call.waiter))
    }

    /// Gives the last step's answers. `outcomes` is empty if its batch was not logged.
    pub fn committed(&mut self, state: &State, outcomes: Vec<Outcome>) {
        let desk = &mut self.desk;
        let InFlight { proposers, answers, has_timers } = std::mem::take(&mut desk.in_flight);
        let mut has_booked_in_vain = false;
        for (outcome, proposer) in outcomes.into_iter().zip(proposers) {
            let is_write =
                proposer.as_ref().is_some_and(|job| job.call.task.books_nothing_on_trial());
            has_booked_in_vain |= outcome.is_err() && !is_write;
            // It may have been queued for lack of a path that appeared during its search.
            if proposer.as_ref().is_some_and(|job| job.has_used_worker && job.call.task.may_wait())
            {
                desk.reconciler.retry_all();
            }
            match (outcome, proposer) {
                (Err(Rejection::Stale(_)), Some(job)) if job.may_be_retried() => desk.retry(job),
                (outcome, Some(job)) => desk.dismiss(job).answer(outcome.map(Answer::Done)),
                (_, None) => {}
            }
        }
        // The reconciler's own command may have failed, or a request been queued for lack of that capacity.
        if has_booked_in_vain {
            desk.reconciler.retry_all();
        }
        let is_unsettled = state.index().queues.under(Queue::Displaced).next().is_some();
        for (job, answer) in answers {
            // A refusal may have been for the sake of a booking that did not happen, or of one that has
            // just ended.
            let is_doubtful = match &answer {
                Ok(Answer::Refused(refusal)) if refusal.gave_up() => false,
                Ok(Answer::Refused(_)) => has_booked_in_vain || (has_timers && job.attempts == 0),
                Err(Rejection::Stale(_)) => true,
                Ok(_) | Err(_) => false,
            };
            if is_doubtful && job.may_be_retried() {
                desk.retry(job);
            } else if is_unsettled && matches!(job.call.task, Task::Settle) {
                desk.waiting.push(job);
            } else {
                desk.dismiss(job).answer(answer);
            }
        }
    }
}

impl<W: Waiter> Desk<W> {
    /// The one way out of the engine for a call. A repeat of it goes next.
    fn dismiss(&mut self, job: Job<W>) -> W {
        if let Some(repeat) = self.repeats.finish(&job) {
            self.resume(repeat);
        }
        job.call.waiter
    }

    /// Puts a call before its caller's others.
    fn resume(&mut self, job: Job<W>) {
        self.calls.queue_of(job.call.caller.clone()).push_front(job);
    }

    fn retry(&mut self, job: Job<W>) {
        self.resume(Job { attempts: job.attempts + 1, ..job });
    }
}
