//! Decides what time it is, from clocks of which any may be wrong. It reads none itself.
//!
//! A node's *steady clock* is its system clock without the steps that it has not accepted. The
//! *agreed time* is the latest that a majority of the voters' steady clocks has reached. So neither
//! a step, even on every node, nor a minority that started with a wrong clock can advance it.
//!
//! A clock is kept as its *origin*: the time that it shows at an uptime of zero, in microseconds.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cxp_topology::Timestamp;

use super::describe_offset;

const SECOND: i64 = 1_000_000;
/// Clocks this close agree.
pub const TOLERANCE: i64 = 2 * SECOND;
/// A clock must be this close to the time that an operator confirms.
pub const CONFIRMATION_TOLERANCE: i64 = 60 * SECOND;
/// A step up to this size is taken for a correction, once it has lasted as long.
const SMALL_STEP: i64 = 60 * SECOND;
/// A node that starts this close to the last time in its log trusts its clock at once.
const PLAUSIBLE_GAP: i64 = 3600 * SECOND;
/// Any other waits this long, in case its clock is about to be put right.
const PROBATION: i64 = 5 * SECOND;
/// No node believes in a longer outage than this without a second clock that agrees.
const MAX_UNWITNESSED_GAP: i64 = 400 * 86_400 * SECOND;
/// A peer's clock counts for this long after its answer.
const SAMPLE_LIFE: i64 = 60 * SECOND;

#[derive(Clone, Copy)]
pub struct Reading {
    pub wall: Timestamp,
    pub uptime: i64,
}

/// What a node says of its clocks.
#[derive(Clone, Copy)]
pub struct PeerClock {
    pub wall: Timestamp,
    /// `None` during probation.
    pub steady: Option<Timestamp>,
}

/// The same as origins. A node that does not tell its time has neither.
struct Sample {
    wall: Option<i64>,
    steady: Option<i64>,
    heard_at: i64,
}

pub struct Timekeeper {
    id: u64,
    /// The last time in the log when the node started, until an operator confirms another.
    logged: Option<Timestamp>,
    wall: i64,
    /// The uptime at which the system clock last stepped.
    stepped_at: i64,
    /// `None` during probation.
    steady: Option<i64>,
    voters: BTreeSet<u64>,
    samples: BTreeMap<u64, Sample>,
    agreed: Option<i64>,
    uptime: i64,
}

fn is_close(a: i64, b: i64) -> bool {
    a.abs_diff(b) <= TOLERANCE.unsigned_abs()
}

fn origin(time: Timestamp, uptime: i64) -> i64 {
    time.micros().saturating_sub(uptime)
}

fn time_at(origin: i64, uptime: i64) -> Timestamp {
    Timestamp::from_micros(origin.saturating_add(uptime))
}

impl Timekeeper {
    pub fn new(id: u64, logged: Timestamp, now: Reading) -> Self {
        let mut keeper = Self {
            id,
            logged: (logged > Timestamp::default()).then_some(logged),
            wall: origin(now.wall, now.uptime),
            stepped_at: now.uptime,
            steady: None,
            voters: BTreeSet::new(),
            samples: BTreeMap::new(),
            agreed: None,
            uptime: now.uptime,
        };
        keeper.review(now);
        keeper
    }

    pub fn set_voters(&mut self, voters: BTreeSet<u64>, now: Reading) {
        self.voters = voters;
        self.review(now);
    }

    pub fn hear(&mut self, id: u64, clock: Option<PeerClock>, round_trip: Duration, now: Reading) {
        let read_at = now.uptime - round_trip.as_micros() as i64 / 2;
        let sample = Sample {
            wall: clock.map(|clock| origin(clock.wall, read_at)),
            steady: clock.and_then(|clock| clock.steady).map(|time| origin(time, read_at)),
            heard_at: now.uptime,
        };
        self.samples.insert(id, sample);
        self.review(now);
    }

    pub fn accept(&mut self, time: Timestamp, now: Reading) {
        if now.wall.micros().abs_diff(time.micros()) <= CONFIRMATION_TOLERANCE.unsigned_abs() {
            self.steady = Some(origin(now.wall, now.uptime));
            self.logged = None;
        }
        self.review(now);
    }

    pub fn review(&mut self, now: Reading) {
        let wall = origin(now.wall, now.uptime);
        if wall.abs_diff(self.wall) > TOLERANCE.unsigned_abs() / 10 {
            self.stepped_at = now.uptime;
        }
        self.wall = wall;
        self.uptime = now.uptime;
        self.samples.retain(|_, sample| now.uptime - sample.heard_at < SAMPLE_LIFE);

        // A clock that is far behind the log was never right, so its successor starts afresh.
        let was_wrong = |steady| self.gap(steady) < -PLAUSIBLE_GAP && !is_close(steady, wall);
        if self.steady.is_some_and(was_wrong) {
            self.steady = None;
        }
        let trusts_wall = match self.steady {
            None => self.has_passed_probation(),
            Some(steady) => self.accepts_step_from(steady),
        };
        if trusts_wall {
            self.steady = Some(wall);
        }
        self.agreed = self.find_agreement();
    }

