//! What travels in a pathlet that is a tunnel: VXLAN (RFC 7348) whose identifier is the label.
//!
//! Inside is an Ethernet circuit's own frame, or an Ethernet header and the packet. A probe is a frame
//! to [`PROBE_MAC`], which no client can send to.

use std::net::SocketAddr;

use cxp_proto::v1::Link;
use cxp_topology::Dscp;

use crate::ports::{BROADCAST, Mac, SOURCE_MAC};

/// The flag for a valid identifier. As an MPLS label this would have a TTL of zero, so the two can share a socket.
const FLAGS: [u8; 4] = [0x08, 0, 0, 0];
pub(crate) const ETHERNET_HEADER_BYTES: usize = 14;
pub(crate) const PROBE_MAC: Mac = [0x02, b'c', b'x', b'p', 0, 13];
/// For local experiments (IEEE 802): probes, and the parts of coded packets.
const OTHER_TYPE: [u8; 2] = [0x88, 0xb5];
/// What stands before a probe's message: an associated channel header, as under MPLS.
pub(crate) const CHANNEL_HEADER: [u8; 4] = [0x10, 0x00, 0x7f, 0xf8];

/// A tunnel from this anchor's side. The end that sends has the port 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ends {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

impl Ends {
    /// `None` if the link is no tunnel.
    pub fn of(link: &Link) -> Option<Self> {
        let tunnel = link.tunnel.as_ref()?;
        Some(Self { local: tunnel.local.parse().ok()?, remote: tunnel.remote.parse().ok()? })
    }

    pub fn is_incoming(self) -> bool {
        self.local.port() != 0
    }
}

/// The mark that a link's ISP has asked for.
pub(crate) fn dscp_of(link: Option<&Link>) -> Dscp {
    link.and_then(|link| Dscp::new(link.dscp).ok()).unwrap_or_default()
}

pub(crate) fn header(identifier: u32) -> [u8; 8] {
    let [_, high, middle, low] = identifier.to_be_bytes();
    [FLAGS[0], 0, 0, 0, high, middle, low, 0]
}

/// The identifier and the frame.
pub(crate) fn decode(datagram: &[u8]) -> Option<(u32, &[u8])> {
    let (identifier, frame) = datagram.strip_prefix(&FLAGS)?.split_first_chunk()?;
    (frame.len() >= ETHERNET_HEADER_BYTES).then(|| (u32::from_be_bytes(*identifier) >> 8, frame))
}

/// `None` for a frame that could pass for a probe.
pub(crate) fn wrap_frame(label: u32, frame: &[u8]) -> Option<Vec<u8>> {
    (!frame.starts_with(&PROBE_MAC)).then(|| [&header(label), frame].concat())
}

pub(crate) fn wrap_packet(label: u32, packet: &[u8]) -> Vec<u8> {
    let kind = match packet.first().map(|byte| byte >> 4) {
        Some(4) if packet.len() >= 20 => [0x08, 0x00],
        Some(6) if packet.len() >= 40 => [0x86, 0xdd],
        _ => OTHER_TYPE,
    };
    [&header(label)[..], &BROADCAST, &SOURCE_MAC, &kind, packet].concat()
}

pub(crate) fn wrap_probe(label: u32, message: &[u8]) -> Vec<u8> {
    [&header(label)[..], &PROBE_MAC, &SOURCE_MAC, &OTHER_TYPE, &CHANNEL_HEADER, message].concat()
}

/// The message of a frame that is a probe.
pub(crate) fn probe_in(frame: &[u8]) -> Option<&[u8]> {
    let payload = frame.get(ETHERNET_HEADER_BYTES..).filter(|_| frame.starts_with(&PROBE_MAC))?;
    payload.strip_prefix(&CHANNEL_HEADER)
}
