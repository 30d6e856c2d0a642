//! The rates and bursts of meters.

use cxp_proto::v1::Classifier;

use super::frame::ProbeSource;
use super::wire::meter::{BURST, Features, KBPS, Meter, PACKETS_PER_SECOND, STATS};

/// A policer drops where a queue would delay, so TCP needs a bucket that outlasts its shortest
/// retransmission timeout, which is 200 ms on Linux.
const DEFAULT_BURST_US: u64 = 300_000;
/// Any bucket holds a jumbo frame.
const MIN_BURST_KBITS: u64 = 74;
/// A meter counts link headers, and what is sold is IP. It allows for those of packets of this size.
const FULL_SIZE: u64 = 1500;

/// A switch with fewer meters than this has one for all probes, and keeps the rest for paths.
const MIN_METERS_FOR_EACH_HANDOFF: u32 = 256;
const MIN_PROBES_PER_SECOND: u32 = 2000;
/// Where meters cannot count packets, probes are taken to be this large on average.
const KBITS_PER_PROBE: u32 = 2;

/// What a meter is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Purpose {
    /// The ingress with this label.
    Rule(u32),
    /// The probes from one source, or from all.
    Probes(Option<ProbeSource>),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Policer {
    pub purpose: Purpose,
    pub meter: Meter,
}

fn meter(features: Features, unit: u16, rate: u64, burst: u64) -> Meter {
    let narrow = |number| u32::try_from(number).unwrap_or(u32::MAX);
    let burst = if features.has(BURST) { narrow(burst) } else { 0 };
    Meter { flags: unit | features.flags & (BURST | STATS), rate: narrow(rate), burst }
}

impl Policer {
    /// `None` if the switch cannot police. Each packet has `header_bytes` before its IP header.
    pub fn for_rule(
        features: Features,
        label: u32,
        classifier: &Classifier,
        header_bytes: u64,
    ) -> Option<Self> {
        let sold_kbps = classifier.police_kbps;
        let kbps = sold_kbps.saturating_mul(FULL_SIZE + header_bytes) / FULL_SIZE;
        let burst_us =
            if classifier.burst_us == 0 { DEFAULT_BURST_US } else { classifier.burst_us };
        let burst_kbits = (sold_kbps.saturating_mul(burst_us) / 1_000_000).max(MIN_BURST_KBITS);
        let meter = meter(features, KBPS, kbps, burst_kbits);
        features.has(KBPS).then_some(Self { purpose: Purpose::Rule(label), meter })
    }

    /// Lets through twice what an anchor like this one may send. `None` if the switch has no meters.
    pub fn for_probes(features: Features, source: ProbeSource, probe_rate: u32) -> Option<Self> {
        let per_second = u64::from(probe_rate.saturating_mul(2).max(MIN_PROBES_PER_SECOND));
        let meter = if features.has(PACKETS_PER_SECOND) {
            meter(features, PACKETS_PER_SECOND, per_second, per_second / 4)
        } else if features.has(KBPS) {
            let kbps = per_second * u64::from(KBITS_PER_PROBE);
            meter(features, KBPS, kbps, kbps / 4)
        } else {
            return None;
        };
        let has_many = features.max_meters >= MIN_METERS_FOR_EACH_HANDOFF;
        Some(Self { purpose: Purpose::Probes(has_many.then_some(source)), meter })
    }
}
