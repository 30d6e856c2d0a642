//! A summary of a calendar, small enough to stay in the cache.
//!
//! In a full calendar, nearly every pathlet that a search asks about is booked up, with only short
//! gaps. The summary says so without a look at the calendar.

use cxp_topology::{Bandwidth, Timestamp, Window};

/// When a pathlet has its most bookings. The default rules nothing out.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Peak {
    /// From the first such instant to the last.
    start: Timestamp,
    end: Timestamp,
    /// The longest time in between with fewer bookings, in microseconds.
    longest_gap: u64,
    /// The least bandwidth that does not fit at the peak. Zero if there is no peak.
    too_much: Bandwidth,
}

impl Peak {
    /// `spans` are the times of the peak in order, and `free` is what is free then.
    pub fn new(mut spans: impl Iterator<Item = Window>, free: Bandwidth) -> Self {
        let Some(Window { start, mut end }) = spans.next() else { return Self::default() };
        let mut longest_gap = 0;
        for span in spans {
            longest_gap = longest_gap.max(span.start.micros().abs_diff(end.micros()));
            end = span.end;
        }
        Self { start, end, longest_gap, too_much: free + Bandwidth::from_kbps(1) }
    }

    /// A time before which such a booking cannot start, however its window is put off. `None` if
    /// only the calendar can tell.
    #[inline]
    pub fn blocks_until(&self, window: Window, bandwidth: Bandwidth) -> Option<Timestamp> {
        let is_blocked = (self.too_much != Bandwidth::ZERO)
            & (bandwidth >= self.too_much)
            & (window.start < self.end)
            & (window.end > self.start)
            & (window.end.micros().abs_diff(window.start.micros()) > self.longest_gap);
        is_blocked.then_some(self.end)
    }
}

#[test]
fn no_booking_fits_while_the_peak_blocks_it() {
    let mut blocked = 0;
    for seed in 0..500 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut account = super::Account::default();
        account.offered = Bandwidth::from_kbps(4);
        let mut levels = [0; 80];
        for _ in 0..20 {
            let start = rng.usize(..30);
            let length = rng.usize(1..8);
            let kbps = rng.u64(1..=4);
            let fits = |start: usize| levels[start..][..length].iter().all(|it| it + kbps <= 4);
            let first_fit = (start..).find(|start| fits(*start)).unwrap();
            let time = |at: usize| Timestamp::from_micros(at as i64);
            let window = Window { start: time(start), end: time(start + length) };
            let bandwidth = Bandwidth::from_kbps(kbps);
            if let Some(until) = account.peak().blocks_until(window, bandwidth) {
                assert!(window.start < until && until <= time(first_fit), "seed {seed}");
                blocked += 1;
            }
            if first_fit == start {
                account.adjust(window, |booked| booked + bandwidth);
                levels[start..][..length].iter_mut().for_each(|level| *level += kbps);
            }
        }
    }
    assert!(blocked > 1000);
}
