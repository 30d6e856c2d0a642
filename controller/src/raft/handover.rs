//! Passing the leadership to another voter, without waiting for an election timeout.

use std::time::Duration;

use tokio::time::timeout;

use super::consensus::{MAX_LAG, View};
use super::{Consensus, Peer};

/// Time for the successor to be told and elected, between continents.
pub(super) const HANDOVER_TIMEOUT: Duration = Duration::from_secs(2);

impl Consensus {
    /// Why a member cannot take over now, or `Ok` if it can.
    async fn check_successor(&self, peer: &Peer) -> Result<(), String> {
        if !self.membership().voter_ids().any(|voter| voter == peer.id) {
            return Err("it has no vote".into());
        }
        let status = self.peers.probe(peer).await?;
        let apply_lag = self.applied_index().saturating_sub(status.applied_index);
        let problem = if status.version < 2 {
            "it is behind, at version 1; upgrade it"
        } else if status.declines_to_lead {
            "it is stopping, or has been excluded"
        } else if !status.clock_agrees && self.replica.clock.agrees() {
            "its clock is wrong"
        } else if !self.has_caught_up(peer.id) || apply_lag > MAX_LAG {
            "it has not caught up"
        } else {
            return Ok(());
        };
        Err(problem.into())
    }

    /// Makes the first of these that can take over the leader, and returns it.
    pub async fn hand_over(&self, mut candidates: Vec<Peer>) -> Result<Peer, String> {
        candidates.sort_by_key(|peer| {
            let is_sound = self.contact(peer.id).status().is_some_and(|it| it.clock_agrees);
            (!is_sound, self.lag(peer.id))
        });
        let mut problems = Vec::new();
        for peer in candidates {
            match self.check_successor(&peer).await {
                Ok(()) => return self.transfer_to(peer).await,
                Err(problem) => problems.push(format!("node {}: {problem}", peer.id)),
            }
        }
        if problems.is_empty() {
            problems.push("there is no other node".into());
        }
        Err(format!("no node can take over ({})", problems.join("; ")))
    }

    async fn transfer_to(&self, successor: Peer) -> Result<Peer, String> {
        tracing::info!(to = successor.id, "handing over");
        let mut view = self.view();
        self.raft.trigger().transfer_leader(successor.id).await.map_err(|it| it.to_string())?;
        let is_replaced = |view: &View| view.current_leader.is_some_and(|id| id != self.id());
        _ = timeout(HANDOVER_TIMEOUT, view.wait_for(is_replaced)).await;
        self.leader().ok_or_else(|| format!("node {} did not take over in time", successor.id))
    }
}
