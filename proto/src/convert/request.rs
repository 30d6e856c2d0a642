//! Path requests and flow matches.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use cxp_topology::{
    Asn, BadValue, Bandwidth, Customer, DiverseFrom, Diversity, Endpoint, Ethernet, FlowMatch,
    Invalid, Latency, Money, PathRequest, Protection, Receiver, ReservationName, Sender, Timestamp,
    parse_prefix,
};
use ipnet::IpNet;
use uuid::Uuid;

use super::{Field, mtu, mtu_to_wire};
use crate::v1::{self, protection::Kind};

impl From<FlowMatch> for v1::FlowMatch {
    fn from(flow: FlowMatch) -> Self {
        Self {
            src_prefix: flow.src.to_string(),
            dst_prefix: flow.dst.to_string(),
            protocol: flow.protocol.map(Into::into),
            src_port: flow.src_port.map(Into::into),
            dst_port: flow.dst_port.map(Into::into),
        }
    }
}

/// Reads a flow match. An empty prefix is the endpoint's address if it has one, or else any.
pub fn flow_between(
    wire: &v1::FlowMatch,
    src: Option<IpAddr>,
    dst: Option<IpAddr>,
) -> Result<FlowMatch, Invalid> {
    fn narrow<T: TryFrom<u32>>(
        value: Option<u32>,
        field: &'static str,
    ) -> Result<Option<T>, Invalid> {
        let too_large = |number| Invalid::new(field, format!("{number} is too large"));
        value.map(|number| number.try_into().map_err(|_| too_large(number))).transpose()
    }
    let prefix = |text: &str, address: Option<IpAddr>, field| match text {
        "" => Ok(address.map(IpNet::from)),
        _ => parse_prefix(text).map(Some).field(field),
    };
    let src = prefix(&wire.src_prefix, src, "flow.src_prefix")?;
    let dst = prefix(&wire.dst_prefix, dst, "flow.dst_prefix")?;
    let any = match src.or(dst) {
        Some(IpNet::V4(_)) => IpNet::new_assert(Ipv4Addr::UNSPECIFIED.into(), 0),
        Some(IpNet::V6(_)) => IpNet::new_assert(Ipv6Addr::UNSPECIFIED.into(), 0),
        None => return Err(Invalid::new("flow", "a source or a destination prefix is required")),
    };
    let flow = FlowMatch {
        src: src.unwrap_or(any),
        dst: dst.unwrap_or(any),
        protocol: narrow(wire.protocol, "flow.protocol")?,
        src_port: narrow(wire.src_port, "flow.src_port")?,
        dst_port: narrow(wire.dst_port, "flow.dst_port")?,
    };
    flow.validate().map(|()| flow)
}

pub fn protection_to_wire(protection: Protection, diversity: Diversity) -> v1::Protection {
    let (kind, data_legs, parity_legs) = match protection {
        Protection::None => (Kind::Unspecified, 0, 0),
        Protection::Standby => (Kind::Standby, 0, 0),
        Protection::Duplicate => (Kind::Duplicate, 0, 0),
        Protection::Fec { data, parity } => (Kind::Fec, data, parity),
    };
    v1::Protection {
        kind: kind.into(),
        data_legs,
        parity_legs,
        disjoint_isps: diversity.isps,
        disjoint_ixps: diversity.exchanges,
    }
}

impl TryFrom<v1::Protection> for Protection {
    type Error = BadValue;

    fn try_from(wire: v1::Protection) -> Result<Self, BadValue> {
        match Kind::try_from(wire.kind).map_err(BadValue::new)? {
            Kind::Unspecified => Ok(Self::None),
            Kind::Standby => Ok(Self::Standby),
            Kind::Duplicate => Ok(Self::Duplicate),
            Kind::Fec => Self::fec(wire.data_legs, wire.parity_legs),
        }
    }
}

pub fn diversity(wire: v1::Protection) -> Diversity {
    Diversity { isps: wire.disjoint_isps, exchanges: wire.disjoint_ixps }
}

