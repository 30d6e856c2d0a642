//! The `cxp.v1` gRPC API.
//!
//! - [`v1`]: the generated messages, clients and servers.
//! - `convert`: `From` and `TryFrom` between those messages and the types of `cxp-topology`.
//! - `client`: a [`Client`] that follows the leader and retries.
//! - `codec`: the generated code's buffers.
//! - `profile`: the file that says where a cluster is and holds a certificate.
//! - `credentials`, `identity`: mutual TLS from a profile, and who a certificate stands for.
//! - `rejection`: why a command was refused, which becomes a status.
//! - `version`: what this build knows, and how it notices what it does not.
//!
//! Items that are hidden from these pages serve cxp's own crates, and may change.

#[cfg(feature = "grpc")]
mod client;
#[cfg(feature = "grpc")]
mod codec;
pub mod convert;
#[cfg(feature = "grpc")]
mod credentials;
mod identity;
#[cfg(feature = "grpc")]
mod profile;
mod rejection;
mod version;

pub use identity::{Bearer, Identity};
#[cfg(feature = "grpc")]
#[doc(hidden)]
pub use {
    client::{CONNECTION_WINDOW_BYTES, connect_to_peer, is_unknown_method, root_cause},
    codec::ExactCodec,
};
#[cfg(feature = "grpc")]
pub use {
    client::{
        Client, LEADER_HEADER, MAX_RULES_MESSAGE, PUSHBACK_HEADER, REQUEST_ID_HEADER, connect,
        is_transient, new_key,
    },
    credentials::{CONTROLLER_NAME, Credentials},
    profile::{Pem, Profile, ProfileError},
};
#[doc(hidden)]
pub use {
    rejection::Rejection,
    version::{Unreadable, VERSION, VERSION_HEADER, decode_exact},
};

/// Generated from `cxp/v1/*.proto`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/cxp.v1.rs"));

    /// The encoded `FileDescriptorSet`, for reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/cxp.v1.bin"));
}
