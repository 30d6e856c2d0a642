//! Consensus, on openraft.
//!
//! - `folder`: the lock on a node's data, and whose it is.
//! - `log`: the log and the vote, in redb.
//! - `machine`, `snapshots`: applying entries, and the snapshot file.
//! - `network`, `service`: the two ends of the gRPC transport.
//! - `codec`: openraft's types to and from protobuf.

mod codec;
pub mod folder;
mod log;
mod machine;
mod network;
mod service;
mod snapshots;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use openraft::storage::RaftLogStorage;
use openraft::{BasicNode, Membership, SnapshotPolicy, StoredMembership};

use self::folder::{LOG, SEED};
use self::log::LogStore;
pub use self::machine::Growth;
use self::machine::Machine;
pub use self::network::Peers;
pub use self::service::server;
use self::snapshots::Snapshots;
use crate::Config;
use crate::replica::Replica;
use crate::state::{Outcome, State};
use crate::stored::{self, Batch};

pub type NodeId = u64;
pub type Members = BTreeMap<NodeId, BasicNode>;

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
        // A follower waits for the longest timeout and then for its own: 0.93 to 1 s in all. That
        // leaves time for one split vote within 2 s of a death. The shortest is also a vote's timeout.
        election_timeout_min: 430,
        election_timeout_max: 500,
        // The node asks for snapshots itself, by the size of the log as well as its length.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: 100,
        ..Default::default()
    }
}

/// Opens or creates a node's data, loads its snapshot into the replica, and starts Raft. Nothing is
/// written to a folder until all that is in it has been checked.
pub async fn start(
    node: &Config,
    members: &Members,
    replica: Replica,
    peers: Peers,
) -> Result<(Raft, Arc<Growth>), OpenError> {
    let (data, snapshots) = (node.data.as_path(), Snapshots::in_folder(&node.data));
    let is_used = folder::check_owner(data, node.id, &node.cluster_id)?;
    let mut machine = Machine::open(replica.clone(), snapshots.clone()).await?;
    if is_used && LogStore::inspect(&data.join(LOG))? > *snapshots.durable().borrow() {
        return Err("it is damaged: the snapshot that the log continues is missing".into());
    }
    let mut log = LogStore::open(&data.join(LOG))?;
    if !is_used {
        if data.join(SEED).exists() {
            plant(&std::fs::read(data.join(SEED))?, members, &mut log, &snapshots).await?;
            machine = Machine::open(replica, snapshots.clone()).await?;
        }
        folder::claim(data, node.id, &node.cluster_id)?;
        _ = std::fs::remove_file(data.join(SEED));
    }
    let (log, growth) = (log.purging_no_further_than(snapshots.durable()), machine.growth());
    let raft = Raft::new(node.id, Arc::new(config().validate()?), peers, log, machine).await?;
    // On its first start every node proposes the same membership, so none has to go first.
    if !node.join && !raft.is_initialized().await? {
        raft.initialize(members.clone()).await?;
    }
    Ok((raft, growth))
}

/// Makes a backup the first snapshot of a new cluster. The old term and index carry on, so that
/// anchors which outlived the old cluster take orders from the new one.
async fn plant(
    backup: &[u8],
    members: &Members,
    log: &mut LogStore,
    snapshots: &Snapshots,
) -> Result<(), OpenError> {
    let (term, records) = crate::backup::open(backup)?;
    let last = Some(stored::LogId { term, index: State::decode(records)?.now().version }.into());
    let membership = Membership::new(vec![members.keys().copied().collect()], members.clone());
    let meta = SnapshotMeta {
        last_log_id: last,
        last_membership: StoredMembership::new(last, membership),
        snapshot_id: "restored".into(),
    };
    log.save_vote(&stored::Vote { term, voted_for: None, committed: false }.into()).await?;
    Ok(snapshots.save(&meta, records)?)
}
