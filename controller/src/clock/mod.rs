//! The time that a node goes by. `timekeeper` has the rules; this reads the system's clocks for it.

#[cfg(test)]
mod tests;
mod timekeeper;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use cxp_topology::{Timestamp, Window};
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

pub use self::timekeeper::{CONFIRMATION_TOLERANCE, PeerClock, TOLERANCE};
use self::timekeeper::{Reading, Timekeeper};
use crate::stored::NodeStatus;

const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

/// Microseconds since the machine started. It has no steps, and counts time spent suspended.
fn uptime() -> i64 {
    let time = clock_gettime(ClockId::Boottime);
    time.tv_sec * 1_000_000 + time.tv_nsec / 1000
}

/// The wall clock is read between two uptimes, so that a pause of this thread looks like no step.
fn read() -> Reading {
    loop {
        let before = uptime();
        let wall = Timestamp::now();
        if uptime() - before < 1000 {
            return Reading { wall, uptime: before };
        }
    }
}

impl PeerClock {
    /// `None` for a node of version 1, which does not tell its time.
    pub fn of(status: &NodeStatus) -> Option<Self> {
        let wall = Timestamp::from_micros(status.wall_unix_us);
        let steady = status.steady_unix_us.map(Timestamp::from_micros);
        (status.version > 1).then_some(Self { wall, steady })
    }
}

#[derive(Clone)]
pub struct Clock(Arc<Mutex<Timekeeper>>);

impl Default for Clock {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Timekeeper::new(0, Timestamp::default(), read()))))
    }
}

impl Clock {
    /// `logged` is the last time in the node's data, or the start of 1970 if it has none.
    pub fn start(&self, id: u64, logged: Timestamp) {
        *self.0.lock() = Timekeeper::new(id, logged, read());
    }

    /// Watches the system's clock, and logs when its standing changes. Runs for as long as the node.
    pub async fn watch(&self) {
        let mut was_wrong = false;
        loop {
            let problem = {
                let mut keeper = self.0.lock();
                keeper.review(read());
                keeper.problem()
            };
            match &problem {
                Some(problem) if !was_wrong => tracing::error!("{problem}; see `cxp time show`"),
                None if was_wrong => tracing::info!("this node's clock is right again"),
                _ => {}
            }
            was_wrong = problem.is_some();
            tokio::time::sleep(REVIEW_INTERVAL).await;
        }
    }

    pub fn set_voters(&self, voters: BTreeSet<u64>) {
        self.0.lock().set_voters(voters, read());
    }

    /// Takes note of a peer's answer, which has just come.
    pub fn hear(&self, id: u64, clock: Option<PeerClock>, round_trip: Duration) {
        self.0.lock().hear(id, clock, round_trip, read());
    }

    /// The time that a majority of the voters has reached. `None` while that is not known.
    pub fn agreed(&self) -> Option<Timestamp> {
        self.0.lock().agreed(uptime())
    }

    /// The same, or else this node's own best guess. Never for the log.
    pub fn estimate(&self) -> Timestamp {
        self.0.lock().estimate(uptime())
    }

    /// The time to judge certificates by, for a node whose own is valid in this window.
    ///
    /// A clock on probation that falls outside it gives way to the log's time. The node can then
    /// still reach its peers, and learn the time from them.
    pub fn for_certificates(&self, own_validity: Window) -> Timestamp {
        let keeper = self.0.lock();
        let estimate = keeper.estimate(uptime());
        if (own_validity.start..own_validity.end).contains(&estimate) {
            return estimate;
        }
        keeper.fallback(uptime()).unwrap_or(estimate)
    }

    /// Whether only an operator can say what time it is.
    pub fn needs_confirmation(&self) -> bool {
        self.0.lock().needs_confirmation()
    }

    /// Whether the system's clock shows the agreed time.
    pub fn agrees(&self) -> bool {
        self.0.lock().agrees()
    }

    pub fn problem(&self) -> Option<String> {
        self.0.lock().problem()
    }

    /// How far a node's system clock is ahead of the agreed time, in microseconds.
    pub fn offset_of(&self, id: u64) -> Option<i64> {
        self.0.lock().offset_of(id)
    }

    pub fn report(&self) -> PeerClock {
        self.0.lock().report(read())
    }

    /// Goes by the system's clock from now on, if it shows about this time.
    pub fn accept(&self, time: Timestamp) {
        self.0.lock().accept(time, read());
    }
}

/// A difference of clocks, as people say it.
pub fn describe_offset(micros: i64) -> String {
    let seconds = micros.unsigned_abs() as f64 / 1e6;
    let units = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let unit = units.into_iter().find(|(length, _)| seconds >= 2.0 * length);
    let (length, name) = unit.unwrap_or((1.0, "seconds"));
    let side = if micros < 0 { "behind" } else { "ahead of" };
    format!("{:.0} {name} {side}", seconds / length)
}
