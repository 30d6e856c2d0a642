//! What our table can hold, and the requests that add and delete it.

use std::net::{IpAddr, SocketAddr};

use compact_str::{CompactString, format_compact};
use cxp_topology::Dscp;
use nix::libc;
use xxhash_rust::xxh3::xxh3_64;

use super::rule::{Field, Rule, Verdict, expression, value};
use super::{TUNNEL_OBJECT, in_table, request};
use crate::linux::fingerprint;
use crate::linux::netlink::{APPEND, Attributes, CREATE, Request};
use crate::linux::routing::octets;

/// The types by which the `nft` program prints keys and values. The kernel knows only the last.
const INTEGER_TYPE: u32 = 4;
const MARK_TYPE: u32 = 19;
const CLASS_TYPE: u32 = 23;
const VERDICT_TYPE: u32 = 0xffff_ff00;
const SET_OF_OBJECTS: u32 = 0x40;
const DONT_FRAGMENT: u32 = 2;
const TTL: u8 = 64;
/// Before the filters that an operator is likely to have on the same device.
const HOOK_PRIORITY: i32 = -400;

/// In the order in which they depend on each other.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::linux) enum Key {
    Table,
    Set(CompactString),
    Tunnel(CompactString),
    Chain(CompactString),
    Element(CompactString, Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::linux) enum Content {
    Table,
    Set(Set),
    Tunnel(Tunnel),
    Chain(Chain),
    Element(Value),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::linux) struct Set {
    pub key: Vec<Field>,
    pub values: Values,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::linux) enum Values {
    None,
    Marks,
    Classes,
    Tunnels,
    /// Each element also counts its packets.
    Chains,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::linux) enum Value {
    None,
    Number(u32),
    Goto(CompactString),
    Tunnel(CompactString),
}

/// The outer headers of a VXLAN packet.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::linux) struct Tunnel {
    pub identifier: u32,
    /// `None` leaves it to the route.
    pub source: Option<IpAddr>,
    pub destination: SocketAddr,
    pub dscp: Dscp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::linux) struct Chain {
    pub hook: Option<Hook>,
    pub rules: Vec<Rule>,
}

/// Where a chain gets its packets from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::linux) struct Hook {
    pub device: String,
    pub is_egress: bool,
    /// What no rule takes goes on its way. Otherwise it is dropped.
    pub lets_pass: bool,
}

impl Tunnel {
    /// The kernel cannot change a tunnel, so each content has a name of its own.
    pub fn name(&self) -> CompactString {
        format_compact!("{}-{:x}", self.identifier, fingerprint(self))
    }

    fn data(&self) -> Attributes {
        let destination = Attributes::new().bytes(2, &octets(self.destination.ip()));
        let addresses = self.source.iter().fold(destination, |it, ip| it.bytes(1, &octets(*ip)));
        Attributes::new()
            .big(1, self.identifier)
            .nested(if self.destination.is_ipv6() { 3 } else { 2 }, &addresses)
            .big(4, DONT_FRAGMENT)
            .bytes(5, &[self.dscp.traffic_class()])
            .bytes(6, &[TTL])
            .bytes(8, &self.destination.port().to_be_bytes())
    }
}

/// A rule cannot be changed either. It carries a hash of itself as its comment, by which it is compared.
fn comment(rule: &Rule) -> Vec<u8> {
    let text = format!("{:016x}\0", xxh3_64(&rule.0.0));
    [&[0, text.len() as u8], text.as_bytes()].concat()
}

/// The fingerprint of a chain is that of its hook, folded with the comment of each rule.
pub(super) fn with_rule(chain: u64, comment: &[u8]) -> u64 {
    fingerprint(&(chain, comment))
}

impl Content {
    /// The same as [`super::list`] gives for it.
    pub fn fingerprint(&self) -> u64 {
        match self {
            Self::Table | Self::Set(_) | Self::Tunnel(_) => 0,
            Self::Element(value) => fingerprint(value),
            Self::Chain(Chain { hook, rules }) => {
                rules.iter().fold(fingerprint(hook), |chain, rule| with_rule(chain, &comment(rule)))
            }
        }
    }
}

