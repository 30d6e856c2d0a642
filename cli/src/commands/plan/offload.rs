//! `cxp plan offload`

use std::path::PathBuf;
use std::time::Duration;

use cxp_internet::RoundTrips;
use cxp_planner::log;
use cxp_planner::offload::{Replay, Seeding, Settings, Strategy, World, read_sets};
use cxp_topology::table::FileError;
use cxp_topology::{BadValue, Latency, parse_duration};
use itertools::Itertools;
use rayon::prelude::*;
use serde_json::json;

use crate::output::{Output, count, note, progress, records};
use crate::quantity::{amount, latency_bound, percentage};

/// What `cxp steer offload` takes too.
#[derive(clap::Args)]
pub struct Partners {
    /// Round trips between hosts: CSV with source, destination and rtt_ms
    #[arg(long, value_name = "FILE")]
    probes: PathBuf,
    /// Your own servers and then the partners': CSV with set, servers, capacity_mbps and price_per_mbps
    #[arg(long, value_name = "FILE")]
    pub sets: PathBuf,
    /// Clients that were not probed themselves: CSV with prefix and host
    #[arg(long, value_name = "FILE")]
    clients: Option<PathBuf>,
    /// Load is measured, predicted and billed over this time
    #[arg(long, value_name = "Q", default_value = "60s", value_parser = period)]
    period: Duration,
    /// The most clusters of clients
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..))]
    stations: u32,
    /// Where stations start: place, volume or chance
    #[arg(long, value_name = "HOW", default_value = "volume")]
    seeding: Seeding,
    /// Clients stay with a set unless another is cheaper by this share of the highest price
    #[arg(long, value_name = "PERCENT", default_value = "1%", value_parser = percentage)]
    affinity: f64,
    /// Plan for this many deviations of the recent load over the prediction; the paper has 0
    #[arg(long, value_name = "N", default_value_t = 2.0, value_parser = amount)]
    headroom: f64,
    /// For all that is drawn by chance
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn period(text: &str) -> Result<Duration, BadValue> {
    let whole =
        Some(parse_duration(text)?).filter(|time| !time.is_zero() && time.subsec_nanos() == 0);
    whole.ok_or_else(|| {
        BadValue::new("a log counts whole seconds, so a period is one or more of them")
    })
}

impl Partners {
    pub fn world(&self) -> Result<World, FileError> {
        let probes = RoundTrips::read(&self.probes)?;
        if let Some([a, b]) = probes.strangers() {
            return Err(FileError::new(
                &self.probes,
                format!("no chain of probes joins {a:?} to {b:?}, so their distance is unknown"),
            ));
        }
        let mut world = World::new(&probes, self.seed);
        self.clients.iter().try_for_each(|file| world.read_clients(file)).map(|()| world)
    }

    pub fn files(&self) -> Vec<PathBuf> {
        [&self.probes, &self.sets].into_iter().chain(&self.clients).cloned().collect()
    }

    pub fn settings(&self, threshold: Latency) -> Settings {
        let Self { period, stations, seeding, affinity, headroom, seed, .. } = *self;
        Settings {
            threshold_ms: threshold.ms(),
            period,
            stations: stations as usize,
            seeding,
            affinity,
            headroom,
            seed,
        }
    }
}

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  cxp plan offload --log access.log --probes probes.csv --sets sets.csv --threshold 50ms,100ms"
)]
pub struct Offload {
    /// In the Common or Combined format
    #[arg(long, value_name = "FILE")]
    log: PathBuf,
    #[command(flatten)]
    partners: Partners,
    /// The longest round trip that is good service; each is replayed
    #[arg(long, value_name = "Q,...", default_value = "50ms,100ms,150ms,200ms", value_delimiter = ',', value_parser = latency_bound)]
    threshold: Vec<Latency>,
    /// For a Mbit/s that is served badly [default: twice the highest price]
    #[arg(long, value_name = "AMOUNT", value_parser = amount)]
    penalty: Option<f64>,
    /// Put clients of unknown place at random hosts, for experiments
    #[arg(long)]
    scatter: bool,
    /// Count the log's bad lines, instead of refusing it
    #[arg(long)]
    skip_bad_lines: bool,
    #[command(flatten)]
    log_format: LogFormat,
}

#[derive(clap::Args)]
pub struct LogFormat {
    /// Behind a proxy: take the client from the log's last quoted field, X-Forwarded-For
    #[arg(long)]
    forwarded_for: bool,
}

impl LogFormat {
    pub fn client_field(&self) -> log::ClientField {
        if self.forwarded_for { log::ClientField::ForwardedFor } else { log::ClientField::Peer }
    }
}

impl Offload {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        let mut world = self.partners.world()?;
        let mut skipped = 0;
        let sets = read_sets(&self.partners.sets, &world)?;
        let client_field = self.log_format.client_field();
        let hits = client_field.read(&self.log, self.skip_bad_lines.then_some(&mut skipped))?;
        if self.scatter {
            world.scatter(&hits, self.partners.seed);
        }
        let unplaced = hits.iter().filter(|hit| !world.has_place_for(hit)).count();
        if unplaced > 0 {
            note(format!(
                "left at home {} from no probed /24; see --clients and --scatter",
                count(unplaced, "request")
            ));
        }
        let replay = Replay::new(&world, &sets, &hits, &self.partners.settings(Latency::ZERO))?;
        let penalty = self.penalty.unwrap_or(replay.usual_penalty());
        let runs = self.threshold.iter().cartesian_product(Strategy::ALL).collect_vec();
        if penalty == 0.0 && self.penalty.is_none() {
            note("every set is free, so bad service costs nothing unless you give --penalty");
        }
        let bar = progress(runs.len(), "replaying");
        let outcomes: Vec<_> = runs
            .par_iter()
            .map(|&(&threshold, strategy)| replay.run(strategy, &self.partners.settings(threshold)))
            .inspect(|_| bar.inc(1))
            .collect();
        drop(bar);
        let costs = outcomes
            .iter()
            .map(|it| (it.fees.iter().sum::<f64>(), penalty * it.misdirected_mbps))
            .collect_vec();
        let rows = runs.iter().zip(&outcomes).enumerate().map(|(at, ((threshold, strategy), outcome))| {
            let (fees, penalties) = costs[at];
            let cop = costs[at - at % Strategy::ALL.len()];
            json!({
                "threshold_ms": threshold.ms(), "strategy": strategy.name(), "fees": fees, "penalties": penalties, "cost": fees + penalties,
                "to_cop": (fees + penalties) / (cop.0 + cop.1), "too_far_percent": 100.0 * outcome.too_far, "over_capacity_percent": 100.0 * outcome.over_capacity,
            })
        }).collect_vec();
        let slowest = outcomes.iter().map(|it| it.slowest_map).max().unwrap_or_default();
        let json = json!({
            "requests": hits.len(), "unplaced_requests": unplaced, "skipped_lines": skipped, "clusters": replay.clusters(),
            "penalty_per_mbps": penalty, "slowest_map_ms": slowest.as_secs_f64() * 1e3, "runs": rows,
        });
        let head = [
            count(hits.len(), "request"),
            count(replay.clusters(), "cluster"),
            count(skipped, "bad line"),
        ]
        .join(", ");
        Ok(output.result(json, || format!("{head}\n\n{}", records(&rows)))?)
    }
}
