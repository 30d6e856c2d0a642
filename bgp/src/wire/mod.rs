//! BGP's messages (RFC 4271). `bgpkit-parser` reads and writes their parts. It is made for archives, so
//! it forgives what a speaker must refuse: the framing and the checks are here.
//!
//! `open` has the capabilities. `update` reads each `route`, with `attributes`, and `announcement` writes them.

mod announcement;
mod attributes;
mod notification;
mod open;
mod route;
#[cfg(test)]
pub(crate) mod tests;
mod update;

use bgpkit_parser::models::{Afi, Safi};
use bytes::{Buf, BufMut, Bytes, BytesMut};

pub use self::announcement::Announcement;
pub(crate) use self::announcement::Encoder;
pub(crate) use self::notification::Notification;
pub(crate) use self::open::{Open, Restart};
pub use self::route::Route;
pub(crate) use self::update::{Context, Update};

const MARKER: [u8; 16] = [0xff; 16];
const HEADER_BYTES: usize = 19;
const MAX_MESSAGE_BYTES: usize = 4096;

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;

/// Unicast routes, and FlowSpec rules (RFC 8955 and 8956).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    Ipv4,
    Ipv6,
    Ipv4Flow,
    Ipv6Flow,
}

impl Family {
    pub(crate) const ALL: [Self; 4] = [Self::Ipv4, Self::Ipv6, Self::Ipv4Flow, Self::Ipv6Flow];

    pub(crate) fn of_prefix(prefix: ipnet::IpNet) -> Self {
        if prefix.addr().is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    pub(crate) fn is_flowspec(self) -> bool {
        matches!(self, Self::Ipv4Flow | Self::Ipv6Flow)
    }

    fn afi(self) -> Afi {
        if matches!(self, Self::Ipv4 | Self::Ipv4Flow) { Afi::Ipv4 } else { Afi::Ipv6 }
    }

    fn safi(self) -> Safi {
        if self.is_flowspec() { Safi::FlowSpec } else { Safi::Unicast }
    }

    fn of(afi: u16, safi: u8) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|family| (family.afi() as u16, family.safi() as u8) == (afi, safi))
    }
}

pub(crate) enum Message {
    Open(Open),
    /// Reading it takes what the two OPENs have agreed.
    Update(Bytes),
    Notification(Notification),
    Keepalive,
    /// `None` for a family that is not spoken here.
    RouteRefresh(Option<Family>),
}

impl Message {
    /// Takes the first message from what has been received, if all of it is there.
    pub fn take(received: &mut BytesMut) -> Result<Option<Self>, Notification> {
        let Some(&[marker @ .., high, low, kind]) = received.first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        if marker != MARKER {
            return Err(Notification::NOT_SYNCHRONISED);
        }
        let lengths = match kind {
            OPEN => 29..=MAX_MESSAGE_BYTES,
            UPDATE => 23..=MAX_MESSAGE_BYTES,
            NOTIFICATION => 21..=MAX_MESSAGE_BYTES,
            KEEPALIVE => HEADER_BYTES..=HEADER_BYTES,
            ROUTE_REFRESH => 23..=23,
            _ => return Err(Notification::BAD_TYPE.with(&[kind])),
        };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if !lengths.contains(&length) {
            return Err(Notification::BAD_LENGTH.with(&[high, low]));
        }
        if received.len() < length {
            return Ok(None);
        }
        let mut body = received.split_to(length).freeze();
        body.advance(HEADER_BYTES);
        Ok(Some(match kind {
            OPEN => Self::Open(Open::decode(body)?),
            UPDATE => Self::Update(body),
            NOTIFICATION => {
                Self::Notification(Notification::new(body[0], body[1]).with(&body[2..]))
            }
            KEEPALIVE => Self::Keepalive,
            _ => Self::RouteRefresh(Family::of(u16::from_be_bytes([body[0], body[1]]), body[3])),
        }))
    }
}

fn put_message(kind: u8, body: &[u8], out: &mut BytesMut) {
    out.put_slice(&MARKER);
    out.put_u16((HEADER_BYTES + body.len()) as u16);
    out.put_u8(kind);
    out.put_slice(body);
}

pub(crate) fn put_keepalive(out: &mut BytesMut) {
    put_message(KEEPALIVE, &[], out);
}
