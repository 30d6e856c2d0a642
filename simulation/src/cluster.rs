//! The shell around the engine: a log that commits after a delay, a leader that can be replaced at
//! any point, and connections to anchors that delay, repeat and lose messages.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::time::Duration;

use cxp_engine::anchors::AnchorTable;
use cxp_engine::leader::{Answer, Call, Engine, Now, Settings, Step, Task, Waiter};
use cxp_engine::monitor::{self, Monitor};
use cxp_engine::rule_sync::RuleSync;
use cxp_engine::state::{Rejection, Serial, State};
use cxp_engine::stored::Batch;
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::RuleUpdate;
use cxp_stitching::effort;
use cxp_topology::{IxpKey, Timestamp};

use crate::history::History;
use crate::report::{Verdict, require};
use crate::truth::SECOND;
use crate::world::{Event, World, exchange_index};

/// A step may take this many inline searches, and the steps that all its bookkeeping counts for.
const MAX_SEARCHES_A_STEP: u64 = 16;
const MAX_OVERHEAD: u64 = 100_000;
const MONITOR_TICK: i64 = SECOND / 4;

/// Who is to hear of a call's answer.
#[derive(Clone, Copy)]
pub enum Addressee {
    /// The step with this number.
    Step(usize),
    /// An anchor's connection, whose acknowledgement of a version has been waiting for it.
    Session(usize, u64, u64),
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

struct Session {
    number: u64,
    rules: RuleSync,
    changed: BTreeSet<Serial>,
    awaits_acknowledgement: bool,
    /// When the last message in each direction arrives. A connection keeps their order.
    last_arrival: [i64; 2],
}

pub struct Leader {
    pub engine: Engine<Reply>,
    pub anchors: AnchorTable,
    monitor: Monitor,
    sessions: Vec<Option<Session>>,
    elected: i64,
    is_committing: bool,
    step_due: i64,
    monitor_due: i64,
    /// Something has come in since the last step.
    has_news: bool,
}

pub struct Cluster {
    pub state: State,
    pub settings: Settings,
    pub leader: Option<Leader>,
    log: Vec<Batch>,
    term: u64,
    connections: u64,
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
        self.leader.as_mut().filter(|_| term == self.term)
    }

    fn session(&mut self, exchange: usize, number: u64) -> Option<&mut Session> {
        self.leader.as_mut()?.sessions[exchange].as_mut().filter(|session| session.number == number)
    }
}

