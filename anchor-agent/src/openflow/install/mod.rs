//! Changes the switch until it holds what is wanted for some labels.
//!
//! A switch may reorder messages between barriers, so the work goes in steps with a barrier after
//! each. Whatever an entry points to is there before it, and goes after it. An empty step costs nothing.

mod flows;
mod groups;
mod meters;

use std::collections::BTreeSet;

use super::connection::{Connection, Failure};
use super::counters::Tallies;
use super::held::Held;
use super::shared::Shared;
use super::wanted::Wanted;

/// Each refusal leads to another round: with another meter id, with no group, or without the rule.
const MAX_ROUNDS: usize = 8;

pub(super) struct Installer<'a> {
    pub connection: &'a Connection,
    pub shared: &'a Shared,
    pub wanted: &'a mut Wanted,
    pub held: &'a mut Held,
    pub tallies: &'a mut Tallies,
    pub restored: &'a mut u64,
}

/// The labels of one round.
#[derive(Default)]
struct Round {
    labels: BTreeSet<u32>,
    /// Those whose flows must wait for the next round, as something that they need is not there.
    postponed: BTreeSet<u32>,
    is_last: bool,
}

impl Installer<'_> {
    /// Sees to these labels, and to all whose wanted entries have changed.
    pub async fn run(mut self, mut labels: BTreeSet<u32>) -> Result<(), Failure> {
        for number in 1..=MAX_ROUNDS {
            while let Some(label) = self.wanted.refresh_next() {
                labels.insert(label);
                tokio::task::coop::consume_budget().await;
            }
            let is_last = number + 1 >= MAX_ROUNDS;
            let mut round = Round { labels, postponed: BTreeSet::new(), is_last };
            self.retire_meters(&round);
            self.claim_meters_between_flows(&round).await?;
            self.remove_ended(&round).await?;
            self.write_meters(&mut round).await?;
            self.write_groups(&mut round).await?;
            self.write_flows(&mut round).await?;
            self.remove_superseded(&round).await?;
            labels = round.postponed;
            if labels.is_empty() {
                break;
            }
        }
        self.remove_spare_meters().await?;
        self.remove_liveness_groups().await
    }

    fn reject(&mut self, round: &mut Round, label: u32, reason: String) {
        self.wanted.reject(label, reason);
        round.postponed.insert(label);
    }
}

impl Round {
    fn ready(&self) -> Vec<u32> {
        self.labels.difference(&self.postponed).copied().collect()
    }
}
