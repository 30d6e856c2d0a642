//! Reconfiguration in the background, on a copy of the state.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_engine::state::{Queue, Slot, State};
use cxp_proto::v1::{ReconfigureResponse, reconfigure_response::Move};
use cxp_stitching::reconfigure::{Planner, Round, Standing, Step};
use cxp_stitching::{Network, Path};
use cxp_topology::{Protection, Timestamp};
use tokio::sync::oneshot;
use tonic::Status;

use super::anchors::Anchors;
use super::plan::{Plan, Sponsor};
use super::tenants::{Booked, Census, TenantId};
use super::{Leader, not_leading};
use crate::console;
use crate::replica::{Replica, off_thread};

const ROUNDS_KEPT: usize = 50;
const PLANNING_TIME: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(10);

/// All that planning needs of the state.
struct Sketch {
    offers: u64,
    network: Network,
    vacant: Arc<Network>,
    census: Census,
    round: Round<TenantId>,
}

impl Sketch {
    fn of(state: &State, anchors: &Anchors, most_moves: usize) -> Self {
        let census = Census::of(&Booked::new(state, anchors, &BTreeSet::new()));
        let queued = state.index().queues.between(Queue::Failed..=Queue::Waiting);
        let homeless = queued
            .filter_map(|serial| state.reservation(serial))
            .filter(|held| held.request.protection == Protection::None && !held.request.is_tree())
            .filter_map(|held| {
                let need = |slot: Slot| {
                    Some(((held.serial, slot), state.demand(&held.request, slot.direction).ok()?))
                };
                held.vacant_slots().map(need).collect()
            });
        let round = Round {
            homeless: homeless.collect(),
            placed: census.tenants.keys().copied().collect(),
            most_moves,
        };
        Self {
            offers: state.revision(),
            network: state.network().clone(),
            vacant: state.vacant().clone(),
            census,
            round,
        }
    }

    fn plan(mut self) -> (Vec<Step<TenantId>>, Standing) {
        let started = Instant::now();
        let mut planner = Planner::new(&mut self.network, &self.vacant, &self.census);
        let standing =
            planner.improve(self.round, &|| PLANNING_TIME.saturating_sub(started.elapsed()));
        (planner.rewind(), standing)
    }
}

impl Leader {
    /// Plans one round and, unless it is a dry run, carries it out.
    pub async fn reconfigure(
        &self,
        replica: &Replica,
        dry_run: bool,
    ) -> Result<ReconfigureResponse, Status> {
        let (_one_at_a_time, started) = (self.round_lock.lock().await, Timestamp::now());
        let (anchors, most_moves) = (self.anchors.clone(), self.most_moves);
        let sketch = replica.study(move |state| Sketch::of(state, &anchors, most_moves)).await;
        let offers = sketch.offers;
        let (steps, standing) = off_thread(move || sketch.plan()).await;

        let state = replica.state.read().await;
        if state.revision() != offers {
            return Err(Status::aborted("an ISP changed its offer during the round; try again"));
        }
        let moves = steps.iter().filter_map(|step| describe(&state, step)).collect();
        drop(state);
        let mut response =
            ReconfigureResponse { moves, moved: 0, out_of_time: standing == Standing::OutOfTime };
        if !dry_run && !steps.is_empty() {
            let (done, moved) = oneshot::channel();
            let plan = Plan::new(steps, offers, PATIENCE, Sponsor::Round(done));
            self.plans.send(plan).await.map_err(|_| not_leading())?;
            response.moved = moved.await.map_err(|_| not_leading())? as u32;
        }
        if !dry_run {
            let (took_us, mut rounds) =
                (Timestamp::now().since(started).as_micros() as u64, self.rounds.lock());
            let ReconfigureResponse { ref moves, moved, out_of_time } = response;
            rounds.truncate(ROUNDS_KEPT - 1);
            rounds.push_front(console::Round {
                unix_us: started.micros(),
                took_us,
                planned: moves.len() as u32,
                moved,
                out_of_time,
            });
        }
        Ok(response)
    }

    /// Runs a round at each interval, unless the last found nothing and nothing has changed since.
    pub(super) async fn reconfigure_every(&self, interval: Duration, replica: &Replica) {
        let mut settled_at = None;
        loop {
            tokio::time::sleep(interval).await;
            let state = replica.state.read().await;
            let situation = Some((state.now().version, self.anchors.away(&state)));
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

fn describe(state: &State, step: &Step<TenantId>) -> Option<Move> {
    let names = |path: &Path| {
        path.pathlets.iter().map(|&key| state.topology()[key].id.to_string()).collect()
    };
    let (serial, slot) = step.id;
    Some(Move {
        reservation_id: state.reservation(serial)?.id.to_string(),
        direction: cxp_proto::v1::Direction::from(slot.direction).into(),
        had_no_path: step.from.is_none(),
        from_pathlet_ids: step.from.as_ref().map(names).unwrap_or_default(),
        to_pathlet_ids: names(&step.to),
    })
}
