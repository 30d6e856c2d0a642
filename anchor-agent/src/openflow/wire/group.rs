//! Fast-failover groups (sections 7.3.4.3, 7.3.5.10 and 7.3.5.11).

use prost::bytes::BufMut;
use xxhash_rust::xxh3::xxh3_64;

use super::actions::{self, Actions};
use super::{ANY, Command, Message, kind, split, u32_at};

const FAST_FAILOVER: u8 = 3;

/// What must be live for a bucket to be used.
#[derive(Clone, Copy, Debug)]
pub enum Watch {
    Port(u32),
    Group(u32),
}

/// The buckets of a fast-failover group. A packet takes the first that is live.
#[derive(Clone, Debug, Default)]
pub struct Buckets(Vec<u8>);

impl Buckets {
    pub fn push(&mut self, watch: Watch, actions: &Actions) {
        self.0.put_u16(16 + actions.0.len() as u16);
        self.0.put_u16(0);
        let watched = match watch {
            Watch::Port(port) => [port, ANY],
            Watch::Group(group) => [ANY, group],
        };
        self.0.put_slice(watched.map(u32::to_be_bytes).as_flattened());
        self.0.put_u32(0);
        self.0.put_slice(&actions.0);
    }

    pub fn fingerprint(&self) -> u64 {
        fingerprint(FAST_FAILOVER, &self.0)
    }

    pub fn message(&self, command: Command, id: u32) -> Message {
        let mut body = vec![0, command as u8, FAST_FAILOVER, 0];
        body.put_u32(id);
        body.put_slice(&self.0);
        Message::new(kind::GROUP_MOD, body)
    }
}

fn fingerprint(group_type: u8, buckets: &[u8]) -> u64 {
    let Some(list) = split(buckets, 0, 16) else { return xxh3_64(buckets) };
    let mut bytes = vec![group_type];
    for bucket in list {
        bytes.put_slice(&bucket[4..12]);
        bytes.put_u64(actions::fingerprint(&bucket[16..]));
    }
    xxh3_64(&bytes)
}

/// The switch deletes the flows that use the group with it.
pub fn delete(id: u32) -> Message {
    Buckets::default().message(Command::Delete, id)
}

/// Whether a reply about group features offers fast failover.
pub fn has_fast_failover(reply: &[u8]) -> Option<bool> {
    let has_type = u32_at(reply, 0)? & 1 << FAST_FAILOVER != 0;
    let max_groups = u32_at(reply, 8 + 4 * usize::from(FAST_FAILOVER))?;
    Some(has_type && max_groups > 0)
}

/// A group as the switch lists it.
#[derive(Debug)]
pub struct Listed<'a> {
    pub id: u32,
    entry: &'a [u8],
}

impl Listed<'_> {
    pub fn is_empty(&self) -> bool {
        self.entry.len() == 8
    }

    /// A hash of its content, just as the switch has encoded it.
    pub fn encoding(&self) -> u64 {
        xxh3_64(self.entry)
    }

    /// As [`Buckets::fingerprint`].
    pub fn fingerprint(&self) -> u64 {
        fingerprint(self.entry[2], &self.entry[8..])
    }
}

pub fn decode(reply: &[u8]) -> Option<Vec<Listed<'_>>> {
    let entries = split(reply, 0, 8)?.into_iter();
    entries.map(|entry| Some(Listed { id: u32_at(entry, 4)?, entry })).collect()
}
