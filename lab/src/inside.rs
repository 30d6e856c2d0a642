//! Builds the lab, from within its namespaces.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{bail, ensure};
use cxp_local::{Cluster, Process, Shape};
use cxp_proto::Identity;

use super::plan::{
    CIRCUIT_PORT, EXCHANGES, HOSTS, LAN_HOSTS, LINK_MTU, circuit_device, deliveries, spans,
    tenant_ports, topology,
};
use super::routers::{self, SPEAKERS, router_at};
use super::switch::{ADVERTISED, WIRED};
use super::vswitch::{OVS_FOLDER, Vswitch};
use super::{Switch, checked, servers, wait_until};

pub struct Inside {
    pub(super) folder: PathBuf,
}

/// Every line here is the lab's own, and holds no word with a space in it.
pub(super) fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words);
    command
}

pub(super) fn run(line: &str) -> anyhow::Result<String> {
    checked(command(line))
}

impl Inside {
    pub fn at(folder: &Path) -> Self {
        Self { folder: folder.into() }
    }

    pub(super) fn switch(&self) -> Switch {
        Switch::read(&self.folder.join(WIRED))
    }

    /// The userspace switch would pass on packets whose checksums were never filled in.
    fn set_offloads(&self, host: &str) -> anyhow::Result<()> {
        if self.switch() == Switch::Openflow {
            run(&format!("ip netns exec {host} ethtool -K eth0 tx off"))?;
        }
        Ok(())
    }

    pub(super) fn process(&self, name: &str) -> Process {
        Process::new(&self.folder, name.into())
    }

    pub(super) fn anchor(&self, exchange: &str) -> Process {
        self.process(&format!("anchor-{exchange}"))
    }

    /// All but the controllers, which are a local cluster in the same folder.
    pub(super) fn processes(&self) -> impl Iterator<Item = Process> {
        let anchors = EXCHANGES.map(|exchange| self.anchor(exchange));
        let servers = ["trials-iperf3-1", "trials-iperf3-2", "trials-iperf3-lan"]
            .map(|name| self.process(name));
        let switches = Vswitch::all().flat_map(|it| [it.daemon(self), it.database(self)]);
        let routers = SPEAKERS.map(|name| self.process(name));
        anchors.into_iter().chain(servers).chain(switches).chain(routers)
    }

