//! `cxp port`

use std::net::SocketAddr;

use cxp_client::Remote;
use cxp_proto::v1::list_ports_response::Entry;
use cxp_proto::v1::{AcceptCircuitRequest, Port, PortCircuit, PortKey};
use cxp_proto::{Identity, new_key};
use cxp_topology::{BadValue, Bandwidth, IxpId, PortEnd, PortId, Timestamp, VlanRange};
use serde_json::{Value, json};

use super::Context;
use crate::confirmation::Confirmation;
use crate::exchange_names::ExchangeResolver;
use crate::listing::{List, Listing};
use crate::output::table;
use crate::quantity::{new_end, offered_bandwidth, rate, time};
use crate::when;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Give a client or an ISP a port at an exchange, or change its speed, VLANs and remote
    #[command(after_help = "Example:
  cxp port add acme-ams --ixp ams-ix --owner client:acme --number 7 --speed 10G --vlans 100-199")]
    Add(Add),
    /// List your ports, or as an operator all
    #[command(after_help = "Example:\n  cxp port list")]
    List(Listing),
    /// Show a port with its circuits and keys
    #[command(after_help = "Example:\n  cxp port show acme-ams")]
    Show { id: PortId },
    /// Remove a port that nothing uses
    #[command(after_help = "Example:\n  cxp port remove acme-ams")]
    Remove { id: PortId },
    /// Make a key with which another tenant can book circuits to your port
    #[command(after_help = "Example:\n  cxp port key acme-ams/120 --max-bandwidth 1G --once")]
    Key {
        /// With a VLAN, the key is only for that
        #[arg(value_name = "ID[/VLAN]")]
        port: PortEnd,
        /// The most for each circuit [default: whatever the port has free]
        #[arg(long, value_name = "Q", value_parser = offered_bandwidth, allow_hyphen_values = true)]
        max_bandwidth: Option<Bandwidth>,
        /// The first circuit uses it up
        #[arg(long)]
        once: bool,
    },
    /// Take a key back; the circuits that were booked with it stay
    #[command(after_help = "Example:\n  cxp port revoke acme-ams \"$key\"")]
    Revoke { id: PortId, key: String },
    /// Consent to another tenant's circuit to your port
    #[command(after_help = "Example:\n  cxp port accept \"$id\"")]
    Accept {
        /// The reservation's id from `cxp port show`, or its first 8 characters
        circuit: String,
        /// The most that its requester may raise it to [default: what it has now]
        #[arg(long, value_name = "Q", value_parser = offered_bandwidth, allow_hyphen_values = true)]
        max_bandwidth: Option<Bandwidth>,
        /// The latest that its requester may extend it to: a time, or never [default: its present end]
        #[arg(long, value_name = "TIME", value_parser = when::end_or_never)]
        max_end: Option<Timestamp>,
    },
    /// End a circuit at your port, or turn down one that is waiting
    #[command(after_help = "Example:\n  cxp port end \"$id\"")]
    End {
        /// The reservation's id from `cxp port show`, or its first 8 characters
        circuit: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

#[derive(clap::Args)]
pub struct Add {
    id: PortId,
    /// The exchange whose switch has it
    #[arg(long)]
    ixp: IxpId,
    /// Such as client:acme or isp:64512
    #[arg(long, value_name = "IDENTITY")]
    owner: Identity,
    /// Its number on that switch
    #[arg(long, value_name = "N")]
    number: u32,
    /// In each direction, such as 10G
    #[arg(long, value_name = "Q", value_parser = offered_bandwidth, allow_hyphen_values = true)]
    speed: Bandwidth,
    /// The VLANs that may be used on it [default: as they are, or 1-4094]
    #[arg(long, value_name = "FIRST-LAST")]
    vlans: Option<VlanRange>,
    /// On a software switch: the VXLAN endpoint that sends and gets its frames [default: as it is, or none]
    #[arg(long, value_name = "IP:PORT")]
    remote: Option<SocketAddr>,
    /// Take its remote away
    #[arg(long, conflicts_with = "remote")]
    no_remote: bool,
}

impl Add {
    /// What is left out stays as it is in the present port, if there is one.
    fn onto(self, present: Option<Port>) -> Port {
        let present = present.unwrap_or(Port { first_vlan: 1, last_vlan: 4094, ..Port::default() });
        let (first_vlan, last_vlan) =
            self.vlans.map_or((present.first_vlan, present.last_vlan), VlanRange::bounds);
        let remote = match self.remote {
            Some(address) => address.to_string(),
            None if self.no_remote => String::new(),
            None => present.remote,
        };
        Port {
            id: self.id.to_string(),
            ixp: self.ixp.to_string(),
            owner: self.owner.to_string(),
            number: self.number,
            speed_kbps: self.speed.kbps(),
            first_vlan,
            last_vlan,
            remote,
        }
    }
}

async fn find(remote: &Remote, id: &PortId) -> anyhow::Result<Option<Entry>> {
    let is_it = |entry: &Entry| entry.port.as_ref().is_some_and(|it| it.id == id.as_str());
    Ok(remote.ports().await?.into_iter().find(is_it))
}

/// Who has booked the circuit whose id starts so, if it has consent and that is not the port's owner.
async fn other_tenant_of(remote: &Remote, id: &str) -> anyhow::Result<Option<String>> {
    let id = id.to_lowercase();
    for Entry { port, circuits, .. } in remote.ports().await? {
        let owner = port.unwrap_or_default().owner;
        let mut named = circuits.into_iter().filter(|it| it.reservation_id.starts_with(&id));
        if let Some(circuit) = named.find(|it| !it.awaits_consent && it.requester != owner) {
            return Ok(Some(circuit.requester));
        }
    }
    Ok(None)
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        let (json, text) = match self {
            Self::Add(mut add) => {
                ExchangeResolver::new(&remote).id("--ixp", &mut add.ixp).await?;
                let present = find(&remote, &add.id).await?;
                let port = add.onto(present.and_then(|entry| entry.port));
                remote.put_port(port.clone()).await?;
                (
                    port_json(&port),
                    format!("port {} is number {} at {}", port.id, port.number, port.ixp),
                )
            }
            Self::List(listing) => {
                let listed = remote.ports().await?;
                let list = List::new(&HEADER, &json(&Entry::default()))
                    .with(listed.iter().map(|entry| (json(entry), row(entry))));
                return listing.show(list, &context.output);
            }
            Self::Show { id } => {
                let entry = find(&remote, &id).await?;
                let entry =
                    entry.ok_or_else(|| BadValue::new(format!("you have no port \"{id}\"")))?;
                (json(&entry), details(&entry))
            }
            Self::Remove { id } => {
                remote.remove_port(id.to_string()).await?;
                (json!({ "removed": id.as_str() }), format!("removed {id}"))
            }
            Self::Key { port, max_bandwidth, once } => {
                let max_bandwidth_kbps = max_bandwidth.map(Bandwidth::kbps);
                let key =
                    PortKey { key: new_key(), port: port.to_string(), max_bandwidth_kbps, once };
                remote.add_port_key(key.clone()).await?;
                (key_json(&key), key.key)
            }
            Self::Revoke { id, key } => {
                remote.revoke_port_key(id.to_string(), key.clone()).await?;
                (json!({ "revoked": key }), format!("revoked a key of {id}"))
            }
            Self::Accept { circuit, max_bandwidth, max_end } => {
                let (until_unix_us, endless) = new_end(max_end);
                let consent = AcceptCircuitRequest {
                    reservation_id: circuit.clone(),
                    max_bandwidth_kbps: max_bandwidth.map(Bandwidth::kbps),
                    until_unix_us,
                    endless,
                    ..Default::default()
                };
                remote.accept_circuit(consent).await?;
                (json!({ "accepted": circuit }), format!("accepted {circuit}"))
            }
            Self::End { circuit, confirmation } => {
                if confirmation.is_wanted()
                    && let Some(requester) = other_tenant_of(&remote, &circuit).await?
                {
                    confirmation.ask(&format!("1 reservation of {requester} would end")).await?;
                }
                remote.end_circuit(circuit.clone()).await?;
                (json!({ "ended": circuit }), format!("ended {circuit}"))
            }
        };
        Ok(context.output.result(json, || text)?)
    }
}

