//! Reconfiguration in the background, on a copy of the state.

use std::time::Duration;

use cxp_engine::leader::Round;
use cxp_engine::state::Serial;
use cxp_proto::v1::ReconfigureResponse;
use cxp_topology::Timestamp;
use tonic::Status;

use super::{Answer, Lane, Leader};
use crate::console;
use crate::replica::Replica;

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
        let mut memory = self.round_memory.lock().clone();
        // A round counts steps and not time, so that a dry run shows what the real one will do.
        let planning = self.study(Lane::Rounds, replica, Duration::MAX, move |situation, _| {
            (Round::plan(situation, &mut memory), memory)
        });
        let (round, memory) = planning.await?;
        if dry_run {
            return Ok(round.report(None));
        }
        *self.round_memory.lock() = memory;
        let mut made = Vec::new();
        if let Some(task) = round.task()
            && let Answer::Moved(moves) =
                self.submit_patiently(Default::default(), None, task).await?
        {
            made = moves;
        }
        let report = round.report(Some(&made));
        self.remember_round(started, &report);
        Ok(report)
    }

    fn remember_round(&self, started: Timestamp, report: &ReconfigureResponse) {
        let [unrestored, waiting, payout] =
            [report.unrestored, report.waiting, report.payout_micros]
                .map(Option::unwrap_or_default);
        let round = console::Round {
            unix_us: started.micros(),
            took_us: Timestamp::now().since(started).as_micros() as u64,
            planned: report.moves.len() as u32,
            moved: report.moved,
            out_of_time: report.out_of_time,
            restored: unrestored.before.saturating_sub(unrestored.after),
            admitted: waiting.before.saturating_sub(waiting.after),
            saved_micros: payout.before.saturating_sub(payout.after),
            above_bound_micros: payout.after.saturating_sub(payout.bound),
        };
        if round.planned > 0 {
            let console::Round {
                planned,
                moved,
                restored,
                admitted,
                saved_micros,
                above_bound_micros,
                ..
            } = round;
            tracing::info!(
                planned,
                moved,
                restored,
                admitted,
                saved_micros,
                above_bound_micros,
                "reconfigured"
            );
        }
        let mut rounds = self.rounds.lock();
        rounds.truncate(ROUNDS_KEPT - 1);
        rounds.push_front(round);
    }

    /// Runs a round at each interval, unless rounds have found nothing and nothing has changed since.
    pub(super) async fn reconfigure_every(&self, interval: Duration, replica: &Replica) {
        let mut last = None;
        let mut is_settled = false;
        loop {
            tokio::time::sleep(interval).await;
            let state = replica.state.read().await;
            let newest =
                state.reservations().onwards_from(Serial::MIN).next_back().map(|it| it.serial);
            let situation =
                Some((state.opportunities(), newest, self.anchors.table().away(&state)));
            drop(state);
            if std::mem::replace(&mut last, situation) == last && is_settled {
                continue;
            }
            match self.reconfigure(replica, false).await {
                Ok(round) => is_settled = round.moves.is_empty() && !round.is_partial,
                Err(status) => {
                    is_settled = false;
                    tracing::info!("no reconfiguration: {}", status.message());
                }
            }
        }
    }
}
