//! Heartbeats from end to end, by which an ingress fails over. All legs over the same sequence of
//! pathlets share them, so their cost does not grow with the reservations.
//!
//! A sequence is judged against its partners, the other legs of its paths, and by rounds of
//! heartbeats and not by the clock. So a busy agent, a slow switch or a dead egress agent switches nothing.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use cxp_proto::v1::{Output, Rule};
use xxhash_rust::xxh3::xxh3_64;

use super::budget::Budget;
use super::{Probe, Purpose, Way};
use crate::switch::is_standby_ingress;

/// A sequence is left when it has fallen behind a partner by this long, and by at least so many rounds.
/// With 15 ms, a busy Open vSwitch causes a few needless changes of leg a minute.
const SILENCE: Duration = Duration::from_millis(20);
const MIN_ROUNDS: u32 = 3;
/// How many times as long it is waited for on top, while its partner is late too.
const BACKLOG: u32 = 10;
/// One that has failed is taken back once it has been steady for this long.
const REVERT: Duration = Duration::from_secs(2);
/// A new one has this long for its first echo.
const FIRST_ECHO: Duration = Duration::from_secs(1);
/// Heartbeats take the labels of this many legs in turn. With one, that leg's missing rule would condemn
/// all the others. With many, they would fill the switch's cache of flows, which slows down its failover.
const CARRIERS: usize = 2;
/// An echo of an earlier round than these is ignored. At the fastest pace, they span five seconds.
const KEPT_ROUNDS: usize = 1024;
/// A sequence's round trip is the least of its last so many echoes, and of up to as many before them.
const ROUND_TRIP_ECHOES: u32 = 100;

/// An ingress rule's label, and the leg's index.
type Member = (u32, u32);

struct Sequence {
    /// Random, so that no stranger can forge an echo.
    name: u64,
    members: BTreeMap<Member, Output>,
    /// Each with the number of rules that they share.
    partners: BTreeMap<u64, usize>,
    added: Instant,
    heard: Option<Heard>,
    has_failed: bool,
}

#[derive(Clone, Copy)]
struct Heard {
    round: u32,
    round_trip: RoundTrip,
    /// When its latest unbroken run of echoes began.
    steady_since: Instant,
    /// The first round of that run, and the first since which none has been late.
    first_round: u32,
    punctual_from: u32,
}

/// It is a time, and no count of rounds: an agent that was stopped has sent none while echoes came.
#[derive(Clone, Copy)]
struct RoundTrip {
    /// The least in the present window of echoes, and in the one before it.
    least: [Duration; 2],
    latest: Duration,
    echoes: u32,
}

impl RoundTrip {
    fn new(time: Duration) -> Self {
        Self { least: [time; 2], latest: time, echoes: 1 }
    }

    fn with(self, latest: Duration) -> Self {
        let [present, before] = self.least;
        match self.echoes {
            ROUND_TRIP_ECHOES => Self { least: [latest, present], latest, echoes: 1 },
            echoes => Self { least: [present.min(latest), before], latest, echoes: echoes + 1 },
        }
    }

    fn least(self) -> Duration {
        let [present, before] = self.least;
        present.min(before)
    }

    /// How much longer it is than another. A delay of both shows in the least of one first, and in the
    /// latest of both.
    fn excess_over(self, other: Self) -> Duration {
        self.least().saturating_sub(other.least()).max(self.latest.saturating_sub(other.latest))
    }
}

#[derive(Default)]
pub(super) struct Standby {
    sequences: BTreeMap<u64, Sequence>,
    by_name: HashMap<u64, u64>,
    avoided: BTreeSet<u64>,
    round: u32,
    /// When each of the latest rounds was sent, the newest first, and the time between two.
    sent: VecDeque<Instant>,
    interval: Duration,
    /// How many rounds make a silence.
    patience: u32,
    due: Option<Instant>,
}

