//! Keeps each tunnel to its own ISP's hand-off, whatever the machine's routes say.
//!
//! Each way out has a packet mark. A policy rule sends that mark to a table with the same number, whose
//! one route leads to the hand-off. A router that is known by its MAC address gets a made-up IP address,
//! in a permanent neighbour entry. All of these carry our protocol number.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use nix::errno::Errno;
use nix::libc;

use super::fingerprint;
use super::netlink::{Attributes, CREATE, EXCLUSIVE, REPLACE, Received, Request, Result, Socket};
use crate::ports::Mac;

pub(super) const PROTOCOL: u8 = 120;
const POLICY_PRIORITY: u32 = 637;
const ROUTE_METRIC: u32 = 1;
const DEAD_END_METRIC: u32 = 2;
const HEADER_BYTES: usize = 12;
const ON_LINK: u32 = 4;
const TO_TABLE: u8 = 1;
const POLICY_MARK: u16 = 10;
const POLICY_PROTOCOL: u16 = 21;
const NEIGHBOUR_PROTOCOL: u16 = 12;

pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub(super) fn address_in(value: Received<'_>) -> Option<IpAddr> {
    match value.0.len() {
        4 => Some(value.at::<4>(0).into()),
        16 => Some(value.at::<16>(0).into()),
        _ => None,
    }
}

/// A way out: one device, and perhaps one router on it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gateway {
    pub mark: u32,
    pub device: u32,
    pub mac: Option<Mac>,
    pub is_ipv6: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Table {
    is_ipv6: bool,
    number: u32,
}

/// In the order in which they depend on each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Key {
    Neighbour(u32, IpAddr),
    /// With its metric.
    Route(Table, u32),
    Policy(Table),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Content {
    Neighbour(Mac),
    Route(u32, Option<IpAddr>),
    /// The kernel deletes the routes of a device that goes down. Packets must not then take another's.
    DeadEnd,
    Policy,
}

impl Gateway {
    /// The made-up address of its router, from 240.0.0.0/5 or fe80::6378:0:0/96.
    pub fn next_hop(self) -> Option<IpAddr> {
        self.mac?;
        Some(match self.is_ipv6 {
            true => {
                Ipv6Addr::from_bits(0xfe80 << 112 | 0x6378 << 32 | u128::from(self.mark)).into()
            }
            false => Ipv4Addr::from_bits(0xf000_0000 | self.mark & 0x07ff_ffff).into(),
        })
    }

    pub fn neighbour(self) -> Option<(Key, Content)> {
        Some((Key::Neighbour(self.device, self.next_hop()?), Content::Neighbour(self.mac?)))
    }

    pub fn entries(self) -> impl Iterator<Item = (Key, Content)> {
        let table = Table { is_ipv6: self.is_ipv6, number: self.mark };
        self.neighbour().into_iter().chain([
            (Key::Route(table, ROUTE_METRIC), Content::Route(self.device, self.next_hop())),
            (Key::Route(table, DEAD_END_METRIC), Content::DeadEnd),
            (Key::Policy(table), Content::Policy),
        ])
    }
}

pub(super) fn family(is_ipv6: bool) -> u8 {
    (if is_ipv6 { libc::AF_INET6 } else { libc::AF_INET }) as u8
}

fn route_header(is_ipv6: bool, scope: u8, kind: u8, flags: u32) -> Vec<u8> {
    [&[family(is_ipv6), 0, 0, 0, 0, PROTOCOL, scope, kind][..], &flags.to_ne_bytes()].concat()
}

