//! Whether the agent is short of processor time. Probes then wait for it, and seem late. Its loopbacks
//! do not show that: they leave while it runs, and are back before it is stopped again.

use std::time::{Duration, Instant};

/// A timer is this late at most on a machine with time to spare.
const USUAL_LATENESS: Duration = Duration::from_millis(2);
/// What has happened fades by a factor of e in this time.
const MEMORY: Duration = Duration::from_secs(1);
/// The agent is starved once late timers end this share of the time. Below that, most probes are on time.
const STARVED_SHARE: f64 = 0.25;
/// A timer shows only the part of a stall that comes after it was due.
const STALL_TO_LATENESS: u32 = 2;

pub(super) struct Starvation {
    woken: Instant,
    /// Of the recent time, the share that has ended with a late timer.
    late_share: f64,
    worst_lateness: Duration,
}

impl Starvation {
    pub fn new(now: Instant) -> Self {
        Self { woken: now, late_share: 0.0, worst_lateness: Duration::ZERO }
    }

    pub fn note_lateness(&mut self, lateness: Duration, now: Instant) {
        let elapsed = now.saturating_duration_since(self.woken);
        self.woken = now;
        let kept = (-elapsed.div_duration_f64(MEMORY)).exp();
        self.late_share *= kept;
        if lateness > USUAL_LATENESS {
            self.late_share += 1.0 - kept;
        }
        self.worst_lateness = self.worst_lateness.mul_f64(kept).max(lateness);
    }

    /// How long a probe may have waited for the agent. Zero unless that is starved.
    pub fn longest_wait(&self) -> Duration {
        match self.late_share >= STARVED_SHARE {
            true => STALL_TO_LATENESS * self.worst_lateness,
            false => Duration::ZERO,
        }
    }
}
