//! Brings a local cluster to readiness from whatever state it is in.

use std::collections::HashMap;
use std::collections::HashSet;
use std::env;
use std::ffi::OsString;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use cxp_proto::convert::without_item;
use cxp_proto::{Identity, Profile, v1};
use cxp_topology::{BadValue, Topology};
use prost::Message;
use tokio::time::{Instant, sleep};

use super::layout::{Anchor, Layout, is_free};
use super::process::Process;
use super::{Cluster, POLL, stop};

const DEFAULT_NODES: usize = 3;
/// The probes a second that all the anchors together may send, since they share one machine.
const PROBE_RATE: usize = 112_000;
const MAX_PROBE_RATE_PER_ANCHOR: usize = 4000;
/// With more anchors than this, each pathlet is probed less often than by default.
const FEW_ANCHORS: usize = 12;
const SHARED_PROBE_INTERVAL: &str = "250ms";
const READY_TIMEOUT: Duration = Duration::from_secs(60);

/// `None` keeps what the cluster has.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    pub nodes: Option<usize>,
    pub anchors: Option<u32>,
}

/// The processes that this run has started, by name.
type Started = HashMap<String, Process>;

fn arguments<const N: usize>(words: [&str; N]) -> Vec<OsString> {
    words.map(OsString::from).into()
}

fn data_folder(folder: &Path, index: usize) -> PathBuf {
    folder.join(format!("controller-{}", index + 1))
}

impl Cluster {
    /// Where the controllers of a new cluster of the default shape will keep their data.
    pub fn default_data_folders(folder: &Path) -> Vec<PathBuf> {
        (0..DEFAULT_NODES).map(|index| data_folder(folder, index)).collect()
    }

    /// If it fails, it stops whatever it started.
    pub async fn up(
        folder: &Path,
        shape: Shape,
        scenario: Option<&Topology>,
    ) -> anyhow::Result<Self> {
        let unusable =
            |error| BadValue::new(format!("cannot use {} as a folder: {error}", folder.display()));
        let turn =
            fs::create_dir_all(folder).and_then(|()| File::open(folder)).map_err(unusable)?;
        turn.lock()?;
        if !Layout::exists_in(folder) {
            let mut layout = Layout::default();
            for _ in 0..shape.nodes.unwrap_or(DEFAULT_NODES) {
                layout.controllers.push(layout.spare_address(None)?);
            }
            layout.save(folder)?;
        }
        let mut cluster = Self::open(folder)?;
        let nodes = cluster.layout.controllers.len();
        if shape.nodes.is_some_and(|wanted| wanted != nodes) {
            bail!(BadValue::new(format!(
                "this cluster was made with --nodes {nodes}; use another --dir"
            )));
        }
        cluster.layout.most_anchors = shape.anchors.or(cluster.layout.most_anchors);

        let mut started = Started::new();
        let ready = cluster.bring_up(scenario, &mut started).await;
        if ready.is_err() {
            stop(&started.into_values().collect::<Vec<_>>()).await?;
        }
        ready.map(|()| cluster)
    }

    async fn bring_up(
        &mut self,
        scenario: Option<&Topology>,
        started: &mut Started,
    ) -> anyhow::Result<()> {
        self.start_controllers(started).await?;
        if let Some(topology) = scenario {
            self.load(topology).await.context("cannot load the scenario")?;
        }
        self.start_anchors(started).await
    }

