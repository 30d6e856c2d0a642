//! Where each link meets this machine: what the operator has said, and what the kernel has.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;

use cxp_proto::v1::Link;
use cxp_topology::{Asn, Handoff, Tunnel};
use parking_lot::{Mutex, RwLock};

use super::blockages::{Blockages, Way};
use super::config::{Config, PortDevice};
use super::devices::{Device, Inventory};
use super::netlink::{self, Socket};
use super::numbers::Numbers;
use super::routing::Gateway;
use crate::ports::{Mac, Place, Ports};
use crate::tunnel::Ends;

/// The packet marks, and the routing tables, of the ways out.
const FIRST_GATEWAY_MARK: u32 = 0x7000_0000;
const GATEWAY_MARKS: u32 = 0x0800_0000;

pub(super) struct Site {
    pub ports: Ports,
    /// By the number of the port.
    pub devices: BTreeMap<u32, PortDevice>,
    pub tunnel_port: u16,
    /// Where the labelled packets of circuits go, for each access ISP. `None` stands for all others.
    pub deliveries: HashMap<Option<Asn>, SocketAddr>,
    pub inventory: RwLock<Inventory>,
    /// Why a VLAN has no device.
    pub vlan_problems: RwLock<HashMap<Handoff, String>>,
    pub blockages: Mutex<Blockages>,
    gateways: Mutex<Numbers<(Handoff, Option<Mac>)>>,
    /// Held while the inventory is read or changed, so that an older one never replaces a newer.
    pub stocktaking: Mutex<()>,
}

/// A link's place, and the device that has its frames with no tag.
pub(super) struct Attachment {
    pub place: Place,
    pub name: String,
    pub device: u32,
}

impl Site {
    pub fn new(config: Config) -> Self {
        Self {
            ports: config.ports,
            devices: config.devices,
            tunnel_port: config.tunnel_port,
            deliveries: config.deliveries,
            inventory: RwLock::default(),
            vlan_problems: RwLock::default(),
            blockages: Mutex::default(),
            gateways: Mutex::new(Numbers::new(GATEWAY_MARKS)),
            stocktaking: Mutex::new(()),
        }
    }

    /// Says whether anything has changed.
    pub fn take_stock(&self, socket: &mut Socket) -> netlink::Result<bool> {
        let _alone = self.stocktaking.lock();
        let new = Inventory::read(socket)?;
        let has_changed = *self.inventory.read() != new;
        *self.inventory.write() = new;
        Ok(has_changed)
    }

    pub fn port_device(&self, handoff: Handoff) -> Result<(&str, Device), String> {
        let port = handoff.port.get();
        let given = self.devices.get(&port);
        let name =
            &given.ok_or_else(|| format!("its anchor has no --device for port {port}"))?.name;
        let device = self.inventory.read().devices.get(name).cloned();
        Ok((name, device.ok_or_else(|| format!("port {port} has lost its device {name}"))?))
    }

    /// `None` stands for the port of circuits.
    pub fn attachment(&self, link: Option<&Link>) -> Result<Attachment, String> {
        let place = self.ports.place(link)?;
        let (name, port) = self.port_device(place.handoff)?;
        let Some(vlan) = place.handoff.vlan else {
            return Ok(Attachment { place, name: name.into(), device: port.index });
        };
        let inventory = self.inventory.read();
        let Some(name) = inventory.vlan(port.index, vlan.get()) else {
            let problem = self.vlan_problems.read().get(&place.handoff).cloned();
            return Err(problem.unwrap_or_else(|| format!("{} has no device", place.handoff)));
        };
        Ok(Attachment { place, name: name.clone(), device: inventory.devices[name].index })
    }

    /// The ends of a transit pathlet, if this machine can be the local one.
    pub fn tunnel(&self, link: &Link) -> Result<Ends, String> {
        let ends = Ends::of(link).ok_or("its anchor takes only pathlets that are tunnels")?;
        let [local, remote] = [ends.local.ip(), ends.remote.ip()];
        let inventory = self.inventory.read();
        if local.is_loopback() || !inventory.addresses.contains(&local) {
            return Err(format!("its anchor does not have the tunnel's address {local}"));
        }
        let is_own =
            inventory.addresses.contains(&remote) || inventory.broadcasts.contains(&remote);
        if remote.is_loopback() || is_own {
            return Err(format!("the tunnel's far address {remote} is its anchor's own"));
        }
        if ends.is_incoming() && ends.local.port() != self.tunnel_port {
            return Err(format!("its anchor takes tunnels on UDP port {}", self.tunnel_port));
        }
        Ok(ends)
    }

    /// `None` if there are no marks left.
    pub fn gateway_mark(&self, place: Place) -> Option<u32> {
        let way = (place.handoff, place.mac);
        let number = self.gateways.lock().take(way, super::fingerprint(&way))?;
        Some(FIRST_GATEWAY_MARK + number)
    }

    pub fn gateway(&self, attachment: &Attachment, is_ipv6: bool) -> Result<Gateway, String> {
        let mark =
            self.gateway_mark(attachment.place).ok_or("its anchor has too many hand-offs")?;
        Ok(Gateway { mark, device: attachment.device, mac: attachment.place.mac, is_ipv6 })
    }

    /// Fails with the reason why no packet can cross a hand-off.
    pub fn check(&self, link: Option<&Link>) -> Result<(), String> {
        let handoff = self.ports.place(link)?.handoff;
        let (name, mut device) = self.port_device(handoff)?;
        if let Some(problem) = self.vlan_problems.read().get(&handoff) {
            return Err(problem.clone());
        }
        // The device of a VLAN may be yet to come.
        if let Ok(attachment) = self.attachment(link)
            && let Some(own) = self.inventory.read().devices.get(&attachment.name)
        {
            device.index = own.index;
            device.is_up &= own.is_up;
            device.mtu = device.mtu.min(own.mtu);
        }
        if !device.is_up || !device.has_carrier {
            return Err(format!("port {} ({name}) is down", handoff.port));
        }
        match link {
            None if !self.inventory.read().addressed.contains(&device.index) => {
                Err(format!("the port of circuits ({handoff} on {name}) has no IP address"))
            }
            Some(link) if !link.pathlet_id.is_empty() => self.check_tunnel(link, name, device.mtu),
            Some(link) if link.mtu > device.mtu => {
                Err(format!("{name} has an MTU of {}", device.mtu))
            }
            _ => Ok(()),
        }
    }

    fn check_tunnel(&self, link: &Link, device: &str, mtu: u32) -> Result<(), String> {
        let ends = self.tunnel(link)?;
        let needed = link.mtu + Tunnel::header_bytes_to(ends.local.ip());
        if needed > mtu {
            return Err(format!("{device} has an MTU of {mtu}, and the tunnel {needed}"));
        }
        let cause = if ends.is_incoming() { "rp_filter" } else { "a queue" };
        match self.blockages.lock().is_blocked(&Way::of(link, ends)) {
            true => Err(format!(
                "its anchor's machine drops the tunnel's packets on {device}, by a firewall or {cause}"
            )),
            false => Ok(()),
        }
    }
}