fn vlans(port: &Port) -> String {
    format!("{}-{}", port.first_vlan, port.last_vlan)
}

fn port_json(port: &Port) -> Value {
    json!({
        "id": port.id,
        "ixp": port.ixp,
        "owner": port.owner,
        "number": port.number,
        "speed_mbps": rate(port.speed_kbps).mbps(),
        "vlans": vlans(port),
        "remote": Some(&port.remote).filter(|remote| !remote.is_empty()),
    })
}

fn key_json(key: &PortKey) -> Value {
    json!({
        "key": key.key,
        "port": key.port,
        "max_bandwidth_mbps": key.max_bandwidth_kbps.map(|kbps| rate(kbps).mbps()),
        "once": key.once,
    })
}

fn circuit_json(circuit: &PortCircuit) -> Value {
    json!({
        "id": circuit.reservation_id,
        "state": circuit.state().word(),
        "awaits_consent": circuit.awaits_consent,
        "port": circuit.end,
        "other_port": circuit.other_end,
        "requester": circuit.requester,
        "bandwidth_mbps": rate(circuit.bandwidth_kbps).mbps(),
        "start": circuit.start_unix_us.map(time),
        "end": circuit.end_unix_us.map(time),
    })
}

fn json(entry: &Entry) -> Value {
    let mut all = port_json(&entry.port.clone().unwrap_or_default());
    all["booked_mbps"] = rate(entry.booked_kbps).mbps().into();
    all["circuits"] = entry.circuits.iter().map(circuit_json).collect();
    all["keys"] = entry.keys.iter().map(key_json).collect();
    all
}