/// A controller of version 1 names no sequences, so there each leg is one by itself.
fn sequence_of(rule: &Rule, output: &Output) -> u64 {
    let own = [rule.label, output.leg_index, output.label.unwrap_or(0)].map(u32::to_be_bytes);
    if output.sequence == 0 { xxh3_64(own.as_flattened()).max(1) } else { output.sequence }
}

/// The rule as a switch is to have it.
pub fn with_sequences(rule: &Rule) -> Rule {
    let mut named = rule.clone();
    if is_standby_ingress(rule) {
        named.outputs.iter_mut().for_each(|output| output.sequence = sequence_of(rule, output));
    }
    named
}

fn legs(rule: Option<&Rule>) -> Vec<(u64, Member, &Output)> {
    let Some(rule) = rule.filter(|rule| is_standby_ingress(rule)) else { return Vec::new() };
    let outputs = rule.outputs.iter();
    outputs.map(|it| (sequence_of(rule, it), (rule.label, it.leg_index), it)).collect()
}

/// By how many rounds one is later than another, though the count wraps around.
fn lead(later: u32, earlier: u32) -> i64 {
    (later.wrapping_sub(earlier) as i32).into()
}

fn rounds_in(time: Duration, interval: Duration) -> u32 {
    time.div_duration_f32(interval) as u32
}

impl Standby {
    pub fn len(&self) -> usize {
        self.sequences.len()
    }

    pub fn avoided(&self) -> &BTreeSet<u64> {
        &self.avoided
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.due
    }

    /// Says whether the avoided sequences have changed.
    pub fn replace(&mut self, old: Option<&Rule>, new: Option<&Rule>, now: Instant) -> bool {
        let old_legs = legs(old);
        let new_legs = legs(new);
        let mut has_changed = false;
        for &(id, member, _) in &old_legs {
            let Some(sequence) = self.sequences.get_mut(&id) else { continue };
            sequence.members.remove(&member);
            for (partner, ..) in old_legs.iter().filter(|(partner, ..)| *partner != id) {
                sequence.partners.entry(*partner).and_modify(|rules| *rules -= 1);
            }
            sequence.partners.retain(|_, rules| *rules > 0);
        }
        // Traffic stays on a leg that is in use until a new one has been heard from.
        let was_there = |output: &Output| {
            let mut before = old.iter().flat_map(|rule| &rule.outputs);
            before.any(|it| (it.label, it.leg_index) == (output.label, output.leg_index))
        };
        let has_leg_in_use =
            new_legs.iter().any(|(id, _, output)| was_there(output) && !self.avoided.contains(id));
        for &(id, member, output) in &new_legs {
            if !self.sequences.contains_key(&id) {
                self.add(id, now);
                has_changed |= has_leg_in_use && !was_there(output) && self.avoided.insert(id);
            }
            let Some(sequence) = self.sequences.get_mut(&id) else { continue };
            sequence.members.insert(member, output.clone());
            for (partner, ..) in new_legs.iter().filter(|(partner, ..)| *partner != id) {
                *sequence.partners.entry(*partner).or_default() += 1;
            }
        }
        for (id, ..) in old_legs {
            if self.sequences.get(&id).is_some_and(|sequence| sequence.members.is_empty())
                && let Some(unused) = self.sequences.remove(&id)
            {
                self.by_name.remove(&unused.name);
                has_changed |= self.avoided.remove(&id);
            }
        }
        has_changed
    }

    fn add(&mut self, id: u64, now: Instant) {
        let sequence = Sequence {
            name: fastrand::u64(..),
            members: BTreeMap::new(),
            partners: BTreeMap::new(),
            added: now,
            heard: None,
            has_failed: false,
        };
        self.by_name.insert(sequence.name, id);
        self.sequences.insert(id, sequence);
        self.due.get_or_insert(now);
    }