    /// Refuses to go on anywhere but in the namespaces that the lab made.
    pub(super) fn check_place(&self) -> anyhow::Result<()> {
        let network = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).ok();
        let labs = self.process("namespaces").pid().and_then(|pid| network(&pid.to_string()));
        ensure!(labs.is_some() && labs == network("self"), "this step runs only inside a lab");
        Ok(())
    }

    /// Makes the hosts and the cables.
    pub async fn wire(&self) -> anyhow::Result<()> {
        self.check_place()?;
        run("mount -t tmpfs tmpfs /run")?;
        std::fs::create_dir(OVS_FOLDER)?;
        run("ip link set lo up")?;
        // The cables have no addresses, and should say nothing. Some kernels have no IPv6 at all.
        _ = std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
        for exchange in EXCHANGES {
            let device = circuit_device(exchange);
            run(&format!(
                "ip link add {device} up mtu {LINK_MTU} type veth peer {device}i mtu {LINK_MTU}"
            ))?;
            run(&format!("ip link set {device}i up"))?;
        }
        for host in HOSTS.iter().filter(|_| !self.has_routers()) {
            let name = host.name;
            let [ipv4, ipv6] = host.addresses();
            run(&format!("ip netns add {name}"))?;
            run(&format!(
                "ip link add {name} up type veth peer eth0 address {} netns {name}",
                host.mac()
            ))?;
            self.set_offloads(name)?;
            let setup = [
                "link set lo up",
                "link set eth0 up arp off",
                &format!("addr add {ipv4}/8 dev eth0"),
                &format!("addr add {ipv6}/16 dev eth0 nodad"),
            ];
            setup.iter().try_for_each(|line| run(&format!("ip -n {name} {line}")).map(drop))?;
        }
        for host in &LAN_HOSTS {
            let name = host.name;
            let [ipv4, ipv6] = host.addresses();
            run(&format!("ip netns add {name}"))?;
            run(&format!(
                "ip link add {name} up mtu {LINK_MTU} type veth peer eth0 mtu 1500 netns {name}"
            ))?;
            self.set_offloads(name)?;
            let setup = [
                "link set lo up",
                "link set eth0 up",
                &format!("addr add {ipv4}/24 dev eth0"),
                &format!("addr add {ipv6}/64 dev eth0 nodad"),
            ];
            setup.iter().try_for_each(|line| run(&format!("ip -n {name} {line}")).map(drop))?;
        }
        for span in spans() {
            run(&format!(
                "ip link add {} up type bridge ageing_time 0 mcast_snooping 0",
                span.name
            ))?;
            for (_, _, device) in &span.ends {
                run(&format!(
                    "ip link add {device} up mtu {LINK_MTU} type veth peer {device}i mtu {LINK_MTU}"
                ))?;
                run(&format!("ip link set {device}i up master {}", span.name))?;
            }
        }
        if self.switch() == Switch::Linux {
            servers::wire(self.has_routers())?;
        }
        if self.has_routers() {
            routers::wire()?;
        }
        Ok(())
    }

    pub(super) fn start_anchor(&self, exchange: &str) -> anyhow::Result<()> {
        self.start_anchor_with(exchange, None)
    }

    /// `speed` is a device of a Linux anchor, and its Mbit/s.
    pub(super) fn start_anchor_with(
        &self,
        exchange: &str,
        speed: Option<(&str, u64)>,
    ) -> anyhow::Result<()> {
        let switch = match self.switch() {
            Switch::Openflow => format!("--openflow unix:{OVS_FOLDER}/{exchange}.controller"),
            Switch::Linux => servers::anchor_options(exchange, self.has_routers(), speed),
        };
        let mut line = format!("anchor --ixp {exchange} {switch} --circuit-port {CIRCUIT_PORT}");
        let mut files = Vec::new();
        if let Some(router) = router_at(exchange).filter(|_| self.has_routers()) {
            line += &router.anchor_options();
            files.extend(["--bgp".into(), self.neighbours_file(router)?]);
        } else {
            for host in HOSTS.iter().filter(|host| host.exchange == exchange) {
                line += &format!(" --member {}={}@{}", host.asn(), host.port(), host.mac());
            }
        }
        if self.anchor(exchange).pid().is_none() {
            let profile = Cluster::open(&self.folder)?
                .issue(&Identity::Anchor(exchange.parse()?), &self.anchor(exchange).name)?;
            files.extend(["--profile".into(), profile]);
            let words =
                line.split(' ').map(OsString::from).chain(files.into_iter().map(Into::into));
            self.anchor(exchange).start(words.collect())?;
        }
        Ok(())
    }

    /// Starts whichever of the switches, controllers and anchors are not running.
    pub async fn start(&self) -> anyhow::Result<()> {
        self.check_place()?;
        let switch = self.switch();
        if switch == Switch::Openflow {
            Vswitch::Shared.start(self).await?;
        }
        let shape = Shape { nodes: None, anchors: Some(0) };
        let remote = Cluster::up(&self.folder, shape, Some(&topology()?)).await?.remote()?;
        if remote.ports().await?.is_empty() {
            for port in tenant_ports() {
                remote.put_port(port).await?;
            }
        }
        let advertised = self.folder.join(ADVERTISED);
        if Switch::read(&advertised) != switch {
            for change in deliveries(switch)? {
                remote.update_pathlet(change).await?;
            }
            switch.write(&advertised)?;
        }
        self.choose_access(&remote).await?;
        if !self.has_routers() {
            return self.start_anchors().await;
        }
        self.start_routers()?;
        self.start_anchors().await?;
        self.await_routers(&remote).await
    }

    pub(super) async fn start_anchors(&self) -> anyhow::Result<()> {
        let remote = Cluster::open(&self.folder)?.remote()?;
        EXCHANGES.iter().try_for_each(|exchange| self.start_anchor(exchange))?;
        let connected = async || {
            remote
                .exchanges()
                .await
                .is_ok_and(|all| all.iter().take(EXCHANGES.len()).all(|it| it.anchor_connected))
        };
        let stopped =
            || EXCHANGES.into_iter().map(|it| self.anchor(it)).find(|it| it.pid().is_none());
        wait_until("the anchors have connected", async || stopped().is_some() || connected().await)
            .await?;
        match stopped() {
            Some(anchor) => bail!("{} has stopped: {}", anchor.name, anchor.last_words()),
            None => Ok(()),
        }
    }
}
