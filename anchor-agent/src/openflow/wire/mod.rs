//! The OpenFlow 1.3 messages in use, as laid out in the ONF's specification 1.3.5.
//!
//! A decoder returns `None` for anything that is damaged, so that no damage reads as an empty list.

pub(super) mod actions;
pub(super) mod flow;
pub(super) mod group;
pub(super) mod matching;
pub(super) mod meter;
pub(super) mod packet;
pub(super) mod port;

use std::fmt;

use prost::bytes::{Buf, BufMut};

pub(super) const VERSION: u8 = 4;
pub(super) const HEADER_BYTES: usize = 8;

pub(super) mod kind {
    pub const HELLO: u8 = 0;
    pub const ERROR: u8 = 1;
    pub const ECHO_REQUEST: u8 = 2;
    pub const ECHO_REPLY: u8 = 3;
    pub const FEATURES_REQUEST: u8 = 5;
    pub const GET_CONFIG_REQUEST: u8 = 7;
    pub const SET_CONFIG: u8 = 9;
    pub const PACKET_IN: u8 = 10;
    pub const FLOW_REMOVED: u8 = 11;
    pub const PORT_STATUS: u8 = 12;
    pub const PACKET_OUT: u8 = 13;
    pub const FLOW_MOD: u8 = 14;
    pub const GROUP_MOD: u8 = 15;
    pub const MULTIPART_REQUEST: u8 = 18;
    pub const MULTIPART_REPLY: u8 = 19;
    pub const BARRIER_REQUEST: u8 = 20;
    pub const BARRIER_REPLY: u8 = 21;
    pub const METER_MOD: u8 = 29;
}

/// The types of multipart messages.
pub(super) mod part {
    pub const FLOW: u8 = 1;
    pub const AGGREGATE: u8 = 2;
    pub const GROUP_DESC: u8 = 7;
    pub const GROUP_FEATURES: u8 = 8;
    pub const METER: u8 = 9;
    pub const METER_CONFIG: u8 = 10;
    pub const METER_FEATURES: u8 = 11;
    pub const PORT_DESC: u8 = 13;
}

/// Any port, any group, all meters, or no buffer.
pub(super) const ANY: u32 = u32::MAX;

/// The commands of group-mods and meter-mods.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Command {
    Add = 0,
    Modify = 1,
    Delete = 2,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Message {
    pub kind: u8,
    pub xid: u32,
    pub body: Vec<u8>,
}

impl Message {
    pub fn new(kind: u8, body: Vec<u8>) -> Self {
        Self { kind, xid: 0, body }
    }

    pub fn empty(kind: u8) -> Self {
        Self::new(kind, Vec::new())
    }

    pub fn barrier() -> Self {
        Self::empty(kind::BARRIER_REQUEST)
    }

    pub fn multipart(part: u8, request: &[u8]) -> Self {
        Self::new(kind::MULTIPART_REQUEST, [&[0, part, 0, 0, 0, 0, 0, 0], request].concat())
    }

    /// Carries a bitmap of versions, with only ours in it.
    pub fn hello() -> Self {
        Self::new(kind::HELLO, vec![0, 1, 0, 8, 0, 0, 0, 1 << VERSION])
    }

    /// Whether its length fits in the header. Only such a message may be encoded.
    pub fn fits(&self) -> bool {
        HEADER_BYTES + self.body.len() <= usize::from(u16::MAX)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_slice(&[VERSION, self.kind]);
        out.put_u16((HEADER_BYTES + self.body.len()) as u16);
        out.put_u32(self.xid);
        out.put_slice(&self.body);
    }
}

/// Whether version negotiation (section 6.3.1) with the sender of this hello ends at 1.3.
pub(super) fn agrees_on_version(version: u8, hello: &[u8]) -> bool {
    let mut elements = hello;
    while let Some(length) = u16_at(elements, 2) {
        if u16_at(elements, 0) == Some(1) {
            return u32_at(elements, 4).is_some_and(|bitmap| bitmap & 1 << VERSION != 0);
        }
        let padded = usize::from(length).max(4).next_multiple_of(8);
        elements = elements.get(padded..).unwrap_or_default();
    }
    version >= VERSION
}

/// An error message from the switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Refusal {
    pub class: u16,
    pub code: u16,
}

impl Refusal {
    pub const BAD_TYPE: Self = Self { class: 1, code: 1 };
    pub const BAD_MULTIPART: Self = Self { class: 1, code: 2 };
    pub const BAD_IN_PORT: Self = Self { class: 1, code: 11 };
    pub const BAD_OUT_PORT: Self = Self { class: 2, code: 4 };
    pub const TABLE_FULL: Self = Self { class: 5, code: 1 };
    pub const METER_EXISTS: Self = Self { class: 12, code: 1 };
    pub const OUT_OF_METERS: Self = Self { class: 12, code: 10 };

