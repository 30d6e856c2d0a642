//! A copy of all that the leader knows, with an engine of its own and anchors that confirm at once.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use cxp_proto::Identity;
use cxp_stitching::placement::place;
use cxp_stitching::{Sampler, TimeLeft, effort};
use cxp_topology::{PathRequest, Timestamp};

use super::{Answer, Call, Engine, Now, Settings, Task, Waiter};
use crate::anchors::AnchorTable;
use crate::placing::{Attempt, Context, Problem, Purpose, Terms};
use crate::state::{Frozen, Outcome, Rejection, Serial, State};
use crate::stored::command::Kind;
use crate::stored::{Batch, Command};

/// The clock is put forward this far at most, for old legs to drain.
const DRAINING_TIME: Duration = Duration::from_secs(10);

/// What rounds, batches and forecasts start from. It is quick to take, and can go to another thread.
#[derive(Clone)]
pub struct Situation {
    frozen: Frozen,
    anchors: AnchorTable,
    settings: Settings,
    now: Timestamp,
}

impl Situation {
    pub fn new(state: &State, anchors: &AnchorTable, settings: &Settings, now: Timestamp) -> Self {
        let now = now.max(state.now().time);
        Self { frozen: state.freeze(), anchors: anchors.clone(), settings: settings.clone(), now }
    }

    /// For faults and their repair.
    pub(super) fn open(self) -> Sandbox {
        self.open_by(Frozen::thaw)
    }

    /// For finding legs and admitting.
    pub(super) fn open_for_planning(self) -> Sandbox {
        self.open_by(Frozen::thaw_for_planning)
    }

    fn open_by(self, thaw: fn(Frozen) -> State) -> Sandbox {
        let Self { frozen, anchors, settings, now } = self;
        let engine = Engine::new(Settings { max_moves: 0, ..settings.clone() });
        Sandbox { state: thaw(frozen), anchors, settings, now, engine, changed: BTreeSet::new() }
    }
}

#[derive(Clone, Default)]
struct Mailbox(Rc<RefCell<Option<Result<Answer, Rejection>>>>);

impl Waiter for Mailbox {
    fn is_gone(&self) -> bool {
        false
    }

    fn answer(self, answer: Result<Answer, Rejection>) {
        self.0.replace(Some(answer));
    }
}

pub(super) struct Sandbox {
    pub state: State,
    pub anchors: AnchorTable,
    pub settings: Settings,
    pub now: Timestamp,
    /// It moves no one to make room for a call.
    engine: Engine<Mailbox>,
    /// The reservations that commands or timers have touched.
    pub changed: BTreeSet<Serial>,
}

impl Sandbox {
    pub fn context(&self) -> Context<'_> {
        let Self { state, anchors, settings, now, .. } = self;
        Context { state, anchors, settings, now: *now, supposed: None }
    }

    /// Whether a request finds legs at once, with no one moved.
    pub fn would_fit(&self, request: &PathRequest) -> bool {
        let network = self.state.network();
        let terms = Terms { context: self.context(), request, reservation: None };
        let attempts = Problem::new(terms, Purpose::Request).attempts;
        let fits =
            |attempt: &Attempt| place(network, &attempt.service, &mut Sampler::default()).is_ok();
        effort::within(self.settings.inline_steps(network), || attempts.iter().any(fits)).result
    }

    /// Applies commands as one entry of the log.
    pub fn apply(&mut self, caller: Option<&Identity>, commands: Vec<Kind>) -> Vec<Outcome> {
        let actor = caller.map(ToString::to_string).unwrap_or_default();
        let command = |kind| Command { actor: actor.clone(), idempotency: None, kind: Some(kind) };
        let commands = commands.into_iter().map(command).collect();
        self.log(&Batch { now_unix_us: self.now.micros(), commands })
    }

    fn log(&mut self, batch: &Batch) -> Vec<Outcome> {
        let version = self.state.now().version + 1;
        let outcomes = self.state.apply(version, batch);
        self.changed
            .extend(self.state.take_changes().into_iter().filter_map(|change| change.serial));
        for exchange in self.anchors.exchanges() {
            if self.anchors.confirmed(exchange).is_some() {
                self.anchors.confirm(exchange, version, Duration::ZERO);
            }
        }
        outcomes
    }

    /// One step of the engine. Returns its batch, if that was logged.
    fn step(&mut self) -> Option<Batch> {
        let now = Now { time: Some(self.now), uptime: Duration::ZERO };
        let step = self.engine.step(&self.state, &self.anchors, now);
        if let Some(search) = step.search {
            self.engine.finish_search(search.run());
        }
        let outcomes = if step.must_commit { self.log(&step.batch) } else { Vec::new() };
        self.engine.committed(&self.state, outcomes);
        step.must_commit.then_some(step.batch)
    }

    /// Runs until nothing is left to repair, and says whether it got that far in the time.
    pub fn settle(&mut self, time: TimeLeft<'_>) -> bool {
        let horizon = self.now + DRAINING_TIME;
        while !time().is_zero() {
            if self.step().is_some() || !self.engine.is_idle(&self.state) {
                continue;
            }
            let mut changed = self.changed.iter().filter_map(|it| self.state.reservation(*it));
            let is_draining = changed.any(|reservation| reservation.is_moving());
            match self.state.next_event().filter(|due| is_draining && *due <= horizon) {
                Some(due) => self.now = due,
                None => return true,
            }
        }
        false
    }

    /// Has a call decided as the leader would. The command is the one that it led to, if any.
    pub fn call(
        &mut self,
        caller: Option<&Identity>,
        task: Task,
        time: TimeLeft<'_>,
    ) -> Result<(Answer, Option<Kind>), Rejection> {
        let mailbox = Mailbox::default();
        let call =
            Call { caller: caller.cloned(), idempotency: None, task, waiter: mailbox.clone() };
        self.engine.submit(call, Duration::ZERO);
        while !time().is_zero() {
            let commands = self.step().into_iter().flat_map(|batch| batch.commands);
            let admit = commands.filter_map(|it| it.kind).find(|it| matches!(it, Kind::Admit(_)));
            if let Some(answer) = mailbox.0.take() {
                return Ok((answer?, admit));
            }
        }
        Err(Rejection::Exhausted("the time limit has run out".into()))
    }
}
