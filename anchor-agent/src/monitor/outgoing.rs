//! When to probe each pathlet that starts here: at a routine pace, and in quick succession once an
//! echo is overdue.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use cxp_proto::v1::{Link, Output, PathletMeasurement};
use cxp_topology::Timestamp;

use super::budget::{Budget, FOLLOW_UP, Pace, ROUTINE};
use super::evidence::{Evidence, MISSES, NOISE_US, Reading};
use super::loopback::{Loopback, OwnDelay, UNKNOWN};
use super::variants::Variants;
use super::{Probe, Way};

/// The first probe waits this long, and up to as long again, for the far end to hear of the pathlet too.
const FIRST_WAIT: Duration = Duration::from_millis(100);
/// An echo that is this late is followed up, and at this interval.
const FOLLOW_UP_INTERVAL: Duration = Duration::from_millis(25);
/// The least interval while loss is being measured.
const SAMPLING_INTERVAL: Duration = Duration::from_millis(20);
/// A probe may go this share of its interval early, so that several share one wake-up.
const EARLINESS: u32 = 8;

type Key = u64;

struct Watch {
    output: Output,
    link: Link,
    variants: Variants<Output>,
    evidence: Evidence,
    due: Instant,
    /// When to see whether its echoes have come.
    check: Option<Instant>,
    is_silent: bool,
    is_reported: bool,
}

#[derive(Default)]
pub(super) struct Outgoing {
    keys: HashMap<String, Key>,
    last_key: Key,
    watches: BTreeMap<Key, Watch>,
    routine: BTreeSet<(Instant, Key)>,
    checks: BTreeSet<(Instant, Key)>,
    /// Those whose loss is being measured. They share what the routine probes leave.
    sampled: BTreeSet<Key>,
}

#[derive(Default)]
pub(super) struct Round {
    pub has_fallen_silent: bool,
    pub needs_loopback: bool,
}

/// Only an anchor answers probes.
fn pathlet_of(output: &Output) -> Option<&Link> {
    output.next_hop.as_ref().filter(|next| next.has_anchor)?;
    output.link.as_ref()
}

/// With no label, so that its probes stop at the pathlet's end.
fn across(output: &Output) -> Output {
    Output { link: output.link.clone(), next_hop: output.next_hop.clone(), ..Output::default() }
}

impl Watch {
    fn follow_variants(&mut self, now: Instant) {
        let Some(output) = self.variants.current().filter(|it| **it != self.output) else { return };
        let link = output.link.clone().unwrap_or_default();
        if self.link.mtu != link.mtu {
            self.evidence.forget_mtu();
        }
        if self.output.next_hop != output.next_hop
            || self.link.handoff != link.handoff
            || self.link.tunnel != link.tunnel
        {
            // The probes so far went elsewhere.
            self.evidence.excuse(now);
            self.is_silent = false;
        }
        self.link = link;
        self.output = output.clone();
    }

    fn set_check(&mut self, key: Key, at: Option<Instant>, checks: &mut BTreeSet<(Instant, Key)>) {
        if let Some(old) = std::mem::replace(&mut self.check, at) {
            checks.remove(&(old, key));
        }
        checks.extend(at.map(|at| (at, key)));
    }

    /// When the oldest echo that it waits for is overdue.
    fn overdue_at(&self) -> Option<Instant> {
        let oldest = self.evidence.unanswered().last()?;
        Some(oldest + self.evidence.round_trip(&self.link) + FOLLOW_UP_INTERVAL)
    }
}

impl Outgoing {
    pub fn len(&self) -> usize {
        self.watches.len()
    }

    pub fn watch(&mut self, output: &Output, now: Instant) {
        let Some(link) = pathlet_of(output) else { return };
        let key = *self.keys.entry(link.pathlet_id.clone()).or_insert_with(|| {
            self.last_key += 1;
            self.last_key
        });
        let watch = self.watches.entry(key).or_insert_with(|| {
            let due = now + FIRST_WAIT.mul_f64(1.0 + fastrand::f64());
            self.routine.insert((due, key));
            Watch {
                output: Output::default(),
                link: link.clone(),
                variants: Variants::default(),
                evidence: Evidence::new(now),
                due,
                check: None,
                is_silent: false,
                is_reported: true,
            }
        });
        watch.variants.add(&across(output));
        watch.follow_variants(now);
    }

    pub fn unwatch(&mut self, output: &Output, now: Instant) {
        let Some(link) = pathlet_of(output) else { return };
        let Some(&key) = self.keys.get(&link.pathlet_id) else { return };
        let Some(watch) = self.watches.get_mut(&key) else { return };
        watch.variants.remove(&across(output));
        watch.follow_variants(now);
        if watch.variants.current().is_none() {
            watch.set_check(key, None, &mut self.checks);
            self.routine.remove(&(watch.due, key));
            self.watches.remove(&key);
            self.sampled.remove(&key);
            self.keys.remove(&link.pathlet_id);
        }
    }

    pub fn excuse(&mut self, now: Instant) {
        self.checks.clear();
        for watch in self.watches.values_mut() {
            watch.evidence.excuse(now);
            watch.check = None;
            watch.is_silent = false;
        }
    }

