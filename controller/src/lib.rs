//! The replicated controller.
//!
//! - `raft`: openraft's storage and transport.
//! - `replica`: a node's copy of the state, and `feed`, the news of its changes.
//! - `clock`: the time that the node goes by, checked against its own uptime and its peers.
//! - `origins`: its ROAs.
//! - `leader`: what only the leader does: decide, propose, repair, and talk to anchors.
//! - `api`: the gRPC services, and the forwarding that lets any node take any call.
//! - `background`: threads of low priority.
//! - `rate`: the token bucket that holds callers and anchors to their rates.
//! - `logins`: the browsers' sessions, which `api` hands out and `web` checks.
//! - `credential`: the certificate or the token that a caller has shown.
//! - `web`: the JSON API, the console, health checks and `metrics`, over HTTP.
//! - `backup`: the state as a file to start a new cluster from.
//! - `node`: all of it, assembled from a `config`.

mod api;
mod background;
mod backup;
mod clock;
mod config;
mod credential;
mod feed;
mod leader;
mod logins;
mod metrics;
mod node;
mod origins;
mod raft;
mod rate;
mod replica;
mod web;

pub use backup::{BackupError, restore_backup, verify_backup};
pub use config::Config;
pub use node::{NodeError, run};
#[doc(hidden)]
pub use {
    clock::describe_offset,
    raft::recovery::{Survivor, recover},
};

/// The encoded `FileDescriptorSet` of `cxp.console.v1`. The tests generate its reference from it.
#[doc(hidden)]
pub const CONSOLE_DESCRIPTORS: &[u8] =
    include_bytes!(concat!(env!("OUT_DIR"), "/cxp.console.v1.bin"));

/// Generated from `proto/cxp/console/v1`.
mod console {
    tonic::include_proto!("cxp.console.v1");
}

/// Raft's records and calls, generated from `proto/cxp/store/v1`.
#[allow(clippy::large_enum_variant)]
mod stored {
    tonic::include_proto!("cxp.store.v1");
}
