//! Tunnels, and the anchors that speak them or do not, worked out apart from the product.

use cxp_proto::v1;

use crate::oracle::mtu;
use crate::truth::Truth;
use crate::world::exchange_name;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnchorKind {
    Software,
    OpenFlow,
    Linux,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encapsulation {
    Mpls,
    Ipv4Tunnel,
    Ipv6Tunnel,
}

impl Encapsulation {
    pub fn tunnel(self) -> Option<v1::Tunnel> {
        let (from, to) = match self {
            Self::Mpls => return None,
            Self::Ipv4Tunnel => ("192.0.2.1", "192.0.2.2:4789"),
            Self::Ipv6Tunnel => ("2001:db8::1", "[2001:db8::2]:4789"),
        };
        Some(v1::Tunnel { from: from.into(), to: to.into() })
    }
}

impl AnchorKind {
    pub fn hello(
        self,
        index: usize,
        abilities: v1::Abilities,
        steered_asns: Vec<u32>,
    ) -> v1::Hello {
        let address = format!("127.0.0.1:{}", index + 1);
        let tunnels = self != Self::OpenFlow;
        v1::Hello {
            ixp: exchange_name(index),
            data_address: if tunnels { address.clone() } else { String::new() },
            monitor_address: address,
            abilities: Some(v1::Abilities {
                tunnels,
                lacks_mpls: self == Self::Linux,
                ..abilities
            }),
            steered_asns,
        }
    }

    pub fn of(hello: &v1::Hello) -> Self {
        match hello.abilities.unwrap_or_default() {
            v1::Abilities { lacks_mpls: true, .. } => Self::Linux,
            v1::Abilities { tunnels: true, .. } => Self::Software,
            _ => Self::OpenFlow,
        }
    }
}

/// What can be booked on a pathlet, in kbit/s.
pub fn capacity(pathlet: &v1::Pathlet) -> u64 {
    match pathlet.tunnel {
        Some(_) => pathlet.bandwidth_kbps * 1500 / 1570,
        None => pathlet.bandwidth_kbps,
    }
}

/// The largest packet that fits inside it.
pub fn inner_mtu(pathlet: &v1::Pathlet) -> u32 {
    let headers = match &pathlet.tunnel {
        Some(tunnel) if tunnel.from.contains(':') => 14 + 8 + 8 + 40,
        Some(_) => 14 + 8 + 8 + 20,
        None => 0,
    };
    mtu(pathlet.mtu) - headers
}

impl Truth {
    /// Whether what the anchor at a pathlet's start sends is what the one at its end takes.
    pub fn is_joined(&self, pathlet: &v1::Pathlet) -> bool {
        self.can_cross([&pathlet.from_ixp, &pathlet.to_ixp], pathlet.tunnel.is_some())
    }

    pub fn can_cross(&self, exchanges: [&String; 2], is_tunnel: bool) -> bool {
        // A packet can still be on its way when an exchange is removed.
        let [Some(&start), Some(&end)] = exchanges.map(|ixp| self.anchor_kinds.get(ixp)) else {
            return false;
        };
        match is_tunnel {
            true => start != AnchorKind::OpenFlow && end != AnchorKind::OpenFlow,
            false => start == end && start != AnchorKind::Linux,
        }
    }
}
