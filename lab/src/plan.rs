//! The lab's made-up world: `west`, `hill`, `vale` and `east` in a row, joined by the ISPs `blue`
//! and `green`. With OpenFlow, green hands off on a VLAN. With Linux anchors, blue has tunnels over IPv4,
//! and green over IPv6. Each host has an access ISP of its own.

use std::net::IpAddr;

use cxp_proto::v1::{Port, Tunnel, UpdatePathletRequest};
use cxp_topology::{
    Access, Asn, BadValue, Bandwidth, Exchange, Handoff, Latency, Mtu, Pathlet, Topology,
    parse_prefix,
};

use super::Switch;

pub(super) const EXCHANGES: [&str; 4] = ["west", "hill", "vale", "east"];
pub(super) const CAPACITY_MBPS: u64 = 1000;
/// Room for the largest MTU, with a label and a tag.
pub(super) const LINK_MTU: u32 = 9300;
/// The port for circuits. Its cable ends on `ops`, as a device like `west-circuiti`.
pub(super) const CIRCUIT_PORT: u32 = 99;

pub struct Host {
    pub name: &'static str,
    pub exchange: &'static str,
    side: u8,
    number: u8,
}

pub const HOSTS: [Host; 4] = [
    Host { name: "west1", exchange: "west", side: 1, number: 1 },
    Host { name: "west2", exchange: "west", side: 1, number: 2 },
    Host { name: "east1", exchange: "east", side: 2, number: 1 },
    Host { name: "east2", exchange: "east", side: 2, number: 2 },
];

impl Host {
    pub fn addresses(&self) -> [String; 2] {
        [
            format!("10.{}.0.{}", self.side, self.number),
            format!("fd00:{}::{}", self.side, self.number),
        ]
    }

    pub(super) fn asn(&self) -> u32 {
        64600 + 10 * u32::from(self.side) + self.port()
    }

    pub(super) fn port(&self) -> u32 {
        self.number.into()
    }

    pub(super) fn mac(&self) -> String {
        format!("02:00:00:00:0{}:0{}", self.side, self.number)
    }
}

/// A host on a port of its own, for Ethernet circuits. Both are on one subnet, and have ARP.
pub struct LanHost {
    /// Also the id of its port.
    pub name: &'static str,
    pub exchange: &'static str,
    number: u8,
}

pub const LAN_HOSTS: [LanHost; 2] = [
    LanHost { name: "west-lan", exchange: "west", number: 1 },
    LanHost { name: "east-lan", exchange: "east", number: 2 },
];
const LAN_PORT: u32 = 30;

impl LanHost {
    pub fn addresses(&self) -> [String; 2] {
        [format!("192.168.77.{}", self.number), format!("fd77::{}", self.number)]
    }
}

pub(super) struct Isp {
    pub name: &'static str,
    pub asn: u32,
    /// Towards the east. The port towards the west is the next.
    port: u32,
    vlan: Option<u32>,
    latency_ms: u32,
}

pub(super) const BLUE: Isp = Isp { name: "blue", asn: 64512, port: 10, vlan: None, latency_ms: 5 };
pub(super) const GREEN: Isp =
    Isp { name: "green", asn: 64513, port: 20, vlan: Some(100), latency_ms: 8 };

