//! What a node counts as it goes. No label's values come from a user, so their number is bounded.

use std::time::Duration;

use cxp_stitching::Refusal;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts};

const SECONDS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0];

pub struct Metrics {
    admissions: IntCounter,
    refusals: IntCounterVec,
    decisions: Histogram,
    rule_lag: Histogram,
    restored: IntCounter,
}

impl Default for Metrics {
    fn default() -> Self {
        let histogram = |name, help| {
            Histogram::with_opts(HistogramOpts::new(name, help).buckets(SECONDS.into()))
        };
        let all = || -> prometheus::Result<Self> {
            Ok(Self {
                admissions: IntCounter::new(
                    "cxp_admissions_total",
                    "Requests for a path that were booked or queued.",
                )?,
                refusals: IntCounterVec::new(
                    Opts::new("cxp_refusals_total", "Requests for a path that were refused."),
                    &["reason"],
                )?,
                decisions: histogram(
                    "cxp_admission_duration_seconds",
                    "From a request to its durable answer.",
                )?,
                restored: IntCounter::new(
                    "cxp_drift_restored_total",
                    "Flows, meters and groups that anchors restored after something else had changed them.",
                )?,
                rule_lag: histogram(
                    "cxp_rule_lag_seconds",
                    "From sending rules to the anchor's confirmation.",
                )?,
            })
        };
        let metrics = all().expect("the names are valid");
        Refusal::REASONS
            .iter()
            .for_each(|reason| _ = metrics.refusals.with_label_values(&[reason]));
        metrics
    }
}

impl Metrics {
    pub fn count_request(&self, refusal: Option<&Refusal>, took: Duration) {
        self.decisions.observe(took.as_secs_f64());
        match refusal {
            Some(refusal) => self.refusals.with_label_values(&[refusal.reason()]).inc(),
            None => self.admissions.inc(),
        }
    }

    pub fn count_confirmation(&self, took: Duration) {
        self.rule_lag.observe(took.as_secs_f64());
    }

    pub fn count_restored(&self, entries: u64) {
        self.restored.inc_by(entries);
    }

    pub fn collect(&self) -> Vec<MetricFamily> {
        [
            self.admissions.collect(),
            self.refusals.collect(),
            self.decisions.collect(),
            self.rule_lag.collect(),
            self.restored.collect(),
        ]
        .concat()
    }
}
