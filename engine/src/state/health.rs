//! What anchors have found wrong: pathlets that are dead, slow or lossy, and switches that reject rules.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cxp_proto::convert::Field;
use cxp_proto::v1::Compliance;
use cxp_topology::{Asn, IxpId, Latency, Mtu, PathletId, PathletKey, Timestamp};
use uuid::Uuid;

use super::{
    AccessPort, Change, Closure, ExchangeFault, Outcome, Queue, Route, Serial, State, Version,
    bounded_reason,
};
use crate::stored::set_health::Cause;
use crate::stored::{Receipt, Reject, SetHealth};

/// How long new paths keep away from a switch that has rejected a rule.
const QUARANTINE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Down,
    Slow(Latency),
    /// No path takes a pathlet with one of these, as if it were down.
    Lossy,
    DropsFullSize,
    BadHandoff,
}

impl Fault {
    /// A dead pathlet is one that is slower than any bound.
    pub fn latency(self) -> Latency {
        match self {
            Self::Slow(latency) => latency,
            _ => Latency::MAX + Latency::from_micros(1),
        }
    }

    fn is_outage(self) -> bool {
        !matches!(self, Self::Slow(_))
    }

    pub fn of(health: &SetHealth) -> Option<Self> {
        let slow = health
            .slow_latency_us
            .map(|micros| Self::Slow(Latency::checked(micros).unwrap_or(Latency::MAX)));
        let outage = match health.cause() {
            Cause::Unspecified => Self::Down,
            Cause::Lossy => Self::Lossy,
            Cause::DropsFullSize => Self::DropsFullSize,
            Cause::BadHandoff => Self::BadHandoff,
        };
        health.down.then_some(outage).or(slow)
    }

    pub fn command(fault: Option<Self>, pathlet: &PathletId) -> SetHealth {
        let slow_latency_us = if let Some(Self::Slow(latency)) = fault {
            Some(latency.micros().into())
        } else {
            None
        };
        let cause = match fault {
            Some(Self::Lossy) => Cause::Lossy,
            Some(Self::DropsFullSize) => Cause::DropsFullSize,
            Some(Self::BadHandoff) => Cause::BadHandoff,
            _ => Cause::Unspecified,
        };
        SetHealth {
            cause: cause.into(),
            pathlet_id: pathlet.to_string(),
            down: fault.is_some_and(Self::is_outage),
            slow_latency_us,
            blameless: false,
            problem: String::new(),
        }
    }

    /// The command for a hand-off that the anchor at one end has found bad.
    pub fn bad_handoff(pathlet: &PathletId, at: &IxpId, reason: &str) -> SetHealth {
        let problem = format!("at {at}, {}", bounded_reason(reason));
        SetHealth { blameless: true, problem, ..Self::command(Some(Self::BadHandoff), pathlet) }
    }

    pub fn describe(self, pathlet: &PathletId) -> String {
        match self {
            Self::Down => format!("pathlet {pathlet} is down"),
            Self::Slow(latency) => format!("pathlet {pathlet} has slowed to {latency}"),
            Self::Lossy => format!("pathlet {pathlet} loses packets"),
            Self::DropsFullSize => format!("pathlet {pathlet} drops packets of its full MTU"),
            Self::BadHandoff => format!("pathlet {pathlet} has a hand-off that is down or wrong"),
        }
    }

    /// In a word, for programs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Slow(_) => "slow",
            Self::Lossy => "lossy",
            Self::DropsFullSize => "mtu",
            Self::BadHandoff => "handoff",
        }
    }

    fn describe_past(self, pathlet: &PathletId) -> String {
        match self {
            Self::Down => format!("pathlet {pathlet} was down"),
            Self::Slow(_) => format!("pathlet {pathlet} was slow"),
            Self::Lossy => format!("pathlet {pathlet} lost packets"),
            Self::DropsFullSize => format!("pathlet {pathlet} dropped packets of its full MTU"),
            Self::BadHandoff => format!("pathlet {pathlet} had a hand-off that was down or wrong"),
        }
    }

    fn add_time(self, record: &mut Compliance, time: Duration) {
        let total = if self.is_outage() { &mut record.down_us } else { &mut record.slow_us };
        *total += time.as_micros() as u64;
    }
}

