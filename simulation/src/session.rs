//! The leader's connections to the anchors, which delay, repeat and lose messages.

use std::collections::BTreeSet;

use cxp_engine::leader::Task;
use cxp_engine::rule_sync::RuleSync;
use cxp_engine::state::{Change, Serial};
use cxp_engine::stored::command::Kind;
use cxp_proto::VERSION;
use cxp_proto::v1::{Acknowledgement, HandoffProblem, Link, Rule, RuleUpdate};
use cxp_topology::IxpKey;

use crate::ailments::Ailment;
use crate::cluster::{Addressee, Cluster};
use crate::report::Verdict;
use crate::world::{Event, World};

pub struct Session {
    number: u64,
    rules: RuleSync,
    changed: BTreeSet<Serial>,
    awaits_acknowledgement: bool,
    /// When the last message in each direction arrives. A connection keeps their order.
    last_arrival: [i64; 2],
}

impl Cluster {
    pub fn session(&mut self, exchange: usize, number: u64) -> Option<&mut Session> {
        self.leader.as_mut()?.sessions[exchange].as_mut().filter(|session| session.number == number)
    }
}

impl World {
    pub fn disconnect(&mut self, exchange: usize) {
        let uptime = self.uptime();
        if let Some(leader) = &mut self.cluster.leader
            && leader.sessions[exchange].take().is_some()
        {
            leader.anchors.disconnect(IxpKey::new(exchange), uptime);
            self.wake_engine();
            self.connect_later(exchange);
        }
    }

    pub fn connect_later(&mut self, exchange: usize) {
        let at = self.anchors[exchange].offline_until.max(self.now) + self.delay();
        self.schedule(at, Event::Connect(exchange));
    }

    /// Sends over an anchor's present connection, if it has one.
    pub fn send(
        &mut self,
        exchange: usize,
        is_to_anchor: bool,
        message: impl FnOnce(u64) -> Event,
    ) {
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

    /// Tells the anchors of what an entry has changed.
    pub fn update_anchors(&mut self, changes: &[Change]) {
        let Some(leader) = &mut self.cluster.leader else { return };
        let mut exchanges = BTreeSet::new();
        for change in changes {
            for exchange in &change.exchanges {
                if let Some(session) = &mut leader.sessions[exchange.index()] {
                    session.changed.extend(change.serial);
                    exchanges.insert(exchange.index());
                }
            }
        }
        exchanges.into_iter().for_each(|exchange| self.update(exchange));
    }

    pub fn connect(&mut self, exchange: usize) {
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
        leader.anchors.connect(IxpKey::new(exchange), VERSION, uptime);
        leader.sessions[exchange] = Some(Session {
            number: self.cluster.connections,
            rules: RuleSync::new(IxpKey::new(exchange), self.cluster.term, VERSION),
            changed: BTreeSet::new(),
            awaits_acknowledgement: false,
            last_arrival: [0; 2],
        });
        self.update(exchange);
    }

    fn update(&mut self, exchange: usize) {
        let uptime = self.uptime();
        let Cluster { state, leader: Some(leader), .. } = &mut self.cluster else { return };
        let Some(session) = leader.sessions[exchange].as_mut() else { return };
        if session.awaits_acknowledgement {
            return;
        }
        let changed = std::mem::take(&mut session.changed);
        let Some(update) = session.rules.next_update(state, changed, |_| None) else { return };
        session.awaits_acknowledgement = true;
        leader.anchors.await_confirmation(IxpKey::new(exchange), uptime);
        let number = session.number;
        match self.anchors[exchange].ailment {
            // Nothing else waits for the switch.
            Some(Ailment::Slow(micros)) => {
                self.schedule(self.now + micros, Event::Update(exchange, number, update.into()))
            }
            _ => self.send(exchange, true, |number| Event::Update(exchange, number, update.into())),
        }
    }

    /// Takes out the rules that a switch rejects, and says why.
    fn reject(&mut self, exchange: usize, rules: &mut Vec<Rule>) -> Acknowledgement {
        let mut acknowledgement = Acknowledgement::default();
        if let Some(rule) = rules.pop_if(|_| std::mem::take(&mut self.anchors[exchange].is_full)) {
            acknowledgement.rejected.insert(rule.label, "the table is full".into());
        }
        rules.retain(|rule| {
            let mut links = rule.outputs.iter().flat_map(|output| &output.link);
            let problem = links.find_map(|link| {
                // No switch rejects a rule for the size of its packets.
                let link = Link { mtu: 0, ..link.clone() };
                let reason = self.handoff_problem(exchange, Some(&link))?;
                Some(HandoffProblem { link: Some(link), reason })
            });
            let Some(problem) = problem else { return true };
            acknowledgement.rejected.insert(rule.label, problem.reason.clone());
            acknowledgement.handoff_problems.push(problem);
            false
        });
        acknowledgement
    }

    pub fn obey(&mut self, exchange: usize, update: RuleUpdate) -> Verdict {
        self.send_from_routers()?;
        let anchor = &self.anchors[exchange];
        let mut changes = anchor.changes(&update);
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
        let acknowledgement =
            Acknowledgement { version: update.version, ..self.reject(exchange, &mut changes.put) };
        let is_whole = acknowledgement.rejected.is_empty();
        let now = self.instant();
        self.anchors[exchange].apply(changes, &update, now);
        self.review_handoffs(exchange, false);
        self.is_disturbed |= !is_whole;
        self.routers.had_accident |= !is_whole;
        self.tell_routers(exchange)?;
        self.send_from_routers()?;
        concerned.iter().for_each(|id| self.send_to(id));
        self.start_probing();
        // A switch that reconnects to its agent is acknowledged again.
        for _ in 0..1 + u8::from(is_whole && self.rng.u8(..10) == 0) {
            self.send(exchange, false, |number| {
                Event::Acknowledgement(exchange, number, acknowledgement.clone().into())
            });
        }
        Ok(())
    }

    pub fn hear_acknowledgement(
        &mut self,
        exchange: usize,
        number: u64,
        acknowledgement: &Acknowledgement,
    ) {
        let version = acknowledgement.version;
        let uptime = self.uptime();
        let Cluster { state, leader: Some(leader), .. } = &mut self.cluster else { return };
        let is_awaited = |session: &&mut Session| {
            session.number == number && session.rules.version() == Some(version)
        };
        let Some(session) = leader.sessions[exchange].as_mut().filter(is_awaited) else { return };
        let mut rejections = session.rules.rejections(state, acknowledgement);
        if let Some(last) = rejections.pop() {
            for reject in rejections {
                self.submit(None, None, Task::Write(Kind::Reject(reject).into()), Addressee::NoOne);
            }
            let session = Addressee::Session(exchange, number, version);
            return self.submit(None, None, Task::Write(Kind::Reject(last).into()), session);
        }
        session.awaits_acknowledgement = false;
        leader.anchors.confirm(IxpKey::new(exchange), version, uptime);
        self.wake_engine();
        self.update(exchange);
    }
}
