//! Meter-mods, and what a switch says of its meters (sections 7.3.4.5 and 7.3.5.12 to 7.3.5.14).

use prost::bytes::BufMut;
use xxhash_rust::xxh3::xxh3_64;

use super::{ANY, Command, Count, Message, kind, part, split, u16_at, u32_at};

pub const KBPS: u16 = 1;
pub const PACKETS_PER_SECOND: u16 = 2;
pub const BURST: u16 = 4;
pub const STATS: u16 = 8;

const DROP: u16 = 1;
/// Higher ids are those of virtual meters.
const MAX_ID: u32 = 0xffff_0000;

/// A meter with one band, which drops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Meter {
    pub flags: u16,
    pub rate: u32,
    /// In kilobits or in packets, as the rate is.
    pub burst: u32,
}

impl Meter {
    pub fn fingerprint(self) -> u64 {
        let burst = if self.flags & BURST == 0 { 0 } else { self.burst };
        xxh3_64([self.flags.into(), self.rate, burst].map(u32::to_be_bytes).as_flattened())
    }

    pub fn message(self, command: Command, id: u32) -> Message {
        let mut body = header(command, self.flags, id);
        body.put_u16(DROP);
        body.put_u16(16);
        body.put_u32(self.rate);
        body.put_u32(self.burst);
        body.put_u32(0);
        Message::new(kind::METER_MOD, body)
    }
}

fn header(command: Command, flags: u16, id: u32) -> Vec<u8> {
    let mut body = vec![0, command as u8];
    body.put_u16(flags);
    body.put_u32(id);
    body
}

/// The switch deletes the flows that use the meter with it.
pub fn delete(id: u32) -> Message {
    Message::new(kind::METER_MOD, header(Command::Delete, 0, id))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// Zero if no meter can drop.
    pub max_meters: u32,
    /// The flags that a meter may have.
    pub flags: u16,
}

impl Features {
    pub fn decode(reply: &[u8]) -> Option<Self> {
        let can_drop = u32_at(reply, 4)? & 1 << DROP != 0 && *reply.get(12)? > 0;
        let max_meters = u32_at(reply, 0)?.min(MAX_ID);
        let flags = u16_at(reply, 10)?;
        Some(if can_drop { Self { max_meters, flags } } else { Self::default() })
    }

    pub fn has(self, flag: u16) -> bool {
        self.max_meters > 0 && self.flags & flag != 0
    }
}

fn request(part: u8, id: u32) -> Message {
    Message::multipart(part, [id, 0].map(u32::to_be_bytes).as_flattened())
}

pub fn list_configs() -> Message {
    request(part::METER_CONFIG, ANY)
}

/// For one meter, or for all with [`ANY`].
pub fn list_stats(id: u32) -> Message {
    request(part::METER, id)
}

/// A meter as the switch lists it.
#[derive(Clone, Copy, Debug)]
pub struct Listed {
    pub id: u32,
    /// As [`Meter::fingerprint`], if it has one band that drops.
    pub fingerprint: u64,
}

pub fn decode_configs(reply: &[u8]) -> Option<Vec<Listed>> {
    let decode = |entry: &[u8]| {
        let fingerprint = if entry.len() == 24 && u16_at(entry, 8) == Some(DROP) {
            let flags = u16_at(entry, 2)?;
            Meter { flags, rate: u32_at(entry, 12)?, burst: u32_at(entry, 16)? }.fingerprint()
        } else {
            xxh3_64(entry)
        };
        Some(Listed { id: u32_at(entry, 4)?, fingerprint })
    };
    split(reply, 0, 8)?.into_iter().map(decode).collect()
}

#[derive(Clone, Copy, Debug)]
pub struct Stats {
    pub id: u32,
    /// How many flows use it.
    pub flows: Option<u32>,
    pub offered: Option<Count>,
    pub dropped: Option<Count>,
}

pub fn decode_stats(reply: &[u8]) -> Option<Vec<Stats>> {
    let decode = |entry: &[u8]| {
        Some(Stats {
            id: u32_at(entry, 0)?,
            flows: u32_at(entry, 12).filter(|&count| count != u32::MAX),
            offered: Count::at(entry, 16),
            dropped: Count::at(entry, 40),
        })
    };
    split(reply, 4, 40)?.into_iter().map(decode).collect()
}
