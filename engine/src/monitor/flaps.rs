//! The more often a thing has failed lately, the longer it must behave before it is trusted again.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

/// After one fault. It doubles with each further one.
pub(super) const HOLD_DOWN: Duration = Duration::from_secs(2);
const MAX_DOUBLINGS: u32 = 7;
const MEMORY: Duration = Duration::from_secs(600);

/// How many faults each has had lately, and when the last began.
pub(super) struct Flaps<K>(HashMap<K, (u32, Duration)>);

impl<K> Default for Flaps<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash> Flaps<K> {
    pub fn count(&mut self, key: K, now: Duration) {
        let (count, last) = self.0.entry(key).or_default();
        *count = if now < *last + MEMORY { *count + 1 } else { 1 };
        *last = now;
    }

    pub fn hold_down(&self, key: &K) -> Duration {
        let doublings = self.0.get(key).map_or(0, |(count, _)| count - 1);
        HOLD_DOWN * 2_u32.pow(doublings.min(MAX_DOUBLINGS))
    }

    pub fn forget_old(&mut self, now: Duration) {
        self.0.retain(|_, (_, last)| now < *last + MEMORY);
    }
}
