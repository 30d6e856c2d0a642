//! The subcommands.

mod access;
mod analyze;
mod audit;
mod backup;
mod billing;
mod cluster;
mod compliance;
mod console;
mod controller;
mod demo;
mod draw;
mod events;
mod exchange;
mod grant;
mod import;
mod lab;
mod maintenance;
mod node;
mod offer;
mod path;
mod pathlet;
mod pki;
mod plan;
mod port;
mod profile;
mod reconfigure;
mod replay;
mod reservation;
mod sampling;
mod signals;
mod simulate;
mod steer;
mod sweep;
mod time;
mod token;
mod what_if;

use std::io;
use std::path::{Path, PathBuf};

use cxp_client::Remote;
use cxp_proto::{Client, Credentials, new_key};
use cxp_topology::BadValue;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tonic::metadata::AsciiMetadataValue;

pub use self::profile::default_profile;
use crate::listing::Listing;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start a local cluster on built-in data and show it working
    Demo(demo::Demo),
    /// Run a cluster of controllers and anchors on this machine
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Request, inspect, ping and release paths
    #[command(subcommand)]
    Path(path::Command),
    /// Advertise, change and withdraw transit pathlets
    #[command(subcommand)]
    Pathlet(pathlet::Command),
    /// Say which exchanges a prefix reaches, on what terms, and see who uses that
    #[command(subcommand)]
    Access(access::Command),
    /// Manage ports, and consent to circuits that end at yours
    #[command(subcommand)]
    Port(port::Command),
    /// Announce outages, so that paths move beforehand
    #[command(subcommand)]
    Maintenance(maintenance::Command),
    /// Add and remove exchanges, and look into their switches
    #[command(subcommand)]
    Exchange(exchange::Command),
    /// Print a link that logs you in to the web console
    #[command(after_help = "Example:\n  xdg-open \"$(cxp console)\"")]
    Console,
    /// Send a file of requests to a cluster
    Replay(replay::Replay),
    /// Admit a scenario's requests without a cluster
    Simulate(simulate::Simulate),
    /// Compare the algorithms over many sizes, bounds and seeds
    Sweep(sweep::Sweep),
    /// Make a scenario folder from public data, or generate one
    #[command(subcommand)]
    Import(import::Command),
    /// Generate requests for a scenario folder
    Draw(draw::Draw),
    /// Study the exchanges' multigraph and the AS graph
    #[command(subcommand)]
    Analyze(analyze::Command),
    /// Work out a content provider's best choices
    #[command(subcommand)]
    Plan(plan::Command),
    /// Serve DNS that sends each client to the server set that a plan chose
    #[command(subcommand)]
    Steer(steer::Command),
    /// Move paths now, to restore and admit others, lower the payout and free capacity
    Reconfigure(reconfigure::Reconfigure),
    /// Show what a loss or a new pathlet would do, and change nothing
    WhatIf(what_if::WhatIf),
    /// Show where new capacity would sell
    #[command(after_help = "Example:\n  cxp signals --json")]
    Signals(Listing),
    /// Check a cluster's ledger and switches
    #[command(after_help = "Example:\n  cxp audit --profile lab/operator.toml")]
    Audit,
    /// Show how well each ISP has kept its word
    #[command(after_help = "Example:\n  cxp compliance --json")]
    Compliance(Listing),
    /// Show invoices and payouts
    Billing(billing::Billing),
    /// Run exchanges as real Open vSwitch bridges, in a private network namespace
    #[command(subcommand)]
    Lab(lab::Command),
    /// Issue identities, and say what each may do
    #[command(subcommand)]
    Pki(pki::Command),
    /// Choose the profile that commands use by default
    #[command(subcommand)]
    Profile(profile::Command),
    /// Make, list and revoke tokens for the HTTP API
    #[command(subcommand)]
    Token(token::Command),
    /// Show the history of changes, and who made each
    Events(events::Events),
    /// List, add, promote, remove and recover controllers
    #[command(subcommand)]
    Node(node::Command),
    /// Show or set the time that the cluster books and bills by
    #[command(subcommand)]
    Time(time::Command),
    /// Save a cluster's state to a file
    Backup(backup::Backup),
    /// Start a new cluster from such a file
    Restore(backup::Restore),
    /// Run one controller
    Controller(Box<controller::Controller>),
    /// Run the agent of one exchange's switch
    #[command(
        after_help = "Example:\n  cxp anchor --ixp ams-ix --profile ams-ix.toml --listen 198.51.100.1:6635"
    )]
    Anchor(Box<cxp_anchor_agent::Options>),
    /// Print the script that completes these commands in a shell
    #[command(after_help = "Example:\n  source <(cxp completions bash)")]
    Completions { shell: clap_complete::Shell },
}