    async fn start_controllers(&mut self, started: &mut Started) -> anyhow::Result<()> {
        let deadline = Instant::now() + READY_TIMEOUT;
        let mut goal = None;
        loop {
            let down = (0..self.layout.controllers.len())
                .filter(|&index| self.controller(index).pid().is_none());
            let down: Vec<_> = down.collect();
            match down.iter().find(|&&index| !becomes_free(self.layout.controllers[index])) {
                // Every process was told the old address, so all must start again.
                Some(&index) => {
                    self.down().await?;
                    started.clear();
                    self.layout.controllers[index] = self.layout.spare_address(None)?;
                    self.layout.save(&self.folder)?;
                    continue;
                }
                None if Profile::load(&self.profile())
                    .is_ok_and(|old| old.controllers == self.addresses()) => {}
                None => self.issue_to(&Identity::Operator("local".into()), &self.profile())?,
            }
            for index in down {
                start(self.controller(index), self.controller_arguments(index)?, started)?;
            }
            // Ready means that all have caught up with where a leader was.
            let nodes = self.nodes().await;
            let is_led_from_outside = |node: &&v1::Node| node.leader_id > Some(nodes.len() as u64);
            let known = || nodes.iter().flatten();
            // Removed nodes may have a leader of their own, from an earlier term.
            let newest_term = known().map(|node| node.term).max();
            let leader = known().find(|node| node.leader && Some(node.term) == newest_term);
            if let Some(guide) = leader.or_else(|| known().find(is_led_from_outside)) {
                let goal = Some(*goal.get_or_insert(guide.applied_index));
                let is_member = |index: &usize| {
                    guide.members.iter().any(|member| member.id == *index as u64 + 1)
                };
                let (members, removed): (Vec<_>, Vec<_>) = (0..nodes.len()).partition(is_member);
                if members
                    .iter()
                    .all(|&index| nodes[index].as_ref().map(|node| node.applied_index) >= goal)
                {
                    let removed: Vec<_> =
                        removed.into_iter().map(|index| self.controller(index)).collect();
                    return stop(&removed).await.map(drop);
                }
            }
            ensure!(
                Instant::now() < deadline,
                "the controllers are not ready; see {}",
                self.folder.join("logs").display()
            );
            sleep(POLL).await;
        }
    }

    fn controller_arguments(&self, index: usize) -> anyhow::Result<Vec<OsString>> {
        let addresses = self.addresses();
        let peers: Vec<_> =
            addresses.iter().zip(1..).map(|(address, id)| format!("{id}={address}")).collect();
        let id = (index + 1).to_string();
        let peers = peers.join(",");
        let mut words = arguments([
            "controller",
            "--id",
            &id,
            "--listen",
            &addresses[index],
            "--peers",
            &peers,
            "--data",
        ]);
        let credentials =
            self.issue(&Identity::Controller(index as u64 + 1), &self.controller(index).name)?;
        words.extend([
            data_folder(&self.folder, index).into(),
            "--credentials".into(),
            credentials.into(),
        ]);
        // The flag would win over an address from the environment.
        let may_be_given = ["CXP_HTTP", "CXP_CONFIG"].iter().any(|it| env::var_os(it).is_some());
        if let Some(address) = self.layout.http_address(index).filter(|_| !may_be_given) {
            words.extend(arguments(["--http", &address.to_string()]));
        }
        Ok(words)
    }

    /// Loading the same scenario again would bring back what has been withdrawn since.
    async fn load(&mut self, topology: &Topology) -> anyhow::Result<()> {
        let exchanges: Vec<v1::Exchange> = topology.exchanges().map(Into::into).collect();
        let pathlets: Vec<v1::Pathlet> =
            topology.pathlets().map(|(_, pathlet)| pathlet.into()).collect();
        let access: Vec<v1::Access> =
            topology.access_after(None).map(|access| (&access).into()).collect();
        let mut hash = xxhash_rust::xxh3::Xxh3::new();
        let encoded = exchanges
            .iter()
            .map(Message::encode_to_vec)
            .chain(pathlets.iter().map(Message::encode_to_vec));
        encoded
            .chain(access.iter().map(Message::encode_to_vec))
            .for_each(|bytes| hash.update(&bytes));
        let fingerprint = format!("{:016x}", hash.digest());
        if !self.layout.scenarios.contains(&fingerprint) {
            let remote = self.remote()?;
            remote.put_exchanges(exchanges).await?;
            remote.advertise_pathlets(pathlets).await.map_err(|status| without_item(&status))?;
            remote.advertise_access(access).await?;
            self.layout.scenarios.push(fingerprint);
            self.layout.save(&self.folder)?;
        }
        Ok(())
    }

