//! `cxp analyze policy`

use std::path::PathBuf;

use cxp_internet::analysis::{Policy, PolicyGraph, add_peerings, sample_pairs};
use cxp_internet::{AsGraph, Membership, Prefixes};
use cxp_topology::BadValue;
use cxp_topology::table::FileError;
use serde_json::json;

use super::summary;
use crate::chart::{Chart, tail};
use crate::output::{Output, progress, records};
use crate::quantity::percentage;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  cxp analyze policy --as-rel as-rel.txt.bz2 --pfx2as routeviews.pfx2as.gz --members net --add 0%,25%,50%"
)]
pub struct Policies {
    /// AS relationships
    #[arg(long, value_name = "FILE")]
    as_rel: PathBuf,
    /// A prefix-to-AS table, to weigh the ASes by
    #[arg(long, value_name = "FILE")]
    pfx2as: PathBuf,
    /// A scenario folder or a membership CSV, for the peerings to add
    #[arg(long, value_name = "SOURCE")]
    members: Option<PathBuf>,
    /// The shares to add of the peerings that could be had at those exchanges
    #[arg(long, value_name = "PERCENT,...", default_value = "0%", value_delimiter = ',', value_parser = percentage)]
    add: Vec<f64>,
    /// How many pairs of ASes to draw
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    pairs: u32,
    /// For the pairs and the peerings
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also draw the distributions, for the first share
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
}

impl Policies {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        if self.members.is_none() && self.add.iter().any(|share| *share > 0.0) {
            return Err(BadValue::new("--add needs --members").into());
        }
        let mut membership =
            self.members.as_deref().map(Membership::open).transpose()?.unwrap_or_default();
        let graph = AsGraph::read(&self.as_rel)?;
        let prefixes = Prefixes::read(&self.pfx2as, &mut membership.findings)?;
        let pairs = sample_pairs(&graph, &prefixes, self.pairs as usize, self.seed);
        let pairs = pairs.ok_or_else(|| {
            FileError::new(&self.pfx2as, "fewer than two ASes of the graph announce IPv4 addresses")
        })?;
        let bar = progress(pairs.len() * Policy::ALL.len() * self.add.len(), "minimum cuts");
        let mut rows = Vec::new();
        let mut series = Vec::new();
        for &share in &self.add {
            let (graph, added) = add_peerings(&graph, &membership, share, self.seed);
            for policy in Policy::ALL {
                let bounds = PolicyGraph::new(&graph, policy).diversities(&pairs, || bar.inc(1));
                let (least, most): (Vec<_>, Vec<_>) =
                    bounds.iter().map(|it| (it.at_least, it.at_most)).unzip();
                let low = summary(&least);
                let high = summary(&most);
                rows.push(json!({
                    "policy": policy.name(), "added_percent": 100.0 * share, "added_links": added,
                    "mean": low["mean"], "median": low["median"],
                    "certainty": if least == most { "exact" } else { "lower bound" },
                    "mean_at_most": high["mean"], "median_at_most": high["median"],
                }));
                series.extend((share == self.add[0]).then(|| (policy.name().into(), tail(&least))));
            }
        }
        drop(bar);
        Chart {
            title: "Disjoint paths between two ASes",
            axes: ["paths", "pairs with at least as many (%)"],
            is_x_logarithmic: true,
            series,
        }
        .save(self.chart.as_deref())?;
        Ok(output.result(json!({ "pairs": pairs.len(), "policies": rows }), || records(&rows))?)
    }
}
