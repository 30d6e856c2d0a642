//! The replicated controller.
//!
//! - `state`: the state machine, its audit and the rule compiler. Plain functions, no I/O.
//! - `stored`: the formats of its commands and snapshots.
//! - `raft`: openraft's storage and transport.
//! - `replica`: a node's copy of the state, and `feed`, the news of its changes.
//! - `leader`: what only the leader does: decide, propose, repair, and talk to anchors.
//! - `api`: the gRPC services, and the forwarding that lets any node take any call.
//! - `web`: the console, health checks and `metrics`, over HTTP.
//! - `backup`: the state as a file to start a new cluster from.
//! - `node`: all of it, assembled from a `config`.

mod api;
mod backup;
mod config;
mod feed;
mod leader;
mod metrics;
mod node;
mod raft;
mod replica;
mod state;
#[cfg(test)]
mod tests;
mod web;

pub use backup::{BackupError, restore_backup, verify_backup};
pub use config::Config;
pub use node::{NodeError, run};

/// Generated from `proto/cxp/console/v1`.
mod console {
    tonic::include_proto!("cxp.console.v1");
}

/// Generated from `proto/cxp/store/v1`.
#[allow(clippy::large_enum_variant)]
mod stored {
    tonic::include_proto!("cxp.store.v1");

    /// The version of the log and snapshot formats that this build writes, and the newest it reads.
    pub const FORMAT_VERSION: u32 = 1;
}
