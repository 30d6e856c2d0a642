//! `cxp sweep`: the experiments of Kotronis et al., section 5.
//!
//! `trial` runs one point of the space, and `chart` draws the results.

mod chart;
mod trial;

use std::path::PathBuf;
use std::time::Duration;

use cxp_stitching::Method;
use cxp_topology::scenario::{Generated, load_requests, load_topology};
use cxp_topology::table::FileError;
use cxp_topology::{BadValue, Latency, MAX_EXCHANGES, parse_duration};
use rayon::prelude::*;
use serde_json::json;

use self::trial::{Bounds, Lifetime, Mode, Point, Trial};
use super::Context;
use crate::output::{count, progress};
use crate::results::ResultFile;

#[derive(clap::Args)]
#[command(after_help = "The defaults are the paper's Table 3, and take hours. A first look:
  cxp sweep --out sweep --exchanges 7,14,28 --requests 2000 --seeds 2 --time-limit 1s --charts-only")]
pub struct Sweep {
    /// The folder for results.csv and the charts
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Cut each network from this scenario's first exchanges [default: generate networks]
    #[arg(long, value_name = "DIR")]
    scenario: Option<PathBuf>,
    /// The samplers to compare
    #[arg(long, value_delimiter = ',', default_value = "fewest-hops,pd,gd,gw")]
    samplers: Vec<Method>,
    /// Sizes of network
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "7,14,28,57,115,229")]
    #[arg(value_parser = clap::value_parser!(u16).range(2..=MAX_EXCHANGES as i64))]
    exchanges: Vec<u16>,
    /// Ranges to draw latency bounds from
    #[arg(
        long,
        value_name = "Q-Q",
        value_delimiter = ',',
        default_value = "100ms-150ms,150ms-200ms,200ms-250ms,250ms-300ms"
    )]
    latency: Vec<Bounds>,
    /// Paths sampled for a request
    #[arg(long, value_name = "K", value_delimiter = ',', default_value = "5,10,20")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=10_000))]
    paths: Vec<u16>,
    /// How many later arrivals a request stays for, on average
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "forever,5000")]
    lifetimes: Vec<Lifetime>,
    /// Requests in a run
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    requests: u32,
    /// Runs of each kind
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..))]
    seeds: u16,
    /// Also reconfigure, and pack offline, in networks of up to this many exchanges
    #[arg(long, value_name = "N", default_value_t = 14)]
    offline_up_to: u16,
    /// How long an offline run may take
    #[arg(long, value_name = "Q", default_value = "5s", value_parser = parse_duration)]
    time_limit: Duration,
    /// Run only what the charts show, not every combination
    #[arg(long)]
    charts_only: bool,
}

/// The paper's setting if it is among the choices, or else the last of them.
fn usual<T: Copy + PartialEq>(choices: &[T], papers: T) -> T {
    if choices.contains(&papers) { papers } else { choices.last().copied().unwrap_or(papers) }
}

impl Sweep {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let load = |folder: &PathBuf| -> Result<_, FileError> {
            let topology = load_topology(folder)?;
            Ok((load_requests(folder, &topology)?, topology))
        };
        let source = self.scenario.as_ref().map(load).transpose()?;
        if let Some(size) = source.as_ref().map(|(_, topology)| topology.exchange_count())
            && self.exchanges.iter().any(|&wanted| usize::from(wanted) > size)
        {
            return Err(BadValue::new(format!(
                "the scenario has {size} exchanges; ask for no more with --exchanges"
            ))
            .into());
        }
        std::fs::create_dir_all(&self.out).map_err(|error| FileError::new(&self.out, error))?;
        let results = ResultFile::create(&self.out.join("results.csv"))?;

        let charts = chart::all(
            self.centre(),
            self.exchanges.iter().copied().filter(|&n| n <= self.offline_up_to).max(),
        );
        let mut points = self.points();
        points.retain(|point| !self.charts_only || charts.iter().any(|chart| chart.shows(point)));
        let bar = progress(points.len() * usize::from(self.seeds), "runs");
        // Points that share a network and its requests are next to each other.
        let worlds = points.chunk_by(|a, b| (a.exchanges, a.bounds) == (b.exchanges, b.bounds));
        let worlds: Vec<_> = worlds
            .flat_map(|world| (1..=self.seeds.into()).map(move |seed| (world, seed)))
            .collect();
        let run_world = |(points, seed): (&[Point], u64)| -> anyhow::Result<Vec<Trial>> {
            let Point { exchanges, bounds: Bounds(least, most), .. } = points[0];
            let spec = Generated {
                exchanges: exchanges.into(),
                requests: self.requests,
                bounds: least..most,
                seed,
            };
            let (topology, requests) = match &source {
                Some((models, topology)) => spec.cut_from(topology, models)?,
                None => spec
                    .build()
                    .map(|(net, named)| (net, named.into_iter().map(|n| n.request).collect()))?,
            };
            let run = |point: &Point| {
                point.run(&topology, &requests, seed, self.time_limit).inspect(|_| bar.inc(1))
            };
            Ok(points.par_iter().map(run).collect::<Result<_, _>>()?)
        };
        let trials =
            worlds.into_par_iter().map(run_world).collect::<anyhow::Result<Vec<_>>>()?.concat();
        drop(bar);

        results.write(&trial::to_csv(&trials)?)?;
        let mut drawn = Vec::new();
        let note = if source.is_some() { "requests generated" } else { "generated network" };
        for chart in &charts {
            if let Some(svg) = chart.draw(&trials, note)? {
                ResultFile::create(&self.out.join(chart.file))?.write(svg.as_bytes())?;
                drawn.push(chart.file);
            }
        }
        let text = || {
            format!(
                "wrote {} and {} to {}",
                count(trials.len(), "run"),
                count(drawn.len(), "chart"),
                self.out.display()
            )
        };
        Ok(context.output.result(json!({ "runs": trials.len(), "charts": drawn }), text)?)
    }

    /// What a chart holds fixed.
    fn centre(&self) -> Point {
        Point {
            exchanges: usual(&self.exchanges, 28),
            bounds: usual(
                &self.latency,
                Bounds(Latency::from_micros(200_000), Latency::from_micros(250_000)),
            ),
            paths: usual(&self.paths, 20),
            lifetime: usual(&self.lifetimes, Lifetime::Forever),
            sampler: Method::default(),
            mode: Mode::Online,
        }
    }

    fn points(&self) -> Vec<Point> {
        let settings = itertools::iproduct!(
            &self.exchanges,
            &self.latency,
            &self.paths,
            &self.lifetimes,
            &self.samplers,
            Mode::ALL
        );
        let points = settings.map(|(&exchanges, &bounds, &paths, &lifetime, &sampler, mode)| {
            Point { exchanges, bounds, paths, lifetime, sampler, mode }
        });
        let is_run = |point: &Point| {
            let is_small = point.exchanges <= self.offline_up_to;
            let stays = point.lifetime == Lifetime::Forever;
            match point.mode {
                Mode::Online => true,
                Mode::Reconfigure => is_small && point.sampler == Method::default(),
                Mode::Sampled => is_small && stays,
                Mode::Priced => is_small && stays && point.sampler == Method::default(),
            }
        };
        points.filter(is_run).collect()
    }
}
