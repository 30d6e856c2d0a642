//! A pathlet that its ISP delivers as IP, and the mark that the ISP wants on its packets.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use crate::invalid::quoted;
use crate::{BadValue, Bandwidth, Invalid};

/// VXLAN (RFC 7348) from the anchor at a pathlet's start to the one at its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tunnel {
    from: IpAddr,
    to: SocketAddr,
}

impl Tunnel {
    pub const DEFAULT_PORT: u16 = 4789;
    /// What each packet is charged for its headers: Ethernet, VXLAN, UDP and IPv6. IPv4 is charged
    /// the same, so that one figure holds on every tunnel of a path.
    pub const CHARGED_BYTES: u32 = 70;
    /// Packets of this size get a reservation's whole rate. Smaller ones pay for more headers.
    const RATED_BYTES: u32 = 1500;

    /// `from` is `IP`, and `to` is `IP` or `IP:PORT`.
    pub fn new(from: &str, to: &str) -> Result<Self, Invalid> {
        let bad_from = |problem| Invalid::new("tunnel_from", format!("{} {problem}", quoted(from)));
        let bad_to = |problem| Invalid::new("tunnel_to", format!("{} {problem}", quoted(to)));
        let source = from.parse().map_err(|_| bad_from("is not an IP address"))?;
        let with_default_port = |_| to.parse().map(|ip| SocketAddr::new(ip, Self::DEFAULT_PORT));
        let destination: SocketAddr =
            to.parse().or_else(with_default_port).map_err(|_| bad_to("is not IP or IP:PORT"))?;
        let from = one_host(source).map_err(bad_from)?;
        let to = SocketAddr::new(one_host(destination.ip()).map_err(bad_to)?, destination.port());
        if to.port() == 0 {
            return Err(bad_to("has port 0"));
        }
        if from.is_ipv4() != to.is_ipv4() {
            return Err(bad_to("is not of the same IP version as the tunnel's start"));
        }
        if from.is_loopback() != to.ip().is_loopback() {
            return Err(bad_to(
                "and the tunnel's start must both be loopback addresses, or neither",
            ));
        }
        // Software switches on one machine differ by their ports.
        if from == to.ip() && to.port() == Self::DEFAULT_PORT && !from.is_loopback() {
            return Err(bad_to("is also the tunnel's start"));
        }
        Ok(Self { from, to })
    }

    pub fn source(self) -> IpAddr {
        self.from
    }

    pub fn destination(self) -> SocketAddr {
        self.to
    }

    /// How much larger than the packet inside the tunnel's own packet is.
    pub fn header_bytes(self) -> u32 {
        Self::header_bytes_to(self.from)
    }

    /// The same for any tunnel with an end at this address.
    #[doc(hidden)]
    pub fn header_bytes_to(end: IpAddr) -> u32 {
        if end.is_ipv4() { Self::CHARGED_BYTES - 20 } else { Self::CHARGED_BYTES }
    }

    /// What can be sold of a tunnel's bandwidth.
    pub(crate) fn payload_rate(bandwidth: Bandwidth) -> Bandwidth {
        let whole = u64::from(Self::RATED_BYTES + Self::CHARGED_BYTES);
        Bandwidth::from_kbps(bandwidth.kbps() * u64::from(Self::RATED_BYTES) / whole)
    }

    /// The bytes a second, headers included, that a reservation of so many kbit/s may send into tunnels.
    pub fn charged_rate(kbps: u64) -> u64 {
        let whole = u64::from(Self::RATED_BYTES + Self::CHARGED_BYTES);
        kbps.saturating_mul(125 * whole) / u64::from(Self::RATED_BYTES)
    }
}

fn one_host(address: IpAddr) -> Result<IpAddr, &'static str> {
    let address = address.to_canonical();
    if address.is_unspecified() || address.is_multicast() || address == Ipv4Addr::BROADCAST {
        return Err("is not the address of one host");
    }
    match address {
        IpAddr::V6(address) if address.is_unicast_link_local() => Err("is link-local"),
        _ => Ok(address),
    }
}