/// What probes and switches have reported.
#[derive(Clone, Default)]
pub struct Health {
    /// Each with the time that it began.
    pub(super) faults: BTreeMap<PathletId, (Fault, Timestamp)>,
    /// The faults that go on no ISP's record.
    pub(super) blameless: BTreeSet<PathletId>,
    /// For each bad hand-off, at which end it is and why.
    pub(super) handoff_problems: BTreeMap<PathletId, String>,
    pub(super) compliance: BTreeMap<Asn, Compliance>,
    /// Switches that have rejected a rule: until when, and why.
    pub(super) quarantined: BTreeMap<IxpId, (Timestamp, String)>,
    pub(super) exchanges: BTreeMap<IxpId, ExchangeFault>,
    pub(super) closed_access: BTreeMap<AccessPort, Closure>,
}

impl Health {
    pub fn fault(&self, pathlet: &PathletId) -> Option<Fault> {
        self.faults.get(pathlet).map(|(fault, _)| *fault)
    }

    pub fn handoff_problem(&self, pathlet: &PathletId) -> Option<&String> {
        self.handoff_problems.get(pathlet)
    }

    /// A pathlet's fault in words, if it has one.
    pub fn describe(&self, pathlet: &PathletId) -> Option<String> {
        let fault = self.fault(pathlet)?.describe(pathlet);
        Some(match self.handoff_problem(pathlet) {
            Some(problem) => format!("{fault}: {problem}"),
            None => fault,
        })
    }

    /// Keeps the problem of a command or a snapshot's record.
    pub(super) fn note_problem(&mut self, pathlet: &PathletId, health: &SetHealth) {
        if !health.problem.is_empty() {
            self.handoff_problems.insert(pathlet.clone(), health.problem.clone());
        }
    }

    pub fn is_blameless(&self, pathlet: &PathletId) -> bool {
        self.blameless.contains(pathlet)
    }

    pub fn faults(&self) -> impl Iterator<Item = (&PathletId, Fault)> {
        self.faults.iter().map(|(id, (fault, _))| (id, *fault))
    }

    pub fn is_sound(&self) -> bool {
        self.faults.is_empty()
            && self.quarantined.is_empty()
            && self.exchanges.is_empty()
            && self.closed_access.is_empty()
    }

    /// What keeps a route from delivering within a bound that its offers would meet, if anything does.
    pub fn obstruction(&self, route: &Route, bound: Latency, mtu: Mtu) -> Option<String> {
        if let Some(outage) = self.outage_on(route, mtu) {
            return Some(outage);
        }
        let faults = route.pathlets.iter().filter_map(|hop| Some((&hop.id, self.fault(&hop.id)?)));
        let (id, _) = faults.max_by_key(|(_, fault)| fault.latency())?;
        if self.real_latency(route) > bound { self.describe(id) } else { None }
    }

    /// A route's latency with the faults of its pathlets taken into account.
    pub fn real_latency(&self, route: &Route) -> Latency {
        let transit = route
            .pathlets
            .iter()
            .map(|hop| self.fault(&hop.id).map_or(hop.latency, Fault::latency));
        transit.chain(route.access().map(|access| access.latency)).sum()
    }

    fn record_of(&mut self, asn: Asn) -> &mut Compliance {
        self.compliance
            .entry(asn)
            .or_insert(Compliance { asn: asn.number(), ..Compliance::default() })
    }
}

impl State {
    /// Each ISP's record, with the faults that are still going on counted up to `now`.
    pub fn compliance(&self, now: Timestamp) -> Vec<Compliance> {
        let mut records = self.health.compliance.clone();
        for (id, (fault, since)) in
            self.health.faults.iter().filter(|(id, _)| !self.health.blameless.contains(*id))
        {
            if let Some(record) =
                self.offers.topology.pathlet(id).and_then(|pathlet| records.get_mut(&pathlet.asn))
            {
                fault.add_time(record, now.since(*since));
            }
        }
        records.into_values().collect()
    }

    pub(super) fn set_health(&mut self, health: &SetHealth) -> Outcome {
        let key = self.offers.pathlet_key(&health.pathlet_id)?;
        let is_usable = self.mismatch(&self.offers.topology[key]).is_none();
        let fault = Fault::of(health).filter(|_| is_usable);
        let was_blameless = self.health.blameless.contains(&self.offers.topology[key].id);
        let before = self.clear_fault(key);
        let users: Vec<_> = self.reservations.index.users.under(key).collect();
        let Some(fault) = fault else {
            self.tell_watchers(users);
            return Ok(Receipt::default());
        };
        self.impair(key, fault, self.now.time);
        let asn = self.offers.topology[key].asn;
        self.health.note_problem(&self.offers.topology[key].id, health);
        let cause = self.health.describe(&self.offers.topology[key].id).unwrap_or_default();
        self.reassess(&users, &cause);
        let receipt = self.displaced_among(&users);
        if health.blameless {
            self.health.blameless.insert(self.offers.topology[key].id.clone());
            return Ok(receipt);
        }
        let record = self.health.record_of(asn);
        record.displaced += receipt.serials.len() as u64;
        let goes_on =
            !was_blameless && before.is_some_and(|it| it.is_outage() == fault.is_outage());
        let count = if fault.is_outage() { &mut record.outages } else { &mut record.slowdowns };
        *count += u64::from(!goes_on);
        Ok(receipt)
    }

