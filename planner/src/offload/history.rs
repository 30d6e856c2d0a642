//! The recent load of each place, with a log's own times for a clock.
//!
//! A line may be out of order: Apache stamps it with the start of its request. So one line does not put
//! the clock back. A run of them does, which undoes a line that was dated far ahead.

use std::collections::{BTreeMap, HashMap};

use super::predict::WINDOW;

const SPAN: i64 = WINDOW as i64;
const MAX_PERIODS: usize = 4 * WINDOW;
/// This many late lines in a row put the clock back. Fewer do if the window has had fewer.
const CONVINCING_RUN: usize = 100;

#[derive(Default)]
struct Period {
    lines: usize,
    loads: HashMap<Option<usize>, f64>,
}

#[derive(Default)]
pub(super) struct History {
    periods: BTreeMap<i64, Period>,
    first: i64,
    now: i64,
    late_run: usize,
}

impl History {
    pub fn add(&mut self, period: i64, place: Option<usize>, mbps: f64) {
        self.follow(period);
        let entry = self.periods.entry(period).or_default();
        entry.lines += 1;
        *entry.loads.entry(place).or_default() += mbps;
        if self.periods.len() > MAX_PERIODS {
            let farthest = self.periods.keys().copied().max_by_key(|it| it.abs_diff(self.now));
            self.periods.retain(|period, _| Some(*period) != farthest);
        }
    }

    fn follow(&mut self, period: i64) {
        if self.periods.is_empty() {
            [self.first, self.now] = [period; 2];
        }
        if period >= self.now - SPAN {
            self.now = self.now.max(period);
            self.late_run = 0;
            return;
        }
        self.late_run += 1;
        let lines: usize =
            self.periods.range(self.now - SPAN..=self.now).map(|(_, it)| it.lines).sum();
        if self.late_run >= lines.min(CONVINCING_RUN) {
            let nearby = self.periods.range(period..=period + SPAN).next_back();
            self.now = nearby.map_or(period, |(latest, _)| *latest);
            self.first = self.first.min(period);
            self.late_run = 0;
        }
    }

    /// For each group of places, its load in each period of the window. The last is still filling.
    pub fn by_group(
        &self,
        groups: usize,
        group_of: impl Fn(Option<usize>) -> usize,
    ) -> Vec<Vec<f64>> {
        let first = self.first.max(self.now - SPAN);
        let mut loads = vec![vec![0.0; (self.now - first + 1) as usize]; groups];
        for (number, period) in self.periods.range(first..=self.now) {
            for (place, mbps) in &period.loads {
                loads[group_of(*place)][(number - first) as usize] += mbps;
            }
        }
        loads
    }
}

#[test]
fn a_stray_line_changes_nothing_and_a_clock_that_was_put_back_is_followed() {
    let loads = |periods: &[i64]| {
        let mut history = History::default();
        periods.iter().for_each(|period| history.add(*period, None, 1.0));
        history.by_group(1, |_| 0).remove(0)
    };
    let steady = [100, 100, 101, 101, 102, 102];
    assert_eq!(loads(&steady), [2.0; 3]);
    for stray in [75, 99, 5000] {
        for place in 2..steady.len() {
            let mut periods = steady.to_vec();
            periods.insert(place, stray);
            assert_eq!(loads(&periods), [2.0; 3], "{periods:?}");
        }
    }
    assert_eq!(loads(&[5000, 100, 100, 101]), [2.0, 1.0]);
    assert_eq!(loads(&[100, 100, 100, 40, 40, 40, 41]), [3.0, 1.0]);
    assert_eq!(loads(&Vec::from_iter(0..1000)), [1.0; WINDOW + 1]);
}
