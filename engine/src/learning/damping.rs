//! Bounds what a session that flaps can write to the log. A withdrawal is never put off, so it is the
//! announcements that are limited: for each prefix, and for all together.

use std::time::Duration;

/// So many withdrawals or changes of a prefix have no consequence.
const FREE_FLAPS: u8 = 2;
/// After the next one. It doubles with each further one.
const FIRST_HOLD: Duration = Duration::from_secs(15);
const MAX_DOUBLINGS: u8 = 6;
const MEMORY: Duration = Duration::from_secs(1800);
/// Once an ISP has used up its allowance, it gets this many announcements a second.
const STEADY_RATE: u64 = 200;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Flaps {
    count: u8,
    last_second: u32,
}

impl Flaps {
    fn last(self) -> Duration {
        Duration::from_secs(self.last_second.into())
    }

    pub fn are_remembered(self, now: Duration) -> bool {
        self.count > 0 && now < self.last() + MEMORY
    }

    pub fn count(&mut self, now: Duration) {
        self.count = if self.are_remembered(now) { self.count.saturating_add(1) } else { 1 };
        self.last_second = now.as_secs() as u32;
    }

    pub fn damped_until(self, now: Duration) -> Option<Duration> {
        let doublings = self.count.checked_sub(FREE_FLAPS + 1)?.min(MAX_DOUBLINGS);
        Some(self.last() + FIRST_HOLD * (1 << doublings)).filter(|until| *until > now)
    }
}

/// The announcements that have lately gone into the log, less [`STEADY_RATE`] for each second since.
#[derive(Default)]
pub(super) struct Allowance {
    used: u64,
    second: u64,
}

impl Allowance {
    pub fn take(&mut self, most: u64, now: Duration) -> bool {
        let seconds = now.as_secs() - std::mem::replace(&mut self.second, now.as_secs());
        self.used = self.used.saturating_sub(seconds * STEADY_RATE);
        let has_room = self.used < most;
        self.used += u64::from(has_room);
        has_room
    }
}