    pub(super) fn impair(&mut self, key: PathletKey, fault: Fault, since: Timestamp) {
        self.health.faults.insert(self.offers.topology[key].id.clone(), (fault, since));
        self.offers.follow_topology(|network, _| network.assume_latency(key, fault.latency()));
        self.tell_ends(key);
    }

    /// Ends a pathlet's fault, if it has one, and enters its length in the ISP's record.
    pub(super) fn clear_fault(&mut self, key: PathletKey) -> Option<Fault> {
        let id = &self.offers.topology[key].id;
        let present = self.health.describe(id)?;
        let (fault, since) = self.health.faults.remove(id)?;
        self.health.handoff_problems.remove(id);
        self.put_cause_in_the_past(&present, &fault.describe_past(id));
        let length = self.now.time.since(since);
        if !self.health.blameless.remove(&self.offers.topology[key].id) {
            fault.add_time(self.health.record_of(self.offers.topology[key].asn), length);
        }
        self.offers.restate(key);
        self.tell_ends(key);
        Some(fault)
    }

    /// Keeps the reasons of failed reservations true when their first cause has ended.
    pub(super) fn put_cause_in_the_past(&mut self, present: &str, past: &str) {
        if self.version == Version::V1 {
            return;
        }
        let mut lacking: Vec<_> =
            self.reservations.index.queues.between(Queue::Displaced..=Queue::Failed).collect();
        lacking.retain(|serial| {
            self.reservations.by_serial[serial]
                .failure
                .as_ref()
                .is_some_and(|it| it.cause == present)
        });
        for serial in lacking {
            self.edit(serial, |reservation, _| {
                reservation.failure.iter_mut().for_each(|it| it.cause = past.into())
            });
        }
    }

    /// For reservations that are shown differently, although neither they nor their rules have changed.
    pub(super) fn tell_watchers(&mut self, serials: Vec<Serial>) {
        let change = |serial| Change { serial: Some(serial), exchanges: Vec::new() };
        self.changes.extend(serials.into_iter().map(change));
    }

    /// The anchors at both ends go on probing an impaired pathlet, so they must hear of it.
    pub(super) fn tell_ends(&mut self, key: PathletKey) {
        let (from, to) = self.offers.topology.ends(key);
        self.changes.push(Change { serial: None, exchanges: vec![from, to] });
    }

    pub(super) fn reject(&mut self, reject: &Reject) -> Outcome {
        let ixp: IxpId = reject.ixp.parse().field("ixp")?;
        self.offers.topology.exchange_key(&ixp).field("ixp")?;
        let cause = format!("the switch of {ixp} rejected a rule: {}", reject.reason);
        for id in reject.reservation_ids.iter().filter_map(|id| Uuid::from_slice(id).ok()) {
            if let Some(&serial) = self.reservations.serials.get(&id) {
                self.edit(serial, |reservation, now| {
                    reservation.break_legs(
                        |leg| leg.route.exchanges().any(|at| *at == ixp),
                        &cause,
                        now,
                    );
                    // A rule that they share with their successors would be rejected again.
                    if !reject.handoff_problems.is_empty() {
                        reservation.remove_broken_at(&ixp, now);
                    }
                });
            }
        }
        for problem in &reject.handoff_problems {
            if let Some(pathlet) = self.pathlet_at(&ixp, problem) {
                // The anchor's measurements may have said so first.
                if self.health.fault(&pathlet.id) != Some(Fault::BadHandoff) {
                    self.set_health(&Fault::bad_handoff(&pathlet.id, &ixp, &problem.reason))?;
                }
            } else if let Some(port) = AccessPort::of(&ixp, problem) {
                self.set_access_health(&port.record(Some(&Closure::of(problem))))?;
            }
        }
        if reject.handoff_problems.is_empty() {
            self.health.quarantined.insert(ixp, (self.now.time + QUARANTINE, cause));
        }
        Ok(Receipt::default())
    }

    pub(super) fn end_quarantines(&mut self) {
        let now = self.now.time;
        self.health.quarantined.retain(|_, (until, _)| *until > now);
    }
}