    pub fn tick(
        &mut self,
        now: Instant,
        interval: Duration,
        budget: &mut Budget,
        send: &mut impl FnMut(Way<'_>, Probe),
    ) {
        let Some(due) = self.due.filter(|due| *due <= now) else { return };
        self.round = self.round.wrapping_add(1);
        self.sent.truncate(KEPT_ROUNDS - 1);
        self.sent.push_front(now);
        self.interval = interval;
        self.patience = MIN_ROUNDS.max(SILENCE.div_duration_f32(interval).round() as u32);
        for sequence in self.sequences.values() {
            let turn = self.round as usize % sequence.members.len().clamp(1, CARRIERS);
            let Some(output) = sequence.members.values().nth(turn) else { continue };
            let mut heartbeat = Probe::new(Purpose::Heartbeat, sequence.name);
            heartbeat.round = self.round;
            budget.spend();
            send(Way::Out(output), heartbeat);
        }
        // Timers are a little late each time, which must not add up.
        let next = (due + interval).max(now + interval / 2);
        self.due = (!self.sequences.is_empty()).then_some(next);
    }

    /// Says whether the avoided sequences have changed.
    pub fn hear(&mut self, echo: &Probe, now: Instant) -> bool {
        let Some(&id) = self.by_name.get(&echo.number) else { return false };
        let Some(sequence) = self.sequences.get_mut(&id) else { return false };
        let Ok(lag) = u32::try_from(lead(self.round, echo.round)) else { return false };
        let Some(sent) = self.sent.get(lag as usize) else { return false };
        let time = now.saturating_duration_since(*sent);
        let mut heard = Heard {
            round: echo.round,
            round_trip: RoundTrip::new(time),
            steady_since: now,
            first_round: echo.round,
            punctual_from: echo.round,
        };
        if let Some(before) = sequence.heard {
            let advance = lead(echo.round, before.round);
            if advance <= 0 {
                return false;
            }
            if advance < self.patience.into() {
                heard.steady_since = before.steady_since;
                heard.first_round = before.first_round;
                if lag <= rounds_in(before.round_trip.least(), self.interval) + 1 {
                    heard.punctual_from = before.punctual_from;
                }
            }
            // One that has become much slower is left once, and then judged by its new round trip.
            if !self.avoided.contains(&id) {
                heard.round_trip = before.round_trip.with(time);
            }
        }
        sequence.heard = Some(heard);
        let is_trusted = !sequence.has_failed || heard.steady_since + REVERT <= now;
        let partners = self.sequences[&id].partners.keys().copied();
        let silent: Vec<_> = partners.filter(|it| self.is_behind(*it, heard, now)).collect();
        let mut has_changed = false;
        if is_trusted || !silent.is_empty() {
            has_changed |= self.avoided.remove(&id);
        }
        for partner in silent {
            let Some(sequence) = self.sequences.get_mut(&partner) else { continue };
            sequence.has_failed = true;
            sequence.heard.iter_mut().for_each(|heard| heard.steady_since = now);
            has_changed |= self.avoided.insert(partner);
        }
        has_changed
    }

    fn is_behind(&self, id: u64, partner: Heard, now: Instant) -> bool {
        let Some(sequence) = self.sequences.get(&id) else { return false };
        let Some(own) = sequence.heard else { return sequence.added + FIRST_ECHO <= now };
        let excess = own.round_trip.excess_over(partner.round_trip);
        let allowed = i64::from(self.patience + rounds_in(excess, self.interval));
        // After an outage of both, only the rounds count that the partner is known to have carried.
        let carried = partner.round.wrapping_sub(partner.first_round);
        let behind = lead(partner.round, own.round).min(carried.into());
        // While the partner is late too, a switch on both is working off a backlog, one port after another.
        let punctual = partner.round.wrapping_sub(partner.punctual_from);
        behind.min(punctual.into()) >= allowed
            || behind >= allowed + i64::from(BACKLOG * self.patience)
    }
}
