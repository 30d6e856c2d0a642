//! The one task that proposes.
//!
//! While one batch is being replicated the next one gathers, so the busier the cluster, the more
//! requests share each round trip and each disk sync.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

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
use crate::Config;
use crate::raft::Raft;
use crate::replica::Replica;
use crate::state::{Outcome, Queue, Rejection};
use crate::stored::{Batch, Command};

/// A batch takes no more jobs once it reaches either of these.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_TIME: Duration = Duration::from_millis(20);
/// With more than this many waiting, searches for room are rationed.
const BUSY_CALLERS: usize = 8;
const MOST_ATTEMPTS: u32 = 8;
/// Timers follow the wall clock, which may be set while the sequencer sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// This node no longer leads.
struct Deposed;

pub(super) struct Sequencer {
    raft: Raft,
    replica: Replica,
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
        raft: Raft,
        replica: Replica,
        anchors: Arc<Anchors>,
        config: &Config,
        (queue, plans): (mpsc::Receiver<Job>, mpsc::Receiver<Plan>),
    ) -> Self {
        let room = Room::new(config.most_moves);
        let (sampler, upkeep, next) = (config.sampler.clone(), Upkeep::default(), VecDeque::new());
        Self { raft, replica, anchors, sampler, upkeep, room, plans, stirred: false, queue, next }
    }

    /// Calls `ready` once the state is up to date, and returns when this node stops leading.
    pub async fn run(mut self, ready: impl FnOnce()) {
        // Only an entry of its own proves that a new or restarted leader has applied all others.
        let barrier = Batch { now_unix_us: Timestamp::now().micros(), commands: Vec::new() };
        if self.raft.client_write(barrier).await.is_err() {
            return;
        }
        ready();
        loop {
            self.wait_for_work().await;
            let round = self.decide().await;
            if let Err(Deposed) = self.commit(round).await {
                return;
            }
        }
    }

    async fn wait_for_work(&mut self) {
        let state = self.replica.state.read().await;
        let (busy, timer) = (self.upkeep.is_due(&state), state.next_event());
        drop(state);
        let planning = self.room.has_queue() || (self.stirred && self.room.has_plans());
        if busy || planning || !self.next.is_empty() {
            return tokio::task::yield_now().await;
        }
        let sleep = timer.map_or(LONGEST_SLEEP, |due| due.since(Timestamp::now()));
        tokio::select! {
            Some(job) = self.queue.recv() => self.next.push_back(job),
            Some(plan) = self.plans.recv() => self.room.adopt(plan),
            () = self.anchors.acknowledged() => {}
            () = tokio::time::sleep(sleep.min(LONGEST_SLEEP)) => {}
        }
    }

    async fn decide(&mut self) -> Round {
        let mut state = self.replica.state.write().await;
        let (now, started) = (Timestamp::now().max(state.now().time), Instant::now());
        let mut round = Round::default();
        round.batch.now_unix_us = now.micros();
        round.clock_is_due = state.next_event().is_some_and(|due| due <= now);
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
            let decision = match job.ticket.as_ref().and_then(|ticket| draft.state().recall(ticket))
            {
                Some(outcome) => outcome.map(|receipt| Decision::Answer(Answer::Done(receipt))),
                None => job
                    .check_rights(draft.state())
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
                    let command = Command { actor, ticket: job.ticket.clone(), kind: Some(*kind) };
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

    async fn commit(&mut self, round: Round) -> Result<(), Deposed> {
        let Round { batch, proposers, answers, clock_is_due } = round;
        // A round of heartbeats is the cheaper proof of leadership, but it times out on slow links.
        let is_proved =
            async || answers.is_empty() || self.raft.ensure_linearizable().await.is_ok();
        let outcomes: Vec<Outcome> =
            if clock_is_due || !batch.commands.is_empty() || !is_proved().await {
                self.raft.client_write(batch).await.map_err(|_| Deposed)?.data
            } else {
                Vec::new()
            };

        let mut trial_was_wrong = false;
        for (outcome, proposer) in outcomes.into_iter().zip(proposers) {
            let is_write = proposer.as_ref().is_some_and(|job| matches!(job.task, Task::Write(_)));
            trial_was_wrong |= outcome.is_err() && !is_write;
            match (outcome, proposer) {
                (Err(Rejection::Stale(_)), Some(job)) if job.attempts < MOST_ATTEMPTS => {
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
            let repeated =
                || job.ticket.as_ref().is_some_and(|ticket| state.recall(ticket).is_some());
            let doubtful = refused && (trial_was_wrong || clock_is_due || repeated());
            if doubtful && job.attempts < MOST_ATTEMPTS {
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
