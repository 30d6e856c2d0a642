//! Consensus, on openraft.
//!
//! - `consensus`: what the rest of the node asks of Raft. `handover` passes the leadership on.
//! - `folder`: the lock on a node's data, whose it is, and its format.
//! - `log`: the log and the vote, in redb. `proposal` is what its entries hold.
//! - `machine`, `snapshots`: applying entries, and the snapshot file. `compaction` says when.
//! - `peers`: connections to the other nodes. `roster`: what each last said of itself.
//! - `link`, `service`: the two ends of the gRPC transport. `pipeline` sends the log, and
//!   `transfer` a snapshot. `admission` says whose messages are heard.
//! - `recovery`: making one survivor a cluster of its own.
//! - `codec`: openraft's types to and from protobuf.

mod admission;
mod codec;
mod compaction;
mod consensus;
pub mod folder;
mod handover;
mod link;
mod log;
mod machine;
mod peers;
mod pipeline;
mod proposal;
pub mod recovery;
mod roster;
mod service;
mod snapshots;
#[cfg(test)]
mod tests;
mod transfer;

use std::collections::BTreeMap;
use std::sync::Arc;

use cxp_engine::state::{Outcome, State};
use openraft::storage::RaftLogStorage;
use openraft::vote::leader_id_std::{CommittedLeaderId, LeaderId};
use openraft::{BasicNode, SnapshotPolicy, StoredMembership};
use prost::bytes::Bytes;

pub use self::consensus::{Consensus, NotLeader};
use self::folder::{Format, LOG, SEED};
use self::log::LogStore;
use self::machine::Machine;
pub use self::peers::{Peer, Peers};
use self::proposal::Proposal;
pub use self::service::server;
use self::snapshots::Snapshots;
use crate::Config;
use crate::replica::Replica;
use crate::stored;

pub type NodeId = u64;
pub type Members = BTreeMap<NodeId, BasicNode>;
pub type Membership = openraft::Membership<NodeId, BasicNode>;

openraft::declare_raft_types!(
    pub Types:
        D = Proposal,
        R = Vec<Outcome>,
        LeaderId = LeaderId<u64, NodeId>,
);

type Raft = openraft::Raft<Types, Machine>;
type Term = CommittedLeaderId<u64>;
type Entry = openraft::Entry<Term, openraft::EntryPayload<Proposal, NodeId, BasicNode>>;
type LogId = openraft::LogId<Term>;
type Vote = openraft::Vote<LeaderId<u64, NodeId>>;
type LoggedMembership = StoredMembership<Term, NodeId, BasicNode>;
type SnapshotMeta = openraft::SnapshotMeta<Term, NodeId, BasicNode>;
type Snapshot = openraft::Snapshot<Term, NodeId, BasicNode, Bytes>;

pub type OpenError = Box<dyn std::error::Error + Send + Sync>;

fn config() -> openraft::Config {
    openraft::Config {
        cluster_name: "cxp".into(),
        // This is the timeout of a heartbeat, so it must cover a round trip between continents.
        // `Consensus` sends them more often.
        heartbeat_interval: 420,
        // A follower waits for the longest timeout and then for its own: 0.93 to 1 s in all. The
        // shortest is also the timeout of a vote.
        election_timeout_min: 430,
        election_timeout_max: 500,
        enable_pre_vote: Some(true),
        // The state is in memory, so a restarted leader has yet to apply what it committed.
        enable_leader_restore: Some(false),
        // A follower that has lost its data must not stop the leader.
        allow_log_reversion: Some(true),
        // The log reader limits an append by its size.
        max_payload_entries: 4096,
        // `compaction` takes the snapshots and purges the log.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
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
) -> Result<Consensus, OpenError> {
    let data = node.data.as_path();
    let owner = folder::check_owner(data, node.id, &node.cluster_id)?;
    let is_used = owner.is_some();
    let format = Format::new(data, owner.unwrap_or_else(|| folder::owner(node)));
    let snapshots = Snapshots::in_folder(data);
    let mut machine = Machine::open(replica.clone(), snapshots.clone()).await?;
    if is_used && LogStore::inspect(&data.join(LOG))? > *snapshots.durable().borrow() {
        return Err("it is damaged: the snapshot that the log continues is missing".into());
    }
    let mut log = LogStore::open(&data.join(LOG), node.id)?;
    if !is_used {
        if data.join(SEED).exists() {
            let backup = std::fs::read(data.join(SEED))?;
            plant(&backup, node.id, members, &mut log, &snapshots).await?;
            machine = Machine::open(replica.clone(), snapshots.clone()).await?;
        }
        format.claim(replica.version())?;
        _ = std::fs::remove_file(data.join(SEED));
    }
    let snapshot_time = replica.state.read().await.now().time;
    replica.clock.start(node.id, log.last_time()?.unwrap_or(snapshot_time));

    let log = log.purging_no_further_than(snapshots.durable());
    let growth = machine.growth();
    let config = Arc::new(config().validate()?);
    let raft = Raft::new(node.id, config, peers.clone(), log.clone(), machine).await?;
    // On its first start every node proposes the same membership, so none has to go first.
    if !node.join && !raft.is_initialized().await? {
        raft.initialize(members.clone()).await?;
    }
    Ok(Consensus::new(raft, replica, peers, format, growth, log))
}

/// Makes a backup the first snapshot of a new cluster. The old term and index carry on, so that
/// anchors which outlived the old cluster take orders from the new one.
async fn plant(
    backup: &[u8],
    id: NodeId,
    members: &Members,
    log: &mut LogStore,
    snapshots: &Snapshots,
) -> Result<(), OpenError> {
    let (term, records) = crate::backup::open(backup)?;
    let index = State::decode(records)?.now().version;
    let last = Some(stored::LogId { term, index }.into());
    let membership = Membership::new(vec![members.keys().copied().collect()], members.clone())?;
    let meta = SnapshotMeta {
        last_log_id: last,
        last_membership: StoredMembership::new(last, membership),
    };
    log.save_vote(&Vote::new(term, id)).await?;
    Ok(snapshots.save(&meta, records)?)
}
