//! Watches what the rules rely on. No sockets and no clock: the agent carries its probes and brings the echoes.
//!
//! A `probe` travels with the traffic. The anchor at the far end stamps it and sends it straight back
//! over IP, since a pathlet has no way back. All probes share one `budget`.
//!
//! - `outgoing`: when to probe the pathlets that start here. `evidence`: what their echoes show.
//! - `incoming`: the echoes of the pathlets that end here, and what has been heard on them.
//! - `standby`: heartbeats over whole legs, by which an ingress fails over.
//! - `loopback`: probes of this switch alone, so that its own faults are put down to no pathlet.
//!   `starvation`: the same for an agent that is short of processor time.
//! - `handoffs`: the ports that the rules need. `variants`: rules that disagree about a pathlet.

mod budget;
mod evidence;
mod handoffs;
mod incoming;
mod loopback;
mod outgoing;
mod probe;
mod standby;
mod starvation;
#[cfg(test)]
mod tests;
mod variants;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use cxp_proto::v1::{HandoffProblem, Link, Measurements, Output, Rule, RuleUpdate};
use cxp_topology::Timestamp;

use self::budget::Budget;
use self::handoffs::Handoffs;
use self::incoming::Incoming;
use self::loopback::{Loopback, OwnDelay};
use self::outgoing::Outgoing;
pub use self::probe::{Probe, Purpose};
use self::standby::Standby;
pub use self::standby::with_sequences;
use self::starvation::Starvation;

/// A switch that returns no loopback for this long is as good as away.
const SWITCH_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct ProbeLimits {
    /// The most probes a second, of all kinds together.
    pub rate: u32,
    /// The least time between two routine probes of a pathlet.
    pub interval: Duration,
}

impl Default for ProbeLimits {
    fn default() -> Self {
        Self { rate: 1000, interval: Duration::from_millis(100) }
    }
}

