//! `cxp analyze`

mod coverage;
mod diversity;
mod graph;
mod policy;

use std::path::PathBuf;

use cxp_internet::{RoundTrips, Sites};
use cxp_topology::table::FileError;
use serde_json::{Value, json};

use crate::output::{Output, records};
use crate::quantity::percentage;

#[derive(clap::Subcommand)]
pub enum Command {
    /// The multigraph's size and shape, at each scale and in each snapshot
    Graph(graph::Graph),
    /// How many pathlets, and how many disjoint paths, join exchanges
    Diversity(diversity::Diversity),
    /// Which exchanges to recruit first, and how many addresses they reach
    Coverage(coverage::Coverage),
    /// How many disjoint paths join ASes under each of four routing policies
    Policy(policy::Policies),
    /// Fit the model of round trip against distance to measurements
    #[command(after_help = "Example:\n  cxp analyze latency --rtt pings.csv --sites servers.csv")]
    Latency {
        /// CSV with source, destination and rtt_ms
        #[arg(long, value_name = "FILE")]
        rtt: PathBuf,
        /// CSV with id, latitude and longitude
        #[arg(long, value_name = "FILE")]
        sites: PathBuf,
    },
    /// Fit network coordinates to some round trips, and score them on the rest
    #[command(after_help = "Example:\n  cxp analyze coordinates --rtt pings.csv --leave-out 80%")]
    Coordinates {
        /// CSV with source, destination and rtt_ms
        #[arg(long, value_name = "FILE")]
        rtt: PathBuf,
        /// The share of the pairs to score on
        #[arg(long, value_name = "PERCENT", default_value = "80%", value_parser = percentage)]
        leave_out: f64,
        /// For the choice of those pairs
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
}

impl Command {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        match self {
            Self::Graph(graph) => graph.run(output),
            Self::Diversity(diversity) => diversity.run(output),
            Self::Coverage(coverage) => coverage.run(output),
            Self::Policy(policies) => policies.run(output),
            Self::Coordinates { rtt, leave_out, seed } => {
                let score = cxp_planner::offload::score(&RoundTrips::read(&rtt)?, leave_out, seed);
                let score = [json!(score.ok_or_else(|| FileError::new(
                    &rtt,
                    "there are too few pairs to both fit and score"
                ))?)];
                Ok(output.result(score[0].clone(), || records(&score))?)
            }
            Self::Latency { rtt, sites } => {
                let (model, pairs) =
                    super::import::fit(&rtt, &RoundTrips::read(&rtt)?, &Sites::read(&sites)?)?;
                let fitted = [
                    json!({ "pairs": pairs, "ms_per_km": model.ms_per_km, "base_ms": model.base_ms, "deviation_ms": model.deviation_ms }),
                ];
                Ok(output.result(fitted[0].clone(), || records(&fitted))?)
            }
        }
    }
}

/// The mean, and percentiles by nearest rank.
fn summary(values: &[i64]) -> Value {
    let mut sorted = values.to_vec();
    sorted.sort_unstable();
    let at = |share: f64| sorted.get(((sorted.len() as f64 * share).ceil() as usize).max(1) - 1);
    let mean = sorted.iter().sum::<i64>() as f64 / sorted.len().max(1) as f64;
    json!({ "pairs": sorted.len(), "mean": mean, "min": at(0.0), "median": at(0.5), "p90": at(0.9), "p99": at(0.99), "max": at(1.0) })
}
