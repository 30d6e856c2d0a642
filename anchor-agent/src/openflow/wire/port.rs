//! Port descriptions and port status (sections 7.2.1 and 7.4.3).

use std::collections::HashMap;

use super::u32_at;

const PORT_BYTES: usize = 64;
const DELETED: u8 = 1;
/// In a port's configuration: down, dropping all that it receives, or all that it should send.
const DISABLED: u32 = 1 | 1 << 2 | 1 << 5;
const LINK_DOWN: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Up,
    Disabled,
    LinkDown,
}

fn decode(port: &[u8]) -> Option<(u32, State)> {
    let state = if u32_at(port, 32)? & DISABLED != 0 {
        State::Disabled
    } else if u32_at(port, 36)? & LINK_DOWN != 0 {
        State::LinkDown
    } else {
        State::Up
    };
    Some((u32_at(port, 0)?, state))
}

pub fn decode_all(reply: &[u8]) -> Option<HashMap<u32, State>> {
    reply.chunks(PORT_BYTES).map(decode).collect()
}

/// A port's number, and its state unless it has been deleted.
pub fn decode_status(body: &[u8]) -> Option<(u32, Option<State>)> {
    let (number, state) = decode(body.get(8..)?)?;
    Some((number, (body[0] != DELETED).then_some(state)))
}
