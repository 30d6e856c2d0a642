//! What the leader does for the cluster itself, unasked.

use std::collections::BTreeSet;
use std::time::Duration;

use cxp_engine::stored::command::Kind;
use cxp_proto::VERSION;
use openraft::ChangeMembers;
use tonic::Status;

use super::{Leader, Task};
use crate::raft::Consensus;
use crate::replica::Replica;

const INTERVAL: Duration = Duration::from_millis(100);

impl Leader {
    /// Returns when this node has lost the right to lead.
    pub(super) async fn do_duties(&self, raft: &Consensus, replica: &Replica) {
        let excluded = async {
            while raft.exclusion().is_none() {
                tokio::time::sleep(INTERVAL).await;
            }
        };
        let duties = async {
            loop {
                self.give_way_to_a_better_clock(raft, replica).await;
                self.finish_membership_change(raft).await;
                let is_ready =
                    |id| raft.contact(id).status().is_some_and(|it| it.version >= VERSION);
                if replica.version() < VERSION && raft.others().iter().all(|it| is_ready(it.id)) {
                    _ = self.require_version(VERSION, raft, replica).await;
                }
                tokio::time::sleep(INTERVAL).await;
            }
        };
        tokio::select! {
            () = excluded => {}
            () = duties => {}
        }
    }

    /// Raises the cluster version if need be, or names the members that keep it down.
    pub async fn require_version(
        &self,
        version: u32,
        raft: &Consensus,
        replica: &Replica,
    ) -> Result<(), Status> {
        if replica.version() >= version {
            return Ok(());
        }
        let _no_change_of_members = self.membership_lock.lock().await;
        let mut behind = Vec::new();
        for (id, answer) in raft.survey().await {
            match answer {
                Ok(status) if status.version >= version => {}
                Ok(status) => behind.push(format!("node {id} is at version {}", status.version)),
                Err(problem) => behind.push(format!("node {id} cannot be asked ({problem})")),
            }
        }
        if !behind.is_empty() {
            return Err(Status::failed_precondition(format!(
                "this needs cluster version {version}, but {}; upgrade or remove it",
                behind.join(", and ")
            )));
        }
        if replica.version() < version {
            let raise = Task::Write(Kind::RaiseVersion(version).into());
            self.submit(Default::default(), None, raise).await?;
            tracing::info!(version, "raised the cluster version");
        }
        Ok(())
    }

    async fn give_way_to_a_better_clock(&self, raft: &Consensus, replica: &Replica) {
        if replica.clock.problem().is_none() {
            return;
        }
        let mut candidates = raft.others();
        candidates.retain(|peer| raft.contact(peer.id).status().is_some_and(|it| it.clock_agrees));
        if !candidates.is_empty() {
            _ = raft.hand_over(candidates).await;
        }
    }

    /// A change of voters takes two entries, and the last leader may have written only the first.
    async fn finish_membership_change(&self, raft: &Consensus) {
        let Ok(_no_other_change) = self.membership_lock.try_lock() else { return };
        if raft.membership().get_joint_config().len() > 1 {
            _ = raft.change_membership(ChangeMembers::AddVoterIds(BTreeSet::new())).await;
        }
    }
}