    /// How far a clock is now past the last time in the log.
    fn gap(&self, origin: i64) -> i64 {
        let time = time_at(origin, self.uptime);
        self.logged.map_or(0, |logged| time.micros().saturating_sub(logged.micros()))
    }

    fn majority(&self) -> usize {
        self.voters.len() / 2 + 1
    }

    fn own_vote(&self) -> usize {
        usize::from(self.voters.contains(&self.id))
    }

    fn voter_samples(&self) -> impl Iterator<Item = &Sample> {
        self.samples.iter().filter(|(id, _)| self.voters.contains(id)).map(|(_, sample)| sample)
    }

    /// Whether some other voters' clocks show this node's system time, and make a majority with it.
    fn is_witnessed(&self, clock: impl Fn(&Sample) -> Option<i64>) -> bool {
        let clocks = self.voter_samples().filter_map(clock);
        let witnesses = clocks.filter(|origin| is_close(*origin, self.wall)).count();
        witnesses > 0 && witnesses + self.own_vote() >= self.majority()
    }

    fn has_passed_probation(&self) -> bool {
        let gap = self.gap(self.wall);
        if gap.saturating_abs() <= PLAUSIBLE_GAP || self.is_witnessed(|peer| peer.steady) {
            return true;
        }
        let is_credible = gap <= MAX_UNWITNESSED_GAP || self.is_witnessed(|peer| peer.wall);
        // A voter whose time has run on from the log's, and is far earlier, saw no such outage.
        let contradicts = |origin: i64| {
            self.gap(origin) >= -TOLERANCE && self.wall.saturating_sub(origin) > PLAUSIBLE_GAP
        };
        let is_contradicted = self.voter_samples().filter_map(|peer| peer.steady).any(contradicts);
        is_credible && !is_contradicted && self.uptime - self.stepped_at >= PROBATION
    }

    fn accepts_step_from(&self, steady: i64) -> bool {
        let is_small = self.wall.abs_diff(steady) <= SMALL_STEP.unsigned_abs();
        let has_lasted = self.uptime - self.stepped_at >= SMALL_STEP;
        let is_correction = !is_close(steady, self.wall) && self.is_witnessed(|peer| peer.steady);
        (is_small && has_lasted) || is_correction
    }

    /// With fewer steady clocks than a majority, it is the earliest: a late time can be mended.
    fn find_agreement(&self) -> Option<i64> {
        if self.voters.is_empty()
            || self.voter_samples().count() + self.own_vote() < self.majority()
        {
            return None;
        }
        let own = if self.own_vote() == 1 { self.steady } else { None };
        let mut origins: Vec<_> =
            self.voter_samples().filter_map(|sample| sample.steady).chain(own).collect();
        origins.sort_unstable_by(|a, b| b.cmp(a));
        let reached = *origins.get(self.majority() - 1).or(origins.last())?;
        // A peer's clock is known only to within a round trip, so its own is the better copy.
        Some(self.steady.filter(|own| is_close(*own, reached)).unwrap_or(reached))
    }

    pub fn agreed(&self, uptime: i64) -> Option<Timestamp> {
        self.agreed.map(|origin| time_at(origin, uptime))
    }

    pub fn estimate(&self, uptime: i64) -> Timestamp {
        time_at(self.agreed.or(self.steady).unwrap_or(self.wall), uptime)
    }

    /// The last time in the log, for as long as the system clock is on its first probation.
    pub fn fallback(&self, uptime: i64) -> Option<Timestamp> {
        let is_unchecked = self.agreed.is_none() && self.steady.is_none();
        if is_unchecked && uptime - self.stepped_at < PROBATION { self.logged } else { None }
    }

    pub fn needs_confirmation(&self) -> bool {
        let has_waited = self.uptime - self.stepped_at > PROBATION;
        self.agreed.is_none() && self.steady.is_none() && has_waited
    }

    pub fn agrees(&self) -> bool {
        self.agreed.is_some_and(|agreed| is_close(agreed, self.wall))
    }

    pub fn problem(&self) -> Option<String> {
        if self.needs_confirmation() {
            let gap = describe_offset(self.gap(self.wall));
            return Some(format!(
                "the clock of node {} is {gap} the last time in its log",
                self.id
            ));
        }
        let reference = self.agreed.or(self.steady)?;
        let offset = describe_offset(self.wall.saturating_sub(reference));
        let problem = format!("the clock of node {} is {offset} the cluster's time", self.id);
        (!is_close(reference, self.wall)).then_some(problem)
    }

    pub fn offset_of(&self, id: u64) -> Option<i64> {
        let wall = if id == self.id { self.wall } else { self.samples.get(&id)?.wall? };
        Some(wall.saturating_sub(self.agreed?))
    }

    pub fn report(&self, now: Reading) -> PeerClock {
        PeerClock { wall: now.wall, steady: self.steady.map(|it| time_at(it, now.uptime)) }
    }
}
