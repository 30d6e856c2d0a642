//! Consensus, on openraft.
//!
//! - `log`: the log and the vote, in redb.
//! - `machine`, `snapshots`: applying entries, and the snapshot file.
//! - `network`, `service`: the two ends of the gRPC transport.
//! - `codec`: openraft's types to and from protobuf.

mod codec;
mod log;
mod machine;
mod network;
mod service;
mod snapshots;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use openraft::{BasicNode, SnapshotPolicy};

use self::log::LogStore;
pub use self::machine::Growth;
use self::machine::Machine;
pub use self::network::Peers;
pub use self::service::server;
use self::snapshots::Snapshots;
use crate::replica::Replica;
use crate::state::Outcome;
use crate::stored::Batch;

pub type NodeId = u64;

openraft::declare_raft_types!(
    pub Types: D = Batch, R = Vec<Outcome>, NodeId = NodeId, Node = BasicNode, SnapshotData = Vec<u8>
);

pub type Raft = openraft::Raft<Types>;
type Entry = openraft::Entry<Types>;
type LogId = openraft::LogId<NodeId>;
type Vote = openraft::Vote<NodeId>;
type SnapshotMeta = openraft::SnapshotMeta<NodeId, BasicNode>;
type StorageError = openraft::StorageError<NodeId>;

pub type OpenError = Box<dyn std::error::Error + Send + Sync>;

fn config() -> openraft::Config {
    // openraft draws a node's election timeout once and checks it on a fixed tick. Nodes that start
    // together would split their votes for ever if their ticks did not drift apart.
    let drift = u64::from(uuid::Uuid::new_v4().as_bytes()[0] % 32);
    openraft::Config {
        cluster_name: "cxp".into(),
        // This is also the timeout of an append, so it must cover a round trip between continents.
        heartbeat_interval: 200 + drift,
        // A follower waits for the longest timeout and then for its own: 1.1 to 1.3 s in all.
        election_timeout_min: 450,
        election_timeout_max: 650,
        // The node asks for snapshots itself, by the size of the log as well as its length.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: 100,
        ..Default::default()
    }
}

/// Opens or creates the data in a folder, loads its snapshot into the replica, and starts Raft.
pub async fn start(
    id: NodeId,
    folder: &Path,
    replica: Replica,
    peers: Peers,
) -> Result<(Raft, Arc<Growth>), OpenError> {
    std::fs::create_dir_all(folder)?;
    let log = LogStore::open(&folder.join("log.redb"), id)?;
    let snapshots = Snapshots::in_folder(folder);
    let log = log.purging_no_further_than(snapshots.durable());
    let machine = Machine::open(replica, snapshots).await?;
    let growth = machine.growth();
    Ok((Raft::new(id, Arc::new(config().validate()?), peers, log, machine).await?, growth))
}
