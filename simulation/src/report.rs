//! What a run has covered, and how one has failed.

use std::collections::BTreeMap;
use std::fmt;

use crate::history::History;

const SHAPES: [&str; 6] = ["plain", "two-way", "standby", "duplicate", "fec", "tree"];
const EVENTS: [&str; 10] = [
    "change",
    "cut",
    "impairment",
    "dead exchange",
    "withdrawal",
    "maintenance",
    "round",
    "batch",
    "what-if",
    "new leader",
];

/// Each shape with each way to enter it. An Ethernet circuit is always two-way.
fn services() -> impl Iterator<Item = (&'static str, &'static str)> {
    let all = SHAPES
        .into_iter()
        .flat_map(|shape| ["circuit", "flow", "ports"].map(|claim| (shape, claim)));
    all.filter(|service| !matches!(service, ("plain" | "tree", "ports")))
}

/// A rule of service that does not hold. Rule 0 is the state's own invariants, and progress.
#[derive(Clone, Debug)]
pub struct Violation {
    pub rule: u8,
    pub what: String,
}

pub type Verdict = Result<(), Violation>;

/// Returns a violation of a rule unless a condition holds.
macro_rules! require {
    ($rule:expr, $condition:expr, $($what:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::report::Violation { rule: $rule, what: format!($($what)+) });
        }
    };
}
pub(crate) use require;

pub struct Failure {
    pub seed: u64,
    pub(crate) violation: Violation,
    /// As short as it could be made.
    pub(crate) history: History,
    pub trace: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, violation, history, .. } = self;
        writeln!(
            f,
            "seed {seed} breaks rule {} in {} steps: {}",
            violation.rule,
            history.steps.len(),
            violation.what
        )?;
        write!(f, "{history}")?;
        writeln!(f, "replay it with --from {seed} --seeds 1 --trace")
    }
}

#[derive(Default)]
pub struct Tally {
    pub seeds: u64,
    pub steps: u64,
    pub events: u64,
    pub packets: u64,
    /// Those of them that routers have sent.
    pub drawn_packets: u64,
    pub long_searches: u64,
    /// Of legs, by rounds.
    pub moves: u64,
    /// Changes of reservations that what-if has foretold.
    pub foreseen: u64,
    pub syncs: u64,
    /// Of maintenance.
    pub moved_windows: u64,
    /// Of exchanges.
    pub removals: u64,
    /// How often an event met a service, by its shape and how packets enter it.
    meetings: BTreeMap<(&'static str, &'static str, &'static str), u64>,
}

impl Tally {
    pub(crate) fn meet(
        &mut self,
        (shape, claim): (&'static str, &'static str),
        event: &'static str,
    ) {
        *self.meetings.entry((shape, claim, event)).or_default() += 1;
    }

    pub fn add(&mut self, other: Self) {
        self.seeds += other.seeds;
        self.steps += other.steps;
        self.events += other.events;
        self.packets += other.packets;
        self.drawn_packets += other.drawn_packets;
        self.long_searches += other.long_searches;
        self.moves += other.moves;
        self.foreseen += other.foreseen;
        self.syncs += other.syncs;
        self.moved_windows += other.moved_windows;
        self.removals += other.removals;
        for (pair, count) in other.meetings {
            *self.meetings.entry(pair).or_default() += count;
        }
    }

    /// Whether every event has met every shape of service.
    pub fn covers_every_pair(&self) -> bool {
        self.meetings.len() == services().count() * EVENTS.len()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:18}", "")?;
        EVENTS.iter().try_for_each(|event| write!(f, "{event:>12}"))?;
        for (shape, claim) in services() {
            write!(f, "\n{shape:10}{claim:8}")?;
            for event in EVENTS {
                write!(
                    f,
                    "{:12}",
                    self.meetings.get(&(shape, claim, event)).copied().unwrap_or_default()
                )?;
            }
        }
        let Self {
            seeds,
            steps,
            events,
            packets,
            drawn_packets,
            long_searches,
            moves,
            foreseen,
            syncs,
            moved_windows,
            removals,
            ..
        } = self;
        write!(
            f,
            "\n{seeds} seeds, {steps} steps, {events} events, {packets} packets ({drawn_packets} from routers), {long_searches} searches on the worker, {moves} moves in rounds, {foreseen} changes foreseen, {syncs} syncs, {moved_windows} windows moved, {removals} exchanges removed"
        )
    }
}
