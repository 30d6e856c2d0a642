//! Versions, and the rule that keeps releases from differing in silence: unknown data is an error.

use prost::Message;

/// The highest version of the log, the snapshots and the anchors' orders that this build knows.
pub const VERSION: u32 = 2;

/// An anchor declares its [`VERSION`] in this header. One that sends none knows version 1.
pub const VERSION_HEADER: &str = "cxp-version";

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Unreadable {
    #[error("it holds data that this cxp does not know; upgrade cxp")]
    Unknown,
    #[error("it is damaged: {0}")]
    Damaged(#[from] prost::DecodeError),
}

/// Decodes a message that prost encoded, and fails if any part of it is unknown.
///
/// prost drops unknown fields at any depth, so what is left is shorter when it is encoded again.
pub fn decode_exact<T: Message + Default>(bytes: impl prost::bytes::Buf) -> Result<T, Unreadable> {
    let length = bytes.remaining();
    let message = T::decode(bytes)?;
    if message.encoded_len() != length {
        return Err(Unreadable::Unknown);
    }
    Ok(message)
}
