//! What a probe carries. An anchor of version 1 echoes the first six fields, and drops the others.

use cxp_topology::Timestamp;
use prost::Message;
use prost::encoding::{WireType, encode_key};

/// No message has this field, so every reader skips it.
const PADDING_TAG: u32 = 15;
/// Its key, and a length that is always written in three bytes.
const PADDING_HEADER_BYTES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Purpose {
    /// For the controller, which hears of it from the egress.
    Ping = 0,
    Pathlet = 1,
    Heartbeat = 2,
    Loopback = 3,
}

/// A probe, and with its latency filled in, its echo.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Probe {
    #[prost(enumeration = "Purpose", tag = "1")]
    purpose: i32,
    /// A pathlet's probes count up from a random start. Otherwise it is random, and names a ping, a
    /// loopback, or the sequence of a heartbeat.
    #[prost(uint64, tag = "2")]
    pub number: u64,
    #[prost(int64, tag = "3")]
    sent_unix_us: i64,
    #[prost(uint64, tag = "4")]
    pub latency_us: u64,
    #[prost(string, tag = "5")]
    pub pathlet_id: String,
    /// Heartbeats that leave together have the same.
    #[prost(uint32, tag = "6")]
    pub(super) round: u32,
    /// In a pathlet's echo: how many probes just before this one have not arrived.
    #[prost(uint32, optional, tag = "7")]
    pub(super) missed: Option<u32>,
    /// It changes whenever the echoing anchor may have lost probes itself.
    #[prost(fixed32, tag = "8")]
    pub(super) overruns: u32,
    /// How long probes now take through the echoing anchor's own switch.
    #[prost(uint64, tag = "9")]
    pub(super) own_delay_us: u64,
    /// If it is not zero, the probe is to be as large as an IP packet of this many bytes.
    #[prost(uint32, tag = "10")]
    pub size: u32,
    /// It goes just ahead of the probe with its number, and is only counted.
    #[prost(bool, tag = "11")]
    pub(super) is_filler: bool,
    /// In a pathlet's echo: how many of its fillers have arrived.
    #[prost(uint32, tag = "12")]
    pub(super) fillers: u32,
    /// The longest that probes have lately taken through the echoing anchor's own switch.
    #[prost(uint64, tag = "13")]
    pub(super) worst_delay_us: u64,
}

impl Probe {
    pub(super) fn new(purpose: Purpose, number: u64) -> Self {
        Self { purpose: purpose as i32, number, ..Self::default() }
    }

    pub(super) fn of_pathlet(self, id: &str) -> Self {
        Self { pathlet_id: id.into(), ..self }
    }

    pub(super) fn filler(&self) -> Self {
        Self { is_filler: true, size: 0, ..self.clone() }
    }

    /// Whoever sends it stamps it, at the last moment.
    pub fn sent(self, at: Timestamp) -> Self {
        Self { sent_unix_us: at.micros(), ..self }
    }

    pub fn ping(id: u64, sent: Timestamp) -> Self {
        Self::new(Purpose::Ping, id).sent(sent)
    }

    pub fn arrived(self, at: Timestamp) -> Self {
        Self { latency_us: self.age_us(at), ..self }
    }

    pub(super) fn age_us(&self, at: Timestamp) -> u64 {
        at.since(Timestamp::from_micros(self.sent_unix_us)).as_micros() as u64
    }

    /// Padded to its size, of which the switch adds `framing` bytes.
    pub(crate) fn to_bytes(&self, framing: usize) -> Vec<u8> {
        let mut bytes = self.encode_to_vec();
        let size = self.size.min(u16::MAX.into()) as usize;
        if let Some(length) = size.checked_sub(framing + bytes.len() + PADDING_HEADER_BYTES) {
            encode_key(PADDING_TAG, WireType::LengthDelimited, &mut bytes);
            bytes.extend([length as u8 | 0x80, (length >> 7) as u8 | 0x80, (length >> 14) as u8]);
            bytes.resize(size - framing, 0);
        }
        bytes
    }
}

#[test]
fn a_full_size_probe_has_exactly_its_size_and_reads_as_before() {
    for size in (0..300).chain([1500, 9000, 16_500, 65_535]) {
        let probe = Probe { size, ..Probe::new(Purpose::Pathlet, u64::MAX).of_pathlet("p1") };
        let bytes = probe.to_bytes(6);
        assert!(size < 100 || bytes.len() + 6 == size as usize);
        assert_eq!(Probe::decode(bytes.as_slice()), Ok(probe));
    }
}
