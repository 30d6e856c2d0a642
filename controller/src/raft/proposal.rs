//! A batch as the log holds it: the bytes that its leader encoded.

use std::fmt;

use cxp_engine::stored::Batch;
use cxp_proto::{Unreadable, VERSION, decode_exact};
use prost::Message;
use prost::bytes::Bytes;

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
