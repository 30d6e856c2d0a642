//! Shares one rate among all probes. Heartbeats come first, then the probes of a pathlet that may be
//! dead, then routine ones, and last the extra ones that measure loss.

use std::time::{Duration, Instant};

const FASTEST_HEARTBEAT: Duration = Duration::from_millis(5);
const FASTEST_LOOPBACK: Duration = Duration::from_millis(250);
/// Fillers make up one packet in this time, where routine probes are further apart. With fewer, a small
/// loss could go unseen for long. They cost little, as they have no echo and share a probe's wake-up.
const PACKET_INTERVAL: Duration = Duration::from_millis(100);
/// The most of the rate that heartbeats take, and loopbacks.
const HEARTBEAT_SHARE: f64 = 0.8;
const LOOPBACK_SHARE: f64 = 0.02;
/// The most of what heartbeats leave that routine probes take.
const ROUTINE_SHARE: f64 = 0.85;
/// Unused probes are saved up for this long, and at least this many.
const BURST: Duration = Duration::from_millis(200);
const MIN_BURST: f64 = 16.0;
/// Routine probing slows down in proportion if timers are later than this, and at most by this factor.
const TOLERATED_LATENESS: Duration = Duration::from_millis(25);
const MAX_BACKOFF: f64 = 4.0;

/// What a probe must leave in the bucket for more important ones, as a share of its size.
#[derive(Clone, Copy)]
pub(super) struct Priority(f64);

pub(super) const FOLLOW_UP: Priority = Priority(0.0);
pub(super) const ROUTINE: Priority = Priority(0.25);

/// The time between two probes of one thing.
pub(super) struct Pace {
    pub heartbeat: Duration,
    pub pathlet: Duration,
    /// How many go ahead of each routine probe.
    pub fillers: u32,
    pub loopback: Duration,
    /// For all the pathlets whose loss is being measured, together.
    pub sample: Duration,
}

/// A token bucket.
pub(super) struct Budget {
    rate: f64,
    /// The least time between two routine probes of a pathlet.
    fastest_probe: Duration,
    /// Routine probes are this many times as far apart, while the agent is short of processor time.
    backoff: f64,
    size: f64,
    tokens: f64,
    refilled: Instant,
}

impl Budget {
    pub fn new(rate: u32, fastest_probe: Duration, now: Instant) -> Self {
        let rate = f64::from(rate.max(1));
        let size = (rate * BURST.as_secs_f64()).max(MIN_BURST);
        Self { rate, fastest_probe, backoff: 1.0, size, tokens: size, refilled: now }
    }

    pub fn pace(&self, sequences: usize, pathlets: usize) -> Pace {
        let interval = |count: usize, rate: f64| Duration::from_secs_f64(count as f64 / rate);
        let heartbeat = interval(sequences, HEARTBEAT_SHARE * self.rate).max(FASTEST_HEARTBEAT);
        let left = self.rate - sequences as f64 / heartbeat.as_secs_f64();
        let affordable = interval(pathlets, ROUTINE_SHARE * left);
        let routine = affordable.max(self.fastest_probe);
        let packets = (routine.div_duration_f64(affordable.max(PACKET_INTERVAL)) as u32).max(1);
        let routine_rate = pathlets as f64 * f64::from(packets) / routine.as_secs_f64();
        let spare = (1.0 - LOOPBACK_SHARE) * left - routine_rate;
        Pace {
            heartbeat,
            pathlet: routine.mul_f64(self.backoff),
            fillers: packets - 1,
            sample: interval(1, spare).mul_f64(self.backoff),
            loopback: interval(1, LOOPBACK_SHARE * self.rate).max(FASTEST_LOOPBACK),
        }
    }

    /// Follows how late the agent's timer has fired, on average over the last few dozen times.
    pub fn note_lateness(&mut self, lateness: Duration) {
        let wanted = lateness.div_duration_f64(TOLERATED_LATENESS).clamp(1.0, MAX_BACKOFF);
        self.backoff += (wanted - self.backoff) / 32.0;
    }

    pub fn refill(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(self.refilled);
        self.tokens = self.size.min(self.tokens + elapsed.as_secs_f64() * self.rate);
        self.refilled = self.refilled.max(now);
    }

    fn lack(&self, priority: Priority) -> f64 {
        priority.0 * self.size + 1.0 - self.tokens
    }

    pub fn allows(&self, priority: Priority) -> bool {
        self.lack(priority) <= 0.0
    }

    /// When [`Self::allows`] will hold, if nothing is spent meanwhile.
    pub fn ready_at(&self, priority: Priority) -> Instant {
        let wait =
            if self.allows(priority) { 0.0 } else { (self.lack(priority) + 0.5) / self.rate };
        self.refilled + Duration::from_secs_f64(wait)
    }

    /// Heartbeats and loopbacks do not ask first. What they overdraw, the others go without.
    pub fn spend(&mut self) {
        self.tokens -= 1.0;
    }
}
