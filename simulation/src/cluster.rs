//! The shell around the engine: a log that commits after a delay, and a leader that can be replaced at
//! any point.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use cxp_engine::anchors::AnchorTable;
use cxp_engine::leader::{Answer, Call, Engine, Now, RoundMemory, Settings, Step, Task, Waiter};
use cxp_engine::monitor::Monitor;
use cxp_engine::state::{Outcome, Rejection, State};
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{AdmitAll, AdmitPair, Batch};
use cxp_proto::v1::Acknowledgement;
use cxp_stitching::effort;
use cxp_topology::Timestamp;

use crate::history::History;
use crate::report::{Verdict, Violation, require};
use crate::session::Session;
use crate::truth::SECOND;
use crate::world::{Event, World};

/// A step may take this many inline searches, and the steps that all its bookkeeping counts for.
const MAX_SEARCHES_A_STEP: u64 = 16;
const MAX_OVERHEAD: u64 = 100_000;

/// Who is to hear of a call's answer.
#[derive(Clone, Copy)]
pub enum Addressee {
    /// The step with this number.
    Step(usize),
    /// An anchor's connection, whose acknowledgement of a version has been waiting for it.
    Session(usize, u64, u64),
    /// The request of a batch with this number.
    Packed(usize),
    Round,
    Monitor,
    NoOne,
}

type Mailbox = Rc<RefCell<Vec<(Addressee, Result<Answer, Rejection>)>>>;

pub struct Reply(Addressee, Mailbox);

impl Waiter for Reply {
    fn is_gone(&self) -> bool {
        false
    }

    fn answer(self, answer: Result<Answer, Rejection>) {
        self.1.borrow_mut().push((self.0, answer));
    }
}

pub struct Leader {
    pub engine: Engine<Reply>,
    pub anchors: AnchorTable,
    pub monitor: Monitor,
    pub round_memory: RoundMemory,
    pub sessions: Vec<Option<Session>>,
    elected: i64,
    is_committing: bool,
    step_due: i64,
    pub monitor_due: i64,
    pub unlogged_verdicts: usize,
    /// Something has come in since the last step.
    has_news: bool,
}

pub struct Cluster {
    pub state: State,
    pub settings: Settings,
    pub leader: Option<Leader>,
    log: Vec<Batch>,
    pub term: u64,
    pub connections: u64,
    mailbox: Mailbox,
}

