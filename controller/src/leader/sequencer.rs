//! The one task that proposes.
//!
//! While one batch is being replicated the next one gathers, so the busier the cluster, the more
//! requests share each round trip and each disk sync.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_engine::state::{Outcome, Queue, Rejection};
use cxp_engine::stored::{Batch, Command};
use cxp_stitching::Sampler;
use cxp_topology::Timestamp;
use prost::Message;
use tokio::sync::mpsc;

use super::anchors::Anchors;
use super::draft::Draft;
use super::job::{Answer, Decision, Job, Task};
use super::plan::Plan;
use super::room::Room;
use super::upkeep::Upkeep;
use crate::raft::{Consensus, NotLeader};
use crate::replica::Replica;
use crate::{Config, backup};

/// A batch takes no more jobs once it reaches either of these.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_TIME: Duration = Duration::from_millis(20);
/// With more than this many waiting, searches for room are rationed.
const BUSY_CALLERS: usize = 8;
const MAX_ATTEMPTS: u32 = 8;
/// Timers follow the cluster's time, which may be set while the sequencer sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);
/// An idle cluster logs its time this often, so that a node can tell an outage when it starts.
const TIME_ENTRY_INTERVAL: Duration = Duration::from_secs(600);
/// Before time leaps further than this, the state is saved.
const MAX_UNSAVED_LEAP: Duration = Duration::from_secs(86_400);

pub(super) struct Sequencer {
    raft: Consensus,
    replica: Replica,
    data: PathBuf,
    anchors: Arc<Anchors>,
    sampler: Sampler,
    upkeep: Upkeep,
    room: Room,
    plans: mpsc::Receiver<Plan>,
    /// The last round changed the state or the plans, so a plan may be able to go on.
    stirred: bool,
    queue: mpsc::Receiver<Job>,
    /// Taken from the queue, and to be decided before the rest of it.
    next: VecDeque<Job>,
}

#[derive(Default)]
struct Round {
    batch: Batch,
    /// Who waits for each command.
    proposers: Vec<Option<Job>>,
    /// Answers that change nothing. They wait for proof that this node still led when it decided.
    answers: Vec<(Job, Result<Answer, Rejection>)>,
    clock_is_due: bool,
}

impl Sequencer {
    pub fn new(
        raft: Consensus,
        replica: Replica,
        anchors: Arc<Anchors>,
        config: &Config,
        (queue, plans): (mpsc::Receiver<Job>, mpsc::Receiver<Plan>),
    ) -> Self {
        Self {
            raft,
            replica,
            data: config.data.clone(),
            anchors,
            sampler: config.sampler.clone(),
            upkeep: Upkeep::default(),
            room: Room::new(config.most_moves),
            plans,
            stirred: false,
            queue,
            next: VecDeque::new(),
        }
    }

    /// Calls `ready` once the state is up to date, and returns when this node stops leading.
    pub async fn run(mut self, ready: impl FnOnce()) {
        // Only an entry of its own proves that a new or restarted leader has applied all others.
        // It bears no time, so it expires nothing.
        if self.raft.propose(&Batch::default()).await.is_err() {
            return;
        }
        self.wait_for_the_time().await;
        if self.step().await.is_err() {
            return;
        }
        ready();
        loop {
            self.wait_for_work().await;
            if self.step().await.is_err() {
                return;
            }
        }
    }

    /// Waits for the other nodes' clocks, and out a probation.
    async fn wait_for_the_time(&self) {
        let clock = &self.replica.clock;
        while clock.agreed().is_none() && !clock.needs_confirmation() {
            let pause = tokio::time::sleep(Duration::from_millis(20));
            tokio::join!(self.raft.survey(), pause);
        }
    }

    async fn step(&mut self) -> Result<(), NotLeader> {
        let agreed = self.replica.clock.agreed();
        if let Some(now) = agreed {
            self.save_before_leap(now).await?;
        }
        let round = self.decide(agreed).await;
        self.commit(round).await
    }

    /// A leap expires bookings and erases old books. If it was wrong, this backup still has them.
    async fn save_before_leap(&self, now: Timestamp) -> Result<(), NotLeader> {
        let then = self.replica.state.read().await.now().time;
        if then == Timestamp::default() || now.since(then) <= MAX_UNSAVED_LEAP {
            return Ok(());
        }
        let term = self.raft.leading_term().ok_or(NotLeader)?;
        let data = self.data.clone();
        match self.replica.study(move |state| backup::save_before_leap(state, term, &data)).await {
            Ok(file) => tracing::warn!(backup = %file.display(), "time leaps from {then} to {now}"),
            Err(error) => {
                self.replica.halt(&format!("cannot write a backup before time leaps: {error}"));
                return Err(NotLeader);
            }
        }
        Ok(())
    }

    async fn wait_for_work(&mut self) {
        let state = self.replica.state.read().await;
        let (busy, timer) = (self.upkeep.is_due(&state), state.next_event());
        let now = self.replica.now(&state);
        drop(state);
        let planning = self.room.has_queue() || (self.stirred && self.room.has_plans());
        if busy || planning || !self.next.is_empty() {
            return tokio::task::yield_now().await;
        }
        let sleep = timer.map_or(LONGEST_SLEEP, |due| due.since(now));
        tokio::select! {
            Some(job) = self.queue.recv() => self.next.push_back(job),
            Some(plan) = self.plans.recv() => self.room.adopt(plan),
            () = self.anchors.acknowledged() => {}
            () = tokio::time::sleep(sleep.min(LONGEST_SLEEP)) => {}
        }
    }

