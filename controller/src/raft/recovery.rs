//! The way back from the loss of a majority: one survivor becomes a cluster of its own.

use std::path::Path;

use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{Batch, Command, Note};
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::{EntryPayload, RaftLogReader};

use super::folder::{self, LOG};
use super::log::LogStore;
use super::snapshots::Snapshots;
use super::{Entry, Members, Membership, OpenError, Proposal, Vote};
use crate::stored::{self};

/// The lost nodes may have reached later terms than the survivor has seen, and anchors refuse rules
/// from an earlier term than their last.
const TERM_LEAP: u64 = 1_000_000;

/// Whether a cluster in this term has been recovered since a node was last in touch with it. That
/// node may have applied entries that the survivor never had.
pub fn predates_recovery(node_term: u64, cluster_term: u64) -> bool {
    cluster_term.saturating_sub(node_term) > TERM_LEAP / 2
}

/// What a stopped node's folder held.
#[derive(Debug)]
#[non_exhaustive]
pub struct Survivor {
    pub id: u64,
    /// The term and the index of its last log entry. The survivor with the highest term, and then
    /// the highest index, has lost the least.
    pub last_term: u64,
    pub last_index: u64,
    /// The other members.
    pub lost_ids: Vec<u64>,
}

/// Removes every other member from the cluster of the stopped node that has this folder, unless it
/// is a dry run. Its whole log stays, with the entries that were never acknowledged.
pub async fn recover(data: &Path, dry_run: bool) -> Result<Survivor, OpenError> {
    if !data.is_dir() {
        return Err("there is no such folder".into());
    }
    let _lock = folder::lock(data)?;
    let id = folder::read_owner(data)?.ok_or("no controller has used it")?.node_id;
    let snapshot = Snapshots::in_folder(data).load()?.map(|(meta, _)| meta).unwrap_or_default();
    if LogStore::inspect(&data.join(LOG))? > snapshot.last_log_id.map(|id| id.index) {
        return Err("it is damaged: the snapshot that the log continues is missing".into());
    }
    let mut log = LogStore::open(&data.join(LOG), id)?;
    let logged = log.find_last(|entry| match entry.payload {
        EntryPayload::Membership(membership) if Some(entry.log_id) > snapshot.last_log_id => {
            Ok(Some(membership))
        }
        _ => Ok(None),
    })?;
    let membership = logged.unwrap_or_else(|| snapshot.last_membership.membership().clone());
    let own = membership.get_node(&id).ok_or("its node is no member, or has yet to catch up")?;
    let last_logged = log.get_log_state().await?.last_log_id;
    let last = last_logged.max(snapshot.last_log_id).ok_or("its log is empty")?;
    let survivor = Survivor {
        id,
        last_term: last.leader_id.term,
        last_index: last.index,
        lost_ids: membership.nodes().map(|(id, _)| *id).filter(|other| *other != id).collect(),
    };
    if dry_run || survivor.lost_ids.is_empty() {
        return Ok(survivor);
    }

    if last_logged < Some(last) {
        // It stopped between saving a leader's snapshot and purging its own log.
        log.purge(last).await?;
    }
    let term = log.read_vote().await?.map_or(0, |vote| vote.leader_id.term) + TERM_LEAP;
    let alone = Membership::new(vec![[id].into()], Members::from([(id, own.clone())]))?;
    let note = Note { action: "recover_node".into(), subject: id.to_string() };
    let command = Command { kind: Some(Kind::Note(note)), ..Command::default() };
    let batch = Batch { now_unix_us: 0, commands: vec![command] };
    let payloads = [EntryPayload::Membership(alone), EntryPayload::Normal(Proposal::of(&batch))];
    let entries = payloads
        .into_iter()
        .zip(last.index + 1..)
        .map(|(payload, index)| Entry { log_id: stored::LogId { term, index }.into(), payload });
    log.save_vote(&Vote::new(term, id)).await?;
    log.blocking_append(entries.collect::<Vec<_>>()).await?;
    Ok(survivor)
}
