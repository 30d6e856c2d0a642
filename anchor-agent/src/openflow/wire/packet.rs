//! Packet-outs and packet-ins (sections 7.3.7 and 7.4.1).

use prost::bytes::BufMut;

use super::actions::Actions;
use super::matching::{Field, Match};
use super::{ANY, Message, kind, u32_at, u64_at};

/// The cookie of a packet-in that no one flow has caused.
pub const NO_COOKIE: u64 = u64::MAX;

pub fn out(in_port: u32, queue: Option<u32>, out_port: u32, frame: &[u8]) -> Message {
    let mut actions = Actions::default();
    queue.into_iter().for_each(|queue| actions.set_queue(queue));
    actions.output(out_port);
    apply(in_port, &actions, frame)
}

pub fn apply(in_port: u32, actions: &Actions, frame: &[u8]) -> Message {
    let mut body = Vec::with_capacity(32 + frame.len());
    body.put_u32(ANY);
    body.put_u32(in_port);
    body.put_u16(actions.0.len() as u16);
    body.put_bytes(0, 6);
    body.put_slice(&actions.0);
    body.put_slice(frame);
    Message::new(kind::PACKET_OUT, body)
}

pub struct PacketIn<'a> {
    pub cookie: u64,
    pub in_port: Option<u32>,
    pub frame: &'a [u8],
}

pub fn decode(body: &[u8]) -> Option<PacketIn<'_>> {
    let (matching, rest) = Match::decode(body.get(16..)?)?;
    let in_port = matching.value(Field::InPort).and_then(|value| u32_at(value, 0));
    Some(PacketIn { cookie: u64_at(body, 8)?, in_port, frame: rest.get(2..)? })
}