    /// With no `agreed` time, the state's stands still.
    async fn decide(&mut self, agreed: Option<Timestamp>) -> Round {
        let mut state = self.replica.state.write().await;
        let started = Instant::now();
        let now = agreed.unwrap_or_default().max(state.now().time);
        let mut round = Round::default();
        round.batch.now_unix_us = now.micros();
        round.clock_is_due = state.next_event().is_some_and(|due| due <= now)
            || now.since(state.now().time) >= TIME_ENTRY_INTERVAL;
        let mut upkeep = self.upkeep.confirmations(&state, &self.anchors);
        let mut draft = Draft::new(&mut state, &mut self.sampler, now);
        upkeep.extend(self.upkeep.repairs(&mut draft));
        self.plans.try_recv().into_iter().for_each(|plan| self.room.adopt(plan));
        upkeep.extend(self.room.advance(&mut draft, &mut self.next));
        for kind in upkeep {
            round.propose(Command { kind: Some(kind), ..Command::default() }, None);
        }

        let mut bytes = 0;
        while bytes < BATCH_BYTES
            && started.elapsed() < BATCH_TIME
            && let Some(job) = self.next.pop_front().or_else(|| self.queue.try_recv().ok())
        {
            if job.reply.is_closed() {
                continue;
            }
            let decision = match job
                .idempotency
                .as_ref()
                .and_then(|idempotency| draft.state().recall(idempotency))
            {
                Some(outcome) => outcome.map(|receipt| Decision::Answer(Answer::Done(receipt))),
                // It would be billed from a time long past.
                None if agreed.is_none() && matches!(job.task, Task::Admit(_)) => {
                    let problem = "the cluster's time is in doubt; an operator must confirm it";
                    Err(Rejection::Precondition(problem.into()))
                }
                None => job
                    .check_rights(draft.state(), now)
                    .and_then(|()| draft.decide(&job.task, !job.had_its_search)),
            };
            if let (Task::Admit(request), Ok(Decision::Propose(_) | Decision::Answer(_))) =
                (&job.task, &decision)
            {
                let refused = matches!(decision, Ok(Decision::Answer(Answer::Refused(_))));
                self.room.record(request.bandwidth, refused);
            }
            match decision {
                Ok(Decision::Crowded) => self.room.enqueue(job),
                Ok(Decision::Propose(kind)) => {
                    self.anchors.causes.note(&kind, job.asker.request_id.as_ref());
                    let actor =
                        job.asker.actor.as_ref().map(ToString::to_string).unwrap_or_default();
                    let command =
                        Command { actor, idempotency: job.idempotency.clone(), kind: Some(*kind) };
                    bytes += command.encoded_len();
                    round.propose(command, Some(job));
                }
                Ok(Decision::Answer(answer)) => round.answers.push((job, Ok(answer))),
                Err(rejection) => round.answers.push((job, Err(rejection))),
            }
        }
        self.stirred =
            round.clock_is_due || !round.batch.commands.is_empty() || self.room.has_queue();
        let callers = round.proposers.iter().flatten().count()
            + round.answers.len()
            + self.room.queued()
            + self.queue.len();
        self.room.search(&mut draft, &self.anchors, &mut self.next, callers > BUSY_CALLERS);
        round
    }

    async fn commit(&mut self, round: Round) -> Result<(), NotLeader> {
        let Round { batch, proposers, answers, clock_is_due } = round;
        // A round of heartbeats is the cheaper proof of leadership, but it times out on slow links.
        let is_proved = async || answers.is_empty() || self.raft.confirm().await;
        let outcomes: Vec<Outcome> =
            if clock_is_due || !batch.commands.is_empty() || !is_proved().await {
                self.raft.propose(&batch).await?
            } else {
                Vec::new()
            };

        let mut trial_was_wrong = false;
        for (outcome, proposer) in outcomes.into_iter().zip(proposers) {
            let is_write = proposer.as_ref().is_some_and(|job| matches!(job.task, Task::Write(_)));
            trial_was_wrong |= outcome.is_err() && !is_write;
            match (outcome, proposer) {
                (Err(Rejection::Stale(_)), Some(job)) if job.attempts < MAX_ATTEMPTS => {
                    self.retry(job)
                }
                (outcome, Some(job)) => _ = job.reply.send(outcome.map(Answer::Done)),
                (Err(Rejection::Stale(_)), None) => self.upkeep.retry_failed(),
                (_, None) => {}
            }
        }
        let state = self.replica.state.clone().read_owned().await;
        let unsettled = state.index().queues.under(Queue::Displaced).next().is_some();
        for (job, answer) in answers {
            // A refusal may have been for the sake of a booking that did not happen, or of the
            // same call's earlier attempt, which did.
            let refused = matches!(answer, Ok(Answer::Refused(_)));
            let repeated = || {
                job.idempotency
                    .as_ref()
                    .is_some_and(|idempotency| state.recall(idempotency).is_some())
            };
            let doubtful = refused && (trial_was_wrong || clock_is_due || repeated());
            if doubtful && job.attempts < MAX_ATTEMPTS {
                self.retry(job);
            } else if unsettled && matches!(job.task, Task::Settle) {
                self.next.push_back(job);
            } else {
                _ = job.reply.send(answer);
            }
        }
        Ok(())
    }

    fn retry(&mut self, job: Job) {
        self.next.push_back(Job { attempts: job.attempts + 1, ..job });
    }
}

impl Round {
    fn propose(&mut self, command: Command, proposer: Option<Job>) {
        self.batch.commands.push(command);
        self.proposers.push(proposer);
    }
}
