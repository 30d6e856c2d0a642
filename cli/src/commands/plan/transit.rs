//! `cxp plan transit`

use std::path::PathBuf;

use anyhow::bail;
use cxp_planner::transit::{Front, Goal, Plan, Transit};
use cxp_topology::table::as_inert;
use cxp_topology::{BadValue, Basis};
use itertools::Itertools;
use serde_json::{Value, json};

use super::{Context, quotes};
use crate::chart::Chart;
use crate::output::{count, figure, joined, records, spinner};
use crate::quantity::amount;
use crate::results::ResultFile;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cxp plan transit --routes routes.csv --providers providers.csv --gamma 0.5 --out plan.csv
  cxp plan transit --measurements downloads.csv --providers providers.csv --billing p95 \\
    --chart front.svg --bird transit.conf")]
pub struct Selection {
    /// CSV with period, pop, asn, provider, demand_mbps and latency_ms
    #[arg(long, value_name = "FILE", required_unless_present = "measurements")]
    routes: Option<PathBuf>,
    /// Or single downloads: CSV with time, pop, asn, provider, latency_ms and perhaps bytes
    #[arg(long, value_name = "FILE", conflicts_with = "routes")]
    measurements: Option<PathBuf>,
    /// The demand that each download in an hour stands for, where there are no bytes
    #[arg(long, value_name = "MBPS", default_value_t = 1.0, value_parser = amount)]
    per_download: f64,
    /// CSV with pop, provider, price_per_mbps and capacity_mbps
    #[arg(long, value_name = "FILE")]
    providers: PathBuf,
    /// What a millisecond to one AS is worth [default: the knee of the front]
    #[arg(long, value_name = "G", value_parser = amount, allow_hyphen_values = true)]
    gamma: Option<f64>,
    /// Let an AS be spread over providers
    #[arg(long)]
    split: bool,
    /// For providers with no billed_on: usage, which a file calls volume, or p95
    #[arg(long, value_name = "BASIS", default_value = "usage", value_parser = billing)]
    billing: Basis,
    /// Write the plan: period, pop, asn, provider and share
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Show the front of cost against latency, and the saving, even with --gamma
    #[arg(long)]
    front: bool,
    /// Draw the front
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
    /// Write one period of the plan as filters for BIRD 2
    #[arg(long, value_name = "FILE")]
    bird: Option<PathBuf>,
    /// That period [default: the last]
    #[arg(long, requires = "bird")]
    period: Option<String>,
    /// Add the controller's quotes as the provider cxp: CSV with pop, asn, from and to
    #[arg(long, value_name = "FILE")]
    quotes: Option<PathBuf>,
    /// How many one-way trips your latencies measure: 2 for round trips
    #[arg(long, value_name = "N", default_value_t = 2, requires = "quotes", value_parser = clap::value_parser!(u8).range(1..))]
    trips: u8,
}

fn billing(text: &str) -> Result<Basis, BadValue> {
    if text == "usage" {
        Ok(Basis::Volume)
    } else {
        text.parse().map_err(|_| BadValue::new("expected usage or p95"))
    }
}

impl Selection {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let inputs = || {
            [&self.routes, &self.measurements, &self.quotes]
                .into_iter()
                .flatten()
                .chain([&self.providers])
                .cloned()
        };
        let [out, bird] = [&self.out, &self.bird].map(|path| {
            path.as_deref().map(|path| ResultFile::create_apart_from(path, inputs())).transpose()
        });
        let out = out?;
        let bird = bird?;
        let transit = self.read(context).await?;
        let period = self.period.as_ref().map_or(transit.periods().last(), |wanted| {
            transit.periods().iter().find(|it| *it == wanted)
        });
        let period =
            period.ok_or_else(|| BadValue::new("--period: the routes have no such period"))?;
        let waiting = spinner("planning");
        let front = (self.gamma.is_none() || self.front || self.chart.is_some())
            .then(|| transit.front(self.split, || waiting.inc(1)));
        // A front of one point may have it at an infinite γ, and then any above zero finds it.
        let knee = front.as_ref().map(|it| it.points[it.knee].gamma);
        let gamma = self.gamma.or(knee.filter(|it| it.is_finite())).unwrap_or(1.0);
        let plan = transit.plan(Goal { gamma, may_split: self.split });
        drop(waiting);
        out.map_or(Ok(()), |file| file.write(&to_csv(&plan)?))?;
        bird.map_or(Ok(()), |file| file.write(plan.to_bird(period).as_bytes()))?;
        front.as_ref().map_or(Ok(()), |front| chart(front, &plan).save(self.chart.as_deref()))?;

