//! Exchanges, and the transit pathlets that ISPs offer between them.

use std::fmt;
use std::num::{NonZeroU16, NonZeroU32};
use std::str::FromStr;

use crate::invalid::quoted;
use crate::{
    Asn, BadValue, Bandwidth, Dscp, Invalid, IxpId, Latency, Location, Mtu, PathletId, RiskGroup,
    Tariff, Tunnel, Window,
};

const MAX_NAME_BYTES: usize = 256;
const MAX_RISK_GROUPS: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub struct Exchange {
    pub id: IxpId,
    pub name: String,
    pub location: Option<Location>,
}

impl Exchange {
    pub fn validate(&self) -> Result<(), Invalid> {
        if self.name.len() > MAX_NAME_BYTES {
            return Err(Invalid::new("name", format!("longer than {MAX_NAME_BYTES} bytes")));
        }
        Ok(())
    }
}

/// Where an exchange's switch meets an ISP: a port, and optionally a VLAN on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handoff {
    pub port: NonZeroU32,
    pub vlan: Option<NonZeroU16>,
}

impl Handoff {
    /// OpenFlow reserves the port numbers above this one.
    const MAX_PORT: u32 = 0xffff_ff00;

    pub fn new(port: u32, vlan: Option<u32>) -> Result<Self, BadValue> {
        let bad_port = || BadValue::new(format!("{port} is not a port from 1 to 4294967040"));
        let vlan = vlan.map(|id| {
            let valid = u16::try_from(id).ok().filter(|&id| id <= 4094).and_then(NonZeroU16::new);
            valid.ok_or_else(|| BadValue::new(format!("{id} is not a VLAN from 1 to 4094")))
        });
        Ok(Self {
            port: NonZeroU32::new(port)
                .filter(|port| port.get() <= Self::MAX_PORT)
                .ok_or_else(bad_port)?,
            vlan: vlan.transpose()?,
        })
    }
}

impl FromStr for Handoff {
    type Err = BadValue;

    /// Reads `PORT` or `PORT/VLAN`.
    fn from_str(text: &str) -> Result<Self, BadValue> {
        let number = |digits: &str| {
            let problem = |_| BadValue::new(format!("{} is not PORT or PORT/VLAN", quoted(text)));
            digits.parse::<u32>().map_err(problem)
        };
        match text.split_once('/') {
            Some((port, vlan)) => Self::new(number(port)?, Some(number(vlan)?)),
            None => Self::new(number(text)?, None),
        }
    }
}

impl fmt::Display for Handoff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.port)?;
        self.vlan.map_or(Ok(()), |vlan| write!(f, "/{vlan}"))
    }
}

/// One ISP's offer to carry traffic one way between two exchanges.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pathlet {
    pub id: PathletId,
    pub asn: Asn,
    pub from: IxpId,
    pub to: IxpId,
    pub bandwidth: Bandwidth,
    pub latency: Latency,
    /// `None` means the ISP's member port at that exchange.
    pub from_handoff: Option<Handoff>,
    pub to_handoff: Option<Handoff>,
    pub tariff: Tariff,
    pub risk_groups: Box<[RiskGroup]>,
    /// When it is on offer. A reservation must lie wholly inside.
    pub window: Window,
    /// For a tunnel, the size of the tunnel's own packets.
    pub mtu: Mtu,
    /// `None` if it carries MPLS.
    pub tunnel: Option<Box<Tunnel>>,
    pub dscp: Dscp,
}

impl Pathlet {
    /// A free pathlet between the ISP's member ports, in no risk group, with the default MTU.
    pub fn new(
        id: PathletId,
        asn: Asn,
        (from, to): (IxpId, IxpId),
        bandwidth: Bandwidth,
        latency: Latency,
    ) -> Self {
        let (tariff, risk_groups) = Default::default();
        let from_handoff = None;
        let to_handoff = None;
        let window = Window::ALWAYS;
        Self {
            id,
            asn,
            from,
            to,
            bandwidth,
            latency,
            from_handoff,
            to_handoff,
            tariff,
            risk_groups,
            window,
            mtu: Mtu::DEFAULT,
            tunnel: None,
            dscp: Dscp::default(),
        }
    }

    /// The largest IP packet that it carries, under one MPLS label or inside its tunnel.
    pub fn payload_mtu(&self) -> Mtu {
        Mtu::new(self.mtu.bytes() - self.header_bytes()).unwrap_or(Mtu::MIN)
    }

    /// What can be booked of its bandwidth. A tunnel's headers take the rest.
    pub fn capacity(&self) -> Bandwidth {
        match self.tunnel {
            Some(_) => Tunnel::payload_rate(self.bandwidth),
            None => self.bandwidth,
        }
    }

    fn header_bytes(&self) -> u32 {
        self.tunnel.as_ref().map_or(0, |tunnel| tunnel.header_bytes())
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        self.latency.positive().map_err(|bad| bad.at("latency_us"))?;
        if self.from == self.to {
            let problem = format!("the pathlet starts and ends at \"{}\" (a self-loop)", self.to);
            return Err(Invalid::new("to_ixp", problem));
        }
        let least_mtu = Mtu::MIN.bytes() + self.header_bytes();
        if self.mtu.bytes() < least_mtu {
            return Err(Invalid::new("mtu", format!("this tunnel needs {least_mtu} at least")));
        }
        if self.risk_groups.len() > MAX_RISK_GROUPS {
            return Err(Invalid::new("risk_groups", format!("more than {MAX_RISK_GROUPS}")));
        }
        Ok(())
    }
}
