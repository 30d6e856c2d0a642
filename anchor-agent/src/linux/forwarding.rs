//! The machine as a router: whether it passes on the packets that belong to no reservation.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_proto::v1::Link;
use cxp_topology::Asn;
use ipnet::IpNet;
use nix::libc;
use prefix_trie::joint::JointPrefixMap;

use super::netlink::{self, Attributes, CREATE, Received, Request, Socket};
use super::routing::{PROTOCOL, address_in, family, octets};
use super::site::Site;
use crate::ports::Mac;

const HEADER_BYTES: usize = 12;
const NEXT_HOP_HEADER_BYTES: usize = 8;
const RTA_VIA: u16 = 18;
const RTNH_F_DEAD: u8 = 1;
const RTNH_F_LINKDOWN: u8 = 16;
/// All routes are listed again after a second, or after this many times as long as that took.
const LISTING_PAUSE: u32 = 20;
/// What is known of routes and neighbours is this old at most.
const FRESH: Duration = Duration::from_millis(900);
/// A next hop is dead once it has not answered ARP or neighbour discovery for this long.
const PATIENCE: Duration = Duration::from_millis(1500);

/// A device, and a router on it.
type NextHop = (u32, IpAddr);

struct Route {
    prefix: IpNet,
    is_main: bool,
    /// Each with whether its link is up. They have no address where the prefix is on the link itself.
    next_hops: Vec<(u32, Option<IpAddr>, bool)>,
}

#[derive(Clone, Copy)]
struct Neighbour {
    mac: Option<Mac>,
    asked: Instant,
    silent_since: Option<Instant>,
}

pub(crate) struct Forwarding {
    site: Arc<Site>,
    socket: Socket,
    /// Those that are sent plain routes.
    routers: Vec<(Asn, IpAddr)>,
    /// The routes that lead to one of those: of all tables, and of those that policy rules lead to.
    returning: JointPrefixMap<IpNet, Asn>,
    returning_by_policy: JointPrefixMap<IpNet, Asn>,
    listing_due: Instant,
    neighbours: HashMap<NextHop, Neighbour>,
}

fn setting(name: &str) -> Option<u8> {
    std::fs::read_to_string(format!("/proc/sys/net/{name}")).ok()?.trim().parse().ok()
}

fn gateway_in(attributes: Received<'_>) -> Option<IpAddr> {
    address_in(attributes.get(libc::RTA_GATEWAY)).or(address_in(attributes.get(RTA_VIA).after(2)))
}

impl Route {
    /// `None` for one of ours, and for one that forwards nothing.
    fn read(reply: Received<'_>) -> Option<Self> {
        let [version, length, _, _, table, protocol, _, kind] = reply.at(0);
        if kind != libc::RTN_UNICAST || protocol == PROTOCOL {
            return None;
        }
        let attributes = reply.after(HEADER_BYTES);
        let any = if version == family(true) { [0_u8; 16].into() } else { [0_u8; 4].into() };
        let network = address_in(attributes.get(libc::RTA_DST)).unwrap_or(any);
        let is_up = |flags: u8| flags & (RTNH_F_DEAD | RTNH_F_LINKDOWN) == 0;
        let mut next_hops = Vec::new();
        let mut rest = attributes.get(libc::RTA_MULTIPATH);
        while let Some(hop) = rest.0.get(..u16::from_ne_bytes(rest.at(0)).into())
            && hop.len() >= NEXT_HOP_HEADER_BYTES
        {
            let own = Received(hop);
            let gateway = gateway_in(own.after(NEXT_HOP_HEADER_BYTES));
            next_hops.push((own.number_at(4), gateway, is_up(hop[2])));
            rest = rest.after(hop.len().next_multiple_of(4));
        }
        if next_hops.is_empty() {
            let device = attributes.get(libc::RTA_OIF).number();
            next_hops.push((device, gateway_in(attributes), is_up(reply.number_at(8) as u8)));
        }
        let prefix = IpNet::new(network, length).ok()?;
        Some(Self { prefix, is_main: table == libc::RT_TABLE_MAIN, next_hops })
    }

    fn gateways(&self) -> impl Iterator<Item = NextHop> {
        self.next_hops.iter().filter_map(|(device, address, _)| Some((*device, (*address)?)))
    }
}

impl Forwarding {
    pub(super) fn new(site: Arc<Site>, routers: Vec<(Asn, IpAddr)>) -> netlink::Result<Self> {
        Ok(Self {
            site,
            socket: Socket::open(libc::NETLINK_ROUTE)?,
            routers,
            returning: JointPrefixMap::new(),
            returning_by_policy: JointPrefixMap::new(),
            listing_due: Instant::now(),
            neighbours: HashMap::new(),
        })
    }

    /// Fails unless the machine would pass on an ISP's packets for a destination, to a router that is there
    /// and will not send them back.
    pub fn check(&mut self, asn: u32, destination: IpNet) -> Result<(), String> {
        self.check_settings(asn, destination)?;
        let route = self.route(destination.network());
        let route =
            route.ok_or_else(|| format!("its anchor has no route of its own to {destination}"))?;
        if let Some(asn) = self.returning_isp(destination, &route) {
            return Err(format!(
                "its anchor's own route to {destination} leads to {asn}, so packets could loop"
            ));
        }
        let is_dead = |neighbour: Neighbour| {
            neighbour.silent_since.is_some_and(|since| since.elapsed() > PATIENCE)
        };
        let mut gateways = route.gateways();
        if route.next_hops.iter().any(|(.., is_up)| !is_up)
            || gateways.any(|next_hop| is_dead(self.neighbour(next_hop)))
        {
            return Err(format!("its anchor's next hop for {destination} is down"));
        }
        Ok(())
    }