/// One ISP between two neighbours: a pathlet each way, over a Linux bridge named like the span.
pub(super) struct Span {
    pub name: String,
    /// Each exchange with its port, and the device that joins that port to the span.
    pub ends: [(&'static str, u32, String); 2],
    /// Where its tunnels end, with Linux anchors.
    pub addresses: [IpAddr; 2],
    isp: Isp,
}

pub(super) fn spans() -> impl Iterator<Item = Span> {
    (0..EXCHANGES.len() - 1).flat_map(|hop| {
        [BLUE, GREEN].map(|isp| {
            let name = format!("{}{hop}", isp.name);
            let ends = [0, 1].map(|side| {
                (EXCHANGES[hop + side], isp.port + side as u32, format!("{name}-{side}"))
            });
            let addresses = [1, 2].map(|host| match isp.asn == BLUE.asn {
                true => IpAddr::from([10, 64, hop as u8, host]),
                false => IpAddr::from([0xfd64, hop as u16, 0, 0, 0, 0, 0, host.into()]),
            });
            Span { name, ends, addresses, isp }
        })
    })
}

pub(super) fn circuit_device(exchange: &str) -> String {
    format!("{exchange}-circuit")
}

/// With Linux anchors, the first three numbers of the addresses on that cable.
pub(super) fn circuit_network(exchange: &str) -> String {
    format!("10.99.{}", EXCHANGES.iter().take_while(|other| **other != exchange).count())
}

/// The devices on an exchange's switch, each with its port.
pub(super) fn switch_ports(exchange: &str) -> Vec<(String, u32)> {
    let mut ports = vec![(circuit_device(exchange), CIRCUIT_PORT)];
    let hosts = HOSTS.iter().filter(|host| host.exchange == exchange);
    ports.extend(hosts.map(|host| (host.name.into(), host.port())));
    let lans = LAN_HOSTS.iter().filter(|host| host.exchange == exchange);
    ports.extend(lans.map(|host| (host.name.into(), LAN_PORT)));
    let ends = spans().flat_map(|span| span.ends).filter(|(at, ..)| *at == exchange);
    ports.extend(ends.map(|(_, port, device)| (device, port)));
    ports
}

impl Span {
    fn pathlet_id(&self, from: usize) -> String {
        format!("{}.{}.{}", self.isp.name, self.ends[from].0, self.ends[1 - from].0)
    }
}

pub(super) fn span_of(pathlet: &str) -> Result<Span, BadValue> {
    let span = spans().find(|span| (0..2).any(|from| span.pathlet_id(from) == pathlet));
    span.ok_or_else(|| {
        BadValue::new(format!(
            "the lab has no pathlet {pathlet:?}; they are named like blue.hill.vale"
        ))
    })
}

/// Has a span drop this share of its packets at random, each way, in place of any earlier share.
pub(super) fn loss_command(pathlet: &str, share: f64) -> Result<Vec<String>, BadValue> {
    const MILLION: u32 = 1_000_000;
    let span = span_of(pathlet)?;
    let table = format!("netdev {}", span.name);
    // A table can be deleted only if it exists.
    let mut script = format!("nft add table {table} ; delete table {table}");
    let kept = ((1.0 - share) * f64::from(MILLION)).round() as u32;
    if kept < MILLION {
        script += &format!(" ; add table {table}");
        for (side, (_, _, device)) in span.ends.iter().enumerate() {
            script += &format!(
                " ; add chain {table} end{side} {{ type filter hook ingress device {device}i priority 0 ; }} \
                 ; add rule {table} end{side} numgen random mod {MILLION} >= {kept} drop"
            );
        }
    }
    Ok(script.split(' ').map(Into::into).collect())
}

/// Takes a span's inner end out of its bridge, or puts it back. No port goes down, so no switch is told.
pub fn link_command(pathlet: &str, is_up: bool) -> Result<Vec<String>, BadValue> {
    let span = span_of(pathlet)?;
    let change = if is_up { format!("master {}", span.name) } else { "nomaster".into() };
    Ok(format!("ip link set {}i {change}", span.ends[0].2).split(' ').map(Into::into).collect())
}

/// An exchange with ports takes hand-offs only on their ISPs' own, so the transit ISPs get theirs too.
pub(super) fn tenant_ports() -> Vec<Port> {
    let port = |id, ixp: &str, owner, number, gbps: u64| Port {
        id,
        ixp: ixp.into(),
        owner,
        number,
        speed_kbps: gbps * 1_000_000,
        first_vlan: 1,
        last_vlan: 4094,
        remote: String::new(),
    };
    let mut ports = Vec::new();
    for host in &LAN_HOSTS {
        ports.push(port(host.name.into(), host.exchange, "client:lan".into(), LAN_PORT, 10));
        for span in spans() {
            for (exchange, number, _) in span.ends.iter().filter(|end| end.0 == host.exchange) {
                let id = format!("{exchange}-{}", span.isp.name);
                ports.push(port(id, exchange, format!("isp:{}", span.isp.asn), *number, 100));
            }
        }
    }
    ports
}

/// What makes each pathlet one that this kind of switch can use.
pub(super) fn deliveries(switch: Switch) -> anyhow::Result<Vec<UpdatePathletRequest>> {
    let mut changes = Vec::new();
    for (span, from) in (0..2).flat_map(|from| spans().map(move |span| (span, from))) {
        let [start, end] = [from, 1 - from].map(|side| span.addresses[side].to_string());
        let (vlan, tunnel) = match switch {
            Switch::Openflow => (span.isp.vlan, Tunnel::default()),
            Switch::Linux => (None, Tunnel { from: start, to: end }),
        };
        changes.push(UpdatePathletRequest {
            id: span.pathlet_id(from),
            from_handoff: Some(Handoff::new(span.ends[from].1, vlan)?.into()),
            to_handoff: Some(Handoff::new(span.ends[1 - from].1, vlan)?.into()),
            tunnel: Some(tunnel),
            ..Default::default()
        });
    }
    Ok(changes)
}

pub(super) fn topology() -> anyhow::Result<Topology> {
    let mut topology = Topology::default();
    for id in EXCHANGES {
        topology.put_exchange(Exchange {
            id: id.parse()?,
            name: format!("Lab {id}"),
            location: None,
        })?;
    }
    for (span, from) in (0..2).flat_map(|from| spans().map(move |span| (span, from))) {
        let [start, end] = [&span.ends[from], &span.ends[1 - from]];
        let isp = &span.isp;
        let bandwidth = Bandwidth::from_kbps(CAPACITY_MBPS * 1000);
        let latency = Latency::from_micros(isp.latency_ms * 1000);
        topology.add_pathlet(Pathlet {
            from_handoff: Some(Handoff::new(start.1, isp.vlan)?),
            to_handoff: Some(Handoff::new(end.1, isp.vlan)?),
            mtu: Mtu::MAX,
            ..Pathlet::new(
                span.pathlet_id(from).parse()?,
                Asn::new(isp.asn)?,
                (start.0.parse()?, end.0.parse()?),
                bandwidth,
                latency,
            )
        })?;
    }
    for host in &HOSTS {
        for address in host.addresses() {
            let prefix = parse_prefix(&address)?;
            let asn = Asn::new(host.asn())?;
            let ixp = host.exchange.parse()?;
            topology.put_access(&Access {
                prefix,
                asn,
                ixp,
                latency: Latency::ZERO,
                handoff: None,
            })?;
        }
    }
    Ok(topology)
}
