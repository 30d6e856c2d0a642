//! The `cxp.v1` gRPC API.
//!
//! - [`v1`]: the generated messages, clients and servers.
//! - `convert`: `From` and `TryFrom` between those messages and the types of `cxp-topology`.
//! - `client`: a [`Client`] that follows the leader and retries.
//! - `codec`: the generated code's buffers.
//! - `profile`: the file that says where a cluster is and holds a certificate.
//! - `credentials`, `identity`: mutual TLS from a profile, and who a certificate stands for.
//! - `version`: what this build knows, and how it notices what it does not.
//!
//! Items that are hidden from these pages serve cxp's own crates, and may change.

mod client;
mod codec;
pub mod convert;
mod credentials;
mod identity;
mod profile;
mod version;

pub use client::{
    Client, LEADER_HEADER, MAX_RULES_MESSAGE, REQUEST_ID_HEADER, connect, is_transient, new_key,
};
pub use credentials::{CONTROLLER_NAME, Credentials};
pub use identity::{Bearer, Identity};
pub use profile::{Pem, Profile, ProfileError};
#[doc(hidden)]
pub use {
    client::{connect_to_peer, is_unknown_method, root_cause},
    codec::ExactCodec,
    version::{Unreadable, VERSION, VERSION_HEADER, decode_exact},
};

/// Generated from `cxp/v1/*.proto`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("cxp.v1");

    /// The encoded `FileDescriptorSet`, for reflection.
    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("cxp.v1");
}