const HEADER: [&str; 8] =
    ["ID", "EXCHANGE", "NUMBER", "OWNER", "VLANS", "SPEED", "BOOKED", "CIRCUITS"];

fn row(entry: &Entry) -> [String; 8] {
    let port = entry.port.clone().unwrap_or_default();
    let circuits = match entry.circuits.iter().filter(|it| it.awaits_consent).count() {
        0 => entry.circuits.len().to_string(),
        awaited => format!("{}, and {awaited} without consent", entry.circuits.len() - awaited),
    };
    [
        port.id.clone(),
        port.ixp.clone(),
        port.number.to_string(),
        port.owner.clone(),
        vlans(&port),
        rate(port.speed_kbps).to_string(),
        rate(entry.booked_kbps).to_string(),
        circuits,
    ]
}

fn circuit_row(circuit: &PortCircuit) -> [String; 8] {
    [
        circuit.reservation_id.clone(),
        if circuit.awaits_consent { "needs consent".into() } else { circuit.state().word() },
        circuit.end.clone(),
        circuit.other_end.clone(),
        circuit.requester.clone(),
        rate(circuit.bandwidth_kbps).to_string(),
        circuit.start_unix_us.map(time).unwrap_or_default(),
        circuit.end_unix_us.map(time).unwrap_or_default(),
    ]
}

fn key_row(key: &PortKey) -> [String; 4] {
    let most = key.max_bandwidth_kbps.map(|kbps| rate(kbps).to_string()).unwrap_or_default();
    let uses = if key.once { "one" } else { "any" };
    [key.key.clone(), key.port.clone(), most, uses.into()]
}

fn details(entry: &Entry) -> String {
    let mut parts = vec![table(&HEADER, [row(entry)])];
    if !entry.circuits.is_empty() {
        let header =
            ["CIRCUIT", "STATE", "HERE", "THERE", "REQUESTER", "BANDWIDTH", "START", "END"];
        parts.push(table(&header, entry.circuits.iter().map(circuit_row)));
    }
    if !entry.keys.is_empty() {
        parts.push(table(&["KEY", "FOR", "AT MOST", "USES"], entry.keys.iter().map(key_row)));
    }
    parts.join("\n\n")
}
