//! The ports of Ethernet circuits. Each is a VXLAN segment (RFC 7348) whose identifier is its number.

use cxp_proto::v1::Handoff;

/// The flag for a valid identifier. As an MPLS label this would have a TTL of zero, so the two can share a socket.
const FLAGS: [u8; 4] = [0x08, 0, 0, 0];
const ADDRESS_BYTES: usize = 12;
pub(super) const ETHERNET_HEADER_BYTES: usize = 14;
const CUSTOMER_TAG: [u8; 2] = [0x81, 0x00];
const SERVICE_TAG: [u8; 2] = [0x88, 0xa8];
const TAG_BYTES: usize = 4;

/// A frame that has come in at a port.
pub(super) struct Frame<'a> {
    pub port: u32,
    pub bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    pub fn decode(datagram: &'a [u8]) -> Option<Self> {
        let (identifier, bytes) = datagram.strip_prefix(&FLAGS)?.split_first_chunk()?;
        let port = u32::from_be_bytes(*identifier) >> 8;
        (bytes.len() >= ETHERNET_HEADER_BYTES).then_some(Self { port, bytes })
    }

    /// The VLAN of its outer tag, and the frame without that tag.
    pub fn untag(&self) -> Option<(u32, Vec<u8>)> {
        let (addresses, rest) = self.bytes.split_at(ADDRESS_BYTES);
        let control = rest.strip_prefix(&CUSTOMER_TAG).or(rest.strip_prefix(&SERVICE_TAG))?;
        let (control, inner) = control.split_first_chunk()?;
        let vlan = u16::from_be_bytes(*control) & 0xfff;
        let is_whole = self.bytes.len() >= ETHERNET_HEADER_BYTES + TAG_BYTES;
        is_whole.then(|| (vlan.into(), [addresses, inner].concat()))
    }
}

/// The datagram in which a frame leaves at a hand-off. `None` if it is too short to be a frame.
pub(super) fn encode(handoff: Handoff, frame: &[u8]) -> Option<Vec<u8>> {
    let (addresses, rest) = frame.split_at_checked(ADDRESS_BYTES)?;
    let mut datagram = Vec::with_capacity(8 + TAG_BYTES + frame.len());
    datagram.extend(FLAGS);
    datagram.extend((handoff.port << 8).to_be_bytes());
    datagram.extend(addresses);
    if let Some(vlan) = handoff.vlan {
        datagram.extend(CUSTOMER_TAG);
        datagram.extend((vlan as u16).to_be_bytes());
    }
    datagram.extend(rest);
    Some(datagram)
}
