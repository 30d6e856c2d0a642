//! Writes the UPDATEs that draw traffic to this speaker. All carry NO_EXPORT, so that they stay in the
//! neighbour's AS.

use bgpkit_parser::models::{
    AsPath, AsnLength, AttrFlags, AttrRaw, Attribute, AttributeValue, BgpUpdateMessage, Community,
    ExtendedCommunity, FlowSpecComponent as Component, FlowSpecNlri, NetworkPrefix,
    NumericOperator, Origin, encode_flowspec_nlri,
};
use bytes::{BufMut, BytesMut};
use cxp_topology::FlowMatch;
use ipnet::IpNet;

use super::attributes::{MP_REACH_NLRI, MP_UNREACH_NLRI};
use super::open::two_byte;
use super::{Context, Family, UPDATE, put_message};
use crate::{Neighbour, RouteTarget};

/// So many of the longest, a FlowSpec rule for IPv6 with both ports, fit into one message.
const PER_MESSAGE: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Announcement {
    /// A plain route, which draws all packets to a destination.
    Route(IpNet),
    /// A FlowSpec rule, which redirects just one flow.
    Flow(FlowMatch),
}

impl Announcement {
    pub fn family(&self) -> Family {
        match self {
            Self::Route(prefix) => Family::of_prefix(*prefix),
            Self::Flow(flow) if flow.dst.addr().is_ipv4() => Family::Ipv4Flow,
            Self::Flow(_) => Family::Ipv6Flow,
        }
    }

    fn encode(&self, out: &mut BytesMut) {
        match self {
            Self::Route(prefix) => out.put(NetworkPrefix::new(*prefix, None).encode()),
            Self::Flow(flow) => {
                out.put_slice(&encode_flowspec_nlri(&flowspec(flow)).expect("one flow is short"));
            }
        }
    }
}

/// Its components are in the order of their types, as RFC 8955 demands.
fn flowspec(flow: &FlowMatch) -> FlowSpecNlri {
    let [dst, src] = [flow.dst, flow.src].map(|prefix| NetworkPrefix::new(prefix, None));
    let mut components = match flow.dst {
        IpNet::V4(_) => vec![Component::DestinationPrefix(dst), Component::SourcePrefix(src)],
        IpNet::V6(_) => vec![
            Component::DestinationIpv6Prefix { offset: 0, prefix: dst },
            Component::SourceIpv6Prefix { offset: 0, prefix: src },
        ],
    };
    let equal_to = |value: u16| vec![NumericOperator::equal_to(value.into())];
    components.extend(flow.protocol.map(|number| Component::IpProtocol(equal_to(number.into()))));
    components.extend(flow.dst_port.map(|port| Component::DestinationPort(equal_to(port))));
    components.extend(flow.src_port.map(|port| Component::SourcePort(equal_to(port))));
    FlowSpecNlri { components }
}

/// The action `rt-redirect` (RFC 8955, section 7.4).
fn redirect(RouteTarget { asn, number }: RouteTarget) -> ExtendedCommunity {
    let asn = u64::from(asn.number());
    let number = u64::from(number);
    let community = match asn {
        ..=0xffff => 0x8008 << 48 | asn << 32 | number,
        _ => 0x8208 << 48 | asn << 16 | number,
    };
    ExtendedCommunity::Raw(community.to_be_bytes())
}

/// The library cannot write the empty next hop that FlowSpec must have, so these two are put together here.
fn multiprotocol(family: Family, next_hop: Option<&[u8]>, items: &[Announcement]) -> Attribute {
    let mut value = BytesMut::new();
    value.put_u16(family.afi() as u16);
    value.put_u8(family.safi() as u8);
    if let Some(next_hop) = next_hop {
        value.put_u8(next_hop.len() as u8);
        value.put_slice(next_hop);
        value.put_u8(0);
    }
    items.iter().for_each(|item| item.encode(&mut value));
    let code = if next_hop.is_some() { MP_REACH_NLRI } else { MP_UNREACH_NLRI };
    let value = AttributeValue::Raw(AttrRaw { code, bytes: value.freeze() });
    Attribute { value, flag: AttrFlags::OPTIONAL | AttrFlags::EXTENDED }
}

fn prefixes(items: &[Announcement]) -> Vec<NetworkPrefix> {
    let prefix = |item: &Announcement| match item {
        Announcement::Route(prefix) => Some(NetworkPrefix::new(*prefix, None)),
        Announcement::Flow(_) => None,
    };
    items.iter().filter_map(prefix).collect()
}

pub(crate) struct Encoder<'a> {
    pub neighbour: &'a Neighbour,
    pub context: &'a Context,
}

impl Encoder<'_> {
    /// All the items are of this family.
    pub fn announce(&self, family: Family, items: &[Announcement], out: &mut BytesMut) {
        for items in items.chunks(PER_MESSAGE) {
            let mut message = BgpUpdateMessage::default();
            // RFC 7606 has the prefixes first, where an error in another attribute cannot hide them.
            match (family, self.neighbour.ipv6_next_hop) {
                (Family::Ipv4, _) => message.announced_prefixes = prefixes(items),
                (Family::Ipv6, Some(next_hop)) => {
                    message.attributes.add_attr(multiprotocol(
                        family,
                        Some(&next_hop.octets()),
                        items,
                    ));
                }
                _ => message.attributes.add_attr(multiprotocol(family, Some(&[]), items)),
            }
            message
                .attributes
                .extend(self.path_attributes(family).into_iter().map(Attribute::from));
            self.put(&message, out);
        }
    }

    pub fn withdraw(&self, family: Family, items: &[Announcement], out: &mut BytesMut) {
        items.chunks(PER_MESSAGE).for_each(|items| self.put_withdrawal(family, items, out));
    }

    /// That is a withdrawal of nothing.
    pub fn end_of_rib(&self, family: Family, out: &mut BytesMut) {
        self.put_withdrawal(family, &[], out);
    }

    fn put_withdrawal(&self, family: Family, items: &[Announcement], out: &mut BytesMut) {
        let mut message = BgpUpdateMessage::default();
        match family {
            Family::Ipv4 => message.withdrawn_prefixes = prefixes(items),
            _ => message.attributes.add_attr(multiprotocol(family, None, items)),
        }
        self.put(&message, out);
    }

    /// In the order of their types.
    fn path_attributes(&self, family: Family) -> Vec<AttributeValue> {
        let own = self.context.own_asn;
        let shown = if self.context.has_four_byte_asns { own } else { two_byte(own).into() };
        let mut values = vec![
            AttributeValue::Origin(Origin::IGP),
            AttributeValue::AsPath(AsPath::from_sequence([shown])),
        ];
        if let (Family::Ipv4, Some(next_hop)) = (family, self.neighbour.ipv4_next_hop) {
            values.push(AttributeValue::NextHop(next_hop.into()));
        }
        values.push(AttributeValue::Communities(vec![Community::NoExport]));
        if let (true, Some(target)) = (family.is_flowspec(), self.neighbour.redirect) {
            values.push(AttributeValue::ExtendedCommunities(vec![redirect(target)]));
        }
        if shown != own {
            values.push(AttributeValue::As4Path(AsPath::from_sequence([own])));
        }
        values
    }

    fn put(&self, message: &BgpUpdateMessage, out: &mut BytesMut) {
        let width =
            if self.context.has_four_byte_asns { AsnLength::Bits32 } else { AsnLength::Bits16 };
        put_message(UPDATE, &message.encode(width).expect("its parts are short"), out);
    }
}
