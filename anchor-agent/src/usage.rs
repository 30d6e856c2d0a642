//! Turns the counters of metered rules into 5-minute samples, and keeps each until it is recorded.
//!
//! With no controller the samples pile up here, each under its own time, so an outage of the
//! control plane loses nothing and moves nothing into the wrong interval.

use std::collections::{BTreeMap, HashMap};

use cxp_proto::v1::usage_report::Sample;
use cxp_proto::v1::{Counters, Rule, UsageReport};
use cxp_topology::{SAMPLE, Timestamp};

const SAMPLES_PER_REPORT: usize = 2000;
/// Beyond this many, the oldest are given up.
const MAX_UNRECORDED: usize = 200_000;

/// An interval, a label and a reservation.
type Key = (u32, u32, String);

struct Meter {
    reservation: String,
    /// The highest reading. `None` until the first, for a rule that may be older than this agent.
    last: Option<u64>,
}

pub(crate) struct Usage {
    run: u64,
    meters: HashMap<u32, Meter>,
    /// It never goes back, whatever the clock does.
    interval: u32,
    /// The bytes so far, and how many of them are recorded.
    totals: BTreeMap<Key, (u64, u64)>,
    sent: UsageReport,
}

fn is_metered(rule: &Rule) -> bool {
    rule.classifier.as_ref().is_some_and(|classifier| classifier.metered)
}

impl Usage {
    pub fn new() -> Self {
        let (meters, interval, totals, sent) = Default::default();
        Self { run: fastrand::u64(..), meters, interval, totals, sent }
    }

    pub fn is_idle(&self) -> bool {
        self.meters.is_empty()
    }

    pub fn watches(&self, label: u32) -> bool {
        self.meters.contains_key(&label)
    }

    /// A rule that `is_fresh` has counted nothing yet.
    pub fn put(&mut self, rule: &Rule, is_fresh: bool) {
        let is_known = |meter: &Meter| meter.reservation == rule.reservation_id;
        if !is_metered(rule) {
            self.remove(rule.label);
        } else if !self.meters.get(&rule.label).is_some_and(is_known) {
            let reservation = rule.reservation_id.clone();
            let last = is_fresh.then_some(0);
            self.meters.insert(rule.label, Meter { reservation, last });
        }
    }

    pub fn remove(&mut self, label: u32) {
        self.meters.remove(&label);
    }

    pub fn read(&mut self, counters: &HashMap<u32, Counters>, now: Timestamp) {
        self.interval = self.interval.max((now.micros() / SAMPLE.as_micros() as i64) as u32);
        for (&label, meter) in &mut self.meters {
            let Some(&Counters { bytes, .. }) = counters.get(&label) else { continue };
            // A real switch's count can dip, as it is the difference of two that are read apart.
            let before = meter.last.unwrap_or(bytes);
            meter.last = Some(bytes.max(before));
            if bytes > before {
                let key = (self.interval, label, meter.reservation.clone());
                self.totals.entry(key).or_default().0 += bytes - before;
            }
        }
        self.totals.retain(|key, (bytes, recorded)| key.0 == self.interval || recorded < bytes);
        while self.totals.len() > MAX_UNRECORDED {
            self.totals.pop_first();
        }
    }

    /// The oldest samples that are not yet recorded.
    pub fn report(&mut self) -> Option<UsageReport> {
        let open = self.totals.iter().filter(|(_, (bytes, recorded))| recorded < bytes);
        let samples = open.take(SAMPLES_PER_REPORT).map(|((interval, label, id), (bytes, _))| {
            Sample { reservation_id: id.clone(), label: *label, interval: *interval, bytes: *bytes }
        });
        self.sent =
            UsageReport { run: self.run, number: self.sent.number + 1, samples: samples.collect() };
        (!self.sent.samples.is_empty()).then(|| self.sent.clone())
    }

    /// Says whether that report left some out for lack of room.
    pub fn recorded(&mut self, number: u64) -> bool {
        let samples = if number == self.sent.number {
            std::mem::take(&mut self.sent.samples)
        } else {
            Vec::new()
        };
        let was_full = samples.len() == SAMPLES_PER_REPORT;
        for Sample { reservation_id, label, interval, bytes } in samples {
            self.totals
                .entry((interval, label, reservation_id))
                .and_modify(|total| total.1 = bytes);
        }
        was_full
    }
}

#[cfg(test)]
mod tests {
    use cxp_proto::v1::Classifier;

    use super::*;

    fn metering(is_fresh: bool) -> Usage {
        let mut usage = Usage::new();
        let classifier = Classifier { metered: true, ..Classifier::default() };
        usage.put(&Rule { label: 16, classifier: Some(classifier), ..Rule::default() }, is_fresh);
        usage
    }

    fn read(usage: &mut Usage, seconds: i64, bytes: u64) -> Vec<(u32, u64)> {
        let counters = [(16, Counters { bytes, ..Counters::default() })].into();
        usage.read(&counters, Timestamp::from_micros(seconds * 1_000_000));
        usage
            .report()
            .into_iter()
            .flat_map(|it| it.samples)
            .map(|it| (it.interval, it.bytes))
            .collect()
    }

    #[test]
    fn samples_are_sent_until_they_are_recorded() {
        let mut usage = metering(true);
        assert_eq!(read(&mut usage, 1, 10), [(0, 10)]);
        assert_eq!(read(&mut usage, 301, 15), [(0, 10), (1, 5)]);
        usage.recorded(2);
        assert_eq!(read(&mut usage, 302, 15), []);
        assert_eq!(read(&mut usage, 299, 18), [(1, 8)]);
    }

    #[test]
    fn neither_an_old_rule_nor_a_dip_is_counted_twice() {
        let mut usage = metering(false);
        assert_eq!(
            [500, 510, 505, 512].map(|bytes| read(&mut usage, 1, bytes).pop()),
            [None, Some((0, 10)), Some((0, 10)), Some((0, 12))]
        );
    }
}
