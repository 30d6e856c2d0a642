//! A reservation's traffic, in 5-minute samples.

use std::collections::BTreeMap;
use std::ops::Range;

use cxp_proto::v1::usage_report::Sample;
use cxp_topology::{IxpId, SAMPLE, Timestamp, Window};

const SAMPLE_US: i64 = SAMPLE.as_micros() as i64;

/// The numbers of the samples that a window touches.
pub(super) fn intervals(window: Window) -> Range<u32> {
    let number = |micros: i64| (micros / SAMPLE_US).clamp(0, u32::MAX.into()) as u32;
    let first = number(window.start.micros());
    if window.end <= window.start {
        first..first
    } else {
        first..number(window.end.micros().saturating_add(SAMPLE_US - 1))
    }
}

pub(super) fn window_of(interval: u32) -> Window {
    let start = Timestamp::from_micros(i64::from(interval) * SAMPLE_US);
    Window { start, end: start + SAMPLE }
}

/// The latest total from one ingress rule. Only what goes beyond it is news.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cursor {
    pub run: u64,
    pub interval: u32,
    pub bytes: u64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Usage {
    /// Forward and reverse. An interval that is not here had no traffic.
    pub bytes: [BTreeMap<u32, u64>; 2],
    pub cursors: BTreeMap<(IxpId, u32), Cursor>,
}

impl Usage {
    /// Traffic that is read just outside the time served counts for its nearest sample.
    pub fn record(
        &mut self,
        (ixp, run): (&IxpId, u64),
        sample: &Sample,
        reverse: bool,
        served: Window,
    ) {
        let Sample { label, interval, bytes, .. } = *sample;
        let cursor = Cursor { run, interval, bytes };
        let news = match self.cursors.get(&(ixp.clone(), label)).filter(|last| last.run == run) {
            Some(last) if (interval, bytes) <= (last.interval, last.bytes) => return,
            Some(last) if interval == last.interval => bytes - last.bytes,
            _ => bytes,
        };
        self.cursors.insert((ixp.clone(), label), cursor);
        let Range { start, end } = intervals(served);
        let nearest = interval.min(end.saturating_sub(1)).max(start);
        let total = self.bytes[usize::from(reverse)].entry(nearest).or_default();
        *total = total.saturating_add(news);
    }

    /// Traffic that was filed under a time to come belongs to no sample that is known.
    pub fn rewind(&mut self, now: Timestamp) {
        for samples in &mut self.bytes {
            samples.retain(|&interval, _| window_of(interval).start <= now);
        }
    }

    pub fn forget_before(&mut self, horizon: Timestamp) {
        for samples in &mut self.bytes {
            samples.retain(|&interval, _| window_of(interval).end > horizon);
        }
    }
}
