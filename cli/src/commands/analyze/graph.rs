//! `cxp analyze graph`

use std::path::PathBuf;

use cxp_internet::analysis::Multigraph;
use cxp_topology::{BadValue, scenario};
use serde_json::{Value, json};

use crate::chart::Chart;
use crate::output::{Output, joined, records};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cxp analyze graph net --scale-down 1,2,4,8,16,32
  cxp analyze graph net-2014 net-2022")]
pub struct Graph {
    /// Scenario folders, oldest first; each is compared with the one before
    #[arg(required = true)]
    scenarios: Vec<PathBuf>,
    /// Of the largest connected part, keep the first one in so many exchanges
    #[arg(long, value_name = "FACTOR,...", default_value = "1", value_delimiter = ',', value_parser = factor)]
    scale_down: Vec<f64>,
    /// Also draw pathlets against exchanges
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
}

fn factor(text: &str) -> Result<f64, BadValue> {
    text.parse()
        .ok()
        .filter(|factor| (1.0..=1e6).contains(factor))
        .ok_or_else(|| BadValue::new("expected a number from 1 up"))
}

fn change(before: &Value, after: &Value) -> Value {
    let keys = after.as_object().into_iter().flatten();
    keys.map(|(key, value)| match before[key].as_f64().zip(value.as_f64()) {
        Some((old, new)) if key != "scale_down" => (key, json!(new - old)),
        _ => (key, value.clone()),
    })
    .collect()
}

impl Graph {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        let mut rows = Vec::new();
        let mut series = Vec::new();
        for folder in &self.scenarios {
            let graph = Multigraph::of(&scenario::load_topology(folder)?);
            let name = folder.display().to_string();
            let scaled: Vec<_> = self
                .scale_down
                .iter()
                .map(|&factor| (factor, graph.scaled_down(factor).properties()))
                .collect();
            rows.extend(scaled.iter().map(|(factor, it)| {
                joined([json!({ "scenario": name, "scale_down": factor }), json!(it)])
            }));
            series.push((
                name,
                scaled.iter().map(|(_, it)| (it.ixps.into(), it.pathlets as f64)).collect(),
            ));
        }
        let changes: Vec<_> = rows
            .iter()
            .zip(&rows[self.scale_down.len()..])
            .map(|(before, after)| change(before, after))
            .collect();
        Chart {
            title: "Pathlets as exchanges are recruited",
            axes: ["exchanges", "pathlets"],
            is_x_logarithmic: false,
            series,
        }
        .save(self.chart.as_deref())?;
        let text = || match changes.is_empty() {
            true => records(&rows),
            false => format!(
                "{}\n\nchange from the snapshot before:\n{}",
                records(&rows),
                records(&changes)
            ),
        };
        Ok(output.result(json!({ "graphs": rows, "changes": changes }), text)?)
    }
}