impl From<&Receiver> for v1::Receiver {
    fn from(receiver: &Receiver) -> Self {
        let max_latency_us = receiver.max_latency.map(|bound| bound.micros().into());
        Self { dst: receiver.endpoint().to_string(), max_latency_us }
    }
}

impl TryFrom<&v1::Receiver> for Receiver {
    type Error = BadValue;

    fn try_from(wire: &v1::Receiver) -> Result<Self, BadValue> {
        Ok(Self::new(wire.dst.parse()?, wire.max_latency_us.map(Latency::checked).transpose()?))
    }
}

/// The field `max_latency_us` of a request or a change, in which zero stands for no bound.
#[doc(hidden)]
pub fn latency_bound(micros: u64) -> Result<Option<Latency>, Invalid> {
    (micros > 0).then(|| Latency::checked(micros)).transpose().field("max_latency_us")
}

#[doc(hidden)]
pub fn sender(text: &str) -> Result<Option<Sender>, BadValue> {
    if text.is_empty() { Ok(None) } else { text.parse().map(Some) }
}

/// `None` unless the request names a port.
#[doc(hidden)]
pub fn ethernet(wire: &v1::PathRequest) -> Result<Option<Ethernet>, Invalid> {
    let key = (!wire.port_key.is_empty()).then(|| wire.port_key.clone());
    if wire.from_port.is_empty() && wire.to_port.is_empty() {
        let stray = Invalid::new("port_key", "only a circuit between ports has a key");
        return if key.is_some() { Err(stray) } else { Ok(None) };
    }
    let from = wire.from_port.parse().field("from_port")?;
    let to = wire.to_port.parse().field("to_port")?;
    Ok(Some(Ethernet::new(from, to, key)))
}

fn diverse_from(wire: &v1::PathRequest) -> Result<Option<DiverseFrom>, BadValue> {
    let diversity = Diversity { isps: wire.diverse_isps, exchanges: wire.diverse_ixps };
    if wire.diverse_from.is_empty() {
        let missing =
            BadValue::new("name the reservation whose ISPs or exchanges it is to keep off");
        return if diversity == Diversity::default() { Ok(None) } else { Err(missing) };
    }
    let id =
        Uuid::parse_str(&wire.diverse_from).map_err(|_| BadValue::new("not a reservation id"))?;
    Ok(Some(DiverseFrom { id: id.as_u128(), diversity }))
}

impl From<&PathRequest> for v1::PathRequest {
    fn from(request: &PathRequest) -> Self {
        let (start, end) = request.window.bounds();
        let has_dst = !request.is_tree() || request.flow.is_some();
        let ethernet = request.ethernet.as_deref();
        let diverse_from = request.diverse_from.as_deref();
        Self {
            src: request.from.to_string(),
            dst: if has_dst { request.to.to_string() } else { String::new() },
            receivers: request.receivers.iter().map(Into::into).collect(),
            bandwidth_kbps: request.bandwidth.kbps(),
            max_latency_us: request.latency_bound().map_or(0, |bound| bound.micros().into()),
            flow: request.flow.map(Into::into),
            bidirectional: request.bidirectional,
            max_hops: request.max_hops,
            avoid_asns: request.avoid_isps.iter().map(|asn| asn.number()).collect(),
            avoid_ixps: request.avoid_exchanges.iter().map(ToString::to_string).collect(),
            start_unix_us: start.map(Timestamp::micros),
            end_unix_us: end.map(Timestamp::micros),
            protection: (request.protection != Protection::None)
                .then(|| protection_to_wire(request.protection, request.diversity)),
            pinned: request.pinned,
            max_wait_us: request.max_wait.map(|wait| wait.as_micros() as u64),
            hold_us: request.hold.map(|hold| hold.as_micros() as u64),
            budget_micros: request.budget.map(Money::micros),
            gamma_micros_per_ms: request.gamma.map(Money::micros),
            mtu: mtu_to_wire(request.mtu),
            burst_us: request.burst.map(|burst| burst.as_micros() as u64),
            sender: request.sender.as_ref().map(Sender::to_string).unwrap_or_default(),
            reverse_sender: request
                .reverse_sender
                .as_ref()
                .map(Sender::to_string)
                .unwrap_or_default(),
            from_port: ethernet.map(|it| it.from.to_string()).unwrap_or_default(),
            to_port: ethernet.map(|it| it.to.to_string()).unwrap_or_default(),
            port_key: ethernet.and_then(|it| it.key.clone()).unwrap_or_default(),
            diverse_from: diverse_from
                .map(|it| Uuid::from_u128(it.id).to_string())
                .unwrap_or_default(),
            diverse_isps: diverse_from.is_some_and(|it| it.diversity.isps),
            diverse_ixps: diverse_from.is_some_and(|it| it.diversity.exchanges),
            customer: request.customer.as_ref().map(Customer::to_string).unwrap_or_default(),
            name: request.name.as_ref().map(ReservationName::to_string).unwrap_or_default(),
            duration_us: None,
        }
    }
}

