//! Who has lost the right to call: revoked certificates and removed nodes.
//!
//! A certificate bears its time of issue, and a revocation covers all up to the cluster's time. One
//! that was dated by a fast clock would slip through. So the cluster remembers each postdated
//! certificate that it sees in use, and a revocation covers those too.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cxp_proto::convert::Field;
use cxp_proto::{Bearer, Identity};
use cxp_topology::{Invalid, Timestamp};

use super::{Outcome, State, Version};
use crate::stored::{PostdatedCertificate, PostdatedCertificates, Receipt};

/// For each identity, of those seen and of those revoked. The earliest gives way.
pub const MAX_POSTDATED: usize = 256;
/// A certificate that is dated this far ahead may be from a clock that is right.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(2);

/// One identity's postdated certificates, by their times of issue.
#[derive(Clone, Default)]
struct Postdated {
    seen: BTreeSet<Timestamp>,
    revoked: BTreeSet<Timestamp>,
}

#[derive(Clone, Default)]
pub struct Bans {
    revoked_at: BTreeMap<Identity, Timestamp>,
    postdated: BTreeMap<Identity, Postdated>,
    pub(super) removed_nodes: BTreeSet<u64>,
}

fn keep_latest(times: &mut BTreeSet<Timestamp>) {
    while times.len() > MAX_POSTDATED {
        times.pop_first();
    }
}

impl Bans {
    /// When an identity was last revoked.
    pub fn revoked_at(&self, identity: &Identity) -> Option<Timestamp> {
        self.revoked_at.get(identity).copied()
    }

    pub fn is_removed(&self, node: u64) -> bool {
        self.removed_nodes.contains(&node)
    }

    /// Whether a revocation made now would miss this certificate.
    pub fn would_miss(&self, bearer: &Bearer, now: Timestamp) -> bool {
        let postdated = self.postdated.get(&bearer.identity);
        bearer.issued > now && !postdated.is_some_and(|known| known.seen.contains(&bearer.issued))
    }

    /// Says why a certificate is void, if it is.
    pub fn check(&self, bearer: &Bearer, now: Timestamp) -> Result<(), String> {
        let Bearer { identity, issued, .. } = bearer;
        let Some(revoked) = self.revoked_at(identity) else { return Ok(()) };
        let postdated = self.postdated.get(identity);
        if *issued <= revoked || postdated.is_some_and(|known| known.revoked.contains(issued)) {
            return Err(format!("{identity} was revoked at {revoked}"));
        }
        // `Timestamp::MAX` marks a caller that has no certificate.
        if *issued > now.max(revoked) + CLOCK_TOLERANCE && *issued != Timestamp::MAX {
            return Err(format!(
                "{identity} was revoked at {revoked}, and this certificate is dated {issued}, by a clock that is ahead; issue it with an operator's --profile"
            ));
        }
        Ok(())
    }

    pub(super) fn set_revoked_at(&mut self, identity: Identity, time: Timestamp) {
        self.revoked_at.insert(identity, time);
    }

    /// Revokes the postdated certificates that have been seen. `now` covers the rest.
    pub(super) fn revoke_postdated(&mut self, identity: &Identity, now: Timestamp) {
        let Some(known) = self.postdated.get_mut(identity) else { return };
        known.revoked.append(&mut known.seen);
        known.revoked.retain(|issued| *issued > now);
        keep_latest(&mut known.revoked);
    }

    pub(super) fn records(&self) -> impl Iterator<Item = PostdatedCertificates> {
        let micros = |times: &BTreeSet<Timestamp>| times.iter().map(|time| time.micros()).collect();
        self.postdated.iter().map(move |(identity, known)| PostdatedCertificates {
            identity: identity.to_string(),
            seen_unix_us: micros(&known.seen),
            revoked_unix_us: micros(&known.revoked),
        })
    }

    pub(super) fn restore(&mut self, record: PostdatedCertificates) -> Result<(), Invalid> {
        let times = |micros: Vec<i64>| micros.into_iter().map(Timestamp::from_micros).collect();
        let known =
            Postdated { seen: times(record.seen_unix_us), revoked: times(record.revoked_unix_us) };
        self.postdated.insert(record.identity.parse().field("identity")?, known);
        Ok(())
    }
}

impl State {
    /// A change makes a new one, so a holder can tell by its address.
    pub fn bans(&self) -> &Arc<Bans> {
        &self.grants.bans
    }

    pub(super) fn note_certificate(&mut self, certificate: &PostdatedCertificate) -> Outcome {
        let identity = certificate.identity.parse().field("identity")?;
        let now = self.now.time;
        let seen = &mut self.grants.bans_mut().postdated.entry(identity).or_default().seen;
        seen.retain(|issued| *issued > now);
        seen.insert(Timestamp::from_micros(certificate.issued_unix_us));
        keep_latest(seen);
        Ok(Receipt::default())
    }

    /// Called for each change of membership in the log, with the nodes before and after it.
    pub fn follow_membership(&mut self, before: &[u64], after: &[u64]) {
        if self.version >= Version::V2 {
            let removed = &mut self.grants.bans_mut().removed_nodes;
            removed.extend(before);
            removed.retain(|node| !after.contains(node));
        }
    }
}
