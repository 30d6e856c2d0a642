//! `cxp analyze diversity`

use std::path::PathBuf;

use cxp_internet::analysis::Multigraph;
use cxp_topology::{BadValue, IxpId, scenario};
use serde_json::json;

use super::summary;
use crate::chart::{Chart, tail};
use crate::exchange_names::ExchangeNames;
use crate::output::{Output, count, joined, progress, records};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cxp analyze diversity examples/demo --from ams-ix --to jpnap
  cxp analyze diversity examples/demo --chart diversity.svg")]
pub struct Diversity {
    scenario: PathBuf,
    /// For one pair, instead of the distribution over all
    #[arg(long, value_name = "IXP", requires = "to")]
    from: Option<IxpId>,
    /// The other of the pair
    #[arg(long, value_name = "IXP", requires = "from")]
    to: Option<IxpId>,
    /// Also draw the distribution
    #[arg(long, value_name = "FILE.svg", conflicts_with = "from")]
    chart: Option<PathBuf>,
}

impl Diversity {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        let topology = scenario::load_topology(&self.scenario)?;
        let graph = Multigraph::of(&topology);
        if let Some((from, to)) = self.from.zip(self.to) {
            let names: ExchangeNames =
                topology.exchanges().map(|it| (it.id.clone(), it.name.to_string())).collect();
            let from = names.find("--from", &from)?;
            let to = names.find("--to", &to)?;
            if from == to {
                return Err(BadValue::new("--from and --to are the same exchange").into());
            }
            let [a, b] = [topology.exchange_key(&from)?, topology.exchange_key(&to)?]
                .map(|key| key.index() as u32);
            let paths = graph.diversity(a, b);
            let direct = graph.multiplicity(a, b);
            let text = || {
                format!(
                    "{} from {from} to {to}, {direct} of them direct",
                    count(paths, "disjoint path")
                )
            };
            return Ok(output
                .result(json!({ "disjoint_paths": paths, "direct_pathlets": direct }), text)?);
        }
        let bar = progress(topology.exchange_count(), "minimum cuts");
        let measures = [
            ("direct pathlets", graph.multiplicities()),
            ("disjoint paths", graph.diversities(|| bar.inc(1))),
        ];
        drop(bar);
        let series = measures.iter().map(|(name, values)| ((*name).into(), tail(values))).collect();
        Chart {
            title: "Choice between two exchanges",
            axes: ["paths", "pairs with at least as many (%)"],
            is_x_logarithmic: true,
            series,
        }
        .save(self.chart.as_deref())?;
        let rows = measures
            .each_ref()
            .map(|(name, values)| joined([json!({ "measure": name }), summary(values)]));
        let [multiplicity, diversity] = measures.map(|(_, values)| {
            joined([summary(&values), json!({ "percent_at_least": tail(&values) })])
        });
        Ok(output
            .result(json!({ "multiplicity": multiplicity, "diversity": diversity }), || {
                records(&rows)
            })?)
    }
}
