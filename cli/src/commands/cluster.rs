//! `cxp cluster`

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use cxp_local::{Cluster, Shape};
use cxp_topology::scenario::load_topology;
use cxp_topology::{Latency, PathletId};
use serde_json::json;

use super::Context;
use crate::output::{count, table};
use crate::quantity::{offered_latency, percentage};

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
    /// Make a pathlet slow, lossy or narrow, cut it, or with no option mend it
    #[command(after_help = "Example:\n  cxp cluster impair --dir lab p1 --latency 90ms --loss 5%")]
    Impair {
        #[command(flatten)]
        folder: Folder,
        pathlet: PathletId,
        /// What it really takes from now on
        #[arg(long, value_name = "Q", value_parser = offered_latency, conflicts_with = "cut")]
        latency: Option<Latency>,
        /// Drop this share of its packets, at random
        #[arg(long, value_name = "PERCENT", value_parser = percentage, conflicts_with = "cut")]
        loss: Option<f64>,
        /// Drop IP packets that are larger than this
        #[arg(long, value_name = "BYTES", conflicts_with = "cut")]
        mtu: Option<u16>,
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
            Self::Impair { folder, pathlet, latency, loss, mtu, cut } => {
                // Rounded, since 7% would otherwise come back as 7.000000000000001%.
                let loss = loss.map(|share| (share * 1e8).round() / 1e6);
                // Each as the anchors read it, and as it is shown.
                let faults = [
                    cut.then(|| ("cut".into(), "is cut".into())),
                    latency.map(|it| (format!("{}us", it.micros()), format!("takes {it}"))),
                    loss.map(|it| (format!("loss={it}%"), format!("loses {it}% of its packets"))),
                    mtu.map(|it| (format!("mtu={it}"), format!("has an MTU of {it}"))),
                ];
                let (words, fates): (Vec<_>, Vec<_>) = faults.into_iter().flatten().unzip();
                let fault = (!words.is_empty()).then(|| words.join(" "));
                Cluster::open(&folder.dir)?.impair(&pathlet, fault.as_deref()).await?;
                let fate =
                    if fates.is_empty() { "is as advertised".into() } else { fates.join(" and ") };
                let json = json!({
                    "pathlet": pathlet.as_str(),
                    "cut": cut,
                    "latency_ms": latency.map(Latency::ms),
                    "loss_percent": loss,
                    "mtu": mtu,
                });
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
