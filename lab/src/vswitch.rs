//! Open vSwitch: one daemon for all the exchanges' bridges, or one for each.

use std::path::Path;

use anyhow::ensure;
use cxp_local::{Process, stop};

use super::inside::{Inside, command, run};
use super::plan::{EXCHANGES, switch_ports};
use super::servers::isolate;
use super::wait_until;

/// A short folder, since the path of a socket is limited.
pub(super) const OVS_FOLDER: &str = "/run/ovs";
/// The userspace datapath allocates and frees 32 frames each time it polls a port. With jumbo frames,
/// glibc would give that memory back to the kernel each time, which doubles the time of a failover.
const KEPT_HEAP_BYTES: usize = 64 << 20;

/// One `ovs-vswitchd`, with its database.
#[derive(Clone, Copy)]
pub(super) enum Vswitch {
    /// On `ops`, where Open vSwitch's tools find it by default.
    Shared,
    /// In a network namespace that is named like its exchange.
    Separate(&'static str),
}

impl Vswitch {
    pub fn all() -> impl Iterator<Item = Self> {
        EXCHANGES.map(Self::Separate).into_iter().chain([Self::Shared])
    }

    fn exchanges(self) -> Vec<&'static str> {
        match self {
            Self::Shared => EXCHANGES.into(),
            Self::Separate(exchange) => vec![exchange],
        }
    }

    /// The name of one of its files or programs.
    fn own(self, name: &str) -> String {
        match self {
            Self::Shared => name.into(),
            Self::Separate(exchange) => format!("{exchange}-{name}"),
        }
    }

    fn socket(self) -> String {
        format!("unix:{OVS_FOLDER}/{}", self.own("db.sock"))
    }

    pub fn vsctl(self, arguments: &str) -> anyhow::Result<String> {
        run(&format!("ovs-vsctl --db={} {arguments}", self.socket()))
    }

    pub fn daemon(self, lab: &Inside) -> Process {
        lab.process(&self.own("ovs-vswitchd"))
    }

    pub fn database(self, lab: &Inside) -> Process {
        lab.process(&self.own("ovsdb-server"))
    }

    /// Starts whichever of its programs are not running, and adds the bridges and ports that are missing.
    pub async fn start(self, lab: &Inside) -> anyhow::Result<()> {
        self.start_database(lab).await?;
        let bridges = self.vsctl("list-br")?;
        for exchange in self.exchanges() {
            if !bridges.lines().any(|bridge| bridge == exchange) {
                self.add_bridge(exchange)?;
            }
            self.add_ports(exchange)?;
        }
        let daemon = self.daemon(lab);
        if daemon.pid().is_none() {
            let place = match self {
                Self::Shared => String::new(),
                Self::Separate(exchange) => format!("ip netns exec {exchange}"),
            };
            let mut vswitchd = command(&format!(
                "{place} ovs-vswitchd {} --disable-system --pidfile={}.pid -vsyslog:off",
                self.socket(),
                daemon.name
            ));
            daemon.run(vswitchd.env("MALLOC_TRIM_THRESHOLD_", KEPT_HEAP_BYTES.to_string()))?;
        }
        let answers = |exchange: &&str| run(&format!("ovs-ofctl show {exchange}")).is_ok();
        let is_settled = async || daemon.pid().is_none() || self.exchanges().iter().all(answers);
        wait_until("the switches answer", is_settled).await?;
        ensure!(daemon.pid().is_some(), "Open vSwitch has stopped: {}", daemon.last_words());
        Ok(())
    }

    async fn start_database(self, lab: &Inside) -> anyhow::Result<()> {
        let file = format!("{OVS_FOLDER}/{}", self.own("conf.db"));
        let is_new = !Path::new(&file).exists();
        if is_new {
            run(&format!("ovsdb-tool create {file}"))?;
        }
        let database = self.database(lab);
        if database.pid().is_none() {
            database.run(&mut command(&format!(
                "ovsdb-server {file} --remote=p{} --pidfile={}.pid -vsyslog:off",
                self.socket(),
                database.name
            )))?;
        }
        let answers = async || self.vsctl("--no-wait init").is_ok();
        wait_until("the switches' database answers", answers).await?;
        if is_new {
            // A failover takes effect as these threads go through the cached flows. Two cores would get one.
            self.vsctl("--no-wait set Open_vSwitch . other_config:n-revalidator-threads=2")?;
        }
        Ok(())
    }

    fn add_bridge(self, exchange: &str) -> anyhow::Result<()> {
        let mut line = format!(
            "--no-wait add-br {exchange} -- set bridge {exchange} datapath_type=netdev fail_mode=secure"
        );
        // An agent keeps to one datapath id, so a bridge that is added again must have the same.
        let number = 1 + EXCHANGES.iter().take_while(|other| **other != exchange).count();
        line += &format!(" other_config:datapath-id={number:016x}");
        // Unlike the bridge's own management socket, a Controller record can limit packet-ins.
        line += &format!(
            " -- --id=@agent create controller target=\"punix:{OVS_FOLDER}/{exchange}.controller\" connection_mode=out-of-band -- set bridge {exchange} controller=@agent"
        );
        self.vsctl(&line).map(drop)
    }

    fn add_ports(self, exchange: &str) -> anyhow::Result<()> {
        let mut line = String::from("--no-wait");
        for (device, port) in switch_ports(exchange) {
            line += &format!(
                " -- --may-exist add-port {exchange} {device} -- set interface {device} ofport_request={port}"
            );
        }
        self.vsctl(&line).map(drop)
    }
}

impl Inside {
    /// Replaces the shared daemon by one for each exchange. Each then has its own cache of flows, as
    /// switches on separate machines do.
    pub(super) async fn separate_switches(&self) -> anyhow::Result<()> {
        stop(&EXCHANGES.map(|exchange| self.anchor(exchange))).await?;
        stop(&[Vswitch::Shared.daemon(self)]).await?;
        for exchange in EXCHANGES {
            isolate(exchange, false)?;
            Vswitch::Separate(exchange).start(self).await?;
        }
        self.start_anchors().await
    }
}
