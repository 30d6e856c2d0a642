//! Exchanges, pathlets and access pathlets.

use cxp_topology::{
    Access, Asn, BadValue, Bandwidth, Basis, Dscp, Exchange, Handoff, Invalid, Latency, Location,
    Money, Pathlet, Tariff, Timestamp, Tunnel, parse_prefix,
};

use super::{Field, mtu, mtu_to_wire, window};
use crate::v1;

impl From<&Exchange> for v1::Exchange {
    fn from(exchange: &Exchange) -> Self {
        let degrees = exchange.location.map(Location::degrees);
        Self {
            id: exchange.id.to_string(),
            name: exchange.name.clone(),
            location: degrees.map(|(latitude, longitude)| v1::Location { latitude, longitude }),
        }
    }
}

impl TryFrom<&v1::Exchange> for Exchange {
    type Error = Invalid;

    fn try_from(wire: &v1::Exchange) -> Result<Self, Invalid> {
        let location = wire.location.map(|at| Location::from_degrees(at.latitude, at.longitude));
        let id = wire.id.parse().field("id")?;
        let exchange = Self { id, name: wire.name.clone(), location: location.transpose()? };
        exchange.validate().map(|()| exchange)
    }
}

impl From<Handoff> for v1::Handoff {
    fn from(handoff: Handoff) -> Self {
        Self { port: handoff.port.get(), vlan: handoff.vlan.map(|vlan| vlan.get().into()) }
    }
}

impl TryFrom<v1::Handoff> for Handoff {
    type Error = BadValue;

    fn try_from(wire: v1::Handoff) -> Result<Self, BadValue> {
        Self::new(wire.port, wire.vlan)
    }
}

fn handoff(wire: Option<v1::Handoff>, field: &'static str) -> Result<Option<Handoff>, Invalid> {
    wire.map(Handoff::try_from).transpose().field(field)
}

impl From<Basis> for v1::tariff::Basis {
    fn from(basis: Basis) -> Self {
        match basis {
            Basis::Reserved => Self::Unspecified,
            Basis::Volume => Self::Volume,
            Basis::Percentile95 => Self::Percentile95,
        }
    }
}

impl From<v1::tariff::Basis> for Basis {
    fn from(wire: v1::tariff::Basis) -> Self {
        match wire {
            v1::tariff::Basis::Unspecified => Self::Reserved,
            v1::tariff::Basis::Volume => Self::Volume,
            v1::tariff::Basis::Percentile95 => Self::Percentile95,
        }
    }
}

impl From<&Tariff> for v1::Tariff {
    fn from(tariff: &Tariff) -> Self {
        let (rate, steps, discount) = tariff.parts();
        let steps = steps.iter().map(|(floor, rate)| v1::tariff::Step {
            from_kbps: floor.kbps(),
            micros_per_mbps: rate.micros(),
        });
        Self {
            micros_per_mbps: rate.micros(),
            steps: steps.collect(),
            discount_micros: discount.micros(),
            basis: v1::tariff::Basis::from(tariff.basis()).into(),
        }
    }
}

impl TryFrom<&v1::Tariff> for Tariff {
    type Error = BadValue;

    fn try_from(wire: &v1::Tariff) -> Result<Self, BadValue> {
        let step = |step: &v1::tariff::Step| {
            Ok((Bandwidth::checked(step.from_kbps)?, Money::checked(step.micros_per_mbps)?))
        };
        let basis = v1::tariff::Basis::try_from(wire.basis).map_err(BadValue::new)?;
        let steps = wire.steps.iter().map(step).collect::<Result<_, BadValue>>()?;
        Self::new(
            Money::checked(wire.micros_per_mbps)?,
            steps,
            Money::checked(wire.discount_micros)?,
        )
        .map(|tariff| tariff.billed_on(basis.into()))
    }
}

impl From<&Tunnel> for v1::Tunnel {
    fn from(tunnel: &Tunnel) -> Self {
        Self { from: tunnel.source().to_string(), to: tunnel.destination().to_string() }
    }
}

impl From<&Pathlet> for v1::Pathlet {
    fn from(pathlet: &Pathlet) -> Self {
        Self {
            id: pathlet.id.as_str().into(),
            asn: pathlet.asn.number(),
            from_ixp: pathlet.from.as_str().into(),
            to_ixp: pathlet.to.as_str().into(),
            bandwidth_kbps: pathlet.bandwidth.kbps(),
            latency_us: pathlet.latency.micros().into(),
            from_handoff: pathlet.from_handoff.map(Into::into),
            to_handoff: pathlet.to_handoff.map(Into::into),
            tariff: (pathlet.tariff != Tariff::default()).then(|| (&pathlet.tariff).into()),
            risk_groups: pathlet.risk_groups.iter().map(ToString::to_string).collect(),
            start_unix_us: pathlet.window.bounds().0.map(Timestamp::micros),
            end_unix_us: pathlet.window.bounds().1.map(Timestamp::micros),
            mtu: mtu_to_wire(pathlet.mtu),
            tunnel: pathlet.tunnel.as_deref().map(|tunnel| Box::new(tunnel.into())),
            dscp: pathlet.dscp.value(),
        }
    }
}

impl TryFrom<&v1::Pathlet> for Pathlet {
    type Error = Invalid;

    fn try_from(wire: &v1::Pathlet) -> Result<Self, Invalid> {
        let risk_groups = wire.risk_groups.iter().map(|group| group.parse().field("risk_groups"));
        let tunnel = wire.tunnel.as_ref().map(|tunnel| Tunnel::new(&tunnel.from, &tunnel.to));
        let pathlet = Self {
            id: wire.id.parse().field("id")?,
            asn: Asn::new(wire.asn).field("asn")?,
            from: wire.from_ixp.parse().field("from_ixp")?,
            to: wire.to_ixp.parse().field("to_ixp")?,
            bandwidth: Bandwidth::checked(wire.bandwidth_kbps).field("bandwidth_kbps")?,
            latency: Latency::checked(wire.latency_us).field("latency_us")?,
            from_handoff: handoff(wire.from_handoff, "from_handoff")?,
            to_handoff: handoff(wire.to_handoff, "to_handoff")?,
            tariff: wire
                .tariff
                .as_ref()
                .map(Tariff::try_from)
                .transpose()
                .field("tariff")?
                .unwrap_or_default(),
            risk_groups: risk_groups.collect::<Result<_, _>>()?,
            window: window(wire.start_unix_us, wire.end_unix_us)?,
            mtu: mtu(wire.mtu)?,
            tunnel: tunnel.transpose()?.map(Box::new),
            dscp: Dscp::new(wire.dscp).field("dscp")?,
        };
        pathlet.validate().map(|()| pathlet)
    }
}

impl From<&Access> for v1::Access {
    fn from(access: &Access) -> Self {
        Self {
            prefix: access.prefix.to_string(),
            asn: access.asn.number(),
            ixp: access.ixp.as_str().into(),
            latency_us: access.latency.micros().into(),
            handoff: access.handoff.map(Into::into),
        }
    }
}

impl TryFrom<&v1::Access> for Access {
    type Error = Invalid;

    fn try_from(wire: &v1::Access) -> Result<Self, Invalid> {
        Ok(Self {
            prefix: parse_prefix(&wire.prefix).field("prefix")?,
            asn: Asn::new(wire.asn).field("asn")?,
            ixp: wire.ixp.parse().field("ixp")?,
            latency: Latency::checked(wire.latency_us).field("latency_us")?,
            handoff: handoff(wire.handoff, "handoff")?,
        })
    }
}
