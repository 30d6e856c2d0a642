//! One rule of nftables, as the kernel's expressions (`linux/netfilter/nf_tables.h`).

use std::net::IpAddr;

use nix::libc;

use super::TUNNEL_OBJECT;
use crate::linux::netlink::Attributes;
use crate::linux::routing::octets;

const LIST_ITEM: u16 = 1;
const DATA_VALUE: u16 = 1;
const DATA_VERDICT: u16 = 2;
const VERDICT_REGISTER: u32 = 0;
/// Each register has four bytes, and a longer value goes on in the next.
const REGISTER: u32 = libc::NFT_REG32_00 as u32;
const SECOND_VALUE: u32 = REGISTER + 4;

/// Something of a packet that a rule can look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::linux) enum Field {
    Device,
    Mark,
    Priority,
    DestinationMac,
    SourceMac,
    /// Of a tagged frame, the tag's.
    EtherType,
    /// With whether it is IPv6, and how many of its bits count.
    Source(bool, u8),
    Destination(bool, u8),
    Protocol,
    SourcePort,
    DestinationPort,
    IcmpType,
    /// A VXLAN packet's.
    NetworkIdentifier,
}

enum Origin {
    Meta(libc::c_int),
    /// A header, and an offset in it.
    Payload(libc::c_int, u32),
}

impl Field {
    fn origin(self) -> Origin {
        use libc::{NFT_PAYLOAD_LL_HEADER as LINK, NFT_PAYLOAD_NETWORK_HEADER as NETWORK};
        const TRANSPORT: libc::c_int = libc::NFT_PAYLOAD_TRANSPORT_HEADER;
        match self {
            Self::Device => Origin::Meta(libc::NFT_META_IIF),
            Self::Mark => Origin::Meta(libc::NFT_META_MARK),
            Self::Priority => Origin::Meta(libc::NFT_META_PRIORITY),
            Self::Protocol => Origin::Meta(libc::NFT_META_L4PROTO),
            Self::DestinationMac => Origin::Payload(LINK, 0),
            Self::SourceMac => Origin::Payload(LINK, 6),
            Self::EtherType => Origin::Payload(LINK, 12),
            Self::Source(is_ipv6, _) => Origin::Payload(NETWORK, if is_ipv6 { 8 } else { 12 }),
            Self::Destination(is_ipv6, _) => {
                Origin::Payload(NETWORK, if is_ipv6 { 24 } else { 16 })
            }
            Self::SourcePort | Self::IcmpType => Origin::Payload(TRANSPORT, 0),
            Self::DestinationPort => Origin::Payload(TRANSPORT, 2),
            Self::NetworkIdentifier => Origin::Payload(TRANSPORT, 12),
        }
    }

    fn bytes(self) -> u32 {
        match self {
            Self::Protocol | Self::IcmpType => 1,
            Self::EtherType | Self::SourcePort | Self::DestinationPort => 2,
            Self::NetworkIdentifier => 3,
            Self::DestinationMac | Self::SourceMac => 6,
            Self::Source(true, _) | Self::Destination(true, _) => 16,
            Self::Source(..) | Self::Destination(..) => 4,
            Self::Device | Self::Mark | Self::Priority => 4,
        }
    }

    /// What it takes of a key, in which each field fills whole registers.
    pub fn key_bytes(self) -> u32 {
        self.bytes().next_multiple_of(4)
    }

    fn mask(self) -> Option<Vec<u8>> {
        let (Self::Source(_, bits) | Self::Destination(_, bits)) = self else { return None };
        let ones = u128::MAX.checked_shl(128 - u32::from(bits)).unwrap_or(0).to_be_bytes();
        (u32::from(bits) < 8 * self.bytes()).then(|| ones[..self.bytes() as usize].into())
    }
}

#[derive(Clone, Copy)]
pub(in crate::linux) enum Verdict<'a> {
    Accept,
    Drop,
    Goto(&'a str),
}

impl Verdict<'_> {
    pub(super) fn data(self) -> Attributes {
        let code = |code: libc::c_int| Attributes::new().big(1, code as u32);
        let verdict = match self {
            Self::Accept => code(libc::NF_ACCEPT),
            Self::Drop => code(libc::NF_DROP),
            Self::Goto(chain) => code(libc::NFT_GOTO).text(2, chain),
        };
        Attributes::new().nested(DATA_VERDICT, &verdict)
    }
}

pub(super) fn value(bytes: &[u8]) -> Attributes {
    Attributes::new().bytes(DATA_VALUE, bytes)
}

pub(super) fn expression(name: &str, data: &Attributes) -> Attributes {
    Attributes::new().text(1, name).nested(2, data)
}

/// A rule goes on only while its conditions hold. The numbers in each method are those of the
/// attributes of its expression.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(in crate::linux) struct Rule(pub(super) Attributes);

impl Rule {
    pub fn new() -> Self {
        Self::default()
    }

    fn then(self, name: &str, data: Attributes) -> Self {
        Self(self.0.nested(LIST_ITEM, &expression(name, &data)))
    }

