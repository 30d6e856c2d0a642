//! Exchanges as real Open vSwitch bridges or Linux anchors, with hosts in network namespaces.
//!
//! All of it lives in a user, network and mount namespace of its own, which one idle process keeps
//! open. So it needs no root, and cannot touch the machine's network.
//!
//! - `plan`: the exchanges, ISPs and hosts.
//! - `inside`: builds them, from within the namespaces, with the `switch` that is chosen:
//!   `vswitch` runs Open vSwitch, and `servers` wires Linux anchors. `routers` puts BIRD before the hosts.
//! - `trials`: the measurements of `cxp lab test`, with `traffic` from iperf3 and the `generator`.
//! - `selection`: which of them to run.

mod generator;
mod inside;
mod plan;
mod routers;
mod selection;
mod servers;
mod switch;
mod traffic;
mod trials;
mod vswitch;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use cxp_local::{Cluster, Process, stop};
use cxp_topology::BadValue;
use serde_json::Value;
use tokio::time::{Instant, sleep};

pub use self::inside::Inside;
use self::plan::{EXCHANGES, loss_command};
pub use self::plan::{HOSTS, LAN_HOSTS, link_command};
pub use self::selection::Selection;
pub use self::switch::Switch;

const TOOLS: [&str; 4] = ["ip", "unshare", "nsenter", "ping"];
const OPENFLOW_TOOLS: [&str; 6] =
    ["ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-ofctl", "ethtool"];
const INSTALL: &str =
    "sudo apt-get install openvswitch-switch iproute2 ethtool iputils-ping iperf3 nftables bird2";

pub struct Lab {
    folder: PathBuf,
}

