//! openraft's types to and from protobuf, so that no stored byte depends on openraft's layout.

use std::collections::BTreeMap;

use openraft::{BasicNode, CommittedLeaderId, EntryPayload, LeaderId, StoredMembership};

use super::{Entry, LogId, NodeId, SnapshotMeta, Vote};
use crate::stored::{self, entry::Payload, membership::Voters};

type Membership = openraft::Membership<NodeId, BasicNode>;

impl From<Vote> for stored::Vote {
    fn from(Vote { leader_id: LeaderId { term, voted_for }, committed }: Vote) -> Self {
        Self { term, voted_for, committed }
    }
}

impl From<stored::Vote> for Vote {
    fn from(stored::Vote { term, voted_for, committed }: stored::Vote) -> Self {
        Self { leader_id: LeaderId { term, voted_for }, committed }
    }
}

impl From<LogId> for stored::LogId {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, index: id.index }
    }
}

impl From<stored::LogId> for LogId {
    fn from(id: stored::LogId) -> Self {
        // A term has one leader at most, so the id keeps no node.
        Self::new(CommittedLeaderId::new(id.term, NodeId::default()), id.index)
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
        let nodes = stored.addresses.into_iter().map(|(id, addr)| (id, BasicNode { addr }));
        Self::new(configs.collect(), nodes.collect::<BTreeMap<_, _>>())
    }
}

impl From<Entry> for stored::Entry {
    fn from(entry: Entry) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(batch) => Some(Payload::Batch(batch)),
            EntryPayload::Membership(membership) => Some(Payload::Membership((&membership).into())),
        };
        Self { log_id: Some(entry.log_id.into()), payload }
    }
}

impl From<stored::Entry> for Entry {
    fn from(entry: stored::Entry) -> Self {
        let payload = match entry.payload {
            None => EntryPayload::Blank,
            Some(Payload::Batch(batch)) => EntryPayload::Normal(batch),
            Some(Payload::Membership(membership)) => EntryPayload::Membership(membership.into()),
        };
        Self { log_id: entry.log_id.unwrap_or_default().into(), payload }
    }
}

impl From<&SnapshotMeta> for stored::SnapshotMeta {
    fn from(meta: &SnapshotMeta) -> Self {
        Self {
            id: meta.snapshot_id.clone(),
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
            snapshot_id: meta.id,
            last_log_id: meta.last_log_id.map(Into::into),
            last_membership: StoredMembership::new(
                meta.membership_log_id.map(Into::into),
                membership,
            ),
        }
    }
}