    fn load(self, field: Field, register: u32) -> Self {
        let destination = Attributes::new().big(1, register);
        let rule = match field.origin() {
            Origin::Meta(key) => self.then("meta", destination.big(2, key as u32)),
            Origin::Payload(header, offset) => {
                let place = destination.big(2, header as u32).big(3, offset);
                self.then("payload", place.big(4, field.bytes()))
            }
        };
        let Some(mask) = field.mask() else { return rule };
        let in_place = Attributes::new().big(1, register).big(2, register).big(3, field.bytes());
        let no_flips = value(&vec![0; mask.len()]);
        rule.then("bitwise", in_place.nested(4, &value(&mask)).nested(5, &no_flips))
    }

    fn load_key(mut self, fields: &[Field]) -> Self {
        let mut register = REGISTER;
        for &field in fields {
            self = self.load(field, register);
            register += field.key_bytes() / 4;
        }
        self
    }

    fn load_value(self, register: u32, bytes: &[u8]) -> Self {
        self.then("immediate", Attributes::new().big(1, register).nested(2, &value(bytes)))
    }

    fn store(self, field: Field) -> Self {
        let Origin::Meta(key) = field.origin() else { unreachable!("headers are never rewritten") };
        self.then("meta", Attributes::new().big(2, key as u32).big(3, REGISTER))
    }

    fn compare(self, field: Field, operator: libc::c_int, bytes: &[u8]) -> Self {
        let test = Attributes::new().big(1, REGISTER).big(2, operator as u32);
        self.load(field, REGISTER).then("cmp", test.nested(3, &value(bytes)))
    }

    pub fn when(self, field: Field, bytes: &[u8]) -> Self {
        self.compare(field, libc::NFT_CMP_EQ, bytes)
    }

    pub fn unless(self, field: Field, bytes: &[u8]) -> Self {
        self.compare(field, libc::NFT_CMP_NEQ, bytes)
    }

    fn look_up(self, key: &[Field], set: &str, option: u16, setting: u32) -> Self {
        let lookup = Attributes::new().text(1, set).big(2, REGISTER).big(option, setting);
        self.load_key(key).then("lookup", lookup)
    }

    pub fn unless_in(self, key: &[Field], set: &str) -> Self {
        self.look_up(key, set, 5, libc::NFT_LOOKUP_F_INV as u32)
    }

    /// Sets the mark or the priority from a map, if that has the key.
    pub fn set_from(self, field: Field, key: &[Field], map: &str) -> Self {
        self.look_up(key, map, 3, REGISTER).store(field)
    }

    /// Goes to the chain that a map has for the key, if any.
    pub fn dispatch(self, key: &[Field], map: &str) -> Self {
        self.look_up(key, map, 3, VERDICT_REGISTER)
    }

    /// Sets the mark or the priority.
    pub fn set(self, field: Field, number: u32) -> Self {
        self.load_value(REGISTER, &number.to_ne_bytes()).store(field)
    }

    /// Gives the packet the outer headers that a VXLAN device is to use.
    pub fn tunnel(self, name: &str) -> Self {
        self.then("objref", Attributes::new().big(1, TUNNEL_OBJECT).text(2, name))
    }

    /// The same, with the tunnel that a map has for the key.
    pub fn tunnel_from(self, key: &[Field], map: &str) -> Self {
        self.load_key(key).then("objref", Attributes::new().big(3, REGISTER).text(4, map))
    }

    pub fn at_most(self, packets_a_second: u32) -> Self {
        let rate = Attributes::new().bytes(1, &u64::from(packets_a_second).to_be_bytes());
        self.then("limit", rate.bytes(2, &1u64.to_be_bytes()).big(3, packets_a_second))
    }

    /// Hands a copy to the program that listens to the group, at once.
    pub fn log(self, group: u16) -> Self {
        let group = Attributes::new().bytes(1, &group.to_be_bytes());
        self.then("log", group.bytes(4, &1u16.to_be_bytes()))
    }

    pub fn copy_to(self, device: u32) -> Self {
        self.load_value(REGISTER, &device.to_ne_bytes())
            .then("dup", Attributes::new().big(2, REGISTER))
    }

    pub fn forward_to(self, device: u32) -> Self {
        self.load_value(REGISTER, &device.to_ne_bytes())
            .then("fwd", Attributes::new().big(1, REGISTER))
    }

    /// As a router would: with a new Ethernet header, and one hop less to live.
    pub fn forward_via(self, device: u32, neighbour: IpAddr) -> Self {
        let family = if neighbour.is_ipv6() { libc::NFPROTO_IPV6 } else { libc::NFPROTO_IPV4 };
        let way = Attributes::new().big(1, REGISTER).big(2, SECOND_VALUE).big(3, family as u32);
        self.load_value(REGISTER, &device.to_ne_bytes())
            .load_value(SECOND_VALUE, &octets(neighbour))
            .then("fwd", way)
    }

    pub fn end(self, verdict: Verdict<'_>) -> Self {
        self.then(
            "immediate",
            Attributes::new().big(1, VERDICT_REGISTER).nested(2, &verdict.data()),
        )
    }
}
