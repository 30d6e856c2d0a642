//! A token bucket that holds a reservation to its bandwidth.

use std::time::{Duration, Instant};

use cxp_topology::Bandwidth;

/// How far ahead of its rate a sender may get. One jumbo frame always passes a full bucket.
const BURST: Duration = Duration::from_millis(20);
const MIN_BURST_BYTES: f64 = 9216.0;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Policer {
    /// Bytes taken from the bucket and not yet refilled, and when that was counted.
    debt: f64,
    counted: Option<Instant>,
}

impl Policer {
    pub fn admits(&mut self, bytes: usize, rate: Bandwidth, now: Instant) -> bool {
        let bytes_per_second = rate.kbps() as f64 * 125.0;
        let idle = self.counted.replace(now).map(|then| now - then).unwrap_or_default();
        self.debt = (self.debt - idle.as_secs_f64() * bytes_per_second).max(0.0);
        let depth = (BURST.as_secs_f64() * bytes_per_second).max(MIN_BURST_BYTES);
        let fits = self.debt + bytes as f64 <= depth;
        if fits {
            self.debt += bytes as f64;
        }
        fits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The Mbit/s that pass a 10 Mbit/s policer in ten seconds of evenly offered load.
    fn passed(offered_mbps: u32) -> f64 {
        let mut policer = Policer::default();
        let start = Instant::now();
        let gap = Duration::from_millis(10) / offered_mbps;
        let admitted = (0..offered_mbps * 1000)
            .filter(|&n| policer.admits(1250, Bandwidth::from_kbps(10_000), start + gap * n));
        admitted.count() as f64 / 1000.0
    }

    #[test]
    fn a_flow_gets_its_rate_and_no_more() {
        assert_eq!(passed(10), 10.0);
        assert!((10.0..10.05).contains(&passed(30)), "{}", passed(30));
    }
}
