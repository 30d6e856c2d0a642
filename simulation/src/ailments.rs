//! What befalls anchors, switches and their ports, and what must hold meanwhile. None of it is an ISP's fault.

use cxp_engine::state::ExchangeFault;
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::{Link, ReservationState};

use crate::client::terms;
use crate::oracle::Question;
use crate::ports::way_in;
use crate::report::{Verdict, require};
use crate::truth::{Impairment, SECOND, start_of};
use crate::world::{Event, World, exchange_index, exchange_name};

/// How long after an exchange's death all must have been done about it. A new leader takes longer.
const REACTION_TIME: i64 = 6 * SECOND;
/// A Linux anchor names its own firewall once that has refused so many probes of a pathlet.
const MAX_REFUSALS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ailment {
    /// The switch and its agent are gone, and come back empty.
    Dead,
    /// Only the agent is, which on a software switch is the same.
    AgentDead,
    /// The switch takes this many microseconds for each update, and to hand its agent a probe.
    Slow(i64),
    /// The agent is stopped, and a software switch with it. Its connection stays, and nothing is lost.
    Frozen,
    /// The same, but the agent gets a moment of processor time once in so many microseconds.
    Starved(i64),
    /// It drops half of the probes that come and go, and knows that it does.
    Overloaded,
    /// Something has deleted the flows that take probes, and it notices only at the end.
    Drifted,
    /// No echo gets back to it.
    EchoesLost,
}

impl World {
    /// An anchor has one ailment at a time.
    pub fn afflict(&mut self, exchange: usize, mut ailment: Ailment, millis: u64) {
        let now = self.instant();
        let until = self.now + millis as i64 * 1000;
        let anchor = &mut self.anchors[exchange];
        if anchor.ailment.is_some() {
            return;
        }
        if ailment == Ailment::AgentDead && !anchor.outlives_agent {
            ailment = Ailment::Dead;
        }
        anchor.ailment = Some(ailment);
        // For all that its agent can tell, the switch then drops the traffic too.
        self.is_disturbed |= ailment == Ailment::Drifted;
        anchor.recovers = until;
        if anchor.is_short_of_time() {
            self.is_disturbed |= !anchor.outlives_agent;
        }
        if matches!(ailment, Ailment::Dead | Ailment::AgentDead) {
            anchor.offline_until = anchor.offline_until.max(until);
            anchor.restart_agent(now);
            self.disconnect(exchange);
        }
        if ailment == Ailment::Dead {
            self.anchors[exchange].restart(now);
            self.is_disturbed = true;
            let name = exchange_name(exchange);
            self.count("dead exchange", |_, view| {
                view.legs.iter().any(|leg| leg.ixps.contains(&name))
            });
            if self.is_quiet
                && self.truth.maintenance.is_empty()
                && until > self.now + REACTION_TIME
            {
                self.schedule(self.now + REACTION_TIME, Event::Inspect(exchange, self.tally.steps));
            }
        }
        self.schedule(until, Event::Recover(exchange));
    }

    pub fn recover(&mut self, exchange: usize) {
        let now = self.instant();
        let anchor = &mut self.anchors[exchange];
        if anchor.ailment.take() == Some(Ailment::Drifted) {
            anchor.monitor.overrun(now);
        }
        self.start_probing();
    }

    /// What an anchor would say of a hand-off.
    pub fn handoff_problem(&self, exchange: usize, link: Option<&Link>) -> Option<String> {
        let name = exchange_name(exchange);
        let is_bad = match link.filter(|link| !link.pathlet_id.is_empty()) {
            Some(link) => {
                let id = &link.pathlet_id;
                let pathlet = self.truth.pathlets.get(id)?;
                match self.truth.impaired.get(id)? {
                    Impairment::BadHandoff => pathlet.from_ixp == name,
                    Impairment::BadFarHandoff => pathlet.to_ixp == name,
                    Impairment::Firewalled => self.has_found_firewall(exchange, id),
                    _ => false,
                }
            }
            None => {
                let way_in = link.map_or(0, |link| way_in(link.asn, link.handoff));
                self.truth.port_drops(&name, way_in, link.map_or(0, |link| link.mtu))
            }
        };
        is_bad.then(|| "its port is down".into())
    }

    fn has_found_firewall(&self, exchange: usize, pathlet: &str) -> bool {
        self.anchors[exchange].refused_probes.get(pathlet) >= Some(&MAX_REFUSALS)
    }