impl Set {
    fn attributes(&self, name: &str) -> Attributes {
        let key_type = if self.key == [Field::Mark] { MARK_TYPE } else { INTEGER_TYPE };
        let key_bytes = self.key.iter().map(|field| field.key_bytes()).sum();
        // The id is required, and of use only for a set with no name.
        let set = in_table().text(2, name).big(4, key_type).big(5, key_bytes).big(10, 1);
        // This tells `nft` that numbers are in the host's byte order: values, and keys that are marks.
        let hint = |part: u8| [&[part, 4][..], &1u32.to_ne_bytes()].concat();
        let has_numbers = matches!(self.values, Values::Marks | Values::Classes);
        let parts = [(0, key_type == MARK_TYPE), (1, has_numbers)].into_iter();
        let hints: Vec<_> =
            parts.filter(|(_, is_so)| *is_so).flat_map(|(part, _)| hint(part)).collect();
        let set = set.bytes(13, &hints);
        let map = |values| set.clone().big(3, libc::NFT_SET_MAP as u32).big(6, values);
        match self.values {
            Values::None => set,
            Values::Marks => map(MARK_TYPE).big(7, 4),
            Values::Classes => map(CLASS_TYPE).big(7, 4),
            Values::Tunnels => set.big(3, SET_OF_OBJECTS).big(15, TUNNEL_OBJECT),
            Values::Chains => {
                map(VERDICT_TYPE).nested(17, &expression("counter", &Attributes::new()))
            }
        }
    }
}

fn elements(set: &str, key: &[u8], data: &Value) -> Attributes {
    let element = Attributes::new().nested(1, &value(key));
    let element = match data {
        Value::None => element,
        Value::Number(number) => element.nested(2, &value(&number.to_ne_bytes())),
        Value::Goto(chain) => element.nested(2, &Verdict::Goto(chain).data()),
        Value::Tunnel(name) => element.text(9, name),
    };
    in_table().text(2, set).nested(3, &Attributes::new().nested(1, &element))
}

impl Chain {
    /// Adds it with no rules.
    pub(super) fn addition(&self, name: &str) -> Request {
        let mut chain = in_table().text(3, name);
        if let Some(Hook { device, is_egress, lets_pass }) = &self.hook {
            let place = Attributes::new().big(1, (*is_egress).into()).big(2, HOOK_PRIORITY as u32);
            chain = chain.nested(4, &place.text(3, device));
            chain = chain.big(5, (*lets_pass).into()).text(7, "filter");
        }
        request(libc::NFT_MSG_NEWCHAIN, CREATE, &chain)
    }

    pub(super) fn rule_additions(&self, name: &str) -> impl Iterator<Item = Request> {
        self.rules.iter().map(move |rule| {
            let rule = in_table().text(2, name).nested(4, &rule.0).bytes(7, &comment(rule));
            request(libc::NFT_MSG_NEWRULE, CREATE | APPEND, &rule)
        })
    }
}

impl Key {
    /// A chain is added with no rules.
    pub(super) fn addition(&self, content: &Content) -> Request {
        let (kind, attributes) = match (self, content) {
            (Self::Chain(name), Content::Chain(chain)) => return chain.addition(name),
            (Self::Set(name), Content::Set(set)) => (libc::NFT_MSG_NEWSET, set.attributes(name)),
            (Self::Tunnel(name), Content::Tunnel(tunnel)) => {
                let object = in_table().text(2, name).big(3, TUNNEL_OBJECT);
                (libc::NFT_MSG_NEWOBJ, object.nested(4, &tunnel.data()))
            }
            (Self::Element(set, key), Content::Element(data)) => {
                (libc::NFT_MSG_NEWSETELEM, elements(set, key, data))
            }
            // With no flags, which wakes a table that is dormant.
            _ => (libc::NFT_MSG_NEWTABLE, in_table().big(2, 0)),
        };
        request(kind, CREATE, &attributes)
    }

    pub(super) fn deletion(&self) -> Request {
        let (kind, attributes) = match self {
            Self::Table => (libc::NFT_MSG_DELTABLE, in_table()),
            Self::Set(name) => (libc::NFT_MSG_DELSET, in_table().text(2, name)),
            Self::Tunnel(name) => {
                (libc::NFT_MSG_DELOBJ, in_table().text(2, name).big(3, TUNNEL_OBJECT))
            }
            Self::Chain(name) => (libc::NFT_MSG_DELCHAIN, in_table().text(3, name)),
            Self::Element(set, key) => (libc::NFT_MSG_DELSETELEM, elements(set, key, &Value::None)),
        };
        request(kind, 0, &attributes)
    }
}

pub(super) fn chain_flush(name: &str) -> Request {
    request(libc::NFT_MSG_DELRULE, 0, &in_table().text(2, name))
}

pub(super) fn set_flush(name: &str) -> Request {
    request(libc::NFT_MSG_DELSETELEM, 0, &in_table().text(2, name))
}