    pub fn next_due(&self, budget: &Budget) -> Option<Instant> {
        let check = self.checks.first().map(|(at, _)| budget.ready_at(FOLLOW_UP).max(*at));
        let routine = self.routine.first().map(|(at, _)| budget.ready_at(ROUTINE).max(*at));
        check.into_iter().chain(routine).min()
    }

    pub fn tick(
        &mut self,
        now: Instant,
        pace: &Pace,
        loopback: &Loopback,
        budget: &mut Budget,
        send: &mut impl FnMut(Way<'_>, Probe),
    ) -> Round {
        let round = self.follow_up(now, loopback, budget, send);
        let horizon = now + pace.pathlet / EARLINESS;
        let mut probed = Vec::new();
        while budget.allows(ROUTINE)
            && let Some(&(due, key)) = self.routine.first()
            && due <= horizon
            && let Some(watch) = self.watches.get_mut(&key)
        {
            self.routine.pop_first();
            let probe = watch.evidence.next_probe(&watch.link, false, now);
            let fillers = watch.evidence.add_fillers(pace.fillers);
            for _ in 0..fillers {
                budget.spend();
                send(Way::Out(&watch.output), probe.filler());
            }
            budget.spend();
            send(Way::Out(&watch.output), probe);
            let mut interval = pace.pathlet;
            if watch.evidence.wants_samples() && !watch.is_silent {
                self.sampled.insert(key);
                let share = pace.sample * self.sampled.len() as u32;
                interval = interval.min(share.max(SAMPLING_INTERVAL));
            } else {
                self.sampled.remove(&key);
            }
            watch.due = due.max(now) + interval;
            watch.is_reported = false;
            if watch.check.is_none() && !watch.is_silent {
                watch.set_check(key, watch.overdue_at(), &mut self.checks);
            }
            probed.push((watch.due, key));
        }
        self.routine.extend(probed);
        round
    }

    fn follow_up(
        &mut self,
        now: Instant,
        loopback: &Loopback,
        budget: &mut Budget,
        send: &mut impl FnMut(Way<'_>, Probe),
    ) -> Round {
        let mut round = Round::default();
        while budget.allows(FOLLOW_UP)
            && let Some(&(at, key)) = self.checks.first()
            && at <= now
            && let Some(watch) = self.watches.get_mut(&key)
        {
            if watch.evidence.silent_since(&watch.link, loopback, now).is_some() {
                watch.is_silent = true;
                watch.is_reported = false;
                watch.set_check(key, None, &mut self.checks);
                round.has_fallen_silent = true;
                continue;
            }
            if watch.evidence.unanswered().count() < MISSES {
                budget.spend();
                send(Way::Out(&watch.output), watch.evidence.next_probe(&watch.link, true, now));
            }
            let arrival = watch.evidence.deciding_arrival(&watch.link);
            round.needs_loopback |= arrival.is_some_and(|at| at <= now && !loopback.follows(at));
            let wait = FOLLOW_UP_INTERVAL.max(loopback.delay(now).min(Duration::from_secs(1)));
            watch.set_check(key, Some(now + wait), &mut self.checks);
        }
        round
    }

    /// Says whether a silent pathlet is answering again.
    pub fn hear(
        &mut self,
        echo: &Probe,
        own_delay: OwnDelay,
        now: Instant,
        time: Timestamp,
    ) -> bool {
        let Some(&key) = self.keys.get(&echo.pathlet_id) else { return false };
        let Some(watch) = self.watches.get_mut(&key) else { return false };
        // If the far clock is ahead, the round trip is the better bound.
        let measured = echo.latency_us.min(echo.age_us(time));
        // Time in the two switches is not the pathlet's, but it makes none faster than advertised.
        let in_switches = echo.own_delay_us.saturating_add(own_delay.lasting.as_micros() as u64);
        let latency = measured.saturating_sub(in_switches).max(measured.min(watch.link.latency_us));
        let at_worst = echo.worst_delay_us.saturating_add(own_delay.worst.as_micros() as u64);
        let seems_late = latency > watch.link.latency_us + NOISE_US;
        let may_be_on_time = measured.saturating_sub(at_worst) <= watch.link.latency_us + NOISE_US;
        let reading = Reading { micros: latency, is_doubtful: seems_late && may_be_on_time };
        let is_known = in_switches < UNKNOWN.as_micros() as u64;
        if !watch.evidence.hear(echo, is_known.then_some(reading), now) {
            return false;
        }
        watch.is_reported = false;
        watch.set_check(key, watch.overdue_at(), &mut self.checks);
        std::mem::take(&mut watch.is_silent)
    }

    pub fn take_measurements(
        &mut self,
        loopback: &Loopback,
        now: Instant,
    ) -> Vec<PathletMeasurement> {
        let measure = |watch: &mut Watch| {
            watch.is_reported = true;
            watch.evidence.measure(&watch.link, loopback, now)
        };
        self.watches.values_mut().filter(|watch| !watch.is_reported).filter_map(measure).collect()
    }
}
