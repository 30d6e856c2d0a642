//! The machine's network devices and addresses, and the devices that the anchor makes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use nix::errno::Errno;
use nix::libc;

use super::netlink::{Attributes, CREATE, EXCLUSIVE, Received, Request, Result, Socket};
use super::routing::address_in;

/// All tunnels begin and end here.
pub(super) const TUNNELS: &str = "cxp-vxlan";
/// A cable in the machine. Packets enter it through their shaper, and come out of its other end.
pub(super) const SHAPERS: &str = "cxp-shape";
pub(super) const SHAPED: &str = "cxp-shaped";
pub(super) const LOOPBACK: &str = "lo";
/// Our own devices limit no packet.
const OWN_MTU: u32 = 65_000;
/// Only the far end of a cable limits its packets. This end has room for one jumbo frame, since `tbf`
/// logs a warning if a frame of its device's MTU would not fit into its bucket.
const SHAPERS_MTU: u32 = 9216 + 8;
const HEADER_BYTES: usize = 16;
const UP: u32 = libc::IFF_UP as u32;
const PROMISCUOUS: u32 = libc::IFF_PROMISC as u32;
const VXLAN_LEARNING: u16 = 7;
const VXLAN_PORT: u16 = 15;
const VXLAN_EXTERNAL: u16 = 25;
const ADDRESS_GENERATION: u16 = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Device {
    pub index: u32,
    pub mtu: u32,
    pub is_up: bool,
    pub has_carrier: bool,
    is_promiscuous: bool,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Vlan { parent: u32, id: u16 },
    Vxlan { port: u16 },
    Other,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Inventory {
    pub devices: BTreeMap<String, Device>,
    pub addresses: BTreeSet<IpAddr>,
    pub broadcasts: BTreeSet<IpAddr>,
    /// The indexes of the devices that have more than a link-local address.
    pub addressed: BTreeSet<u32>,
}

impl Inventory {
    pub fn read(socket: &mut Socket) -> Result<Self> {
        let mut inventory = Self::default();
        let none = Attributes::new();
        socket.list(&Request::new(libc::RTM_GETLINK, 0, &[0; HEADER_BYTES], &none), |reply| {
            inventory.devices.extend([device_in(reply)]);
        })?;
        socket.list(&Request::new(libc::RTM_GETADDR, 0, &[0; 8], &none), |reply| {
            let address = |kind| address_in(reply.after(8).get(kind));
            inventory.addresses.extend(address(libc::IFA_LOCAL).or(address(libc::IFA_ADDRESS)));
            inventory.broadcasts.extend(address(libc::IFA_BROADCAST));
            if reply.at(3) != [libc::RT_SCOPE_LINK] {
                inventory.addressed.insert(reply.number_at(4));
            }
        })?;
        Ok(inventory)
    }

    pub fn index_of(&self, name: &str) -> Option<u32> {
        self.devices.get(name).map(|device| device.index)
    }

    /// The name of the device for a VLAN on a port, whoever has made it.
    pub fn vlan(&self, parent: u32, id: u16) -> Option<&String> {
        let own = self.devices.get_key_value(&vlan_name(parent, id));
        let any = || self.devices.iter().find(|(_, it)| it.kind == Kind::Vlan { parent, id });
        own.or_else(any).map(|(name, _)| name)
    }
}

/// Whether the anchor needs a device of this name for itself.
pub(super) fn is_own(name: &str) -> bool {
    [TUNNELS, SHAPERS, SHAPED, LOOPBACK].contains(&name) || vlan_named(name).is_some()
}

/// The name of a VLAN device that the anchor has made.
pub(super) fn vlan_name(parent: u32, id: u16) -> String {
    format!("cxp{parent}.{id}")
}

/// The port's index and the VLAN of a device with such a name.
pub(super) fn vlan_named(name: &str) -> Option<(u32, u16)> {
    let (parent, id) = name.strip_prefix("cxp")?.split_once('.')?;
    Some((parent.parse().ok()?, id.parse().ok()?))
}

fn device_in(reply: Received<'_>) -> (String, Device) {
    let attributes = reply.after(HEADER_BYTES);
    let details = attributes.get(libc::IFLA_LINKINFO);
    let data = details.get(libc::IFLA_INFO_DATA);
    let kind = match details.get(libc::IFLA_INFO_KIND).text() {
        "vlan" => Kind::Vlan {
            parent: attributes.get(libc::IFLA_LINK).number(),
            id: u16::from_ne_bytes(data.get(1).at(0)),
        },
        "vxlan" => Kind::Vxlan { port: u16::from_be_bytes(data.get(VXLAN_PORT).at(0)) },
        _ => Kind::Other,
    };
    let flags = reply.number_at(8);
    let device = Device {
        index: reply.number_at(4),
        mtu: attributes.get(libc::IFLA_MTU).number(),
        is_up: flags & UP != 0,
        has_carrier: flags & libc::IFF_LOWER_UP as u32 != 0,
        is_promiscuous: flags & PROMISCUOUS != 0,
        kind,
    };
    (attributes.get(libc::IFLA_IFNAME).text().into(), device)
}

pub(super) fn read_device(socket: &mut Socket, name: &str) -> Result<Device> {
    let mut found = None;
    socket.ask(&request(libc::RTM_GETLINK, 0, 0, &named(name)), |reply| {
        found = Some(device_in(reply).1);
    })?;
    found.ok_or(Errno::ENODEV.into())
}

fn named(name: &str) -> Attributes {
    Attributes::new().text(libc::IFLA_IFNAME, name)
}

/// Raises these flags of the device.
fn request(kind: u16, flags: u16, device_flags: u32, attributes: &Attributes) -> Request {
    let header = [0, 0, device_flags, device_flags].map(u32::to_ne_bytes).concat();
    Request::new(kind, flags, &header, attributes)
}

fn create(socket: &mut Socket, device: Attributes, kind: &str, data: &Attributes) -> Result<()> {
    let details =
        Attributes::new().text(libc::IFLA_INFO_KIND, kind).nested(libc::IFLA_INFO_DATA, data);
    let device = device.nested(libc::IFLA_LINKINFO, &details);
    socket.change(&request(libc::RTM_NEWLINK, CREATE | EXCLUSIVE, 0, &device))
}

pub(super) fn delete(socket: &mut Socket, name: &str) -> Result<()> {
    socket.change(&request(libc::RTM_DELLINK, 0, 0, &named(name)))
}

/// Brings a device of ours up. It gets no IPv6 address, so it sends nothing by itself.
pub(super) fn raise(socket: &mut Socket, name: &str, mtu: Option<u32>) -> Result<()> {
    let no_address = Attributes::new().bytes(ADDRESS_GENERATION, &[1]);
    let families = Attributes::new().nested(libc::AF_INET6 as u16, &no_address);
    // It fails in a kernel with no IPv6.
    _ = socket.change(&request(
        libc::RTM_SETLINK,
        0,
        0,
        &named(name).nested(libc::IFLA_AF_SPEC, &families),
    ));
    let device =
        mtu.into_iter().fold(named(name), |device, mtu| device.number(libc::IFLA_MTU, mtu));
    socket.change(&request(libc::RTM_SETLINK, 0, UP, &device))
}

pub(super) fn create_vlan(socket: &mut Socket, parent: u32, id: u16) -> Result<()> {
    let device = named(&vlan_name(parent, id)).number(libc::IFLA_LINK, parent);
    create(socket, device, "vlan", &Attributes::new().bytes(1, &id.to_ne_bytes()))
}

/// Makes and raises whichever of the anchor's devices need it, and lets the ports take frames for any
/// address. Says whether it has changed anything.
pub(super) fn prepare<'a>(
    socket: &mut Socket,
    inventory: &Inventory,
    tunnel_port: u16,
    ports: impl Iterator<Item = &'a str>,
) -> std::result::Result<bool, String> {
    let failed = |what: &str, feature: &str, error: super::netlink::Error| match error.errno {
        Errno::EOPNOTSUPP => format!("this kernel lacks {feature}"),
        Errno::EADDRINUSE => {
            format!("UDP port {tunnel_port} is in use; choose another with --tunnel-port")
        }
        _ => format!("cannot set up the device {what}: {error}"),
    };
    let find = |name| inventory.devices.get(name);
    let mut fresh = Vec::new();
    if find(TUNNELS).is_none_or(|device| device.kind != Kind::Vxlan { port: tunnel_port }) {
        _ = delete(socket, TUNNELS);
        let vxlan = Attributes::new()
            .bytes(VXLAN_EXTERNAL, &[1])
            .bytes(VXLAN_LEARNING, &[0])
            .bytes(VXLAN_PORT, &tunnel_port.to_be_bytes());
        create(socket, named(TUNNELS), "vxlan", &vxlan)
            .map_err(|error| failed(TUNNELS, "VXLAN", error))?;
        fresh.push(TUNNELS);
    }
    if find(SHAPERS).is_none() || find(SHAPED).is_none() {
        _ = delete(socket, SHAPERS).or_else(|_| delete(socket, SHAPED));
        let peer = Attributes::new().bytes(1, &[&[0; HEADER_BYTES][..], &named(SHAPED).0].concat());
        create(socket, named(SHAPERS), "veth", &peer)
            .map_err(|error| failed(SHAPERS, "VETH", error))?;
        fresh.extend([SHAPERS, SHAPED]);
    }
    let mut has_changed = false;
    for (name, mtu) in [(TUNNELS, OWN_MTU), (SHAPERS, SHAPERS_MTU), (SHAPED, OWN_MTU)] {
        if fresh.contains(&name) || find(name).is_none_or(|it| !it.is_up || it.mtu != mtu) {
            raise(socket, name, Some(mtu)).map_err(|error| failed(name, "", error))?;
            has_changed = true;
        }
    }
    for name in ports.filter(|name| find(name).is_some_and(|device| !device.is_promiscuous)) {
        let promiscuous = request(libc::RTM_SETLINK, 0, PROMISCUOUS, &named(name));
        has_changed |= socket.change(&promiscuous).is_ok();
    }
    Ok(has_changed)
}
