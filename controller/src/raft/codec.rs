//! openraft's types to and from protobuf, so that no stored byte depends on openraft's layout.

use cxp_proto::{Unreadable, decode_exact};
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult, VoteRequest};
use openraft::vote::leader_id_std::CommittedLeaderId;
use openraft::{BasicNode, EntryPayload, StoredMembership};
use prost::Message;
use prost::bytes::Buf;

use super::{Entry, LogId, Members, Membership, NodeId, Proposal, SnapshotMeta, Types, Vote};
use crate::stored::{self, entry::Payload, membership::Voters};

impl From<Vote> for stored::Vote {
    fn from(Vote { leader_id, committed }: Vote) -> Self {
        Self { term: leader_id.term, voted_for: Some(leader_id.voted_for), committed }
    }
}

impl stored::Vote {
    /// Version 1 has votes for no one. Such a vote counts as one for the node that holds it, which
    /// only keeps that node from voting in that term.
    pub(super) fn held_by(self, holder: NodeId) -> Vote {
        Vote { committed: self.committed, ..Vote::new(self.term, self.voted_for.unwrap_or(holder)) }
    }
}

impl From<LogId> for stored::LogId {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, index: id.index }
    }
}

impl From<stored::LogId> for LogId {
    fn from(id: stored::LogId) -> Self {
        Self::new(CommittedLeaderId::new(id.term), id.index)
    }
}

impl From<&Membership> for stored::Membership {
    fn from(membership: &Membership) -> Self {
        let configs = membership.get_joint_config().iter();
        Self {
            configs: configs.map(|ids| Voters { ids: ids.iter().copied().collect() }).collect(),
            addresses: membership.nodes().map(|(id, node)| (*id, node.addr.clone())).collect(),
        }
    }
}

impl From<stored::Membership> for Membership {
    fn from(stored: stored::Membership) -> Self {
        let configs = stored.configs.into_iter().map(|voters| voters.ids.into_iter().collect());
        let configs: Vec<_> = configs.collect();
        let nodes = stored.addresses.into_iter().map(|(id, addr)| (id, BasicNode { addr }));
        // A membership with a voter that has no address is kept, with an empty one.
        Self::new(configs.clone(), nodes.collect::<Members>())
            .unwrap_or_else(|_| Self::new_with_defaults(configs, []))
    }
}

pub(super) fn encode_entry(entry: Entry) -> Vec<u8> {
    let payload = match entry.payload {
        EntryPayload::Blank => None,
        EntryPayload::Normal(proposal) => Some(Payload::Batch(proposal.0)),
        EntryPayload::Membership(membership) => Some(Payload::Membership((&membership).into())),
    };
    stored::Entry { log_id: Some(entry.log_id.into()), payload }.encode_to_vec()
}

/// Leaves a batch encoded.
pub(super) fn decode_entry(bytes: impl Buf) -> Result<Entry, Unreadable> {
    let entry: stored::Entry = decode_exact(bytes)?;
    let payload = match entry.payload {
        None => EntryPayload::Blank,
        Some(Payload::Batch(batch)) => EntryPayload::Normal(Proposal(batch)),
        Some(Payload::Membership(membership)) => EntryPayload::Membership(membership.into()),
    };
    Ok(Entry { log_id: entry.log_id.unwrap_or_default().into(), payload })
}

impl From<&SnapshotMeta> for stored::SnapshotMeta {
    fn from(meta: &SnapshotMeta) -> Self {
        Self {
            id: meta.last_log_id.map(|id| id.index.to_string()).unwrap_or_default(),
            last_log_id: meta.last_log_id.map(Into::into),
            membership_log_id: meta.last_membership.log_id().map(Into::into),
            membership: Some(meta.last_membership.membership().into()),
        }
    }
}

impl From<stored::SnapshotMeta> for SnapshotMeta {
    fn from(meta: stored::SnapshotMeta) -> Self {
        let membership = meta.membership.unwrap_or_default().into();
        Self {
            last_log_id: meta.last_log_id.map(Into::into),
            last_membership: StoredMembership::new(
                meta.membership_log_id.map(Into::into),
                membership,
            ),
        }
    }
}

impl From<VoteRequest<Types>> for stored::VoteRequest {
    fn from(request: VoteRequest<Types>) -> Self {
        Self {
            vote: Some(request.vote.into()),
            last_log_id: request.last_log_id.map(Into::into),
            leadership_transfer: request.leadership_transfer,
        }
    }
}

/// The part of the log that one append covers: after `previous`, and up to `last`.
#[derive(Clone, Copy)]
pub(super) struct AppendRange {
    previous: Option<LogId>,
    last: Option<LogId>,
}

impl AppendRange {
    /// What a response from this node means for the append.
    pub fn outcome(self, node: NodeId, reply: stored::AppendResponse) -> StreamAppendResult<Types> {
        match (reply.higher_vote, self.previous) {
            (Some(vote), _) => Err(StreamAppendError::HigherVote(vote.held_by(node))),
            (None, Some(previous)) if reply.conflict => Err(StreamAppendError::Conflict(previous)),
            (None, _) => Ok(self.last),
        }
    }
}

pub(super) fn encode_append(
    request: AppendEntriesRequest<Types>,
) -> (stored::AppendRequest, AppendRange) {
    let previous = request.prev_log_id;
    let last = request.entries.last().map(|entry| entry.log_id).or(previous);
    let encoded = stored::AppendRequest {
        vote: Some(request.vote.into()),
        prev_log_id: previous.map(Into::into),
        entries: request.entries.into_iter().map(|entry| encode_entry(entry).into()).collect(),
        leader_commit: request.leader_commit.map(Into::into),
    };
    (encoded, AppendRange { previous, last })
}
