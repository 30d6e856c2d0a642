//! A batch as the log holds it: the bytes that its leader encoded.

use std::fmt;

use cxp_proto::{Unreadable, VERSION, decode_exact};
use cxp_topology::Timestamp;
use prost::Message;
use prost::bytes::Bytes;

use crate::stored::Batch;
use crate::stored::command::Kind;

#[derive(Clone, Debug, Default)]
pub struct Proposal(pub(super) Bytes);

impl Proposal {
    pub fn of(batch: &Batch) -> Self {
        Self(batch.encode_to_vec().into())
    }

    /// Fails unless this build knows every command and field, and the version that they lead to.
    pub fn decode(&self) -> Result<Batch, Unreadable> {
        let batch: Batch = decode_exact(&*self.0)?;
        if batch.raises_version_to() > VERSION {
            return Err(Unreadable::Unknown);
        }
        Ok(batch)
    }
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a batch of {} bytes", self.0.len())
    }
}

impl Batch {
    /// The time after this batch, unless it bears none.
    pub fn final_time(&self) -> Option<Timestamp> {
        let rewound = self.commands.iter().rev().find_map(|command| match command.kind {
            Some(Kind::RewindToUnixUs(micros)) => Some(micros),
            _ => None,
        });
        let micros = rewound.unwrap_or(self.now_unix_us);
        (micros > 0).then(|| Timestamp::from_micros(micros))
    }

    /// The cluster version that this batch sets, or 1. No entry before it needs that version.
    pub fn raises_version_to(&self) -> u32 {
        let raises = self.commands.iter().filter_map(|command| match command.kind {
            Some(Kind::RaiseVersion(version)) => Some(version),
            _ => None,
        });
        raises.max().unwrap_or(1)
    }
}
