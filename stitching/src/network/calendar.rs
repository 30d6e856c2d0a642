//! Booked bandwidth as a function of time.

use cxp_topology::{Bandwidth, Timestamp, Window};

use crate::effort;

/// A step function: each level holds from its time until the next step. Zero before the first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Calendar {
    steps: Vec<(Timestamp, Bandwidth)>,
}

impl Calendar {
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    /// The highest level at any instant of the window.
    pub fn peak(&self, window: Window) -> Bandwidth {
        let first = self.steps.partition_point(|(at, _)| *at <= window.start).saturating_sub(1);
        let within = self.steps[first..].iter().take_while(|(at, _)| *at < window.end);
        within.inspect(|_| effort::spend(1)).map(|(_, level)| *level).max().unwrap_or_default()
    }

    /// The highest level of all, and the times that have it, in order.
    pub fn highest(&self) -> (Bandwidth, impl Iterator<Item = Window>) {
        let highest = self.steps.iter().map(|(_, level)| *level).max().unwrap_or_default();
        let peaks = self.steps.windows(2).filter(move |pair| pair[0].1 == highest);
        (highest, peaks.map(|pair| Window { start: pair[0].0, end: pair[1].0 }))
    }

    /// The window, put off as little as will keep the level at or below `most` throughout.
    pub fn first_lull(&self, mut window: Window, most: Bandwidth) -> Option<Window> {
        let first = self.steps.partition_point(|(at, _)| *at <= window.start).saturating_sub(1);
        for (&(at, level), &(until, _)) in
            self.steps[first..].iter().zip(self.steps.iter().skip(first + 1))
        {
            effort::spend(1);
            if at >= window.end {
                break;
            }
            if level > most {
                window = (until < Timestamp::MAX).then(|| window.moved_to(until))?;
            }
        }
        Some(window)
    }

    /// Changes the level throughout the window.
    pub fn adjust(&mut self, window: Window, change: impl Fn(Bandwidth) -> Bandwidth) {
        let first = self.split(window.start);
        let last = self.split(window.end);
        for (_, level) in &mut self.steps[first..last] {
            *level = change(*level);
        }
        let mut previous = Bandwidth::ZERO;
        self.steps.retain(|(_, level)| std::mem::replace(&mut previous, *level) != *level);
    }

    /// Makes sure of a step at `time`, and returns its index.
    fn split(&mut self, time: Timestamp) -> usize {
        self.steps.binary_search_by_key(&time, |(at, _)| *at).unwrap_or_else(|index| {
            let level = index.checked_sub(1).map(|before| self.steps[before].1);
            self.steps.insert(index, (time, level.unwrap_or_default()));
            index
        })
    }
}