    /// Each refusal counts as the anchor's own loss, until it takes the hand-off for bad.
    pub fn refuse_probe(&mut self, exchange: usize, pathlet: &str) {
        if self.has_found_firewall(exchange, pathlet) {
            return;
        }
        let now = self.instant();
        let anchor = &mut self.anchors[exchange];
        anchor.monitor.overrun(now);
        *anchor.refused_probes.entry(pathlet.into()).or_default() += 1;
        self.review_handoffs(exchange, true);
    }

    /// A filter that ends between the lost probes and the test of its switch looks just like a short cut.
    pub fn excuse_unfound_filters(&mut self) {
        let health = self.cluster.state.health();
        for (id, impairment) in &self.truth.impaired {
            let is_unfound = id.parse().is_ok_and(|id| health.fault(&id).is_none());
            if *impairment == Impairment::Filtered && is_unfound {
                self.truth.at_fault.insert(id.clone(), self.truth.pathlets[id].asn);
            }
        }
    }

    /// Its anchor cannot bear witness, and echoes are lost. That looks just like a cut, or its death.
    fn is_unheard(&self, exchange: &str) -> bool {
        let own = &self.anchors[exchange_index(exchange)];
        (own.ailment.is_some() || own.offline_until > self.now)
            && self.anchors.iter().any(|it| it.ailment == Some(Ailment::EchoesLost))
    }

    /// Rule 4, for each change of health as it is logged. What has cost no packet moves nothing, either.
    pub fn check_blame(&self, command: &Kind) -> Verdict {
        let is_closed = self.truth.maintenance.values().any(|work| start_of(work) <= self.now);
        let has_cause = self.is_disturbed || is_closed || !self.truth.impaired.is_empty();
        match command {
            Kind::SetHealth(health) if health.down || health.slow_latency_us.is_some() => {
                let id = &health.pathlet_id;
                let is_at_fault = self.truth.at_fault.contains_key(id);
                require!(
                    4,
                    health.blameless || is_at_fault,
                    "{id} is blamed, and has done nothing wrong"
                );
                let has_cause = has_cause
                    || self.truth.bad_handoffs.contains(id)
                    || self.truth.pathlets.get(id).is_some_and(|it| self.is_unheard(&it.to_ixp));
                require!(4, is_at_fault || has_cause, "{id} is given up, and all is well");
            }
            Kind::SetExchangeHealth(health)
                if *command
                    == ExchangeFault::command(
                        Some(ExchangeFault::Down),
                        &health.ixp.parse().expect("an id"),
                    ) =>
            {
                let is_unheard = self.is_unheard(&health.ixp);
                require!(4, has_cause || is_unheard, "{} is given up, and forwards", health.ixp);
            }
            _ => {}
        }
        Ok(())
    }

    /// Rules 1 and 5 while an exchange is dead, if nothing else has been done since it died.
    pub fn inspect(&self, exchange: usize, steps: u64) -> Verdict {
        if steps != self.tally.steps {
            return Ok(());
        }
        let name = exchange_name(exchange);
        let is_software = !self.anchors[exchange].outlives_agent;
        for (step, own) in self.clients.open() {
            let view = &own.view;
            let crossing: Vec<_> =
                view.legs.iter().filter(|leg| leg.ixps.contains(&name)).collect();
            if view.state() == ReservationState::Active && !crossing.is_empty() {
                // Probes show the death of a software switch, wherever a pathlet leads to it or from it.
                let is_knowable = is_software && crossing.iter().any(|leg| leg.ixps.len() > 1);
                require!(
                    1,
                    view.delivery_unknown && !is_knowable,
                    "#{step} is active across {name}, which is dead"
                );
            }
            let has_begun =
                terms(view).start_unix_us.is_none_or(|start| start + REACTION_TIME < self.now);
            let is_out = match view.state() {
                ReservationState::Pending => !crossing.is_empty(),
                state => state == ReservationState::Failed,
            };
            if is_out && has_begun && view.legs.iter().all(|leg| leg.ixps.len() > 1) {
                let question = Question {
                    own: Some(own),
                    horizon: self.now,
                    keeps_ingress: !view.legs.is_empty(),
                    without: Some(name.clone()),
                    ..Question::new(terms(view))
                };
                let missed =
                    self.layouts(&question).into_iter().find(|it| it.price <= Self::cap(view));
                require!(
                    5,
                    missed.is_none(),
                    "#{step} waits for {name}, though there is {missed:?}"
                );
            }
        }
        Ok(())
    }
}
