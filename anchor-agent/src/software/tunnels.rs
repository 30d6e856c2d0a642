//! Which tunnels this switch can be an end of. An ISP chooses their addresses, and must not be able to
//! aim the switch at any host that it can reach.

use std::net::SocketAddr;

use cxp_proto::v1::Link;
use ipnet::IpNet;

use crate::tunnel::Ends;

#[derive(Default)]
pub(super) struct Tunnels {
    /// Where other anchors reach the switch.
    pub address: Option<SocketAddr>,
    /// Where it may send tunnels, besides the addresses that other anchors have registered.
    pub peers: Vec<IpNet>,
}

impl Tunnels {
    /// `None` also if the link is no tunnel.
    pub fn problem(&self, link: Option<&Link>) -> Option<String> {
        let link = link?;
        let ends = Ends::of(link)?;
        let own = self.address?;
        let port = if ends.is_incoming() { own.port() } else { 0 };
        if ends.local != SocketAddr::new(own.ip(), port) {
            return Some(format!("its anchor has tunnels only at {own}"));
        }
        let is_allowed = ends.is_incoming()
            || link.tunnel.as_ref().is_some_and(|tunnel| tunnel.is_registered)
            || self.peers.iter().any(|peers| peers.contains(&ends.remote.ip()));
        (!is_allowed).then(|| {
            format!("{} is neither the far anchor's address nor in --tunnel-peers", ends.remote)
        })
    }
}
