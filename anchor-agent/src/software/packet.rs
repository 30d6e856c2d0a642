//! The payload of an MPLS-in-UDP datagram (RFC 7510): a label stack, then an IP packet or a probe.

use cxp_proto::v1::ProbeArrival;
use cxp_topology::Timestamp;

/// The labels that say "plain IP follows" (RFC 3032).
pub(super) const IPV4_NULL: u32 = 0;
pub(super) const IPV6_NULL: u32 = 2;

/// One entry of a label stack (RFC 3032).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shim {
    pub label: u32,
    pub bottom: bool,
    pub ttl: u8,
}

impl Shim {
    pub fn split(datagram: &[u8]) -> Option<(Self, &[u8])> {
        let (entry, rest) = datagram.split_first_chunk()?;
        let word = u32::from_be_bytes(*entry);
        Some((Self { label: word >> 12, bottom: word & 0x100 != 0, ttl: word as u8 }, rest))
    }

    pub fn before(self, payload: &[u8]) -> Vec<u8> {
        let word = self.label << 12 | u32::from(self.bottom) << 8 | u32::from(self.ttl);
        [&word.to_be_bytes(), payload].concat()
    }
}

pub(super) fn null_label(ip_packet: &[u8]) -> u32 {
    if ip_packet.first().is_some_and(|byte| byte >> 4 == 6) { IPV6_NULL } else { IPV4_NULL }
}

/// A probe rides under the leg's label, marked as in RFC 5586: the associated channel label 13,
/// then a channel header with the experimental type 0x7ff8.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Probe {
    pub id: u64,
    pub sent: Timestamp,
}

impl Probe {
    const MARK: [u8; 8] = [0x00, 0x00, 0xd1, 0x01, 0x10, 0x00, 0x7f, 0xf8];

    pub fn encode(self) -> Vec<u8> {
        [Self::MARK, self.id.to_be_bytes(), self.sent.micros().to_be_bytes()].concat()
    }

    pub fn decode(payload: &[u8]) -> Option<Self> {
        let (id, sent) = payload.strip_prefix(&Self::MARK)?.split_first_chunk()?;
        let sent = Timestamp::from_micros(i64::from_be_bytes(sent.try_into().ok()?));
        Some(Self { id: u64::from_be_bytes(*id), sent })
    }

    pub fn arrival(self, now: Timestamp) -> ProbeArrival {
        ProbeArrival { probe_id: self.id, latency_us: now.since(self.sent).as_micros() as u64 }
    }
}
