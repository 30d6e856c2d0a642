//! The leader's connections to the anchors, which delay, repeat and lose messages.

use std::collections::{BTreeSet, HashMap};

use cxp_engine::leader::Task;
use cxp_engine::rule_sync::RuleSync;
use cxp_engine::state::{Change, Serial};
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::RuleUpdate;
use cxp_topology::IxpKey;

use crate::cluster::{Addressee, Cluster};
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
        if let Some(leader) = &mut self.cluster.leader
            && leader.sessions[exchange].take().is_some()
        {
            leader.anchors.disconnect(IxpKey::new(exchange));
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

    pub fn obey(&mut self, exchange: usize, update: RuleUpdate) {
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

    pub fn hear_acknowledgement(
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
}
