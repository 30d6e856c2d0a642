//! The pathlets that end here: their probes are echoed, and the controller may ask what has been heard.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use cxp_proto::v1::{HandoffProblem, Link, Witness};

use super::budget::Budget;
use super::loopback::{Loopback, OwnDelay};
use super::variants::Variants;
use super::{Probe, Purpose, Way};

/// It is a witness only after listening for this long with no fault of its own.
const SETTLING: Duration = Duration::from_secs(1);
/// After so many tests in a row that the switch has swallowed, it takes nothing from that pathlet.
const MAX_FAILED_TESTS: u32 = 3;
/// A longer leap in the numbers means that the other anchor has started counting again.
const MAX_GAP: u64 = 1 << 16;

struct Listener {
    link: Link,
    echo_to: Option<SocketAddr>,
    variants: Variants<Link>,
    /// From when the switch confirmed its rule.
    since: Option<Instant>,
    /// The highest number so far, and when the latest probe came.
    heard: Option<(u64, Instant)>,
    /// The number of the latest filler, and how many have come with it.
    fillers: (u64, u32),
    /// The number of the loopback that must arrive before it is a witness, and when that left.
    test: Option<(u64, Instant)>,
    failed_tests: u32,
}

pub(super) struct Incoming {
    listeners: HashMap<String, Listener>,
    unconfirmed: Vec<String>,
    overruns: u32,
    last_overrun: Instant,
    asked: BTreeSet<String>,
    asked_at: Instant,
    /// The pathlets that have failed too many tests. They are tested again until they pass.
    blocked: BTreeSet<String>,
    witnesses: Vec<Witness>,
}