        let unserved = plan.routed().filter(|it| it.provider.is_none()).collect_vec();
        let listed = unserved.iter().map(|it| json!({ "period": it.period, "pop": it.pop, "asn": it.asn.number(), "mbps": it.mbps })).collect_vec();
        let (json, text) = show(&plan, gamma, transit.periods().len());
        let (more, beside) = front.map(|it| compare(&it, &plan)).unwrap_or_default();
        context
            .output
            .result(joined([json, more, json!({ "unserved": listed })]), || beside + &text)?;
        if let Some(first) = unserved.first() {
            let mbps = figure(unserved.iter().map(|it| it.mbps).sum());
            let what = count(unserved.len(), "demand");
            bail!(
                "the providers' capacity cannot serve {mbps} Mbit/s in {what}, the first to {} from {:?} in period {:?}; the plan has the rest{}",
                first.asn,
                first.pop,
                first.period,
                if self.split { "" } else { ", and --split may serve more" }
            );
        }
        Ok(())
    }

    async fn read(&self, context: &Context) -> anyhow::Result<Transit> {
        let mut transit = Transit::read_providers(&self.providers, self.billing)?;
        self.routes.iter().try_for_each(|file| transit.read_routes(file))?;
        self.measurements
            .iter()
            .try_for_each(|file| transit.read_measurements(file, self.per_download))?;
        if let Some(file) = &self.quotes {
            quotes::add(&mut transit, file, &context.remote()?, self.trips).await?;
        }
        Ok(transit)
    }
}

fn to_csv(plan: &Plan<'_>) -> anyhow::Result<Vec<u8>> {
    let mut file = csv::Writer::from_writer(Vec::new());
    file.write_record(["period", "pop", "asn", "provider", "share"])?;
    for (it, provider) in plan.routed().filter_map(|it| Some((it, it.provider?))) {
        file.write_record([
            &*as_inert(it.period),
            &as_inert(it.pop),
            &it.asn.number().to_string(),
            &as_inert(provider),
            &it.share.to_string(),
        ])?;
    }
    Ok(file.into_inner()?)
}

fn show(plan: &Plan<'_>, gamma: f64, periods: usize) -> (Value, String) {
    let bills = plan.bills().map(|it| {
        json!({ "pop": it.pop, "provider": it.provider, "billed_on": it.price.basis().to_string(), "mean_mbps": it.mean_mbps, "p95_mbps": it.p95_mbps, "monthly_bill": it.cost / periods as f64 })
    }).collect_vec();
    let totals = [json!({
        "gamma": gamma, "cost": plan.cost(), "objective": plan.cost() + gamma * plan.latency(),
        "periods": periods, "monthly_bill": plan.cost() / periods as f64, "mean_latency_ms": plan.mean_latency(),
    })];
    (
        joined([totals[0].clone(), json!({ "providers": bills })]),
        format!("{}\n\n{}", records(&bills), records(&totals)),
    )
}

fn compare(front: &Front, plan: &Plan<'_>) -> (Value, String) {
    let fastest = front.points[front.points.len() - 1];
    let saving = |cost: f64| 100.0 * (fastest.cost - cost) / fastest.cost.max(1e-12);
    let points = front.points.iter().enumerate().map(|(at, it)| {
        json!({ "gamma": it.gamma, "cost": it.cost, "mean_latency_ms": it.mean_latency, "saving_percent": saving(it.cost), "knee": at == front.knee })
    }).collect_vec();
    let saved = saving(plan.cost());
    let slower = plan.mean_latency() - fastest.mean_latency;
    let text = format!(
        "{}\n\nagainst always taking the fastest, this plan saves {}% and adds {} ms\n\n",
        records(&points),
        figure(saved),
        figure(slower)
    );
    (json!({ "front": points, "saving_percent": saved, "added_latency_ms": slower }), text)
}

fn chart(front: &Front, plan: &Plan<'_>) -> Chart<'static> {
    let points = front.points.iter().map(|it| (it.mean_latency, it.cost)).collect_vec();
    let marks = [("knee", points[front.knee]), ("this plan", (plan.mean_latency(), plan.cost()))]
        .into_iter()
        .dedup_by(|a, b| a.1 == b.1);
    let series = [("front".into(), points)]
        .into_iter()
        .chain(marks.map(|(name, at)| (name.into(), vec![at])))
        .collect();
    Chart {
        title: "Transit cost against latency",
        axes: ["mean latency (ms)", "cost"],
        is_x_logarithmic: false,
        series,
    }
}
