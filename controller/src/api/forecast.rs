//! What-if questions, and signals for ISPs. All are answered on a copy of the state.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_engine::leader::{Depth, Signals, rank_failures, what_if};
use cxp_engine::state::tenant;
use cxp_proto::convert::invalid_argument;
use cxp_proto::v1;
use cxp_topology::Invalid;
use tonic::Status;

use super::Api;
use super::guard::Caller;
use crate::leader::{Lane, Leader};

const DEFAULT_TIME: Duration = Duration::from_secs(60);
pub(super) const MAX_OPERATOR_TIME: Duration = Duration::from_secs(600);
/// ISPs share one answer for this long. That bounds their work, and what they learn by asking again.
const SIGNALS_KEPT_FOR: Duration = Duration::from_secs(30);

/// Reads a `time_limit_us`.
pub(super) fn time_limit(
    micros: u64,
    default: Duration,
    most: Duration,
) -> Result<Duration, Status> {
    match Duration::from_micros(micros) {
        Duration::ZERO => Ok(default),
        limit if limit <= most => Ok(limit),
        _ => Err(invalid_argument(Invalid::new(
            "time_limit_us",
            format!("at most {} s", most.as_secs()),
        ))),
    }
}

impl Api {
    /// Version 1 has no command for the loss of an exchange or of access.
    async fn able_to_forecast(&self) -> Result<Arc<Leader>, Status> {
        let leader = self.confirmed().await?;
        leader.require_version(2, &self.raft, &self.replica).await?;
        Ok(leader)
    }

    pub(super) async fn forecast(
        &self,
        question: v1::WhatIfRequest,
    ) -> Result<v1::WhatIfResponse, Status> {
        let leader = self.able_to_forecast().await?;
        let refusals = leader.refusals.lock().clone();
        let answer = leader.study(
            Lane::Forecasts,
            &self.replica,
            MAX_OPERATOR_TIME,
            move |situation, time| what_if(situation, &question, &refusals, time),
        );
        Ok(answer.await??)
    }

    pub(super) async fn rank(
        &self,
        call: v1::RankFailuresRequest,
    ) -> Result<v1::RankFailuresResponse, Status> {
        let limit = time_limit(call.time_limit_us, DEFAULT_TIME, MAX_OPERATOR_TIME)?;
        let leader = self.able_to_forecast().await?;
        let answer = leader.study(Lane::Forecasts, &self.replica, limit, move |situation, time| {
            rank_failures(situation, call.limit as usize, time)
        });
        Ok(answer.await??)
    }

    pub(super) async fn signals(&self, depth: Depth) -> Result<Vec<v1::Signal>, Status> {
        let leader = self.confirmed().await?;
        let viewer = Caller::current().identity().clone();
        let api = self.clone();
        // It goes on if its caller leaves, so that no one can start it again and again.
        let shown = tokio::spawn(async move {
            let is_fresh =
                |at: &Instant| at.elapsed() < SIGNALS_KEPT_FOR && tenant(Some(&viewer)).is_some();
            let mut known = leader.signals[depth as usize].lock().await;
            if let Some((_, signals)) = known.as_ref().filter(|(at, _)| is_fresh(at)) {
                return Ok(signals.shown_to(Some(&viewer)));
            }
            let refusals = leader.refusals.lock().clone();
            let memory = leader.round_memory.lock().clone();
            let lane = match depth {
                Depth::Rough => Lane::Estimates,
                Depth::Full => Lane::Tenants,
            };
            let finding = leader.study(lane, &api.replica, Duration::MAX, move |situation, _| {
                Signals::find(situation, &memory, &refusals, depth)
            });
            let signals = finding.await?;
            Ok(known.insert((Instant::now(), signals)).1.shown_to(Some(&viewer)))
        });
        shown.await.map_err(|error| Status::internal(error.to_string()))?
    }
}
