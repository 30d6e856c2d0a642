//! Runs long work on a copy of the state, on threads that give way to Raft and to calls.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_engine::leader::Situation;
use cxp_stitching::TimeLeft;
use tokio::sync::Mutex;
use tonic::Status;

use super::Leader;
use crate::background;
use crate::replica::Replica;

/// Each runs one study at a time, in the order of arrival. That bounds the copies in memory, and keeps
/// tenants from holding up a round.
#[derive(Clone, Copy)]
pub enum Lane {
    Rounds,
    Forecasts,
    Tenants,
    /// Short studies that a page waits for.
    Estimates,
}

#[derive(Default)]
pub(super) struct Lanes([Arc<Mutex<()>>; 4]);

impl Leader {
    /// The copy is taken, and the time counts, from when its turn comes. The time also runs out when no
    /// one waits for the result any more.
    pub async fn study<T: Send + 'static>(
        &self,
        lane: Lane,
        replica: &Replica,
        time_limit: Duration,
        work: impl FnOnce(Situation, TimeLeft<'_>) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let turn = self.lanes.0[lane as usize].clone().lock_owned().await;
        let state = replica.state.read().await;
        let anchors = self.anchors.table().clone();
        let situation = Situation::new(&state, &anchors, &self.settings, replica.now(&state));
        drop(state);
        let result = background::run(move |is_wanted| {
            let _turn = turn;
            let started = Instant::now();
            let time_left = || match is_wanted() {
                true => time_limit.saturating_sub(started.elapsed()),
                false => Duration::ZERO,
            };
            work(situation, &time_left)
        });
        tokio::select! {
            outcome = result => outcome.ok_or_else(|| Status::internal("the solver has failed; see the leader's log")),
            () = self.deposed() => Err(super::not_leading()),
        }
    }
}