/// A differentiated services code point (RFC 2474). Zero asks for no mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Dscp(u8);

impl Dscp {
    pub fn new(value: u32) -> Result<Self, BadValue> {
        match value {
            0..64 => Ok(Self(value as u8)),
            _ => Err(BadValue::new(format!("{value} is not a DSCP from 0 to 63"))),
        }
    }

    pub fn value(self) -> u32 {
        self.0.into()
    }

    /// The byte in an IP header, with no ECN.
    pub fn traffic_class(self) -> u8 {
        self.0 << 2
    }

    /// The three bits for a VLAN tag or an MPLS label.
    pub fn priority(self) -> u8 {
        self.0 >> 3
    }
}

impl FromStr for Dscp {
    type Err = BadValue;

    /// Reads a number, or a name such as `ef`, `af41` or `cs5`.
    fn from_str(text: &str) -> Result<Self, BadValue> {
        let digit = |byte: &u8| u32::from(byte - b'0');
        let value = match text.to_ascii_lowercase().as_bytes() {
            b"ef" => Some(46),
            [b'c', b's', class @ b'0'..=b'7'] => Some(8 * digit(class)),
            [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                Some(8 * digit(class) + 2 * digit(drop))
            }
            _ => text.parse().ok(),
        };
        let problem = "is not a DSCP from 0 to 63, or a name like ef, af41 or cs5";
        Self::new(value.ok_or_else(|| BadValue::new(format!("{} {problem}", quoted(text))))?)
    }
}

impl fmt::Display for Dscp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tunnel_joins_two_hosts_of_one_ip_version() {
        let tunnel = Tunnel::new("::ffff:192.0.2.1", "198.51.100.1").unwrap();
        assert_eq!(
            (tunnel.destination().to_string(), tunnel.header_bytes()),
            ("198.51.100.1:4789".into(), 50)
        );
        assert_eq!(Tunnel::new("2001:db8::1", "[2001:db8::2]:99").unwrap().header_bytes(), 70);
        for (from, to, field) in [
            ("", "192.0.2.2", "tunnel_from"),
            ("192.0.2.1:4789", "192.0.2.2", "tunnel_from"),
            ("0.0.0.0", "192.0.2.2", "tunnel_from"),
            ("fe80::1", "2001:db8::2", "tunnel_from"),
            ("192.0.2.1", "host.example", "tunnel_to"),
            ("192.0.2.1", "192.0.2.1", "tunnel_to"),
            ("192.0.2.1", "127.0.0.1", "tunnel_to"),
            ("192.0.2.1", "232.1.1.1", "tunnel_to"),
            ("192.0.2.1", "192.0.2.2:0", "tunnel_to"),
            ("192.0.2.1", "2001:db8::2", "tunnel_to"),
        ] {
            assert_eq!(Tunnel::new(from, to).unwrap_err().field, field, "{from} to {to}");
        }
    }

    #[test]
    fn all_that_is_sold_of_a_tunnel_fits_it_with_its_headers() {
        for kbps in [1, 2, 157, 999, 1_000_000, 400_000_000] {
            let sold = Tunnel::payload_rate(Bandwidth::from_kbps(kbps)).kbps();
            assert!(Tunnel::charged_rate(sold) <= kbps * 125);
            assert!(Tunnel::charged_rate(sold + 1) > kbps * 125);
        }
    }

    #[test]
    fn a_dscp_is_a_number_or_a_standard_name() {
        let read = |text: &str| text.parse().map(Dscp::value).ok();
        assert_eq!(["46", "EF", "af41", "cs5", "0"].map(read), [46, 46, 34, 40, 0].map(Some));
        assert_eq!(["64", "af44", "cs8", "-1", ""].map(read), [None; 5]);
    }
}
