//! `cxp analyze coverage`

use std::path::PathBuf;

use cxp_internet::analysis::{Recruit, recruit};
use cxp_internet::{AsGraph, Membership, Prefixes};
use serde_json::{Value, json};

use crate::chart::Chart;
use crate::output::{Output, records};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  cxp analyze coverage net --pfx2as routeviews.pfx2as.gz --as-rel as-rel.txt.bz2"
)]
pub struct Coverage {
    /// A scenario folder, or a membership CSV
    members: PathBuf,
    /// A prefix-to-AS table
    #[arg(long, value_name = "FILE")]
    pfx2as: PathBuf,
    /// AS relationships, to also count the members' direct customers
    #[arg(long, value_name = "FILE")]
    as_rel: Option<PathBuf>,
    /// How many exchanges to list
    #[arg(long, value_name = "N", default_value_t = 20)]
    exchanges: usize,
    /// Also draw the coverage
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
}

impl Coverage {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        let mut membership = Membership::open(&self.members)?;
        let prefixes = Prefixes::read(&self.pfx2as, &mut membership.findings)?;
        let graph = self.as_rel.as_deref().map(AsGraph::read).transpose()?;
        let ways =
            [Some(("direct", None)), graph.as_ref().map(|graph| ("with_customers", Some(graph)))];
        let mut lists = Vec::new();
        let mut series = Vec::new();
        for (name, customers) in ways.into_iter().flatten() {
            let mut order = recruit(&membership, &prefixes, customers);
            order.truncate(self.exchanges);
            let row = |(rank, it): (u32, &Recruit)| json!({ "rank": rank, "ixp": it.ixp.as_str(), "name": membership.ixps[&it.ixp].name, "addresses": it.addresses, "percent": 100.0 * it.share });
            lists.push((name, (1..).zip(&order).map(row).collect::<Vec<_>>()));
            series.push((
                name.replace('_', " "),
                (1..).zip(&order).map(|(rank, it)| (f64::from(rank), 100.0 * it.share)).collect(),
            ));
        }
        Chart {
            title: "Addresses behind the best exchanges",
            axes: ["exchanges", "announced IPv4 addresses (%)"],
            is_x_logarithmic: false,
            series,
        }
        .save(self.chart.as_deref())?;
        let tables: Vec<_> = lists
            .iter()
            .map(|(name, rows)| format!("{}:\n{}", name.replace('_', " "), records(rows)))
            .collect();
        Ok(output.result(lists.into_iter().collect::<Value>(), || tables.join("\n\n"))?)
    }
}