impl World {
    fn uptime(&self) -> Duration {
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

    fn wake_engine(&mut self) {
        self.cluster.leader.iter_mut().for_each(|leader| leader.has_news = true);
        self.step_by(self.now + 50);
    }

    fn step_by(&mut self, at: i64) {
        if let Some(leader) = self.cluster.leader.as_mut().filter(|leader| at < leader.step_due) {
            leader.step_due = at;
            self.schedule(at, Event::Step(self.cluster.term));
        }
    }

    fn monitor_by(&mut self, at: i64) {
        if let Some(leader) = self.cluster.leader.as_mut().filter(|leader| at < leader.monitor_due)
        {
            leader.monitor_due = at;
            self.schedule(at, Event::MonitorTick(self.cluster.term));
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

    pub fn disconnect(&mut self, exchange: usize) {
        if let Some(leader) = &mut self.cluster.leader
            && leader.sessions[exchange].take().is_some()
        {
            leader.anchors.disconnect(IxpKey::new(exchange));
            self.wake_engine();
            self.connect_later(exchange);
        }
    }

    fn connect_later(&mut self, exchange: usize) {
        let at = self.anchors[exchange].offline_until.max(self.now) + self.delay();
        self.schedule(at, Event::Connect(exchange));
    }

    /// Sends over an anchor's present connection, if it has one.
    fn send(&mut self, exchange: usize, is_to_anchor: bool, message: impl FnOnce(u64) -> Event) {
        let earliest = self.now + self.delay();
        let Some(Some(session)) =
            self.cluster.leader.as_mut().map(|leader| &mut leader.sessions[exchange])
        else {
            return;
        };
        let arrival = &mut session.last_arrival[usize::from(is_to_anchor)];
        *arrival = earliest.max(*arrival);
        let at = *arrival;
        let event = message(session.number);
        self.schedule(at, event);
    }

    pub fn handle(&mut self, event: Event) -> Verdict {
        let uptime = self.uptime();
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
            Event::MonitorTick(term) => self.judge_health(term),
            Event::Connect(exchange) => self.connect(exchange),
            Event::Update(exchange, number, update)
                if self.cluster.session(exchange, number).is_some() =>
            {
                self.obey(exchange, *update)
            }
            Event::AskForMeasurements(exchange, number)
                if self.cluster.session(exchange, number).is_some() =>
            {
                self.report(exchange)
            }
            Event::Acknowledgement(exchange, number, version, rejected) => {
                self.hear_acknowledgement(exchange, number, version, rejected)
            }
            Event::Measurements(exchange, number, measurements)
                if self.cluster.session(exchange, number).is_some() =>
            {
                let Cluster { state, leader: Some(leader), .. } = &mut self.cluster else {
                    return Ok(());
                };
                leader.anchors.hear(IxpKey::new(exchange), uptime);
                leader.monitor.record(state, IxpKey::new(exchange), measurements, uptime);
                if leader.monitor.has_suspects() || state.health().faults().next().is_some() {
                    self.monitor_by(self.now);
                }
            }
            Event::Update(..) | Event::AskForMeasurements(..) | Event::Measurements(..) => {}
            Event::AnchorTick(exchange) => self.probe(exchange),
            Event::Packet(copy) => self.forward(copy)?,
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
            sessions: self.anchors.iter().map(|_| None).collect(),
            elected: self.now,
            is_committing: false,
            step_due: i64::MAX,
            monitor_due: i64::MAX,
            has_news: true,
        });
        self.apply(Batch::default())?;
        (0..self.anchors.len()).for_each(|exchange| self.connect_later(exchange));
        self.wake_engine();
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
                    self.hear_acknowledgement(exchange, number, version, None)
                }
                Addressee::NoOne => {}
            }
        }
        Ok(())
    }

    pub fn apply(
        &mut self,
        batch: Batch,
    ) -> Result<Vec<cxp_engine::state::Outcome>, crate::report::Violation> {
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
        for ((command, outcome), is_repeat) in batch.commands.iter().zip(&outcomes).zip(repeats) {
            let Some(kind) = &command.kind else { continue };
            if self.trace.is_some() {
                self.note(format_args!(
                    "log {} -> {:?}",
                    describe(kind),
                    outcome.as_ref().map(drop)
                ));
            }
            require!(
                13,
                !matches!(outcome, Err(Rejection::Forbidden(_) | Rejection::Exhausted(_))),
                "{outcome:?} was found only after it had been proposed"
            );
            let is_first = command.idempotency.as_ref().is_none_or(|key| keys.insert(&key.key));
            if let Ok(receipt) = outcome
                .as_ref()
                .map_err(drop)
                .and_then(|receipt| (is_first && !is_repeat).then_some(receipt).ok_or(()))
            {
                self.truth.follow(kind, receipt, batch.now_unix_us);
                self.follow_command(kind);
            }
        }
        require!(0, violations.is_empty(), "the audit finds: {}", violations.join("; "));
        self.cluster.log.push(batch);
        for change in &changes {
            for exchange in &change.exchanges {
                if let Some(Some(session)) = self
                    .cluster
                    .leader
                    .as_mut()
                    .map(|leader| &mut leader.sessions[exchange.index()])
                {
                    session.changed.extend(change.serial);
                }
            }
        }
        let exchanges: BTreeSet<_> = changes.iter().flat_map(|change| &change.exchanges).collect();
        exchanges.into_iter().for_each(|exchange| self.update(exchange.index()));
        self.watch(changes.into_iter().filter_map(|change| change.serial).collect())?;
        Ok(outcomes)
    }

    fn connect(&mut self, exchange: usize) {
        if self.anchors[exchange].offline_until > self.now {
            return self.connect_later(exchange);
        }
        let uptime = self.uptime();
        let Some(leader) =
            self.cluster.leader.as_mut().filter(|leader| leader.sessions[exchange].is_none())
        else {
            return;
        };
        self.cluster.connections += 1;
        leader.anchors.connect(IxpKey::new(exchange), uptime);
        leader.sessions[exchange] = Some(Session {
            number: self.cluster.connections,
            rules: RuleSync::new(IxpKey::new(exchange), self.cluster.term),
            changed: BTreeSet::new(),
            awaits_acknowledgement: false,
            last_arrival: [0; 2],
        });
        self.update(exchange);
    }

    fn update(&mut self, exchange: usize) {
        let Some(Some(session)) =
            self.cluster.leader.as_mut().map(|leader| &mut leader.sessions[exchange])
        else {
            return;
        };
        if session.awaits_acknowledgement {
            return;
        }
        let changed = std::mem::take(&mut session.changed);
        if let Some(update) = session.rules.next_update(&self.cluster.state, changed, |_| None) {
            session.awaits_acknowledgement = true;
            self.send(exchange, true, |number| Event::Update(exchange, number, update.into()));
        }
    }

    fn obey(&mut self, exchange: usize, update: RuleUpdate) {
        let version = update.version;
        let anchor = &self.anchors[exchange];
        let changes = anchor.changes(&update);
        let removed = changes.removed.iter().filter_map(|label| anchor.rules.get(label));
        let concerned: BTreeSet<_> =
            removed.chain(&changes.put).map(|rule| rule.reservation_id.clone()).collect();
        self.note(format_args!(
            "x{exchange} removes {:?} and puts {:?}",
            changes.removed,
            changes.put.iter().map(|rule| rule.label).collect::<Vec<_>>()
        ));
        // One packet just makes the old rules, and one just the new.
        concerned.iter().for_each(|id| self.send_to(id));
        let now = self.instant();
        let rejected = self.anchors[exchange].apply(changes, update, now);
        self.is_disturbed |= rejected.is_some();
        concerned.iter().for_each(|id| self.send_to(id));
        self.start_probing();
        // A switch that reconnects to its agent is acknowledged again.
        for _ in 0..1 + u8::from(rejected.is_none() && self.rng.u8(..10) == 0) {
            self.send(exchange, false, |number| {
                Event::Acknowledgement(exchange, number, version, rejected)
            });
        }
    }

    fn hear_acknowledgement(
        &mut self,
        exchange: usize,
        number: u64,
        version: u64,
        rejected: Option<u32>,
    ) {
        let Cluster { state, leader: Some(leader), .. } = &mut self.cluster else { return };
        let is_awaited = |session: &&mut Session| {
            session.number == number && session.rules.version() == Some(version)
        };
        let Some(session) = leader.sessions[exchange].as_mut().filter(is_awaited) else { return };
        let rejected =
            HashMap::from_iter(rejected.map(|label| (label, "the table is full".into())));
        if let Some(reject) = session.rules.rejection(state, &rejected) {
            return self.submit(
                None,
                None,
                Task::Write(Kind::Reject(reject).into()),
                Addressee::Session(exchange, number, version),
            );
        }
        session.awaits_acknowledgement = false;
        leader.anchors.confirm(IxpKey::new(exchange), version);
        self.wake_engine();
        self.update(exchange);
    }

    /// Called whenever probes may have something new to tell.
    pub fn start_probing(&mut self) {
        for exchange in 0..self.anchors.len() {
            self.anchors[exchange].probes_until = self.now + SECOND;
            if !std::mem::replace(&mut self.anchors[exchange].is_ticking, true) {
                self.schedule(self.now, Event::AnchorTick(exchange));
            }
        }
    }

    fn probe(&mut self, exchange: usize) {
        let now = self.instant();
        let mut sent = Vec::new();
        let news = self.anchors[exchange]
            .monitor
            .tick(now, |output, probe| sent.push((output.clone(), probe)));
        for (output, probe) in sent {
            let (Some(link), Some(next)) = (&output.link, &output.next_hop) else { continue };
            let is_echoed = self.anchors[exchange_index(&next.ixp)]
                .monitor
                .upstream_of(&link.pathlet_id)
                .is_some();
            let delay = self.truth.delay(link, self.now);
            if delay.is_none() {
                self.truth.at_fault.insert(link.asn);
            }
            let is_flagged = link
                .pathlet_id
                .parse()
                .is_ok_and(|id| self.cluster.state.health().fault(&id).is_some());
            if is_flagged || !is_echoed || delay != Some(link.latency_us) {
                self.anchors[exchange].probes_until = self.now + 2 * SECOND;
            }
            if is_echoed && let Some(delay) = delay {
                let arrival = Timestamp::from_micros(self.now + delay as i64);
                self.anchors[exchange].monitor.hear(
                    &probe.sent(Timestamp::from_micros(self.now)).arrived(arrival),
                    now,
                    arrival,
                );
            }
        }
        if news.silence_changed || self.anchors[exchange].report_due <= self.now {
            self.anchors[exchange].report_due = self.now + SECOND;
            self.report(exchange);
        }
        let anchor = &mut self.anchors[exchange];
        let due = anchor.monitor.next_due().filter(|_| self.now < anchor.probes_until);
        anchor.is_ticking = due.is_some();
        if let Some(due) = due {
            self.schedule(
                self.now + 1 + due.saturating_duration_since(now).as_micros() as i64,
                Event::AnchorTick(exchange),
            );
        }
    }

    fn report(&mut self, exchange: usize) {
        let now = self.instant();
        let mut measurements = self.anchors[exchange].monitor.take_measurements(now);
        measurements.sort_by(|a, b| a.id.cmp(&b.id));
        self.send(exchange, false, |number| Event::Measurements(exchange, number, measurements));
    }

    fn judge_health(&mut self, term: u64) {
        let uptime = self.uptime();
        let Cluster { state, leader: Some(leader), term: present, .. } = &mut self.cluster else {
            return;
        };
        if term != *present || leader.monitor_due != self.now {
            return;
        }
        leader.monitor_due = i64::MAX;
        let verdicts = leader.monitor.verdicts(state, &leader.anchors, uptime);
        if !verdicts.is_empty() {
            self.monitor_by(self.now + MONITOR_TICK);
        }
        for (id, verdict) in verdicts {
            match verdict {
                monitor::Verdict::AskAnchor(exchange) => {
                    self.send(exchange.index(), true, |number| {
                        Event::AskForMeasurements(exchange.index(), number)
                    });
                }
                monitor::Verdict::Set(conclusion) => {
                    let Some(leader) = &mut self.cluster.leader else { return };
                    let command = Kind::SetHealth(leader.monitor.conclude(
                        &self.cluster.state,
                        &id,
                        conclusion,
                        uptime,
                    ));
                    self.submit(None, None, Task::Write(command.into()), Addressee::NoOne);
                }
                monitor::Verdict::TestSwitch(..) => {
                    unreachable!("no model switch outlives its agent")
                }
            }
        }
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
