//! A token bucket.

use std::time::{Duration, Instant};

pub struct Rate {
    per_second: f64,
    burst: f64,
    tokens: f64,
    counted: Instant,
}

impl Rate {
    pub fn new(per_second: f64, burst: f64) -> Self {
        Self { per_second, burst, tokens: burst, counted: Instant::now() }
    }

    fn refill(&mut self) {
        let now = Instant::now();
        let earned = now.saturating_duration_since(self.counted).as_secs_f64() * self.per_second;
        self.tokens = (self.tokens + earned).min(self.burst);
        self.counted = now;
    }

    /// Takes one token, if there is one.
    pub fn try_take(&mut self) -> bool {
        self.refill();
        let has_token = self.tokens >= 1.0;
        if has_token {
            self.tokens -= 1.0;
        }
        has_token
    }

    /// Takes tokens, on credit if need be. Returns how long it takes to earn what is owed.
    pub fn take(&mut self, tokens: f64) -> Duration {
        self.refill();
        self.tokens -= tokens;
        Duration::from_secs_f64((-self.tokens / self.per_second).max(0.0))
    }
}
