//! The built-in switch: MPLS in UDP (RFC 7510) and VXLAN on one socket, with no need for root.
//!
//! `table` decides what happens to a packet, with the help of `senders`, `classifier`, `shaper`,
//! `coding`, `exits`, `port_frames`, `tunnels` and `impairments`. `datapath` moves the packets, through
//! `socket` and `timer`. This module gives the agent its two halves of the switch.

mod classifier;
mod coding;
mod datapath;
mod exits;
mod impairments;
mod port_frames;
mod senders;
mod shaper;
mod socket;
mod table;
#[cfg(test)]
mod tests;
mod timer;
mod tunnels;

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_proto::v1::{Abilities, Counters, Link, Output, Rule};
use cxp_topology::Asn;
use ipnet::IpNet;

use self::datapath::Datapath;
use self::exits::Exits;
use self::impairments::Impairments;
use self::senders::Sender;
use self::socket::{Socket, canonical};
use self::table::{Entry, Shared, Table};
use self::tunnels::Tunnels;
use crate::diff::Changes;
use crate::switch::{
    Applied, Disconnected, Driver, Event, ProbePort, Rejected, Switch, wrap_probe,
};

pub(crate) struct Config {
    pub listen: SocketAddr,
    /// Where other anchors reach the socket, if not at `listen`.
    pub advertise: Option<SocketAddr>,
    pub deliveries: HashMap<Option<Asn>, SocketAddr>,
    pub tunnel_peers: Vec<IpNet>,
    pub emulate_latency: bool,
    pub impairments: Option<PathBuf>,
}

pub(crate) struct SoftwareSwitch {
    datapath: Arc<Datapath>,
    shared: Arc<Shared>,
    /// What the table holds, by label. Rules are compared and prepared here, while packets flow.
    rules: HashMap<u32, Rule>,
    /// The anchors at the start of the pathlets of [`Switch::listen_on`].
    listened: Vec<Sender>,
}

pub(crate) struct SoftwarePort {
    datapath: Arc<Datapath>,
    shared: Arc<Shared>,
}

/// Forwards on threads of its own until the process ends. Also returns the socket's address.
pub(crate) fn start(
    config: Config,
) -> io::Result<(Driver<SoftwareSwitch, SoftwarePort>, SocketAddr)> {
    let socket = Socket::bind(config.listen, config.advertise.map(|address| address.ip()))?;
    let address = socket.local_address()?;
    let exits = Exits {
        deliveries: config.deliveries,
        tunnels: Tunnels {
            address: Some(canonical(config.advertise.unwrap_or(address))),
            peers: config.tunnel_peers,
        },
        emulates_latency: config.emulate_latency,
        impairments: config.impairments.map(Impairments::follow).unwrap_or_default(),
    };
    let shared = Arc::new(Shared { exits, ..Shared::default() });
    shared.probers.write().add(Sender::exactly(socket.own_address()));
    let (datapath, arrivals) = Datapath::start(socket, Table::new(shared.clone()))?;
    let port = SoftwarePort { datapath: datapath.clone(), shared: shared.clone() };
    let switch = SoftwareSwitch { datapath, shared, rules: HashMap::new(), listened: Vec::new() };
    Ok((Driver { switch, port, arrivals }, address))
}

impl Switch for SoftwareSwitch {
    fn abilities(&self) -> Abilities {
        Abilities {
            polices: true,
            codes: true,
            outlives_agent: false,
            ethernet: true,
            tunnels: true,
            lacks_mpls: false,
        }
    }

    fn listen_on(&mut self, inputs: Vec<Link>) {
        let new: Vec<_> = inputs.iter().map(Sender::at_start_of).collect();
        let mut probers = self.shared.probers.write();
        new.iter().for_each(|&sender| probers.add(sender));
        self.listened.iter().for_each(|&sender| probers.remove(sender));
        self.listened = new;
    }

    async fn sync(&mut self, rules: Vec<Rule>) -> Result<Applied, Disconnected> {
        let changes = Changes::between(self.rules.values().cloned(), rules);
        self.apply(changes).await
    }

    async fn apply(&mut self, mut changes: Changes) -> Result<Applied, Disconnected> {
        let tunnels = &self.shared.exits.tunnels;
        let mut rejected = Rejected::new();
        for rule in &changes.put {
            let mut links = rule.outputs.iter().map(|output| &output.link).chain([&rule.input]);
            let problem = links.find_map(|link| tunnels.problem(link.as_ref()));
            rejected.extend(problem.map(|problem| (rule.label, problem)));
        }
        changes.put.retain(|rule| !rejected.contains_key(&rule.label));
        changes.removed.extend(rejected.keys());
        let entries = changes.put.iter().map(|rule| Entry::new(rule, &self.shared.exits)).collect();
        self.datapath.table.lock().apply(&changes.removed, entries);
        for label in &changes.removed {
            self.rules.remove(label);
        }
        self.rules.extend(changes.put.into_iter().map(|rule| (rule.label, rule)));
        Ok(Applied { rejected, restored: 0 })
    }

    async fn counters(&mut self) -> Result<HashMap<u32, Counters>, Disconnected> {
        Ok(self.datapath.table.lock().counters())
    }

    /// This switch is part of the agent, so it neither goes away nor drifts.
    async fn event(&mut self) -> Event {
        std::future::pending().await
    }
}

impl ProbePort for SoftwarePort {
    /// The channel header.
    const FRAMING_BYTES: usize = 4;

    fn probe(&mut self, output: &Output, delay_us: u64, message: &[u8]) {
        let inbound = Duration::from_micros(delay_us);
        if let Some(emitted) = self.shared.exits.probe(output, inbound, message) {
            self.datapath.emit(emitted, Instant::now());
        }
    }

    fn loop_back(&mut self, input: Option<&Link>, message: &[u8]) {
        let sender = input.map(Sender::at_start_of);
        if sender.is_none_or(|sender| self.shared.probers.read().include(sender)) {
            self.datapath.send_to_self(wrap_probe(None, message));
        }
    }

    fn avoid(&mut self, sequences: &BTreeSet<u64>) {
        let sequences = sequences.clone();
        *self.shared.avoided.write() = sequences;
    }

    /// All hand-offs are one socket, which has no link to lose.
    fn handoff_problem(&self, link: Option<&Link>) -> Option<String> {
        self.shared.exits.tunnels.problem(link)
    }
}
