//! The errors that end a session.

use std::borrow::Cow;
use std::fmt;

use bytes::BytesMut;

use super::{NOTIFICATION, put_message};

/// What is kept of an error's data, and so the most that is sent back.
const MAX_DATA_BYTES: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Notification {
    code: u8,
    subcode: u8,
    data: Cow<'static, [u8]>,
}

impl Notification {
    pub const NOT_SYNCHRONISED: Self = Self::new(1, 1);
    pub const BAD_LENGTH: Self = Self::new(1, 2);
    pub const BAD_TYPE: Self = Self::new(1, 3);
    pub const MALFORMED_OPEN: Self = Self::new(2, 0);
    pub const BAD_VERSION: Self = Self::new(2, 1);
    pub const BAD_PEER_AS: Self = Self::new(2, 2);
    pub const BAD_IDENTIFIER: Self = Self::new(2, 3);
    pub const BAD_PARAMETER: Self = Self::new(2, 4);
    pub const BAD_HOLD_TIME: Self = Self::new(2, 6);
    pub const MALFORMED_ATTRIBUTES: Self = Self::new(3, 1);
    pub const UNKNOWN_WELL_KNOWN: Self = Self::new(3, 2);
    pub const BAD_OPTIONAL_ATTRIBUTE: Self = Self::new(3, 9);
    pub const BAD_PREFIX: Self = Self::new(3, 10);
    pub const HOLD_TIMER_EXPIRED: Self = Self::new(4, 0);
    pub const UNEXPECTED_IN_OPEN_SENT: Self = Self::new(5, 1);
    pub const UNEXPECTED_IN_OPEN_CONFIRM: Self = Self::new(5, 2);
    pub const UNEXPECTED_IN_ESTABLISHED: Self = Self::new(5, 3);
    pub const TOO_MANY_PREFIXES: Self = Self::new(6, 1);
    pub const COLLISION: Self = Self::new(6, 7);
    pub const SEND_HOLD_TIMER_EXPIRED: Self = Self::new(8, 0);

    pub const fn new(code: u8, subcode: u8) -> Self {
        Self { code, subcode, data: Cow::Borrowed(&[]) }
    }

    pub fn with(self, data: &[u8]) -> Self {
        Self { data: data[..data.len().min(MAX_DATA_BYTES)].to_vec().into(), ..self }
    }

    pub fn is(&self, other: &Self) -> bool {
        (self.code, self.subcode) == (other.code, other.subcode)
    }

    pub fn encode(&self, out: &mut BytesMut) {
        put_message(NOTIFICATION, &[&[self.code, self.subcode], &*self.data].concat(), out);
    }

    fn meaning(&self) -> &'static str {
        match (self.code, self.subcode) {
            (1, _) => "bad message header",
            (2, 1) => "unsupported version",
            (2, 2) => "bad peer AS",
            (2, 3) => "bad BGP identifier",
            (2, 6) => "unacceptable hold time",
            (2, 7) => "unsupported capability",
            (2, _) => "bad OPEN",
            (3, _) => "malformed UPDATE",
            (4, _) => "hold timer expired",
            (5, _) => "unexpected message",
            (6, 1) => "maximum number of prefixes reached",
            (6, 2) => "administrative shutdown",
            (6, 3) => "peer de-configured",
            (6, 4) => "administrative reset",
            (6, 7) => "connection collision",
            (6, _) => "cease",
            (8, _) => "send hold timer expired",
            _ => "unknown error",
        }
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}/{})", self.meaning(), self.code, self.subcode)
    }
}
