//! `cluster.toml`: which processes a local cluster has, and their ports.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;

use anyhow::Context;
use cxp_topology::BadValue;
use serde::{Deserialize, Serialize};

const FILE: &str = "cluster.toml";

/// Below the ports that the kernel gives to outgoing connections, so that none of those takes the
/// port of a process that is down.
const PORTS: std::ops::Range<u16> = 10_000..32_000;

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Layout {
    /// Controller N is the Nth, counted from 1.
    pub controllers: Vec<SocketAddr>,
    pub most_anchors: Option<u32>,
    /// Fingerprints of the scenarios that have been loaded in full.
    pub scenarios: Vec<String>,
    pub anchors: Vec<Anchor>,
}

#[derive(Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Anchor {
    pub ixp: String,
    pub listen: SocketAddr,
    pub deliver: SocketAddr,
    /// It is not to run. It keeps its place in the list, since the files of later ones are named by theirs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_retired: bool,
}

pub fn is_free(address: SocketAddr) -> bool {
    TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok()
}

fn next_port(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip(), address.port().saturating_add(1))
}

impl Layout {
    /// Those that are to run, each with its index.
    pub fn wanted_anchors(&self) -> impl Iterator<Item = (usize, &Anchor)> {
        self.anchors.iter().enumerate().filter(|(_, anchor)| !anchor.is_retired)
    }

    pub fn exists_in(folder: &Path) -> bool {
        folder.join(FILE).exists()
    }

    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        if !Self::exists_in(folder) {
            let folder = folder.display();
            return Err(BadValue::new(format!(
                "there is no cluster in {folder}; `cxp cluster up` makes one"
            ))
            .into());
        }
        let path = folder.join(FILE);
        let read = || anyhow::Ok(toml::from_str(&std::fs::read_to_string(&path)?)?);
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn save(&self, folder: &Path) -> anyhow::Result<()> {
        crate::replace_file(&folder.join(FILE), &toml::to_string(self)?)
    }

    fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        let anchors = self.anchors.iter().flat_map(|anchor| [anchor.listen, anchor.deliver]);
        anchors.chain(self.controllers.iter().copied())
    }

    /// The port after the controller's own, if that is free, so that links outlast a restart.
    pub fn http_address(&self, index: usize) -> Option<SocketAddr> {
        let address = next_port(self.controllers[index]);
        (self.addresses().all(|ours| ours != address) && is_free(address)).then_some(address)
    }

    /// A loopback address that is free now and that no process of this cluster has.
    pub fn spare_address(&self, besides: Option<SocketAddr>) -> anyhow::Result<SocketAddr> {
        let web = self.controllers.iter().copied().map(next_port);
        let ours: Vec<_> = self.addresses().chain(web).chain(besides).collect();
        let random = PORTS.map(|_| SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(PORTS))));
        let mut spare = random.filter(|address| !ours.contains(address) && is_free(*address));
        spare.next().context("no loopback port is free")
    }
}
