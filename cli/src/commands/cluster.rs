//! `cxp cluster`

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use cxp_local::{Cluster, Shape};
use cxp_topology::scenario::load_topology;
use cxp_topology::{Latency, PathletId};
use serde_json::json;

use super::Context;
use crate::output::{count, table};
use crate::quantity::offered_latency;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start a cluster, or whichever of its processes are down, and wait until it is ready
    #[command(after_help = "Example:
  cxp cluster up --dir lab --scenario examples/demo
  export CXP_PROFILE=lab/operator.toml")]
    Up {
        #[command(flatten)]
        folder: Folder,
        /// How many controllers [default: 3]
        #[arg(long, value_name = "N")]
        #[arg(value_parser = PossibleValuesParser::new(["1", "3", "5"]).try_map(|n| n.parse::<usize>()))]
        nodes: Option<usize>,
        /// A folder with the exchanges and pathlets to load
        #[arg(long, value_name = "DIR")]
        scenario: Option<PathBuf>,
        /// Start anchors for only the first N exchanges [default: all]
        #[arg(long, value_name = "N")]
        anchors: Option<u32>,
    },
    /// Show the processes, and which controller leads
    #[command(after_help = "Example:\n  cxp cluster status --dir lab")]
    Status(Folder),
    /// Give a pathlet another real latency, cut it, or with neither option mend it
    #[command(after_help = "Example:\n  cxp cluster impair --dir lab p1 --latency 90ms")]
    Impair {
        #[command(flatten)]
        folder: Folder,
        pathlet: PathletId,
        /// What it really takes from now on
        #[arg(long, value_name = "Q", value_parser = offered_latency, conflicts_with = "cut")]
        latency: Option<Latency>,
        /// Drop all its packets, without telling anyone
        #[arg(long)]
        cut: bool,
    },
    /// Stop the processes and keep their data
    #[command(after_help = "Example:\n  cxp cluster down --dir lab")]
    Down(Folder),
}

#[derive(clap::Args)]
pub struct Folder {
    /// The folder for the cluster's data and logs
    #[arg(long)]
    dir: PathBuf,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let cluster = match self {
            Self::Up { folder, nodes, scenario, anchors } => {
                let topology = scenario.as_deref().map(load_topology).transpose()?;
                Cluster::up(&folder.dir, Shape { nodes, anchors }, topology.as_ref()).await?
            }
            Self::Status(folder) => Cluster::open(&folder.dir)?,
            Self::Impair { folder, pathlet, latency, cut } => {
                let fault = latency
                    .map(|latency| format!("{}us", latency.micros()))
                    .or(cut.then(|| "cut".into()));
                Cluster::open(&folder.dir)?.impair(&pathlet, fault.as_deref()).await?;
                let fate = latency.map_or_else(
                    || if cut { "is cut" } else { "is as advertised" }.into(),
                    |it| format!("takes {it}"),
                );
                let json = json!({ "pathlet": pathlet.as_str(), "cut": cut, "latency_ms": latency.map(Latency::ms) });
                return Ok(context.output.result(json, || format!("{pathlet} {fate}"))?);
            }
            Self::Down(folder) => {
                let stopped = Cluster::open(&folder.dir)?.down().await?;
                let text =
                    || format!("stopped {stopped} of the cluster's processes; its data is kept");
                return Ok(context.output.result(json!({ "stopped": stopped }), text)?);
            }
        };
        let status = cluster.status().await?;
        let pid = |pid: Option<u32>| pid.map_or_else(|| "down".into(), |pid| pid.to_string());
        let controllers = status.controllers.iter().map(|node| {
            let role = if node.leader { "leader" } else { "" };
            [node.id.to_string(), pid(node.pid), node.address.to_string(), role.into()]
        });
        let anchors = status.anchors.iter().map(|anchor| {
            [
                anchor.ixp.clone(),
                pid(anchor.pid),
                anchor.address.to_string(),
                anchor.deliver.to_string(),
            ]
        });
        let text = || {
            let anchors = match status.anchors.len() {
                0 => count(0_usize, "anchor"),
                _ => table(&["ANCHOR", "PID", "TAKES PACKETS AT", "DELIVERS TO"], anchors),
            };
            let controllers = table(&["CONTROLLER", "PID", "ADDRESS", ""], controllers);
            format!("{controllers}\n\n{anchors}\n\nprofile: {}", status.profile.display())
        };
        Ok(context.output.result(serde_json::to_value(&status)?, text)?)
    }
}