impl Key {
    /// `None` deletes it.
    fn request(self, content: Option<Content>) -> Request {
        let (kind, header, attributes) = match self {
            Self::Neighbour(device, address) => {
                let start = [family(address.is_ipv6()), 0, 0, 0];
                let state = libc::NUD_PERMANENT.to_ne_bytes();
                let header = [&start[..], &device.to_ne_bytes(), &state, &[0, 0]].concat();
                let mut entry = Attributes::new().bytes(libc::NDA_DST, &octets(address));
                if let Some(Content::Neighbour(mac)) = content {
                    entry =
                        entry.bytes(libc::NDA_LLADDR, &mac).bytes(NEIGHBOUR_PROTOCOL, &[PROTOCOL]);
                }
                (libc::RTM_NEWNEIGH, header, entry)
            }
            Self::Route(Table { is_ipv6, number }, metric) => {
                let route = Attributes::new().number(libc::RTA_TABLE, number);
                let route = route.number(libc::RTA_PRIORITY, metric);
                let header = |scope, kind, flags| route_header(is_ipv6, scope, kind, flags);
                let (header, route) = match content {
                    Some(Content::Route(device, Some(router))) => (
                        header(libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST, ON_LINK),
                        route
                            .number(libc::RTA_OIF, device)
                            .bytes(libc::RTA_GATEWAY, &octets(router)),
                    ),
                    Some(Content::Route(device, None)) => (
                        header(libc::RT_SCOPE_LINK, libc::RTN_UNICAST, 0),
                        route.number(libc::RTA_OIF, device),
                    ),
                    Some(_) => (header(libc::RT_SCOPE_UNIVERSE, libc::RTN_UNREACHABLE, 0), route),
                    None => (header(libc::RT_SCOPE_NOWHERE, libc::RTN_UNSPEC, 0), route),
                };
                (libc::RTM_NEWROUTE, header, route)
            }
            Self::Policy(Table { is_ipv6, number }) => {
                let header = vec![family(is_ipv6), 0, 0, 0, 0, 0, 0, TO_TABLE, 0, 0, 0, 0];
                let policy = Attributes::new()
                    .number(libc::RTA_PRIORITY, POLICY_PRIORITY)
                    .number(POLICY_MARK, number)
                    .number(libc::RTA_TABLE, number)
                    .bytes(POLICY_PROTOCOL, &[PROTOCOL]);
                (libc::RTM_NEWRULE, header, policy)
            }
        };
        match content {
            // Each kind is deleted by the request with the next number.
            None => Request::new(kind + 1, 0, &header, &attributes),
            Some(Content::Policy) => Request::new(kind, CREATE | EXCLUSIVE, &header, &attributes),
            Some(_) => Request::new(kind, CREATE | REPLACE, &header, &attributes),
        }
    }

    /// `None` deletes it.
    pub fn write(self, socket: &mut Socket, content: Option<Content>) -> Result<()> {
        socket.change(&self.request(content))
    }
}

/// The fingerprint of each of our entries.
pub(super) fn list(socket: &mut Socket) -> Result<HashMap<Key, u64>> {
    let mut held = HashMap::new();
    let mut found = |key, content: Content| _ = held.insert(key, fingerprint(&content));
    let none = Attributes::new();
    for is_ipv6 in [false, true] {
        let mut header = [0; HEADER_BYTES];
        header[0] = family(is_ipv6);
        // A kernel with no IPv6 fails, or answers for all the families that it has.
        let mut each = |kind, header: &[u8], visit: &mut dyn FnMut(Received<'_>, Received<'_>)| {
            let outcome = socket.list(&Request::new(kind, 0, header, &none), |reply| {
                if reply.at(0) == [family(is_ipv6)] {
                    visit(reply, reply.after(HEADER_BYTES));
                }
            });
            outcome.or_else(
                |error| if error.errno == Errno::EAFNOSUPPORT { Ok(()) } else { Err(error) },
            )
        };
        let table = |it: Received<'_>| Table { is_ipv6, number: it.get(libc::RTA_TABLE).number() };
        each(libc::RTM_GETNEIGH, &header, &mut |header, entry| {
            if entry.get(NEIGHBOUR_PROTOCOL).0 == [PROTOCOL]
                && u16::from_ne_bytes(header.at(8)) == libc::NUD_PERMANENT
                && let Some(address) = address_in(entry.get(libc::NDA_DST))
            {
                let mac = entry.get(libc::NDA_LLADDR).at(0);
                found(Key::Neighbour(header.number_at(4), address), Content::Neighbour(mac));
            }
        })?;
        each(libc::RTM_GETRULE, &header, &mut |_, policy| {
            if policy.get(POLICY_PROTOCOL).0 == [PROTOCOL] {
                found(Key::Policy(table(policy)), Content::Policy);
            }
        })?;
        // The kernel leaves out the routes of other protocols, which may be the whole Internet's.
        each(libc::RTM_GETROUTE, &route_header(is_ipv6, 0, 0, 0), &mut |header, route| {
            let router = address_in(route.get(libc::RTA_GATEWAY));
            let content = match header.at(7) {
                [libc::RTN_UNREACHABLE] => Content::DeadEnd,
                _ => Content::Route(route.get(libc::RTA_OIF).number(), router),
            };
            if header.at(5) == [PROTOCOL] {
                found(Key::Route(table(route), route.get(libc::RTA_PRIORITY).number()), content);
            }
        })?;
    }
    Ok(held)
}
