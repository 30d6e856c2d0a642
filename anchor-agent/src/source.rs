//! Chooses the source address of one datagram.

use std::net::IpAddr;

use nix::libc;
use nix::sys::socket::ControlMessage;

pub(crate) enum Source {
    Ipv4(libc::in_pktinfo),
    Ipv6(libc::in6_pktinfo),
}

impl Source {
    pub fn new(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::Ipv4(libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: libc::in_addr { s_addr: address.to_bits().to_be() },
                ipi_addr: libc::in_addr { s_addr: 0 },
            }),
            IpAddr::V6(address) => Self::Ipv6(libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr { s6_addr: address.octets() },
                ipi6_ifindex: 0,
            }),
        }
    }

    pub fn control(&self) -> ControlMessage<'_> {
        match self {
            Self::Ipv4(info) => ControlMessage::Ipv4PacketInfo(info),
            Self::Ipv6(info) => ControlMessage::Ipv6PacketInfo(info),
        }
    }
}