impl Cluster {
    pub fn new(history: &History) -> Self {
        Self {
            state: State::default(),
            settings: Settings { turn_steps: history.turn_steps, ..Settings::default() },
            leader: None,
            log: Vec::new(),
            term: 0,
            connections: 0,
            mailbox: Mailbox::default(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.leader
            .as_ref()
            .is_some_and(|leader| !leader.has_news && leader.engine.is_idle(&self.state))
    }

    /// A follower that restarts from snapshots now and then must end in the same state.
    pub fn check_replay(&self) -> Verdict {
        let mut follower = State::default();
        for (version, batch) in (1..).zip(&self.log) {
            follower.apply(version, batch);
            if version % 23 == 0 {
                follower = State::decode(&follower.encode()).expect("a snapshot opens");
            }
        }
        require!(0, follower.encode() == self.state.encode(), "a follower ends in another state");
        Ok(())
    }

    fn leader_of(&mut self, term: u64) -> Option<&mut Leader> {
        if term == self.term { self.leader.as_mut() } else { None }
    }
}

impl World {
    pub fn uptime(&self) -> Duration {
        Duration::from_micros(
            self.cluster.leader.as_ref().map_or(0, |leader| self.now - leader.elected) as u64,
        )
    }

    /// A call that finds no leader is lost.
    pub fn submit(
        &mut self,
        caller: Option<&str>,
        key: Option<String>,
        task: Task,
        addressee: Addressee,
    ) {
        let uptime = self.uptime();
        let Some(leader) = &mut self.cluster.leader else { return };
        let call = Call {
            caller: caller.map(|name| name.parse().expect("an identity")),
            idempotency: key.map(|key| cxp_engine::stored::IdempotencyKey { key, fingerprint: 0 }),
            task,
            waiter: Reply(addressee, self.cluster.mailbox.clone()),
        };
        leader.engine.submit(call, uptime);
        self.wake_engine();
    }

    pub fn wake_engine(&mut self) {
        self.cluster.leader.iter_mut().for_each(|leader| leader.has_news = true);
        self.step_by(self.now + 50);
    }

    fn step_by(&mut self, at: i64) {
        if let Some(leader) = self.cluster.leader.as_mut().filter(|leader| at < leader.step_due) {
            leader.step_due = at;
            self.schedule(at, Event::Step(self.cluster.term));
        }
    }

    /// The batch in flight may or may not have reached a majority.
    pub fn depose(&mut self) -> Verdict {
        if self.cluster.leader.take().is_none() {
            return Ok(());
        }
        if let Some(step) = self.take_commit().filter(|step| step.must_commit && self.rng.bool()) {
            _ = self.apply(step.batch)?;
        }
        let election = self.rng.i64(20_000..SECOND);
        self.schedule(self.now + election, Event::Elect);
        Ok(())
    }

    pub fn handle(&mut self, event: Event) -> Verdict {
        match event {
            Event::Elect => self.elect()?,
            Event::Step(term) => self.step(term)?,
            Event::Commit(term, step) if term == self.cluster.term => self.commit(*step)?,
            Event::Commit(..) => {}
            Event::SearchEnds(term, finished) => {
                if let Some(leader) = self.cluster.leader_of(term) {
                    leader.engine.finish_search(*finished);
                    self.wake_engine();
                }
            }
            Event::Planned(term, planned) if self.cluster.leader_of(term).is_some() => {
                self.hand_in(*planned)
            }
            Event::Planned(..) => {}
            Event::MonitorTick(term) => self.judge_health(term),
            Event::Connect(exchange) => self.connect(exchange),
            Event::Update(exchange, number, update)
                if self.cluster.session(exchange, number).is_some() =>
            {
                self.obey(exchange, *update)?
            }
            Event::Question(exchange, number, pathlets)
                if self.cluster.session(exchange, number).is_some() =>
            {
                self.answer_question(exchange, pathlets)
            }
            Event::Acknowledgement(exchange, number, acknowledgement) => {
                self.hear_acknowledgement(exchange, number, &acknowledgement)
            }
            Event::Measurements(exchange, number, measurements)
                if self.cluster.session(exchange, number).is_some() =>
            {
                self.hear_measurements(exchange, *measurements)
            }
            Event::Update(..) | Event::Question(..) | Event::Measurements(..) => {}
            Event::AnchorTick(exchange) => self.probe(exchange),
            Event::Probe(arrival) => self.reach_agent(*arrival),
            Event::Echo(exchange, echo) => self.hear_echo(exchange, &echo),
            Event::Failover(steps) => self.inspect_failover(steps)?,
            Event::TestArrives(term, pathlet) => self.hear_test(term, &pathlet),
            Event::Recover(exchange) => self.recover(exchange),
            Event::Inspect(exchange, steps) => self.inspect(exchange, steps)?,
            Event::Packet(copy) => self.forward(copy)?,
            Event::Converge(exchange, adverts) => self.converge(exchange, adverts)?,
        }
        Ok(())
    }

    fn elect(&mut self) -> Verdict {
        self.note(format_args!("a new leader"));
        self.cluster.term += 1;
        self.cluster.leader = Some(Leader {
            engine: Engine::new(self.cluster.settings.clone()),
            anchors: AnchorTable::default(),
            monitor: Monitor::default(),
            round_memory: RoundMemory::default(),
            sessions: self.anchors.iter().map(|_| None).collect(),
            elected: self.now,
            is_committing: false,
            step_due: i64::MAX,
            monitor_due: i64::MAX,
            unlogged_verdicts: 0,
            has_news: true,
        });
        self.apply(Batch::default())?;
        (0..self.anchors.len()).for_each(|exchange| self.connect_later(exchange));
        self.wake_engine();
        self.start_probing();
        self.reconnect_clients()
    }

    fn step(&mut self, term: u64) -> Verdict {
        let now = Now { time: Some(self.time()), uptime: self.uptime() };
        let Cluster { state, settings, leader: Some(leader), term: present, .. } =
            &mut self.cluster
        else {
            return Ok(());
        };
        if term != *present || leader.step_due != self.now {
            return Ok(());
        }
        leader.step_due = i64::MAX;
        if leader.is_committing {
            return Ok(());
        }
        leader.has_news = false;
        let taken = effort::taken();
        let mut step = leader.engine.step(state, &leader.anchors, now);
        let taken = effort::taken() - taken;
        require!(
            14,
            taken <= MAX_SEARCHES_A_STEP * settings.turn_steps + MAX_OVERHEAD,
            "one step of the engine takes {taken} steps"
        );
        leader.is_committing = true;
        if let Some(search) = step.search.take() {
            self.tally.long_searches += 1;
            let ends = self.now + self.delay();
            self.schedule(ends, Event::SearchEnds(term, search.run().into()));
        }
        self.watch(std::mem::take(&mut step.changed))?;
        if !(step.must_commit || step.needs_proof) {
            return self.commit(step);
        }
        let at = self.now + self.delay();
        self.schedule(at, Event::Commit(term, step.into()));
        Ok(())
    }

    fn commit(&mut self, step: Step) -> Verdict {
        let outcomes = if step.must_commit { self.apply(step.batch)? } else { Vec::new() };
        let Cluster { state, leader: Some(leader), .. } = &mut self.cluster else { return Ok(()) };
        leader.is_committing = false;
        leader.engine.committed(state, outcomes);
        let timer = state.next_event().map_or(i64::MAX, Timestamp::micros);
        let next = match leader.has_news || leader.engine.is_due(state) {
            true => self.now + 50,
            false if leader.engine.is_idle(state) => timer,
            false => timer.min(self.now + SECOND),
        };
        self.step_by(next.max(self.now + 1));
        for (addressee, answer) in self.cluster.mailbox.take() {
            match addressee {
                Addressee::Step(number) => self.hear_answer(number, answer)?,
                Addressee::Session(exchange, number, version) => {
                    let whole = Acknowledgement { version, ..Acknowledgement::default() };
                    self.hear_acknowledgement(exchange, number, &whole)
                }
                Addressee::Monitor => {
                    self.cluster.leader.iter_mut().for_each(|leader| leader.unlogged_verdicts -= 1)
                }
                Addressee::Packed(number) => self.hear_of_packed(number, answer)?,
                Addressee::Round => self.hear_of_round(answer)?,
                Addressee::NoOne => {}
            }
        }
        Ok(())
    }

    pub fn apply(&mut self, batch: Batch) -> Result<Vec<Outcome>, Violation> {
        let state = &mut self.cluster.state;
        let time = Timestamp::from_micros(batch.now_unix_us);
        let repeats: Vec<_> = batch
            .commands
            .iter()
            .map(|it| it.idempotency.as_ref().is_some_and(|key| state.recall(key).is_some()))
            .collect();
        let has_timers = state.next_event().is_some_and(|due| due <= time);
        let outcomes = state.apply(self.cluster.log.len() as u64 + 1, &batch);
        let violations = state.audit();
        let changes = state.take_changes();
        self.truth.advance(batch.now_unix_us);
        self.clients.has_time_passed |= has_timers;
        let mut keys = BTreeSet::new();
        let mut admitted = 0;
        for ((command, outcome), is_repeat) in batch.commands.iter().zip(&outcomes).zip(repeats) {
            let Some(kind) = &command.kind else { continue };
            if self.trace.is_some() {
                self.note(format_args!(
                    "log {} -> {:?}",
                    describe(kind),
                    outcome.as_ref().map(drop)
                ));
            }
            // Each circuit is checked against its ports as they were before the entry.
            let is_rival = admitted > 0
                && outcome.as_ref().is_err_and(|it| it.to_string().starts_with("port "));
            admitted += usize::from(matches!(kind, Kind::Admit(_)));
            require!(
                13,
                is_rival
                    || !matches!(outcome, Err(Rejection::Forbidden(_) | Rejection::Exhausted(_))),
                "{outcome:?} was found only after it had been proposed"
            );
            let is_first = command.idempotency.as_ref().is_none_or(|key| keys.insert(&key.key));
            if is_first
                && !is_repeat
                && let Ok(receipt) = outcome
            {
                self.check_blame(kind)?;
                for withdrawal in
                    self.truth.withdrawn_by(kind).into_iter().map(Kind::WithdrawPathlet)
                {
                    self.truth.follow(&withdrawal, receipt, batch.now_unix_us);
                    self.follow_command(&withdrawal);
                }
                self.tally.removals += u64::from(matches!(kind, Kind::RemoveExchange(_)));
                self.truth.follow(kind, receipt, batch.now_unix_us);
                let members: Vec<_> = match kind {
                    Kind::AdmitPair(AdmitPair { members })
                    | Kind::AdmitAll(AdmitAll { members }) => {
                        members.iter().cloned().map(Kind::Admit).collect()
                    }
                    _ => Vec::new(),
                };
                for kind in members.iter().chain([kind]) {
                    self.follow_consent(kind);
                    self.follow_command(kind);
                }
            }
        }
        require!(0, violations.is_empty(), "the audit finds: {}", violations.join("; "));
        self.cluster.log.push(batch);
        self.update_anchors(&changes);
        self.watch(changes.into_iter().filter_map(|change| change.serial).collect())?;
        Ok(outcomes)
    }
}

fn describe(command: &Kind) -> String {
    let legs = |placements: &[cxp_engine::stored::Placement]| {
        format!("{:?}", placements.iter().map(|to| to.pathlet_ids.join("+")).collect::<Vec<_>>())
    };
    match command {
        Kind::Admit(admit) => format!("Admit #{} {}", admit.id[15], legs(&admit.placements)),
        Kind::Reroute(it) => format!(
            "Reroute #{} {}{}",
            it.id[15],
            legs(&it.placements),
            if it.at_one_stroke { " at one stroke" } else { "" }
        ),
        Kind::Abandon(it) => format!("Abandon #{}: {}", it.id[15], it.refusal),
        Kind::Confirm(it) => format!("Confirm #{} leg {}", it.id[15], it.leg),
        other => format!("{other:?}").chars().take(160).collect(),
    }
}