impl TryFrom<&v1::PathRequest> for PathRequest {
    type Error = Invalid;

    fn try_from(wire: &v1::PathRequest) -> Result<Self, Invalid> {
        if wire.duration_us.is_some() {
            return Err(Invalid::new("duration_us", "only a call can have one; give an end"));
        }
        let from: Endpoint = wire.src.parse().field("src")?;
        let is_tree = !wire.receivers.is_empty();
        let to = if is_tree && wire.dst.is_empty() {
            from.clone()
        } else {
            wire.dst.parse().field("dst")?
        };
        let has_group = is_tree && to.address().is_some_and(|address| address.is_multicast());
        let flow = wire.flow.clone().or_else(|| has_group.then(Default::default));
        let flow = flow.map(|flow| flow_between(&flow, from.address(), to.address()));
        let receivers = wire.receivers.iter().map(Receiver::try_from);
        let isps = wire.avoid_asns.iter().map(|&asn| Asn::new(asn).field("avoid_asns"));
        let exchanges = wire.avoid_ixps.iter().map(|id| id.parse().field("avoid_ixps"));
        let protection = wire.protection.unwrap_or_default();
        let customer = (!wire.customer.is_empty()).then(|| wire.customer.parse());
        let name = (!wire.name.is_empty()).then(|| wire.name.parse());
        let bound = latency_bound(wire.max_latency_us)?;
        let request = Self {
            from,
            to,
            receivers: receivers.collect::<Result<_, _>>().field("receivers")?,
            bandwidth: Bandwidth::checked(wire.bandwidth_kbps).field("bandwidth_kbps")?,
            max_latency: bound.unwrap_or(Latency::MAX),
            is_unbounded: bound.is_none(),
            window: super::window(wire.start_unix_us, wire.end_unix_us)?,
            flow: flow.transpose()?,
            bidirectional: wire.bidirectional,
            max_hops: wire.max_hops,
            hold: wire.hold_us.map(std::time::Duration::from_micros),
            budget: wire.budget_micros.map(Money::checked).transpose().field("budget_micros")?,
            gamma: wire
                .gamma_micros_per_ms
                .map(Money::checked)
                .transpose()
                .field("gamma_micros_per_ms")?,
            avoid_isps: isps.collect::<Result<_, _>>()?,
            avoid_exchanges: exchanges.collect::<Result<_, _>>()?,
            protection: protection.try_into().field("protection")?,
            diversity: diversity(protection),
            pinned: wire.pinned,
            max_wait: wire.max_wait_us.map(Duration::from_micros),
            mtu: mtu(wire.mtu)?,
            burst: wire.burst_us.map(Duration::from_micros),
            sender: sender(&wire.sender).field("sender")?,
            reverse_sender: sender(&wire.reverse_sender).field("reverse_sender")?,
            ethernet: ethernet(wire)?.map(Box::new),
            diverse_from: diverse_from(wire).field("diverse_from")?.map(Box::new),
            customer: customer.transpose().field("customer")?,
            name: name.transpose().field("name")?,
        };
        request.validate().map(|()| request)
    }
}
