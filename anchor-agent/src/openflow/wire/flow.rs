//! Flow-mods and flow statistics (sections 7.3.4.2 and 7.3.5.2). All are about table 0.

use prost::bytes::BufMut;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::actions::{self, Actions, CONTROLLER};
use super::matching::Match;
use super::{ANY, Count, Message, kind, part, split, u16_at, u32_at, u64_at};

/// Above ordinary peering rules, with room left over it for the operator's own filters.
const PRIORITY: u16 = 60_000;
/// More would not leave room for the rest of the flow in a message of 64 KiB.
pub const MAX_ACTION_BYTES: usize = 65_000;

const ADD: u8 = 0;
const DELETE: u8 = 3;
const DELETE_STRICT: u8 = 4;
const SEND_FLOW_REMOVED: u16 = 1;
const RESET_COUNTS: u16 = 4;
const APPLY_ACTIONS: u16 = 4;
const METER: u16 = 6;

/// The flows whose cookies have these bits under the mask.
#[derive(Clone, Copy, Debug)]
pub struct Cookies {
    pub bits: u64,
    pub mask: u64,
}

impl Cookies {
    pub fn exactly(bits: u64) -> Self {
        Self { bits, mask: u64::MAX }
    }
}

fn flow_mod(command: u8, cookies: Cookies, priority: u16, flags: u16, matching: &Match) -> Vec<u8> {
    let mut body = Vec::with_capacity(160);
    body.put_u64(cookies.bits);
    body.put_u64(cookies.mask);
    body.put_slice(&[0, command]);
    // No timeouts.
    body.put_u32(0);
    body.put_u16(priority);
    // No buffer, any port and any group.
    body.put_bytes(0xff, 12);
    body.put_u16(flags);
    body.put_u16(0);
    matching.encode(&mut body);
    body
}

/// Replaces any flow with the same match in one step, and keeps its counters unless `is_new`.
pub fn add(
    cookie: u64,
    matching: &Match,
    meter: Option<u32>,
    actions: &Actions,
    is_new: bool,
) -> Message {
    let flags = if is_new { SEND_FLOW_REMOVED | RESET_COUNTS } else { SEND_FLOW_REMOVED };
    let mut body = flow_mod(ADD, Cookies { bits: cookie, mask: 0 }, PRIORITY, flags, matching);
    if let Some(meter) = meter {
        body.put_u16(METER);
        body.put_u16(8);
        body.put_u32(meter);
    }
    if !actions.0.is_empty() {
        body.put_u16(APPLY_ACTIONS);
        body.put_u16(8 + actions.0.len() as u16);
        body.put_u32(0);
        body.put_slice(&actions.0);
    }
    Message::new(kind::FLOW_MOD, body)
}

pub fn delete(cookies: Cookies) -> Message {
    Message::new(kind::FLOW_MOD, flow_mod(DELETE, cookies, PRIORITY, 0, &Match::default()))
}

fn request(part: u8, cookies: Cookies, out_port: u32) -> Message {
    let mut request = vec![0; 4];
    request.put_u32(out_port);
    request.put_u32(ANY);
    request.put_u32(0);
    request.put_u64(cookies.bits);
    request.put_u64(cookies.mask);
    Match::default().encode(&mut request);
    Message::multipart(part, &request)
}

pub fn list(cookies: Cookies) -> Message {
    request(part::FLOW, cookies, ANY)
}

/// The reply starts with the sum of the packets of the flows that send to the controller.
pub fn count_to_controller(cookies: Cookies) -> Message {
    request(part::AGGREGATE, cookies, CONTROLLER)
}

/// What [`Listed::fingerprint`] gives for a flow that [`add`] has made.
pub fn fingerprint(matching: &Match, actions: &Actions) -> u64 {
    let settings = [PRIORITY, 0, 0, SEND_FLOW_REMOVED];
    let instructions = if actions.0.is_empty() { 0 } else { actions::fingerprint(&actions.0) };
    combine(settings, matching, instructions)
}

fn combine(settings: [u16; 4], matching: &Match, instructions: u64) -> u64 {
    let mut bytes = Vec::with_capacity(24);
    settings.into_iter().for_each(|setting| bytes.put_u16(setting));
    bytes.put_u64(matching.fingerprint());
    bytes.put_u64(instructions);
    xxh3_64(&bytes)
}

/// A flow as the switch lists it.
#[derive(Debug)]
pub struct Listed {
    pub cookie: u64,
    pub matching: Match,
    pub meter: Option<u32>,
    pub count: Option<Count>,
    /// A hash of its content, just as the switch has encoded it.
    pub encoding: u64,
    /// Its priority, its two timeouts, and whether its removal is reported.
    settings: [u16; 4],
    instructions: Vec<u8>,
}

impl Listed {
    /// A hash of all its content but its meter, which is the same for the usual ways to encode it.
    pub fn fingerprint(&self) -> u64 {
        let of_instruction = |instruction: &[u8]| match u16_at(instruction, 0) {
            Some(METER) => 0,
            Some(APPLY_ACTIONS) if instruction.len() == 8 => 0,
            Some(APPLY_ACTIONS) => actions::fingerprint(&instruction[8..]),
            _ => xxh3_64(instruction),
        };
        let instructions = split(&self.instructions, 2, 8).unwrap_or_default();
        let sum = instructions.into_iter().map(of_instruction).fold(0, u64::wrapping_add);
        combine(self.settings, &self.matching, sum)
    }

    /// Deletes this flow, and no other with its cookie.
    pub fn delete(&self) -> Message {
        let cookies = Cookies::exactly(self.cookie);
        let body = flow_mod(DELETE_STRICT, cookies, self.settings[0], 0, &self.matching);
        Message::new(kind::FLOW_MOD, body)
    }
}

pub fn decode(reply: &[u8]) -> Option<Vec<Listed>> {
    split(reply, 0, 56)?.into_iter().map(decode_one).collect()
}

fn decode_one(entry: &[u8]) -> Option<Listed> {
    let (matching, instructions) = Match::decode(&entry[48..])?;
    let meter = split(instructions, 2, 8)?.into_iter().find(|it| u16_at(it, 0) == Some(METER));
    let flags = u16_at(entry, 18)? & SEND_FLOW_REMOVED;
    Some(Listed {
        cookie: u64_at(entry, 24)?,
        matching,
        meter: meter.and_then(|instruction| u32_at(instruction, 4)),
        count: Count::at(entry, 32),
        encoding: xxh3_64_with_seed(&entry[48..], u64_at(entry, 12)? & !0xffff | u64::from(flags)),
        settings: [u16_at(entry, 12)?, u16_at(entry, 14)?, u16_at(entry, 16)?, flags],
        instructions: instructions.into(),
    })
}
