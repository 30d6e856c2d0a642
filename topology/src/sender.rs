//! Who may send into a reservation.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use crate::BadValue;
use crate::invalid::quoted;

/// The UDP source from which a software switch takes a reservation's packets at its ingress.
/// It is only compared with the source of a datagram. Nothing is ever sent to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sender {
    address: IpAddr,
    /// `None` stands for any port.
    port: Option<u16>,
}

impl FromStr for Sender {
    type Err = BadValue;

    /// Reads `IP` or `IP:PORT`. An IPv4-mapped IPv6 address becomes the IPv4 address.
    fn from_str(text: &str) -> Result<Self, BadValue> {
        let refuse = |problem| Err(BadValue::new(format!("{} {problem}", quoted(text))));
        let (address, port) = match text.parse::<SocketAddr>() {
            Ok(SocketAddr::V6(socket)) if socket.scope_id() != 0 => {
                return refuse("has a zone, which means nothing on another machine");
            }
            Ok(socket) => (socket.ip(), Some(socket.port())),
            Err(_) => match text.parse::<IpAddr>() {
                Ok(address) => (address, None),
                Err(_) => {
                    return refuse("is not IP or IP:PORT, like 192.0.2.1 or [2001:db8::1]:5000");
                }
            },
        };
        let address = address.to_canonical();
        if address.is_unspecified() || address.is_multicast() || address == Ipv4Addr::BROADCAST {
            return refuse("is not the address of one host");
        }
        if port == Some(0) {
            return refuse("has port 0; leave the port out to allow any");
        }
        Ok(Self { address, port })
    }
}

impl fmt::Display for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) => SocketAddr::new(self.address, port).fmt(f),
            None => self.address.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_is_one_host_and_perhaps_one_port() {
        let read = |text: &str| text.parse::<Sender>().map(|sender| sender.to_string());
        for text in ["192.0.2.1", "192.0.2.1:5000", "2001:db8::1", "[2001:db8::1]:5000"] {
            assert_eq!(read(text).unwrap(), text);
        }
        assert_eq!(read("[::ffff:192.0.2.1]:7").unwrap(), "192.0.2.1:7");
        let malformed = ["", "host.example", "192.0.2.0/24", "192.0.2.1:", "192.0.2.1:65536"];
        let no_host = ["0.0.0.0", "::", "::ffff:0.0.0.0", "232.1.1.1:9", "255.255.255.255"];
        for text in malformed.into_iter().chain(no_host).chain(["192.0.2.1:0", "[fe80::1%2]:9"]) {
            assert!(read(text).is_err(), "{text}");
        }
    }
}
