//! Reconfiguration in the background, on a copy of the state.

use std::time::Duration;

use cxp_engine::leader::Round;
use cxp_proto::v1::ReconfigureResponse;
use cxp_topology::Timestamp;
use tonic::Status;

use super::{Answer, Leader, Task};
use crate::console;
use crate::replica::{Replica, off_thread};

const ROUNDS_KEPT: usize = 50;

impl Leader {
    /// Plans one round and, unless it is a dry run, carries it out.
    pub async fn reconfigure(
        &self,
        replica: &Replica,
        dry_run: bool,
    ) -> Result<ReconfigureResponse, Status> {
        let _one_at_a_time = self.round_lock.lock().await;
        let started = Timestamp::now();
        let anchors = self.anchors.table().clone();
        let settings = self.settings.clone();
        let round = replica.study(move |state| Round::new(state, &anchors, &settings)).await;
        let (plan, out_of_time) = off_thread(move || round.plan()).await;
        let moves = plan.describe(&*replica.state.read().await)?;
        let mut moved = 0;
        if !dry_run && !moves.is_empty() {
            let task = Task::Reconfigure(plan.into());
            if let Answer::Done(receipt) =
                self.submit_patiently(Default::default(), None, task).await?
            {
                moved = receipt.changed as u32;
            }
        }
        if !dry_run {
            let took_us = Timestamp::now().since(started).as_micros() as u64;
            let planned = moves.len() as u32;
            let mut rounds = self.rounds.lock();
            rounds.truncate(ROUNDS_KEPT - 1);
            rounds.push_front(console::Round {
                unix_us: started.micros(),
                took_us,
                planned,
                moved,
                out_of_time,
            });
        }
        Ok(ReconfigureResponse { moves, moved, out_of_time })
    }

    /// Runs a round at each interval, unless the last found nothing and nothing has changed since.
    pub(super) async fn reconfigure_every(&self, interval: Duration, replica: &Replica) {
        let mut settled_at = None;
        loop {
            tokio::time::sleep(interval).await;
            let state = replica.state.read().await;
            let situation = Some((state.now().version, self.anchors.table().away(&state)));
            drop(state);
            if situation != settled_at {
                match self.reconfigure(replica, false).await {
                    Ok(round) if round.moves.is_empty() => settled_at = situation,
                    Ok(round) => tracing::info!(
                        planned = round.moves.len(),
                        moved = round.moved,
                        "reconfigured"
                    ),
                    Err(status) => tracing::info!("no reconfiguration: {}", status.message()),
                }
            }
        }
    }
}