    fn check_settings(&self, asn: u32, destination: IpNet) -> Result<(), String> {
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
        Ok(())
    }

    /// `route` is the one for the destination's first address. Another may take a part of the destination
    /// or, by policy, some sources.
    fn returning_isp(&mut self, destination: IpNet, route: &Route) -> Option<Asn> {
        self.list_routes();
        let inside = self.returning.children(&destination).next();
        let listed = inside.or_else(|| self.returning_by_policy.get_lpm(&destination));
        listed.map(|(_, asn)| *asn).or_else(|| route.gateways().find_map(|it| self.isp_of(it)))
    }

    fn list_routes(&mut self) {
        let started = Instant::now();
        if started < self.listing_due {
            return;
        }
        self.neighbours.retain(|_, known| known.asked.elapsed() < 100 * FRESH);
        let mut by_next_hop = HashMap::<_, Vec<_>>::new();
        for is_ipv6 in [false, true] {
            let mut header = [0; HEADER_BYTES];
            header[0] = family(is_ipv6);
            let request = Request::new(libc::RTM_GETROUTE, 0, &header, &Attributes::new());
            _ = self.socket.list(&request, |reply| {
                let Some(route) = Route::read(reply) else { return };
                for next_hop in route.gateways() {
                    by_next_hop.entry(next_hop).or_default().push((route.prefix, route.is_main));
                }
            });
        }
        self.returning.clear();
        self.returning_by_policy.clear();
        for (next_hop, routes) in by_next_hop {
            let Some(asn) = self.isp_of(next_hop) else { continue };
            for (prefix, is_main) in routes {
                self.returning.insert(prefix, asn);
                if !is_main {
                    self.returning_by_policy.insert(prefix, asn);
                }
            }
        }
        self.listing_due = Instant::now() + FRESH.max(started.elapsed() * LISTING_PAUSE);
    }

    /// If the next hop is a router that gets plain routes, by whichever of its addresses.
    fn isp_of(&mut self, next_hop: NextHop) -> Option<Asn> {
        let mac = self.neighbour(next_hop).mac;
        let is_it = |(asn, address): &&(Asn, IpAddr)| {
            let member = self.site.ports.members.get(asn).and_then(|member| member.mac);
            *address == next_hop.1 || (mac.is_some() && member == mac)
        };
        self.routers.iter().find(is_it).map(|(asn, _)| *asn)
    }

    /// `None` also if the address is the machine's own.
    fn route(&mut self, address: IpAddr) -> Option<Route> {
        let mut header = [0; HEADER_BYTES];
        header[..2]
            .copy_from_slice(&[family(address.is_ipv6()), IpNet::from(address).prefix_len()]);
        header[8..].copy_from_slice(&libc::RTM_F_FIB_MATCH.to_ne_bytes());
        let destination = Attributes::new().bytes(libc::RTA_DST, &octets(address));
        let mut found = None;
        let request = Request::new(libc::RTM_GETROUTE, 0, &header, &destination);
        self.socket.ask(&request, |reply| found = Route::read(reply)).ok()?;
        found
    }

    /// It also has the kernel check on the neighbour, as a packet would. None comes while a route is withdrawn.
    fn neighbour(&mut self, next_hop @ (device, address): NextHop) -> Neighbour {
        let known = self.neighbours.get(&next_hop).copied();
        if let Some(fresh) = known.filter(|it| it.asked.elapsed() < FRESH) {
            return fresh;
        }
        let header = |flags: u8| {
            [&[family(address.is_ipv6()), 0, 0, 0][..], &device.to_ne_bytes(), &[0, 0, flags, 0]]
                .concat()
        };
        let destination = Attributes::new().bytes(libc::NDA_DST, &octets(address));
        let mut mac = None;
        let mut state = 0;
        let request = Request::new(libc::RTM_GETNEIGH, 0, &header(0), &destination);
        let asked = self.socket.ask(&request, |reply| {
            state = u16::from_ne_bytes(reply.at(8));
            mac = reply.after(HEADER_BYTES).get(libc::NDA_LLADDR).0.try_into().ok();
        });
        // Using an entry would take away its permanence.
        if state & libc::NUD_PERMANENT == 0 {
            let request =
                Request::new(libc::RTM_NEWNEIGH, CREATE, &header(libc::NTF_USE), &destination);
            _ = self.socket.change(&request);
        }
        let now = Instant::now();
        let since = known.and_then(|it| it.silent_since).unwrap_or(now);
        let is_silent = asked.is_err() || state & (libc::NUD_INCOMPLETE | libc::NUD_FAILED) != 0;
        let silent_since = is_silent.then_some(since);
        let neighbour = Neighbour { mac, asked: now, silent_since };
        self.neighbours.insert(next_hop, neighbour);
        neighbour
    }
}
