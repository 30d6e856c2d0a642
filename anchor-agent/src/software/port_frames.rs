//! The ports of Ethernet circuits. Each is a VXLAN segment whose identifier is its number.

use cxp_proto::v1::Handoff;

use crate::{tunnel, vlan};

/// The datagram in which a frame leaves at a hand-off. `None` if it is too short to be a frame.
pub(super) fn encode(handoff: Handoff, frame: &[u8]) -> Option<Vec<u8>> {
    let header = tunnel::header(handoff.port);
    match handoff.vlan {
        Some(id) => Some([&header[..], &vlan::tag(frame, id as u16)?].concat()),
        None => (frame.len() >= tunnel::ETHERNET_HEADER_BYTES).then(|| [&header, frame].concat()),
    }
}
