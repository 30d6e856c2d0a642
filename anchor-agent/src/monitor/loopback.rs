//! Probes that go through this switch and straight back to its agent. They show how long the switch
//! itself takes, and that the probes sent before them have left.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Probe, Purpose};

/// How many are remembered of those that are under way, and of those that have returned.
const KEPT: usize = 64;
/// A loopback goes both ways through a sound switch in this time, and a probe only one way in each.
const USUAL_DELAY: Duration = Duration::from_micros(500);
/// A delay of more than this is no jitter.
const STALL: Duration = Duration::from_millis(20);
/// How many of the latest show how much the switch's delay varies. They span the probes of one latency.
const JITTER_WINDOW: usize = 8;
/// All of a probe's time, while no one knows how long the switch takes.
pub(super) const UNKNOWN: Duration = Duration::from_secs(3600);

/// What a switch adds to a probe's time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct OwnDelay {
    /// So much is deducted.
    pub lasting: Duration,
    /// So much it may have added. A probe that is no later than that proves nothing against its pathlet.
    pub worst: Duration,
}

pub(super) struct Loopback {
    due: Instant,
    /// Each one's number and when it left, oldest first.
    under_way: VecDeque<(u64, Instant)>,
    /// When each left and returned, oldest first.
    returned: VecDeque<(Instant, Instant)>,
}

impl Loopback {
    pub fn new(now: Instant) -> Self {
        Self { due: now, under_way: VecDeque::new(), returned: VecDeque::new() }
    }

    pub fn next_due(&self) -> Instant {
        self.due
    }

    pub fn start(&mut self, now: Instant, interval: Duration) -> Probe {
        let number = fastrand::u64(..);
        if self.under_way.len() == KEPT {
            self.under_way.pop_front();
        }
        self.under_way.push_back((number, now));
        self.due = now + interval;
        Probe::new(Purpose::Loopback, number)
    }

    /// Says whether earlier ones have been lost or overtaken.
    pub fn finish(&mut self, probe: &Probe, now: Instant) -> bool {
        let Some(position) = self.under_way.iter().position(|(number, _)| *number == probe.number)
        else {
            return false;
        };
        let (_, left) = self.under_way[position];
        self.under_way.drain(..=position);
        if self.returned.len() == KEPT {
            self.returned.pop_front();
        }
        self.returned.push_back((left, now.max(left)));
        position > 0
    }

    pub fn awaits_one_before(&self, time: Instant) -> bool {
        self.under_way.front().is_some_and(|(_, left)| *left < time)
    }

    /// How long the switch takes now, for all that is known.
    pub fn delay(&self, now: Instant) -> Duration {
        let latest = self.returned.back().map(|(left, returned)| *returned - *left);
        let waiting = self.under_way.front().map(|(_, left)| now.saturating_duration_since(*left));
        latest.max(waiting).unwrap_or_default()
    }

    pub fn own_delay(&self, now: Instant) -> OwnDelay {
        let delays = self.returned.iter().rev().map(|(left, returned)| *returned - *left);
        let worst = delays.take(JITTER_WINDOW).max().unwrap_or_default();
        OwnDelay { lasting: self.allowance(now), worst: worst.saturating_sub(USUAL_DELAY) }
    }

    /// How much of a probe's time to put down to this switch. A small delay counts only if it lasts: a
    /// latency is the least of several, so that would be the one with the most deducted.
    fn allowance(&self, now: Instant) -> Duration {
        let mut delays = self.returned.iter().rev().map(|(left, returned)| *returned - *left);
        let Some(latest) = delays.next() else { return UNKNOWN };
        let lasting = latest.min(delays.next().unwrap_or(latest));
        if self.delay(now) > lasting + STALL {
            return UNKNOWN;
        }
        lasting.saturating_sub(USUAL_DELAY)
    }

    /// Whether one has been sent since then.
    pub fn follows(&self, sent: Instant) -> bool {
        let latest = self.under_way.back().map(|(_, left)| *left);
        latest.or(self.returned.back().map(|(left, _)| *left)) >= Some(sent)
    }

    /// By when a probe that was sent then is known to have left the switch.
    pub fn cleared(&self, sent: Instant) -> Option<Instant> {
        let first_after = self.returned.partition_point(|(left, _)| *left < sent);
        self.returned.get(first_after).map(|(_, returned)| *returned)
    }
}
