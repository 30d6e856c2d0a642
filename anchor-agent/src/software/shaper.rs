//! Holds a reservation to its bandwidth: a token bucket, and a short queue for what is over it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use cxp_topology::Tunnel;

use crate::switch::{DEFAULT_BURST, MAX_QUEUE_BYTES, MAX_WAIT};

/// One jumbo frame always passes a full bucket.
const MIN_BURST_BYTES: f64 = 9216.0;
/// The memory for all the queues of a switch.
const MAX_TOTAL_BYTES: usize = 256 << 20;
/// The memory that a queued packet takes besides its own bytes.
const OVERHEAD_BYTES: usize = 64;

/// The memory for each of so many queues. Shares are equal, so no queue can take another's.
pub(super) fn queue_share(queues: usize) -> usize {
    MAX_QUEUE_BYTES.min(MAX_TOTAL_BYTES / queues.max(1))
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Bucket {
    bytes_per_second: f64,
    depth: f64,
    /// What each packet is charged for the headers of tunnels.
    overhead: f64,
}

impl Bucket {
    /// A burst of zero stands for the default.
    pub fn new(kbps: u64, burst_us: u64) -> Self {
        let bytes_per_second = kbps as f64 * 125.0;
        let burst = if burst_us == 0 { DEFAULT_BURST } else { Duration::from_micros(burst_us) };
        let depth = (burst.as_secs_f64() * bytes_per_second).max(MIN_BURST_BYTES);
        Self { bytes_per_second, depth, overhead: 0.0 }
    }

    pub fn charging(self, overhead_bytes: u32) -> Self {
        Self { overhead: overhead_bytes.into(), ..self }
    }

    /// Tunnels have set aside room for the headers of full-size packets. Smaller ones pay the rest.
    fn cost(self, bytes: usize) -> f64 {
        let share_sold = 125_000.0 / Tunnel::charged_rate(1000) as f64;
        let bytes = bytes as f64;
        bytes.max((bytes + self.overhead) * share_sold)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Pass,
    Queued,
    Dropped,
}

#[derive(Debug)]
pub(super) struct Shaper {
    bucket: Bucket,
    /// Bytes taken from the bucket and not yet refilled, and when that was counted. A queued packet
    /// has already taken its bytes, so the debt may exceed the depth.
    debt: f64,
    counted: Option<Instant>,
    /// Each packet with the time at which it may leave.
    queue: VecDeque<(Instant, Vec<u8>)>,
    queued_bytes: usize,
}

impl Shaper {
    pub fn new(bucket: Bucket) -> Self {
        Self { bucket, debt: 0.0, counted: None, queue: VecDeque::new(), queued_bytes: 0 }
    }

    /// Queued packets keep their times, and later ones are paced at the new rate behind them.
    pub fn resize(&mut self, bucket: Bucket) {
        let backlog = self.debt - self.bucket.depth;
        self.debt = if backlog > 0.0 {
            bucket.depth + backlog / self.bucket.bytes_per_second * bucket.bytes_per_second
        } else {
            self.debt.min(bucket.depth)
        };
        self.bucket = bucket;
    }

    /// A packet that is queued comes back from [`Self::pop_due`]. `share` limits the queue's memory.
    pub fn offer(&mut self, packet: &[u8], share: usize, now: Instant) -> Verdict {
        let Bucket { bytes_per_second, depth, .. } = self.bucket;
        let then = self.counted.unwrap_or(now);
        self.counted = Some(then.max(now));
        self.debt = (self.debt - (now - then).as_secs_f64() * bytes_per_second).max(0.0);

        let bytes = self.bucket.cost(packet.len());
        let excess = self.debt + bytes - depth;
        if excess <= 0.0 && self.queue.is_empty() {
            self.debt += bytes;
            return Verdict::Pass;
        }
        let wait = if excess > 0.0 { excess / bytes_per_second } else { 0.0 };
        let queued_bytes = self.queued_bytes + packet.len() + OVERHEAD_BYTES;
        if wait > MAX_WAIT.as_secs_f64() || queued_bytes > share {
            return Verdict::Dropped;
        }
        self.debt += bytes;
        self.queued_bytes = queued_bytes;
        self.queue.push_back((now + Duration::from_secs_f64(wait), packet.into()));
        Verdict::Queued
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.queue.front().map(|(due, _)| *due)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Vec<u8>> {
        let (_, packet) = self.queue.pop_front_if(|(due, _)| *due <= now)?;
        self.queued_bytes -= packet.len() + OVERHEAD_BYTES;
        if self.queue.is_empty() {
            self.queue.shrink_to(16);
        }
        Some(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn shaper(mbps: u64) -> Shaper {
        Shaper::new(Bucket::new(mbps * 1000, 0))
    }

    /// How many of so many packets at one moment pass, and how many are queued.
    fn burst(shaper: &mut Shaper, packets: usize, share: usize, now: Instant) -> (usize, usize) {
        let verdicts: Vec<_> = (0..packets).map(|_| shaper.offer(&[0; 1250], share, now)).collect();
        let count = |wanted| verdicts.iter().filter(|verdict| **verdict == wanted).count();
        (count(Verdict::Pass), count(Verdict::Queued))
    }

    #[test]
    fn packets_of_any_size_fit_what_a_tunnel_has_set_aside() {
        let bucket = Bucket::new(1000, 0).charging(Tunnel::CHARGED_BYTES);
        for bytes in [20, 64, 576, 1500, 9000] {
            let packets_a_second = bucket.bytes_per_second / bucket.cost(bytes);
            let in_tunnel = packets_a_second * (bytes as f64 + 70.0);
            assert!(in_tunnel < 125_000.0 * 1570.0 / 1500.0 + 1.0, "{bytes}");
        }
        assert!(bucket.cost(1500) < 1500.1);
    }

    #[test]
    fn a_flow_within_its_rate_never_waits() {
        let mut shaper = shaper(10);
        let start = Instant::now();
        for round in 0..500 {
            assert_eq!(burst(&mut shaper, 20, MAX_QUEUE_BYTES, start + 20 * MS * round), (20, 0));
        }
    }

    #[test]
    fn a_flow_over_its_rate_gets_its_rate_in_order_and_waits_no_longer_than_the_limit() {
        let mut shaper = shaper(10);
        let start = Instant::now();
        let mut left = Vec::new();
        for number in 0..30_000_u32 {
            let now = start + MS * number / 3;
            while let Some(packet) = shaper.pop_due(now) {
                let sent = u32::from_be_bytes(*packet.first_chunk().unwrap());
                assert!(MS * (number - sent) / 3 <= MAX_WAIT + MS);
                left.push(sent);
            }
            let packet = [&number.to_be_bytes()[..], &[0; 1246]].concat();
            if shaper.offer(&packet, MAX_QUEUE_BYTES, now) == Verdict::Pass {
                left.push(number);
            }
        }
        assert!(left.is_sorted());
        assert!((10_000..=10_020).contains(&left.len()), "{}", left.len());
    }

    #[test]
    fn the_burst_is_the_rules_own_if_it_has_one() {
        let now = Instant::now();
        for (burst_us, passed) in [(0, 20), (200_000, 200), (1, 7)] {
            let mut shaper = Shaper::new(Bucket::new(10_000, burst_us));
            assert_eq!(burst(&mut shaper, 1000, MAX_QUEUE_BYTES, now), (passed, 100));
        }
    }

    #[test]
    fn all_queues_together_fit_in_the_memory_of_the_switch() {
        for queues in [1, 100, 100_000] {
            let share = queue_share(queues);
            let (_, queued) = burst(&mut shaper(1000), 20_000, share, Instant::now());
            assert_eq!(queued, share / (1250 + OVERHEAD_BYTES));
            assert!(queues * share <= MAX_TOTAL_BYTES);
        }
    }

    #[test]
    fn a_lower_rate_does_not_inherit_the_debt_of_a_higher_one() {
        let mut shaper = shaper(100);
        let start = Instant::now();
        burst(&mut shaper, 2000, MAX_QUEUE_BYTES, start);
        shaper.resize(Bucket::new(1000, 0));
        let later = start + MAX_WAIT + 11 * MS;
        assert_eq!(std::iter::from_fn(|| shaper.pop_due(later)).count(), 1000);
        assert_eq!(burst(&mut shaper, 2, MAX_QUEUE_BYTES, later), (1, 1));
    }

    #[test]
    fn no_rate_or_burst_overflows() {
        for (kbps, burst_us, passed) in [(0, 0, 7), (0, u64::MAX, 7), (u64::MAX, u64::MAX, 50)] {
            let mut shaper = Shaper::new(Bucket::new(kbps, burst_us));
            assert_eq!(burst(&mut shaper, 50, MAX_QUEUE_BYTES, Instant::now()), (passed, 0));
        }
    }

    /// The share of the rate that one flow with Reno's window gets, once it has settled. The news of
    /// a packet, arrived or lost, comes a round trip after it left or was dropped.
    fn share_of_reno(mbps: u64, round_trip: Duration, share: usize) -> f64 {
        const PACKET: [u8; 1500] = [0; 1500];
        const SETTLING: Duration = Duration::from_secs(10);
        const MEASURED: Duration = Duration::from_secs(30);
        let mut rng = fastrand::Rng::with_seed(mbps);
        let mut shaper = shaper(mbps);
        let start = Instant::now();
        let mut now = start;
        let mut window = 10.0_f64;
        let mut threshold = f64::MAX;
        let mut in_flight = 0.0;
        let mut recovered = start;
        let mut news = VecDeque::new();
        let mut delivered = 0;
        while now < start + SETTLING + MEASURED {
            while let Some((_, has_arrived)) = news.pop_front_if(|(at, _)| *at <= now) {
                in_flight -= 1.0;
                if has_arrived {
                    delivered += usize::from(now > start + SETTLING);
                    window += if window < threshold { 1.0 } else { 1.0 / window };
                } else if now >= recovered {
                    threshold = (window / 2.0).max(2.0);
                    window = threshold;
                    recovered = now + round_trip + MAX_WAIT;
                }
            }
            while shaper.pop_due(now).is_some() {
                news.push_back((now + round_trip, true));
            }
            while in_flight < window {
                in_flight += 1.0;
                match shaper.offer(&PACKET, share, now) {
                    Verdict::Queued => {}
                    verdict => news.push_back((now + round_trip, verdict == Verdict::Pass)),
                }
            }
            now += Duration::from_micros(rng.u64(100..2000));
        }
        (delivered * PACKET.len() * 8) as f64 / MEASURED.as_secs_f64() / (mbps as f64 * 1e6)
    }

    #[test]
    fn one_tcp_flow_fills_its_rate_which_it_would_not_without_the_queue() {
        for mbps in [1, 10, 100] {
            for round_trip in [2 * MS, 30 * MS, 100 * MS] {
                let share = share_of_reno(mbps, round_trip, MAX_QUEUE_BYTES);
                assert!((0.9..1.01).contains(&share), "{share} of {mbps} at {round_trip:?}");
            }
        }
        assert!(share_of_reno(10, 100 * MS, 0) < 0.9);
    }
}
