//! Turns the switch's counters, which start again at many occasions, into counts that only rise.
//!
//! An ingress is counted by its meter alone where the switch allows: what the meter was offered and
//! what it dropped come in one reply, so they agree. A doubt always ends in counting less.

use std::collections::HashMap;

use cxp_proto::v1::Counters;

use super::cookie::{self, RULE_LABELS};
use super::flows::header_bytes;
use super::wire::matching::Field;
use super::wire::{Count, flow, meter};

/// One of the switch's counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    Offered {
        meter: u32,
    },
    Dropped {
        meter: u32,
    },
    /// By the fingerprint of its match, since a flow takes over the counters of the one it replaces.
    Flow {
        key: u64,
    },
}

/// The count of one label.
#[derive(Default)]
struct Tally {
    last_readings: Vec<(Source, Count)>,
    header_bytes: u64,
    /// In IP bytes.
    offered: Count,
    dropped: Count,
    reported: Counters,
}

impl Tally {
    fn last(&self, source: Source) -> Option<Count> {
        self.last_readings.iter().find(|it| it.0 == source).map(|it| it.1)
    }

    fn has_restarted(&self, source: Source, now: Count) -> bool {
        self.last(source).is_some_and(|last| now.packets < last.packets || now.bytes < last.bytes)
    }

    fn forget(&mut self, source: Source) {
        self.last_readings.retain(|it| it.0 != source);
    }

    fn read(&mut self, source: Source, now: Count) {
        let last = if self.has_restarted(source, now) { None } else { self.last(source) };
        let last = last.unwrap_or_default();
        self.forget(source);
        self.last_readings.push((source, now));
        let packets = now.packets - last.packets;
        let bytes =
            (now.bytes - last.bytes).saturating_sub(packets.saturating_mul(self.header_bytes));
        let is_drop = matches!(source, Source::Dropped { .. });
        let total = if is_drop { &mut self.dropped } else { &mut self.offered };
        total.packets = total.packets.saturating_add(packets);
        total.bytes = total.bytes.saturating_add(bytes);
    }

    /// Without its drops, nothing that a meter was offered is known to have passed.
    fn read_meter(&mut self, stats: &meter::Stats) {
        let Some(dropped) = stats.dropped else { return };
        let meter = stats.id;
        if let Some(offered) = stats.offered {
            if self.has_restarted(Source::Offered { meter }, offered) {
                self.forget(Source::Dropped { meter });
            }
            self.read(Source::Offered { meter }, offered);
        }
        self.read(Source::Dropped { meter }, dropped);
    }

    fn read_flows(&mut self, flows: &[&flow::Listed]) {
        for flow in flows {
            if let Some(count) = flow.count {
                self.read(Source::Flow { key: flow.matching.fingerprint() }, count);
            }
        }
    }

    fn report(&mut self) -> Counters {
        let packets = self.offered.packets.saturating_sub(self.dropped.packets);
        let bytes = self.offered.bytes.saturating_sub(self.dropped.bytes);
        self.reported = Counters {
            packets: self.reported.packets.max(packets),
            bytes: self.reported.bytes.max(bytes),
            policed_packets: self.dropped.packets,
        };
        self.reported
    }
}

#[derive(Default)]
pub(super) struct Tallies(HashMap<u32, Tally>);

impl Tallies {
    /// Takes the flows of some labels, and the meters as they were read after them.
    pub fn read(
        &mut self,
        mut flows: Vec<flow::Listed>,
        meters: &HashMap<u32, meter::Stats>,
    ) -> Vec<(u32, Counters)> {
        let label_of = |flow: &flow::Listed| cookie::label_of(flow.cookie);
        let carries_probes =
            |flow: &&flow::Listed| flow.matching.value(Field::MplsBottom) == Some(&[0]);
        flows.retain(|flow| RULE_LABELS.contains(&label_of(flow)));
        flows.sort_unstable_by_key(label_of);
        let mut counters = Vec::new();
        for all in flows.chunk_by(|a, b| label_of(a) == label_of(b)) {
            let carrying: Vec<_> = all.iter().filter(|flow| !carries_probes(flow)).collect();
            let Some(first) = carrying.first() else { continue };
            let tally = self.0.entry(label_of(first)).or_default();
            tally.header_bytes = header_bytes(&first.matching);
            match first.meter.map(|id| meters.get(&id)) {
                None if tally
                    .last_readings
                    .iter()
                    .all(|it| matches!(it.0, Source::Flow { .. })) =>
                {
                    tally.read_flows(&carrying);
                }
                Some(Some(stats)) => {
                    if stats.offered.is_none() && stats.dropped.is_some() {
                        tally.read_flows(&carrying);
                    }
                    tally.read_meter(stats);
                }
                // Its meter keeps no counters, or something has taken it off the flow.
                _ => {}
            }
            counters.push((label_of(first), tally.report()));
        }
        counters
    }

    /// Takes a reading from just before or after a change of the meter, which may zero its counters.
    pub fn read_meter(&mut self, label: u32, header_bytes: u64, stats: &meter::Stats) {
        let tally = self.0.entry(label).or_default();
        tally.header_bytes = header_bytes;
        tally.read_meter(stats);
    }

    /// The label has a new meter, which counts from zero.
    pub fn restart_meter(&mut self, label: u32) {
        if let Some(tally) = self.0.get_mut(&label) {
            tally.last_readings.retain(|it| matches!(it.0, Source::Flow { .. }));
        }
    }

    /// The label has a new flow, which counts from zero.
    pub fn restart_flow(&mut self, label: u32, key: u64) {
        if let Some(tally) = self.0.get_mut(&label) {
            tally.forget(Source::Flow { key });
        }
    }

    pub fn retain(&mut self, is_kept: impl Fn(u32) -> bool) {
        self.0.retain(|&label, _| is_kept(label));
    }

    pub fn remove(&mut self, label: u32) {
        self.0.remove(&label);
    }
}