    /// Gives each of the first exchanges an anchor in the layout, and stops all other anchors.
    async fn plan_anchors(&mut self) -> anyhow::Result<()> {
        let most = self.layout.most_anchors.map_or(usize::MAX, |most| most as usize);
        let listed = self.remote()?.exchanges().await?.into_iter().take(most);
        let exchanges: Vec<_> = listed.filter_map(|entry| Some(entry.exchange?.id)).collect();
        let mut retired = Vec::new();
        for index in 0..self.layout.anchors.len() {
            let is_retired = !exchanges.contains(&self.layout.anchors[index].ixp);
            self.layout.anchors[index].is_retired = is_retired;
            retired.extend(is_retired.then(|| self.anchor(index)));
        }
        stop(&retired).await?;
        while self.layout.anchors.pop_if(|last| last.is_retired).is_some() {}
        for ixp in exchanges {
            if self.layout.anchors.iter().all(|anchor| anchor.ixp != ixp) {
                let listen = self.layout.spare_address(None)?;
                let deliver = self.layout.spare_address(Some(listen))?;
                self.layout.anchors.push(Anchor { ixp, listen, deliver, is_retired: false });
            }
        }
        self.layout.save(&self.folder)?;
        Ok(())
    }

    async fn start_anchors(&mut self, started: &mut Started) -> anyhow::Result<()> {
        let remote = self.remote()?;
        let deadline = Instant::now() + READY_TIMEOUT;
        self.plan_anchors().await?;
        let wanted: Vec<_> = self.layout.wanted_anchors().map(|(index, _)| index).collect();
        loop {
            let connected = remote.exchanges().await?.into_iter().filter(|it| it.anchor_connected);
            let connected: HashSet<_> = connected.filter_map(|it| Some(it.exchange?.id)).collect();
            let mut awaited = Vec::new();
            for &index in &wanted {
                let is_down = self.anchor(index).pid().is_none();
                if is_down {
                    self.start_anchor(index, started)?;
                }
                if is_down || !connected.contains(&self.layout.anchors[index].ixp) {
                    awaited.push(self.anchor(index).name);
                }
            }
            if awaited.is_empty() {
                return Ok(());
            }
            ensure!(
                Instant::now() < deadline,
                "{} did not connect, and may be paused; see {}",
                awaited.join(", "),
                self.folder.join("logs").display()
            );
            sleep(POLL).await;
        }
    }

    fn start_anchor(&mut self, index: usize, started: &mut Started) -> anyhow::Result<()> {
        if !becomes_free(self.layout.anchors[index].listen) {
            self.layout.anchors[index].listen = self.layout.spare_address(None)?;
            self.layout.save(&self.folder)?;
            started.remove(&self.anchor(index).name);
        }
        let Anchor { ixp, listen, deliver, .. } = &self.layout.anchors[index];
        let listen = listen.to_string();
        let deliver = deliver.to_string();
        let mut words = arguments([
            "anchor",
            "--ixp",
            ixp,
            "--listen",
            &listen,
            "--deliver",
            &deliver,
            "--emulate-latency",
            "--profile",
        ]);
        let profile = self.issue(&Identity::Anchor(ixp.parse()?), &self.anchor(index).name)?;
        words.extend([profile.into(), "--impairments".into(), self.impairments().into()]);
        let probe_rate =
            (PROBE_RATE / self.layout.anchors.len()).clamp(1, MAX_PROBE_RATE_PER_ANCHOR);
        words.extend(arguments(["--probe-rate", &probe_rate.to_string()]));
        if self.layout.anchors.len() > FEW_ANCHORS {
            words.extend(arguments(["--probe-interval", SHARED_PROBE_INTERVAL]));
        }
        start(self.anchor(index), words, started)
    }
}

/// A dying process lets go of its pid file a moment before its port.
fn becomes_free(address: SocketAddr) -> bool {
    (0..10).any(|_| {
        is_free(address) || {
            std::thread::sleep(POLL);
            false
        }
    })
}

/// Starts a process, unless this run has done so already and it has died.
fn start(process: Process, arguments: Vec<OsString>, started: &mut Started) -> anyhow::Result<()> {
    if started.contains_key(&process.name) {
        bail!("{} has stopped: {}", process.name, process.last_words());
    }
    process.start(arguments).with_context(|| format!("cannot start {}", process.name))?;
    started.insert(process.name.clone(), process);
    Ok(())
}
