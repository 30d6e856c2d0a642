//! A cluster of processes on this machine, on loopback, with all its files in one folder.
//!
//! `layout` remembers its processes and ports, `process` handles one process, and `up` starts them.

mod layout;
mod process;
mod up;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use cxp_client::Remote;
use cxp_pki::{Authority, YEAR};
use cxp_proto::{Client, Credentials, Identity, v1};
use cxp_topology::{BadValue, PathletId};
use rustix::process::Signal;
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout};

use self::layout::Layout;
pub use self::process::Process;
pub use self::up::Shape;

const POLL: Duration = Duration::from_millis(20);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const ELECTION_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Cluster {
    folder: PathBuf,
    layout: Layout,
}

#[derive(Serialize)]
pub struct Status {
    pub controllers: Vec<ControllerStatus>,
    pub anchors: Vec<AnchorStatus>,
    pub profile: PathBuf,
}

#[derive(Serialize)]
pub struct ControllerStatus {
    pub id: usize,
    pub address: SocketAddr,
    pub pid: Option<u32>,
    pub leader: bool,
    pub http: Option<String>,
}

#[derive(Serialize)]
pub struct AnchorStatus {
    pub ixp: String,
    pub pid: Option<u32>,
    pub address: SocketAddr,
    pub deliver: SocketAddr,
}

impl Status {
    pub fn leader(&self) -> Option<&ControllerStatus> {
        self.controllers.iter().find(|node| node.leader)
    }
}