/// Where a probe is to be sent.
pub enum Way<'a> {
    Out(&'a Output),
    /// Through this switch alone, perhaps as if it came from a pathlet.
    Back(Option<&'a Link>),
}

#[derive(Default)]
pub struct News {
    /// [`Monitor::avoided`] has changed.
    pub has_switched: bool,
    /// The controller should have the measurements at once.
    pub is_urgent: bool,
}

pub struct Monitor {
    budget: Budget,
    outgoing: Outgoing,
    incoming: Incoming,
    standby: Standby,
    loopback: Loopback,
    starvation: Starvation,
    handoffs: Handoffs,
    /// Stand-ins for what is watched although no rule may use it.
    impaired: Vec<Rule>,
    news: News,
}

impl Monitor {
    pub fn new(limits: ProbeLimits, now: Instant) -> Self {
        Self {
            budget: Budget::new(limits.rate, limits.interval, now),
            outgoing: Outgoing::default(),
            incoming: Incoming::new(now),
            standby: Standby::default(),
            loopback: Loopback::new(now),
            starvation: Starvation::new(now),
            handoffs: Handoffs::default(),
            impaired: Vec::new(),
            news: News::default(),
        }
    }

    /// Follows a change of rule. The new one is counted first, so what they share is not forgotten.
    pub fn replace(&mut self, old: Option<&Rule>, new: Option<&Rule>, now: Instant) {
        if let Some(rule) = new {
            rule.input.iter().for_each(|link| self.incoming.listen(link));
            rule.outputs.iter().for_each(|output| self.outgoing.watch(output, now));
            self.handoffs.add(rule);
        }
        if let Some(rule) = old {
            rule.input.iter().for_each(|link| self.incoming.stop_listening(link));
            rule.outputs.iter().for_each(|output| self.outgoing.unwatch(output, now));
            self.handoffs.remove(rule);
        }
        self.news.has_switched |= self.standby.replace(old, new, now);
        if self.is_idle() {
            self.loopback = Loopback::new(now);
        }
    }

    /// Keeps an update's impaired pathlets and closed hand-offs under watch, as if rules used them.
    pub fn watch_impaired(&mut self, update: &RuleUpdate, now: Instant) {
        let inputs = update.impaired_inputs.iter().chain(&update.closed_access);
        let inputs = inputs.map(|link| Rule { input: Some(link.clone()), ..Rule::default() });
        let outputs = Rule { outputs: update.impaired_outputs.clone(), ..Rule::default() };
        let rules: Vec<_> = inputs.chain([outputs]).collect();
        if rules != self.impaired {
            rules.iter().for_each(|rule| self.replace(None, Some(rule), now));
            let old = std::mem::replace(&mut self.impaired, rules);
            old.iter().for_each(|rule| self.replace(Some(rule), None, now));
        }
    }

    /// The switch has confirmed all the rules so far, so their probes can arrive.
    pub fn confirm(&mut self, now: Instant) {
        self.incoming.confirm(now);
    }

    /// Asks about the hand-offs that are new, or about all. `None` stands for the port of circuits.
    pub fn review_handoffs(
        &mut self,
        all: bool,
        now: Instant,
        problem: impl Fn(Option<&Link>) -> Option<String>,
    ) {
        if self.handoffs.review(all, problem) {
            self.news.is_urgent = true;
            self.overrun(now);
        }
    }

    pub fn handoff_problems(&self) -> Vec<HandoffProblem> {
        self.handoffs.problems()
    }

    /// Probes may lately have been lost in this switch or its agent. Nothing is concluded from them.
    pub fn overrun(&mut self, now: Instant) {
        self.outgoing.excuse(now);
        self.incoming.overrun(now);
    }

    /// The sequences of pathlets that standby paths are to keep off.
    pub fn avoided(&self) -> &BTreeSet<u64> {
        self.standby.avoided()
    }

    pub fn next_due(&self) -> Option<Instant> {
        let loopback = if self.is_idle() { None } else { Some(self.loopback.next_due()) };
        let all = [
            self.standby.next_due(),
            self.outgoing.next_due(&self.budget),
            self.incoming.next_due(),
            loopback,
        ];
        all.into_iter().flatten().min()
    }

    pub fn tick(&mut self, now: Instant, mut send: impl FnMut(Way<'_>, Probe)) {
        self.budget.refill(now);
        let pace = self.budget.pace(self.standby.len(), self.outgoing.len());
        self.standby.tick(now, pace.heartbeat, &mut self.budget, &mut send);
        self.incoming.tick(now, &self.loopback, &mut self.budget, &mut send);
        let round = self.outgoing.tick(now, &pace, &self.loopback, &mut self.budget, &mut send);
        self.news.is_urgent |= round.has_fallen_silent;
        if round.needs_loopback || (self.loopback.next_due() <= now && !self.is_idle()) {
            self.budget.spend();
            send(Way::Back(None), self.loopback.start(now, pace.loopback));
        }
    }

    /// Takes a pathlet's probe or a loopback from the switch. Returns the echo, if any, and where it goes.
    /// That is only ever where the controller has said, whatever a packet claims.
    pub fn arrive(&mut self, probe: Probe, now: Instant) -> Option<(SocketAddr, Probe)> {
        match probe.purpose() {
            Purpose::Pathlet => {
                return self.incoming.echo(probe, self.own_delay(now), now);
            }
            Purpose::Loopback if probe.pathlet_id.is_empty() => {
                if self.loopback.finish(&probe, now) {
                    self.overrun(now);
                }
            }
            Purpose::Loopback => {
                self.news.is_urgent |= self.incoming.testify(&probe, &self.loopback)
            }
            Purpose::Ping | Purpose::Heartbeat => {}
        }
        None
    }

    pub fn hear(&mut self, echo: &Probe, now: Instant, time: Timestamp) {
        match echo.purpose() {
            Purpose::Pathlet => {
                self.news.is_urgent |= self.outgoing.hear(echo, self.own_delay(now), now, time)
            }
            Purpose::Heartbeat => self.news.has_switched |= self.standby.hear(echo, now),
            Purpose::Ping | Purpose::Loopback => {}
        }
    }

    /// Has later measurements say what has been heard on these incoming pathlets.
    pub fn ask_for_witnesses(&mut self, pathlets: Vec<String>, now: Instant) {
        self.incoming.ask(pathlets, now);
    }

    fn own_delay(&self, now: Instant) -> OwnDelay {
        let in_switch = self.loopback.own_delay(now);
        OwnDelay { worst: in_switch.worst + self.starvation.longest_wait(), ..in_switch }
    }

    fn is_idle(&self) -> bool {
        self.pathlets() == 0
    }

    /// How many it probes or echoes.
    pub(crate) fn pathlets(&self) -> usize {
        self.outgoing.len() + self.incoming.len()
    }

    pub(crate) fn sends_heartbeats(&self) -> bool {
        self.standby.len() > 0
    }

    /// Takes how late the agent's timer has fired, before anything that has arrived meanwhile.
    pub fn note_lateness(&mut self, lateness: Duration, now: Instant) {
        self.budget.note_lateness(lateness);
        self.starvation.note_lateness(lateness, now);
    }

    pub fn take_news(&mut self) -> News {
        std::mem::take(&mut self.news)
    }

    pub fn take_measurements(&mut self, now: Instant) -> Measurements {
        Measurements {
            pathlets: self.outgoing.take_measurements(&self.loopback, now),
            witnesses: self.incoming.take_witnesses(),
            handoff_problems: self
                .handoffs
                .problems()
                .into_iter()
                .chain(self.incoming.problems())
                .collect(),
            switch_is_away: !self.is_idle() && self.loopback.delay(now) > SWITCH_PATIENCE,
            ..Measurements::default()
        }
    }
}
