//! The machine as a host and a router: how it reaches an ISP, and whether it passes on the packets that
//! belong to no reservation.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use cxp_proto::v1::Link;
use cxp_topology::Asn;
use ipnet::IpNet;
use nix::libc;

use super::netlink::{Attributes, Request, Socket};
use super::routing::{address_in, family, octets};
use super::site::Site;
use crate::ports::Mac;

const HEADER_BYTES: usize = 12;

pub(crate) struct Host {
    pub(super) namespace: Option<PathBuf>,
    pub(super) site: Arc<Site>,
}

pub(crate) struct Forwarding {
    site: Arc<Site>,
    socket: Socket,
    /// Those that are sent plain routes.
    routers: Vec<(Asn, IpAddr)>,
}

impl Host {
    /// Moves the calling thread to the network namespace of the ports.
    pub fn enter(&self, routers: Vec<(Asn, IpAddr)>) -> Result<Forwarding, String> {
        self.namespace.as_deref().map(super::enter).transpose()?;
        let socket = Socket::open(libc::NETLINK_ROUTE).map_err(super::refused)?;
        Ok(Forwarding { site: self.site.clone(), socket, routers })
    }

    /// The packet mark that leads to an ISP's hand-off, whatever the machine's routes say.
    pub fn mark_towards(&self, link: &Link) -> Result<u32, String> {
        Ok(self.site.gateway(&self.site.attachment(Some(link))?, false)?.mark)
    }
}

fn setting(name: &str) -> Option<u8> {
    std::fs::read_to_string(format!("/proc/sys/net/{name}")).ok()?.trim().parse().ok()
}

impl Forwarding {
    /// Fails unless the machine would pass on an ISP's packets for a destination, to a router that will
    /// not send them back.
    pub fn check(&mut self, asn: u32, destination: IpNet) -> Result<(), String> {
        let device = self.site.attachment(Some(&Link { asn, ..Link::default() }))?.name;
        let (version, scope) = match destination {
            IpNet::V4(_) => ("ipv4", device.as_str()),
            IpNet::V6(_) => ("ipv6", "all"),
        };
        if setting(&format!("{version}/conf/{scope}/forwarding")) != Some(1) {
            return Err(format!("its anchor has net.{version}.conf.{scope}.forwarding off"));
        }
        let filters = ["all", scope].map(|it| setting(&format!("{version}/conf/{it}/rp_filter")));
        if filters.into_iter().max() == Some(Some(1)) {
            return Err(format!("its anchor has a strict rp_filter on {device}"));
        }
        let route = self.route(destination.network());
        let (device, next_hop) =
            route.ok_or_else(|| format!("its anchor has no route of its own to {destination}"))?;
        let mac = self.mac(device, next_hop);
        let is_next_hop = |(asn, address): &&(Asn, IpAddr)| {
            let member = self.site.ports.members.get(asn).and_then(|member| member.mac);
            *address == next_hop || (mac.is_some() && member == mac)
        };
        match self.routers.iter().find(is_next_hop) {
            Some((asn, _)) => Err(format!(
                "its anchor's own route to {destination} leads to {asn}, so packets could loop"
            )),
            None => Ok(()),
        }
    }

    /// The device and the next hop. `None` also if the address is the machine's own.
    fn route(&mut self, address: IpAddr) -> Option<(u32, IpAddr)> {
        let mut header = [0; HEADER_BYTES];
        header[..2]
            .copy_from_slice(&[family(address.is_ipv6()), IpNet::from(address).prefix_len()]);
        let destination = Attributes::new().bytes(libc::RTA_DST, &octets(address));
        let mut found = None;
        let request = Request::new(libc::RTM_GETROUTE, 0, &header, &destination);
        let asked = self.socket.ask(&request, |reply| {
            let route = reply.after(HEADER_BYTES);
            let next_hop = address_in(route.get(libc::RTA_GATEWAY)).unwrap_or(address);
            let is_onward = reply.at(7) == [libc::RTN_UNICAST];
            found = is_onward.then(|| (route.get(libc::RTA_OIF).number(), next_hop));
        });
        asked.ok().and(found)
    }

    fn mac(&mut self, device: u32, address: IpAddr) -> Option<Mac> {
        let header = [&[family(address.is_ipv6()), 0, 0, 0][..], &device.to_ne_bytes(), &[0; 4]];
        let destination = Attributes::new().bytes(libc::NDA_DST, &octets(address));
        let mut found = None;
        let request = Request::new(libc::RTM_GETNEIGH, 0, &header.concat(), &destination);
        let asked = self.socket.ask(&request, |reply| {
            found = reply.after(HEADER_BYTES).get(libc::NDA_LLADDR).0.try_into().ok();
        });
        asked.ok().and(found)
    }
}