pub struct Context {
    pub output: Output,
    pub profile: Option<PathBuf>,
    pub request_id: Option<AsciiMetadataValue>,
}

impl Context {
    fn profile(&self) -> Result<&Path, BadValue> {
        let hint = "give --profile FILE, set CXP_PROFILE, or run `cxp profile use FILE`; `cxp cluster up --dir D` writes D/operator.toml";
        let path = self.profile.as_deref().filter(|path| !path.as_os_str().is_empty());
        path.ok_or_else(|| BadValue::new(hint))
    }

    fn remote(&self) -> anyhow::Result<Remote> {
        let profile = self.profile()?;
        let (credentials, controllers) = Credentials::load(profile)?;
        let request_id = self.request_id.clone().or_else(|| new_key().parse().ok());
        tracing::debug!(
            request_id = request_id.as_ref().and_then(|id| id.to_str().ok()),
            "calling the cluster"
        );
        let in_profile =
            |bad| BadValue::new(format!("profile {}: controllers: {bad}", profile.display()));
        let client = Client::new(&controllers, &credentials).map_err(in_profile)?;
        Ok(Remote { client, request_id })
    }
}

impl Command {
    /// Only a controller has work for more than one thread.
    pub fn runtime(&self) -> io::Result<Runtime> {
        match self {
            Self::Controller(_) => Builder::new_multi_thread().enable_all().build(),
            _ => Builder::new_current_thread().enable_all().build(),
        }
    }

    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Demo(demo) => demo.run(context).await,
            Self::Cluster(command) => command.run(context).await,
            Self::Path(command) => command.run(context).await,
            Self::Pathlet(command) => command.run(context).await,
            Self::Port(command) => command.run(context).await,
            Self::Access(command) => command.run(context).await,
            Self::Maintenance(command) => command.run(context).await,
            Self::Exchange(command) => command.run(context).await,
            Self::Replay(replay) => replay.run(context).await,
            Self::Simulate(simulate) => simulate.run(context),
            Self::Sweep(sweep) => sweep.run(context),
            Self::Reconfigure(reconfigure) => reconfigure.run(context).await,
            Self::WhatIf(question) => question.run(context).await,
            Self::Signals(listing) => signals::run(&listing, context).await,
            Self::Import(command) => command.run(&context.output),
            Self::Draw(draw) => draw.run(&context.output),
            Self::Analyze(command) => command.run(&context.output),
            Self::Plan(command) => command.run(context).await,
            Self::Steer(command) => command.run(&context.output).await,
            Self::Compliance(listing) => compliance::run(&listing, context).await,
            Self::Billing(billing) => billing.run(context).await,
            Self::Lab(command) => command.run(context).await,
            Self::Pki(command) => command.run(context).await,
            Self::Profile(command) => command.run(context),
            Self::Token(command) => command.run(context).await,
            Self::Events(events) => events.run(context).await,
            Self::Node(command) => command.run(context).await,
            Self::Time(command) => command.run(context).await,
            Self::Backup(backup) => backup.run(context).await,
            Self::Restore(restore) => restore.run(context).await,
            Self::Console => console::run(context).await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut crate::command_line(), "cxp", &mut script);
                let script = String::from_utf8(script)?;
                Ok(context.output.result(script.as_str().into(), || script.trim_end())?)
            }
            Self::Audit => audit::run(context).await,
            Self::Controller(controller) => controller.run().await,
            Self::Anchor(options) => Err(options.run().await.into()),
        }
    }
}

/// Takes over the signals that ask a process to stop. The future completes at the first of them.
fn told_to_stop() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}