/// Runs a command to its end, and returns what it printed.
pub fn checked(mut command: Command) -> anyhow::Result<String> {
    let output =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {command:?}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{} failed: {}",
        command.get_program().display(),
        complaint.trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

async fn wait_until(what: &str, mut check: impl AsyncFnMut() -> bool) -> anyhow::Result<()> {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !check().await {
        ensure!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

/// Daemons live in folders that a user's own path often lacks. This program's folder comes first.
fn search_path() -> OsString {
    let own = std::env::current_exe().ok().and_then(|program| Some(program.parent()?.to_owned()));
    let usual = std::env::var_os("PATH").unwrap_or_default();
    let folders = own
        .into_iter()
        .chain(std::env::split_paths(&usual))
        .chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    std::env::join_paths(folders).unwrap_or(usual)
}

fn require(tools: &[&str]) -> anyhow::Result<()> {
    let is_there = |tool: &&&str| {
        std::env::split_paths(&search_path()).any(|folder| folder.join(tool).exists())
    };
    match tools.iter().find(|tool| !is_there(tool)) {
        Some(tool) => bail!(
            "the lab needs Open vSwitch and a few tools, and {tool} is missing; on Debian or Ubuntu: {INSTALL}"
        ),
        None => Ok(()),
    }
}

impl Lab {
    pub fn at(folder: &Path) -> anyhow::Result<Self> {
        Ok(Self { folder: std::path::absolute(folder)? })
    }

    fn holder(&self) -> Process {
        Process::new(&self.folder, "namespaces".into())
    }

    /// Builds the lab, or restarts whichever of its programs are down.
    pub async fn up(&self) -> anyhow::Result<()> {
        self.up_with(None, false).await
    }

    /// With `None`, a lab that is up keeps its switches, and a new one gets the default. One that is up
    /// with routers keeps those too.
    pub async fn up_with(&self, switch: Option<Switch>, routers: bool) -> anyhow::Result<()> {
        // A lab that was up already keeps whatever still runs.
        let is_new = self.holder().pid().is_none();
        let running = (!is_new).then(|| Inside::at(&self.folder).switch());
        let switch = switch.or(running).unwrap_or_default();
        if let Some(running) = running.filter(|running| *running != switch) {
            bail!(BadValue::new(format!(
                "the lab is up with --switch {running}; run `cxp lab down` first"
            )));
        }
        let has_routers = !is_new && Inside::at(&self.folder).has_routers();
        if routers && switch != Switch::Linux {
            bail!(BadValue::new("--routers needs --switch linux"));
        }
        if routers && !is_new && !has_routers {
            bail!(BadValue::new("the lab is up with no routers; run `cxp lab down` first"));
        }
        require(if routers { &["bird"] } else { &[] })?;
        require(&TOOLS)?;
        require(if switch == Switch::Openflow { &OPENFLOW_TOOLS } else { &["sysctl"] })?;
        std::fs::create_dir_all(&self.folder)?;
        switch.write(&self.folder.join(switch::WIRED))?;
        let marker = self.folder.join(routers::WIRED);
        if routers {
            std::fs::write(marker, "")?;
        } else if is_new && marker.exists() {
            std::fs::remove_file(marker)?;
        }
        let built = self.build().await;
        if built.is_err() && is_new {
            self.down().await?;
        }
        built
    }

    async fn build(&self) -> anyhow::Result<()> {
        let holder = self.holder();
        if holder.pid().is_none() {
            self.down().await?;
            holder.run(Command::new("unshare").args(["-Urnm", "sleep", "infinity"]))?;
            // Until it has become `sleep`, it may still be in the machine's namespaces.
            let program = || std::fs::read_to_string(format!("/proc/{}/comm", holder.pid()?)).ok();
            wait_until("the namespaces exist", async || {
                program().is_none_or(|name| name == "sleep\n")
            })
            .await?;
            ensure!(
                holder.pid().is_some(),
                "cannot make a user namespace: {}",
                holder.last_words()
            );
            checked(self.step("wire")?)?;
        }
        checked(self.step("start")?).map(drop)
    }

    fn step(&self, name: &str) -> anyhow::Result<Command> {
        let mut command = self.command("ops", [std::env::current_exe()?])?;
        command.args(["--json", "lab", "inside", name, "--dir"]).arg(&self.folder);
        Ok(command)
    }

    /// A command that will run on one of the lab's hosts.
    pub fn command(
        &self,
        host: &str,
        words: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> anyhow::Result<Command> {
        let not_up = || {
            BadValue::new(format!("no lab is up in {}; run `cxp lab up`", self.folder.display()))
        };
        let pid = self.holder().pid().ok_or_else(not_up)?.to_string();
        let mut command = Command::new("nsenter");
        command.args([
            "--target",
            &pid,
            "--user",
            "--net",
            "--mount",
            "--preserve-credentials",
            "--wd=.",
        ]);
        // That folder is still in the machine's mounts, and no file could be renamed between the two.
        // The lab has a /run of its own.
        if let Some(folder) = std::env::current_dir().ok().filter(|it| !it.starts_with("/run")) {
            command.args(["env", "--chdir"]).arg(folder).arg("--");
        }
        let has_servers = Inside::at(&self.folder).switch() == Switch::Linux;
        let is_host = HOSTS.iter().any(|it| it.name == host)
            || LAN_HOSTS.iter().any(|it| it.name == host)
            || (has_servers && EXCHANGES.contains(&host))
            || (Inside::at(&self.folder).has_routers() && routers::SPEAKERS.contains(&host));
        match host {
            "ops" => {}
            _ if is_host => _ = command.args(["ip", "netns", "exec", host]),
            _ => bail!(BadValue::new(
                "the hosts are west1, west2, east1, east2, west-lan, east-lan, ops; with Linux anchors, the exchanges; and with routers, west-router, east-router and internet"
            )),
        }
        command.envs(
            ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"].map(|name| (name, vswitch::OVS_FOLDER)),
        );
        command
            .env("CXP_PROFILE", self.folder.join("operator.toml"))
            .env("PATH", search_path())
            .args(words);
        Ok(command)
    }

    /// Has a pathlet and its twin silently drop this share of their packets. Zero restores them.
    pub fn set_loss(&self, pathlet: &str, share: f64) -> anyhow::Result<()> {
        let is_cut = share >= 1.0;
        let random_share = if is_cut { 0.0 } else { share };
        // Without nftables there can be no random loss to undo.
        match require(&["nft"]) {
            Ok(()) => _ = checked(self.command("ops", loss_command(pathlet, random_share)?)?)?,
            Err(missing) if random_share > 0.0 => return Err(missing),
            Err(_) => {}
        }
        checked(self.command("ops", link_command(pathlet, !is_cut)?)?).map(drop)
    }

    /// Returns how many processes were running.
    pub async fn down(&self) -> anyhow::Result<usize> {
        let inside = Inside::at(&self.folder);
        let programs = stop(&inside.processes().chain([self.holder()]).collect::<Vec<_>>()).await?;
        match Cluster::open(&self.folder) {
            Ok(cluster) => Ok(programs + cluster.down().await?),
            Err(_) => Ok(programs),
        }
    }

    pub async fn test(&self, sync_rules: Option<u32>) -> anyhow::Result<Value> {
        self.run_trials(&Selection { sync_rules, ..Selection::default() }).await
    }

    pub async fn run_trials(&self, selection: &Selection) -> anyhow::Result<Value> {
        require(&["iperf3", "nft"])?;
        selection.check()?;
        self.up_with(selection.switch, selection.routers).await?;
        let mut command = self.step("test")?;
        command.args(selection.arguments()).stderr(Stdio::inherit());
        let output = tokio::task::spawn_blocking(move || command.output()).await??;
        ensure!(output.status.success(), "a trial could not be completed");
        Ok(serde_json::from_slice(&output.stdout)?)
    }
}
