//! One group for each sequence of pathlets that standby legs start on. No packet goes through it: the
//! groups of rules watch it, so one group-mod fails over every path on that sequence.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::connection::FAILOVER_XID;
use super::shared::Shared;
use super::wire::actions::Actions;
use super::wire::group::{Buckets, Watch};
use super::wire::{Command, Message};

/// What an earlier agent had found dead stays so until this one has had the time to judge it.
const INHERITANCE: Duration = Duration::from_secs(2);

/// A sequence of pathlets, and the port of its first hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Exit {
    pub sequence: u64,
    pub port: u32,
}

impl Exit {
    /// A group with no buckets is not live.
    pub fn buckets(self, is_avoided: bool) -> Buckets {
        let mut buckets = Buckets::default();
        if !is_avoided {
            buckets.push(Watch::Port(self.port), &Actions::default());
        }
        buckets
    }
}

#[derive(Default)]
pub(super) struct Liveness {
    avoided: BTreeSet<u64>,
    inherited: BTreeMap<u64, Instant>,
    /// The groups that the switch has confirmed: the id of each, and the version of its last change.
    groups: BTreeMap<Exit, (u32, u64)>,
    /// Rises with each change of what is avoided.
    version: u64,
}

impl Liveness {
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn avoided(&self) -> &BTreeSet<u64> {
        &self.avoided
    }

    pub fn is_avoided(&self, sequence: u64) -> bool {
        self.avoided.contains(&sequence) || self.inherited.contains_key(&sequence)
    }

    /// Returns the sequences whose groups may have to change.
    pub fn avoid(&mut self, sequences: &BTreeSet<u64>) -> Vec<u64> {
        let mut changed: Vec<_> = self.avoided.symmetric_difference(sequences).copied().collect();
        if changed.is_empty() {
            return changed;
        }
        self.avoided.clone_from(sequences);
        // A fault that the earlier agent did not know of may leave its legs as the only ones.
        if changed.iter().any(|it| sequences.contains(it) && !self.inherited.contains_key(it)) {
            changed.extend(std::mem::take(&mut self.inherited).into_keys());
        }
        self.inherited.retain(|sequence, _| !sequences.contains(sequence));
        changed
    }

    pub fn inherit(&mut self, sequence: u64) {
        if !self.avoided.contains(&sequence) {
            self.inherited.insert(sequence, Instant::now() + INHERITANCE);
        }
    }

    pub fn end_inheritance(&mut self, shared: &Shared) {
        let now = Instant::now();
        let ended = self.inherited.extract_if(.., |_, until| *until <= now);
        let ended: Vec<_> = ended.map(|(sequence, _)| sequence).collect();
        if !ended.is_empty() {
            self.announce(&ended, shared);
        }
    }

    /// Sends the present state of these sequences' groups ahead of everything else.
    pub fn announce(&mut self, sequences: &[u64], shared: &Shared) {
        self.version += 1;
        let mut messages = Vec::new();
        for &sequence in sequences {
            let is_avoided = self.is_avoided(sequence);
            let exits = Exit { sequence, port: 0 }..=Exit { sequence, port: u32::MAX };
            for (exit, (id, version)) in self.groups.range_mut(exits) {
                *version = self.version;
                messages.push(exit.buckets(is_avoided).message(Command::Modify, *id));
            }
        }
        if messages.is_empty() {
            return;
        }
        // No one waits for this barrier. It keeps the next change from overtaking this one.
        messages.push(Message::barrier());
        if shared.connection().is_some_and(|it| !it.post(FAILOVER_XID, messages)) {
            shared.drifted();
        }
    }

    /// The switch has confirmed a group in this state, which may have gone out of date meanwhile.
    pub fn confirm(&mut self, exit: Exit, id: u32, is_avoided: bool, shared: &Shared) {
        self.groups.insert(exit, (id, self.version));
        if is_avoided != self.is_avoided(exit.sequence) {
            self.announce(&[exit.sequence], shared);
        }
    }

    pub fn forget(&mut self, exit: Exit) {
        self.groups.remove(&exit);
    }

    /// Whether a group should have been empty in a listing that was asked for at this version.
    /// `None` if it has changed since.
    pub fn was_avoided(&self, exit: Exit, version: u64) -> Option<bool> {
        let has_changed = self.groups.get(&exit).is_some_and(|group| group.1 > version);
        (!has_changed).then(|| self.is_avoided(exit.sequence))
    }
}