impl Cluster {
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        Ok(Self { layout: Layout::load(folder)?, folder: std::path::absolute(folder)? })
    }

    pub fn profile(&self) -> PathBuf {
        self.folder.join("operator.toml")
    }

    pub fn remote(&self) -> anyhow::Result<Remote> {
        Ok(Remote::from(Client::new(&self.addresses(), &Credentials::load(&self.profile())?.0)?))
    }

    /// Waits out an election, if enough controllers are running to finish one.
    pub async fn status(&self) -> anyhow::Result<Status> {
        let deadline = Instant::now() + ELECTION_TIMEOUT;
        let nodes = loop {
            let nodes = self.nodes().await;
            // A node that is in an election may be too slow to answer.
            let running = (0..nodes.len()).filter_map(|index| self.controller(index).pid());
            let can_elect = 2 * running.count() > nodes.len();
            if !can_elect
                || nodes.iter().flatten().any(|node| node.leader)
                || Instant::now() > deadline
            {
                break nodes;
            }
            sleep(POLL).await;
        };
        let controllers = self.layout.controllers.iter().zip(nodes).enumerate();
        let controllers = controllers.map(|(index, (&address, node))| ControllerStatus {
            id: index + 1,
            address,
            pid: self.controller(index).pid(),
            leader: node.as_ref().is_some_and(|node| node.leader),
            http: node.map(|node| node.http_url),
        });
        let anchors = self.layout.wanted_anchors().map(|(index, anchor)| AnchorStatus {
            ixp: anchor.ixp.clone(),
            pid: self.anchor(index).pid(),
            address: anchor.listen,
            deliver: anchor.deliver,
        });
        Ok(Status {
            controllers: controllers.collect(),
            anchors: anchors.collect(),
            profile: self.profile(),
        })
    }

    /// Returns how many processes were running.
    pub async fn down(&self) -> anyhow::Result<usize> {
        let anchors = (0..self.layout.anchors.len()).map(|index| self.anchor(index));
        let controllers = (0..self.layout.controllers.len()).map(|index| self.controller(index));
        stop(&anchors.chain(controllers).collect::<Vec<_>>()).await
    }

    /// Returns the id of the controller that it killed.
    pub async fn kill_leader(&self) -> anyhow::Result<usize> {
        let id = self.status().await?.leader().context("there is no leader")?.id;
        let process = [self.controller(id - 1)];
        process[0].signal(Signal::KILL);
        stop(&process).await.map(|_| id)
    }

    /// Sets or clears a pathlet's line in the file of faults that the anchors emulate.
    pub async fn impair(&self, pathlet: &PathletId, fault: Option<&str>) -> anyhow::Result<()> {
        let listed = self.remote()?.pathlets(v1::ListPathletsRequest::default()).await?;
        let is_known = listed
            .iter()
            .flat_map(|entry| &entry.pathlet)
            .any(|known| known.id == pathlet.as_str());
        ensure!(
            is_known || fault.is_none(),
            BadValue::new(format!("there is no pathlet \"{pathlet}\""))
        );
        let old = std::fs::read_to_string(self.impairments()).unwrap_or_default();
        let others = old.lines().filter(|line| line.split(' ').next() != Some(pathlet.as_str()));
        let lines = others
            .map(|line| format!("{line}\n"))
            .chain(fault.map(|fault| format!("{pathlet} {fault}\n")));
        replace_file(&self.impairments(), &lines.collect::<String>())?;
        // Anchors look at the file ten times a second.
        sleep(Duration::from_millis(150)).await;
        Ok(())
    }

    pub fn signal_controllers(&self, signal: Signal) {
        (0..self.layout.controllers.len())
            .for_each(|index| _ = self.controller(index).signal(signal));
    }

    /// Issues a fresh profile from the cluster's own authority, into `profiles`.
    pub fn issue(&self, identity: &Identity, name: &str) -> anyhow::Result<PathBuf> {
        std::fs::create_dir_all(self.folder.join("profiles"))?;
        let path = self.folder.join("profiles").join(format!("{name}.toml"));
        self.issue_to(identity, &path).map(|()| path)
    }

    fn issue_to(&self, identity: &Identity, path: &Path) -> anyhow::Result<()> {
        let pki = self.folder.join("pki");
        if !Authority::exists_in(&pki) {
            Authority::create(&pki)?;
        }
        Authority::open(&pki)?.issue(identity, self.addresses(), 10 * YEAR, &[], path)
    }

    fn impairments(&self) -> PathBuf {
        self.folder.join("impairments")
    }

    fn addresses(&self) -> Vec<String> {
        self.layout.controllers.iter().map(ToString::to_string).collect()
    }

    fn controller(&self, index: usize) -> Process {
        Process::new(&self.folder, format!("controller-{}", index + 1))
    }

    /// An exchange's id may hold anything, so only its harmless characters go into file names.
    fn anchor(&self, index: usize) -> Process {
        let harmless = |c: &char| c.is_ascii_alphanumeric() || *c == '-';
        let ixp: String = self.layout.anchors[index].ixp.chars().filter(harmless).collect();
        Process::new(&self.folder, format!("anchor-{}-{ixp}", index + 1))
    }

    /// What each controller says of itself, if it is running and answers.
    async fn nodes(&self) -> Vec<Option<v1::Node>> {
        let ask = async |index: usize, address: String| {
            self.controller(index).pid()?;
            let remote = Remote::from(
                Client::new(&[address], &Credentials::load(&self.profile()).ok()?.0)
                    .ok()?
                    .with_patience(Duration::ZERO),
            );
            timeout(Duration::from_secs(1), remote.node()).await.ok()?.ok()
        };
        let asked =
            self.addresses().into_iter().enumerate().map(|(index, address)| ask(index, address));
        futures::future::join_all(asked).await
    }
}

/// Asks processes to end, then makes them. Returns how many were running.
pub async fn stop(processes: &[Process]) -> anyhow::Result<usize> {
    let running = || processes.iter().filter(|process| process.pid().is_some());
    let count = running().count();
    for signal in [Signal::TERM, Signal::KILL] {
        let deadline = Instant::now() + STOP_TIMEOUT;
        // A paused process hears nothing until it is resumed.
        running().for_each(|process| _ = process.signal(signal) && process.signal(Signal::CONT));
        while running().next().is_some() && Instant::now() < deadline {
            sleep(POLL).await;
        }
    }
    let left: Vec<_> = running().map(|process| process.name.as_str()).collect();
    ensure!(left.is_empty(), "cannot stop {}", left.join(", "));
    Ok(count)
}

/// Writes a file so that a reader sees either all of the old text or all of the new.
fn replace_file(path: &Path, text: &str) -> anyhow::Result<()> {
    let write = || {
        let draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(Path::new(".")))?;
        std::fs::write(draft.path(), text)?;
        draft.persist(path).map_err(std::io::Error::from)
    };
    write().map(drop).with_context(|| format!("cannot write {}", path.display()))
}