impl Incoming {
    pub fn new(now: Instant) -> Self {
        Self {
            listeners: HashMap::new(),
            unconfirmed: Vec::new(),
            overruns: fastrand::u32(..),
            last_overrun: now,
            asked: BTreeSet::new(),
            asked_at: now,
            blocked: BTreeSet::new(),
            witnesses: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.listeners.len()
    }

    pub fn listen(&mut self, link: &Link) {
        if link.pathlet_id.is_empty() {
            return;
        }
        let listener = self.listeners.entry(link.pathlet_id.clone()).or_insert_with(|| Listener {
            link: Link::default(),
            echo_to: None,
            variants: Variants::default(),
            since: None,
            heard: None,
            fillers: (0, 0),
            test: None,
            failed_tests: 0,
        });
        listener.variants.add(link);
        self.follow_variants(&link.pathlet_id);
    }

    pub fn stop_listening(&mut self, link: &Link) {
        if let Some(listener) = self.listeners.get_mut(&link.pathlet_id) {
            listener.variants.remove(link);
            self.follow_variants(&link.pathlet_id);
        }
    }

    fn follow_variants(&mut self, id: &str) {
        let Some(listener) = self.listeners.get_mut(id) else { return };
        match listener.variants.current() {
            None => {
                self.listeners.remove(id);
                self.blocked.remove(id);
            }
            Some(link) if *link == listener.link => {}
            Some(link) => {
                listener.link = link.clone();
                listener.echo_to = link.monitor_address.parse().ok();
                // Until then, the switch may be taking probes from another port or sender.
                listener.since = None;
                listener.heard = None;
                self.unconfirmed.push(id.into());
            }
        }
    }

    pub fn confirm(&mut self, now: Instant) {
        for id in self.unconfirmed.drain(..) {
            self.listeners.entry(id).and_modify(|listener| listener.since = Some(now));
        }
    }

    pub fn overrun(&mut self, now: Instant) {
        self.overruns = self.overruns.wrapping_add(1);
        self.last_overrun = now;
    }

    pub fn echo(
        &mut self,
        mut probe: Probe,
        own_delay: OwnDelay,
        now: Instant,
    ) -> Option<(SocketAddr, Probe)> {
        let listener = self.listeners.get_mut(&probe.pathlet_id)?;
        let (number, count) = listener.fillers;
        probe.fillers = if number == probe.number { count } else { 0 };
        if probe.is_filler {
            listener.fillers = (probe.number, probe.fillers.saturating_add(1));
            return None;
        }
        if std::mem::take(&mut listener.failed_tests) > 0 {
            self.blocked.remove(&probe.pathlet_id);
            listener.test = None;
            // It has not been listening until now.
            listener.since = Some(now);
        }
        let last = listener.heard.map(|(number, _)| number);
        let gap = last.map(|last| probe.number.wrapping_sub(last).wrapping_sub(1));
        probe.missed = gap.filter(|gap| *gap < MAX_GAP).map(|gap| gap as u32);
        probe.overruns = self.overruns;
        probe.own_delay_us = own_delay.lasting.as_micros() as u64;
        probe.worst_delay_us = own_delay.worst.as_micros() as u64;
        let overtaken_by = last.filter(|last| last.wrapping_sub(probe.number) < MAX_GAP);
        listener.heard = Some((overtaken_by.unwrap_or(probe.number), now));
        Some((listener.echo_to?, probe))
    }

    pub fn ask(&mut self, mut pathlets: Vec<String>, now: Instant) {
        pathlets.retain(|id| self.listeners.contains_key(id));
        self.asked.extend(pathlets);
        self.asked_at = now;
    }

    pub fn next_due(&self) -> Option<Instant> {
        match (self.asked.is_empty(), self.blocked.is_empty()) {
            (false, _) => Some(self.asked_at),
            (true, false) => Some(self.asked_at + SETTLING),
            (true, true) => None,
        }
    }

    pub fn tick(
        &mut self,
        now: Instant,
        loopback: &Loopback,
        budget: &mut Budget,
        send: &mut impl FnMut(Way<'_>, Probe),
    ) {
        if now >= self.asked_at + SETTLING {
            self.asked.extend(self.blocked.iter().cloned());
            self.asked_at = now;
        }
        while let Some(id) = self.asked.pop_first() {
            let Some(listener) = self.listeners.get_mut(&id) else { continue };
            // On a slow switch, a second test would only supersede the first.
            let is_testing = listener.test.is_some_and(|(_, left)| now < left + SETTLING);
            if is_testing || listener.since.is_none() {
                continue;
            }
            // A later loopback has overtaken the last test, so the switch's table has dropped that.
            let has_failed = |(_, left): (u64, Instant)| {
                left > self.last_overrun && loopback.cleared(left + SETTLING / 2).is_some()
            };
            listener.failed_tests += u32::from(listener.test.is_some_and(has_failed));
            if listener.failed_tests >= MAX_FAILED_TESTS {
                self.blocked.insert(id.clone());
            }
            let number = fastrand::u64(..);
            listener.test = Some((number, now));
            budget.spend();
            send(
                Way::Back(Some(&listener.link)),
                Probe::new(Purpose::Loopback, number).of_pathlet(&id),
            );
        }
    }

    /// Takes a test's loopback, which has come behind every probe that was waiting in the switch.
    /// Says whether there is a witness to report.
    pub fn testify(&mut self, probe: &Probe, loopback: &Loopback) -> bool {
        let Some(listener) = self.listeners.get_mut(&probe.pathlet_id) else { return false };
        let test = listener.test.take_if(|(number, _)| *number == probe.number);
        let (Some((_, left)), Some(since)) = (test, listener.since) else { return false };
        if std::mem::take(&mut listener.failed_tests) > 0 {
            self.blocked.remove(&probe.pathlet_id);
            // It has not been listening until now.
            listener.since = Some(left);
            return false;
        }
        let since = since.max(self.last_overrun);
        if left < since + SETTLING || loopback.awaits_one_before(left) {
            return false;
        }
        let quiet_since = listener.heard.map_or(since, |(_, at)| at.max(since));
        let quiet_us = left.saturating_duration_since(quiet_since).as_micros() as u64;
        self.witnesses.push(Witness { pathlet_id: probe.pathlet_id.clone(), quiet_us });
        true
    }

    pub fn problems(&self) -> impl Iterator<Item = HandoffProblem> {
        self.blocked.iter().filter_map(|id| self.listeners.get(id)).map(|listener| HandoffProblem {
            link: Some(listener.link.clone()),
            reason: "the switch drops what comes in there".into(),
        })
    }

    pub fn take_witnesses(&mut self) -> Vec<Witness> {
        std::mem::take(&mut self.witnesses)
    }
}
