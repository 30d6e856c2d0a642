//! The steps that add, change and delete the groups of standby ingresses.

use std::collections::{BTreeSet, HashSet};

use super::{Installer, Round};
use crate::openflow::connection::Failure;
use crate::openflow::flows::FIRST_RULE_GROUP;
use crate::openflow::held::is_liveness_group;
use crate::openflow::liveness::Exit;
use crate::openflow::record::Record;
use crate::openflow::wire::actions::Actions;
use crate::openflow::wire::group::{self, Buckets, Watch};
use crate::openflow::wire::{Command, Refusal};

impl Installer<'_> {
    fn legs(&self, label: u32) -> &[(Exit, Actions)] {
        self.wanted.entries(label).map_or(&[], |entries| &entries.legs)
    }

    fn command_for_group(&self, id: u32, content: u64) -> Option<Command> {
        self.held.groups.get(&id).map_or(Some(Command::Add), |record| record.command_for(content))
    }

    fn group_written(&mut self, id: u32, content: u64) {
        let record = self.held.groups.entry(id).or_insert(Record::planned(content));
        *self.restored += u64::from(record.written(content));
    }

    fn ungroup(&mut self, round: &mut Round, label: u32) {
        self.wanted.ungroup(label);
        round.postponed.insert(label);
    }

    /// Each leg has a bucket that watches its liveness group. If none of those is live, a second
    /// bucket for each watches only its port.
    pub(super) async fn write_groups(&mut self, round: &mut Round) -> Result<(), Failure> {
        let refused = self.write_liveness_groups(round).await?;
        let mut messages = Vec::new();
        let mut writes = Vec::new();
        for label in round.ready() {
            let legs = self.legs(label);
            if legs.is_empty() {
                continue;
            }
            if legs.iter().any(|(exit, _)| refused.contains(exit)) {
                self.ungroup(round, label);
                continue;
            }
            let mut buckets = Buckets::default();
            for (exit, actions) in legs {
                buckets.push(Watch::Group(self.held.exits[exit]), actions);
            }
            for (exit, actions) in legs {
                buckets.push(Watch::Port(exit.port), actions);
            }
            let content = buckets.fingerprint();
            if let Some(command) = self.command_for_group(FIRST_RULE_GROUP + label, content) {
                messages.push(buckets.message(command, FIRST_RULE_GROUP + label));
                writes.push((label, content));
            }
            tokio::task::coop::consume_budget().await;
        }
        let refusals = self.connection.change(messages).await?;
        report(&refusals);
        for ((label, content), refusal) in writes.into_iter().zip(refusals) {
            match refusal {
                None => self.group_written(FIRST_RULE_GROUP + label, content),
                Some(_) => self.ungroup(round, label),
            }
        }
        Ok(())
    }

    /// Returns the exits whose groups the switch has refused.
    async fn write_liveness_groups(&mut self, round: &Round) -> Result<HashSet<Exit>, Failure> {
        let legs = round.ready().into_iter().flat_map(|label| self.legs(label));
        let exits: BTreeSet<_> = legs.map(|(exit, _)| *exit).collect();
        let mut messages = Vec::new();
        let mut writes = Vec::new();
        for exit in exits {
            let id = self.held.liveness_group(exit);
            // The record is that of the live group, whichever state it is in.
            let content = exit.buckets(false).fingerprint();
            let Some(command) = self.command_for_group(id, content) else { continue };
            let mut liveness = self.shared.liveness.lock();
            if self.held.found_empty.remove(&id) {
                liveness.inherit(exit.sequence);
            }
            let is_avoided = liveness.is_avoided(exit.sequence);
            messages.push(exit.buckets(is_avoided).message(command, id));
            writes.push((exit, id, content, is_avoided));
        }
        let refusals = self.connection.change(messages).await?;
        report(&refusals);
        let mut refused = HashSet::new();
        for ((exit, id, content, is_avoided), refusal) in writes.into_iter().zip(refusals) {
            if refusal.is_some() {
                refused.insert(exit);
            } else {
                self.group_written(id, content);
                self.shared.liveness.lock().confirm(exit, id, is_avoided, self.shared);
            }
        }
        Ok(refused)
    }

    pub(super) async fn remove_rule_groups(&mut self, round: &Round) -> Result<(), Failure> {
        let ungrouped = round.ready().into_iter().filter(|&label| self.legs(label).is_empty());
        let ids = ungrouped.map(|label| FIRST_RULE_GROUP + label);
        self.delete_groups(ids.filter(|id| self.held.groups.contains_key(id)).collect()).await
    }

    pub(super) async fn remove_liveness_groups(&mut self) -> Result<(), Failure> {
        for (exit, id) in self.held.exits.extract_if(|exit, _| !self.wanted.exits.has(exit)) {
            self.held.exit_of.remove(&id);
            self.shared.liveness.lock().forget(exit);
        }
        self.held.found_empty.clear();
        let is_unused = |id: &u32| is_liveness_group(*id) && !self.held.exit_of.contains_key(id);
        let unused: Vec<_> = self.held.groups.keys().copied().filter(is_unused).collect();
        // If one outlives its deletion, nothing is known of its state when it is next wanted.
        for id in &unused {
            self.held.groups.entry(*id).and_modify(|record| {
                if record.exists() {
                    record.outdated();
                }
            });
        }
        self.delete_groups(unused).await
    }

    async fn delete_groups(&mut self, ids: Vec<u32>) -> Result<(), Failure> {
        let refusals =
            self.connection.change(ids.iter().copied().map(group::delete).collect()).await?;
        for (id, _) in ids.into_iter().zip(refusals).filter(|(_, refusal)| refusal.is_none()) {
            self.held.groups.remove(&id);
        }
        Ok(())
    }
}

fn report(refusals: &[Option<Refusal>]) {
    if let Some(refusal) = refusals.iter().flatten().next() {
        tracing::warn!("the switch has refused a group, so failover needs flow-mods: {refusal}");
    }
}
