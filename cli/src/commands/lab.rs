//! `cxp lab`

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use anyhow::{Context as _, ensure};
use cxp_lab::{HOSTS, Inside, LAN_HOSTS, Lab, Selection, Switch};
use serde_json::{Value, json};

use super::{Context, told_to_stop};
use crate::output::table;
use crate::quantity::percentage;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build four exchanges in a row, with two ISPs between each pair and two hosts at each end
    #[command(after_help = "Example:
  cxp lab up
  cxp lab exec ops -- cxp path request --from 10.1.0.1 --to 10.2.0.1 --bandwidth 10M --latency 50ms --bidirectional
  cxp lab exec west1 -- ping -c 3 10.2.0.1")]
    Up {
        #[command(flatten)]
        folder: Folder,
        /// The kind of switch [default: openflow, or that of the lab if it is up]
        #[arg(long)]
        switch: Option<Switch>,
        /// Put the hosts behind BIRD routers, with an Internet between those; needs --switch linux
        #[arg(long)]
        routers: bool,
    },
    /// Run a command on a host: west1, west2, east1, east2, west-lan, east-lan, a Linux anchor's exchange,
    /// west-router, east-router, internet, or ops, beside the controllers
    #[command(
        after_help = "Example:\n  cxp lab exec ops -- ovs-ofctl -O OpenFlow13 dump-flows west"
    )]
    Exec {
        #[command(flatten)]
        folder: Folder,
        host: String,
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Silently drop the packets of a pathlet, and of its twin in the other direction
    #[command(after_help = "Example:\n  cxp lab cut blue.hill.vale")]
    Cut {
        #[command(flatten)]
        link: Link,
        /// Drop only this share of them, at random
        #[arg(long, value_name = "PERCENT", default_value = "100%", value_parser = percentage)]
        loss: f64,
    },
    /// Undo a cut
    #[command(after_help = "Example:\n  cxp lab restore blue.hill.vale")]
    Restore(Link),
    /// Stop everything in the lab
    #[command(after_help = "Example:\n  cxp lab down")]
    Down(Folder),
    /// Build a lab of its own, and measure rates, billing, faults and moves in it
    #[command(after_help = "Example:
  cxp lab test --json
  cxp lab test --switch linux
  cxp lab test --switch linux --routers
  cxp lab test --only tcp,policing
  cxp lab test --standby-paths 1000 --controller-rate-limit 1000")]
    Test(Selection),
    /// The steps that run inside the lab's namespaces
    #[command(hide = true)]
    Inside {
        step: Step,
        #[command(flatten)]
        folder: Folder,
        #[command(flatten)]
        selection: Selection,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Step {
    Wire,
    Start,
    Test,
}

#[derive(clap::Args)]
pub struct Folder {
    /// The folder for the lab's data and logs
    #[arg(long, default_value = "cxp-lab")]
    dir: PathBuf,
}

#[derive(clap::Args)]
pub struct Link {
    #[command(flatten)]
    folder: Folder,
    pathlet: String,
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let output = &context.output;
        let set_loss = |Link { folder, pathlet }, share: f64| {
            Lab::at(&folder.dir)?.set_loss(&pathlet, share)?;
            let fate = if share == 0.0 { "restored" } else { "cut" };
            anyhow::Ok(output.result(json!({ fate: pathlet }), || format!("{fate} {pathlet}"))?)
        };
        match self {
            Self::Up { folder, switch, routers } => {
                Lab::at(&folder.dir)?.up_with(switch, routers).await?;
                let hosts = HOSTS.iter().map(|it| (it.name, it.exchange, it.addresses()));
                let lans = LAN_HOSTS.iter().map(|it| (it.name, it.exchange, it.addresses()));
                let shown = hosts.chain(lans).map(|(name, ixp, addresses)| {
                    let row = [name.into(), ixp.into(), addresses.join(" ")];
                    (json!({ "name": name, "ixp": ixp, "addresses": addresses }), row)
                });
                let (hosts, rows): (Vec<_>, Vec<_>) = shown.unzip();
                Ok(output.result(json!({ "hosts": hosts }), || {
                    table(&["HOST", "EXCHANGE", "ADDRESSES"], rows)
                })?)
            }
            Self::Exec { folder, host, command } => {
                Err(Lab::at(&folder.dir)?.command(&host, command)?.exec().into())
            }
            Self::Cut { link, loss } => set_loss(link, loss),
            Self::Restore(link) => set_loss(link, 0.0),
            Self::Down(folder) => {
                let stopped = Lab::at(&folder.dir)?.down().await?;
                Ok(output.result(json!({ "stopped": stopped }), || {
                    format!("stopped {stopped} of the lab's processes")
                })?)
            }
            Self::Test(selection) => {
                let folder = tempfile::Builder::new().prefix("cxp-lab-").tempdir()?;
                let stop = told_to_stop()?;
                let lab = Lab::at(folder.path())?;
                let figures = tokio::select! {
                    figures = lab.run_trials(&selection) => figures,
                    () = stop => Err(anyhow::anyhow!("interrupted")),
                };
                lab.down().await?;
                let figures: Value = figures?;
                let rows = figures
                    .as_object()
                    .context("no figures")?
                    .iter()
                    .map(|(name, value)| [name.clone(), value.to_string()]);
                let text = table(&[], rows);
                output.result(figures.clone(), || text)?;
                ensure!(figures["ok"] == true, "the lab missed a guarantee");
                Ok(())
            }
            Self::Inside { step, folder, selection } => {
                let inside = Inside::at(&folder.dir);
                match step {
                    Step::Wire => inside.wire().await,
                    Step::Start => inside.start().await,
                    Step::Test => Ok(output.json_only(inside.run_trials(&selection).await?)?),
                }
            }
        }
    }
}