    pub fn decode(body: &[u8]) -> Self {
        let class = u16_at(body, 0).unwrap_or(u16::MAX);
        Self { class, code: u16_at(body, 2).unwrap_or(u16::MAX) }
    }

    /// The switch does not know this kind of request, so asking again is of no use.
    pub fn is_unsupported(self) -> bool {
        self == Self::BAD_TYPE || self == Self::BAD_MULTIPART
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::TABLE_FULL => write!(f, "its flow table is full"),
            Self::OUT_OF_METERS => write!(f, "it has no meter left"),
            Self { class: 12, code } => write!(f, "it refused a meter (OpenFlow error 12/{code})"),
            Self { class, code } => write!(f, "OpenFlow error {class}/{code}"),
        }
    }
}

/// The parts of the reply to one request, as they come in.
#[derive(Debug, Default)]
pub(super) struct Reply(Vec<u8>);

/// What one more message has made of a [`Reply`].
pub(super) enum Progress {
    More,
    Done(Result<Vec<u8>, Refusal>),
    Damaged,
}

impl Reply {
    /// Enough for a million flows.
    const MAX_BYTES: usize = 256 << 20;

    /// Joins the parts of a multipart reply, without their headers. An error voids all of them.
    pub fn take(&mut self, message: Message) -> Progress {
        match message.kind {
            kind::ERROR => Progress::Done(Err(Refusal::decode(&message.body))),
            kind::MULTIPART_REPLY => {
                let Some((header, entries)) = message.body.split_first_chunk::<8>() else {
                    return Progress::Damaged;
                };
                self.0.extend_from_slice(entries);
                match header[3] & 1 {
                    _ if self.0.len() > Self::MAX_BYTES => Progress::Damaged,
                    0 => Progress::Done(Ok(std::mem::take(&mut self.0))),
                    _ => Progress::More,
                }
            }
            _ => Progress::Done(Ok(message.body)),
        }
    }
}

/// A count of packets and of their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Count {
    pub packets: u64,
    pub bytes: u64,
}

impl Count {
    /// `None` if the switch does not keep one of the two counters.
    fn at(bytes: &[u8], offset: usize) -> Option<Self> {
        let packets = counter_at(bytes, offset)?;
        Some(Self { packets, bytes: counter_at(bytes, offset + 8)? })
    }
}

/// A counter that is not available has all its bits set (section 5.8).
pub(super) fn counter_at(bytes: &[u8], offset: usize) -> Option<u64> {
    u64_at(bytes, offset).filter(|&count| count != u64::MAX)
}

pub(super) fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes.get(offset..)?.try_get_u16().ok()
}

pub(super) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.try_get_u32().ok()
}

pub(super) fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    bytes.get(offset..)?.try_get_u64().ok()
}

/// Splits a list whose entries have their length at an offset, and are no shorter than a minimum.
pub(super) fn split(mut list: &[u8], length_at: usize, min_bytes: usize) -> Option<Vec<&[u8]>> {
    let mut entries = Vec::new();
    while !list.is_empty() {
        let length = usize::from(u16_at(list, length_at)?);
        if length < min_bytes {
            return None;
        }
        entries.push(list.split_off(..length)?);
    }
    Some(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_reply_however_damaged_panics_or_loops() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            // Mostly small numbers, so that lengths often point inside the reply.
            let reply: Vec<_> =
                (0..rng.usize(..160)).map(|_| if rng.bool() { 0 } else { rng.u8(..80) }).collect();
            let flows = flow::decode(&reply).unwrap_or_default();
            let groups = group::decode(&reply).unwrap_or_default();
            let fingerprints = flows.iter().map(flow::Listed::fingerprint);
            let entries = fingerprints.chain(groups.iter().map(group::Listed::fingerprint)).count()
                + meter::decode_configs(&reply).unwrap_or_default().len()
                + meter::decode_stats(&reply).unwrap_or_default().len()
                + port::decode_all(&reply).unwrap_or_default().len();
            assert!(entries <= reply.len());
            assert!(packet::decode(&reply).is_none_or(|it| it.frame.len() < reply.len()));
            assert!(agrees_on_version(VERSION, &reply) || reply.len() >= 4);
        }
    }

    #[test]
    fn a_bitmap_of_versions_overrules_the_header() {
        let offering = |bitmap| [0, 9, 0, 5, 0, 0, 0, 0, 0, 1, 0, 8, 0, 0, 0, bitmap];
        assert!(agrees_on_version(6, &offering(0b101_0010)));
        assert!(!agrees_on_version(6, &offering(0b110_0010)));
        assert!(agrees_on_version(6, &[]));
        assert!(!agrees_on_version(1, &[]));
    }
}
