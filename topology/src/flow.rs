//! Which packets belong to a reservation.

use std::fmt;

use ipnet::IpNet;

use crate::invalid::quoted;
use crate::{BadValue, Invalid};

/// The IP protocols with ports.
const TRANSPORTS: [(&str, u8); 3] = [("tcp", 6), ("udp", 17), ("sctp", 132)];
const OTHER_PROTOCOLS: [(&str, u8); 4] = [("icmp", 1), ("gre", 47), ("esp", 50), ("icmpv6", 58)];

/// Reads an IP protocol's name or number.
pub fn parse_protocol(text: &str) -> Result<u8, BadValue> {
    let mut known = TRANSPORTS.iter().chain(&OTHER_PROTOCOLS);
    let named = known.find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, number)| *number);
    named.or_else(|| text.parse().ok()).ok_or_else(|| {
        BadValue::new(format!("{} is not a protocol like udp, or a number to 255", quoted(text)))
    })
}

/// A set of IP packets. `None` matches any value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowMatch {
    pub src: IpNet,
    pub dst: IpNet,
    pub protocol: Option<u8>,
    pub src_port: Option<u16>,
    pub dst_port: Option<u16>,
}

impl FlowMatch {
    /// All packets from one prefix to another.
    pub fn between(src: IpNet, dst: IpNet) -> Self {
        Self { src, dst, protocol: None, src_port: None, dst_port: None }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        if self.src.addr().is_ipv4() != self.dst.addr().is_ipv4() {
            let problem =
                format!("no packet goes from {} to {}: IPv4 and IPv6", self.src, self.dst);
            return Err(Invalid::new("flow.dst_prefix", problem));
        }
        let has_ports = TRANSPORTS.iter().any(|(_, number)| self.protocol == Some(*number));
        if !has_ports && self.src_port.or(self.dst_port).is_some() {
            return Err(Invalid::new(
                "flow.protocol",
                "a port needs the protocol tcp, udp or sctp",
            ));
        }
        Ok(())
    }

    /// The replies to this flow.
    pub fn reversed(self) -> Self {
        let src_port = self.dst_port;
        let dst_port = self.src_port;
        Self { src: self.dst, dst: self.src, protocol: self.protocol, src_port, dst_port }
    }

    /// Whether some packet matches both.
    pub fn overlaps(&self, other: &Self) -> bool {
        fn nested(a: IpNet, b: IpNet) -> bool {
            a.contains(&b) || b.contains(&a)
        }
        fn agree<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
            a.is_none() || b.is_none() || a == b
        }
        nested(self.src, other.src)
            && nested(self.dst, other.dst)
            && agree(self.protocol, other.protocol)
            && agree(self.src_port, other.src_port)
            && agree(self.dst_port, other.dst_port)
    }
}

impl fmt::Display for FlowMatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = |port: Option<u16>| port.map(|p| format!(" port {p}")).unwrap_or_default();
        if let Some(protocol) = self.protocol {
            match TRANSPORTS.iter().chain(&OTHER_PROTOCOLS).find(|(_, n)| *n == protocol) {
                Some((name, _)) => write!(f, "{name} ")?,
                None => write!(f, "protocol {protocol} ")?,
            }
        }
        write!(f, "{}{} to {}{}", self.src, port(self.src_port), self.dst, port(self.dst_port))
    }
}
