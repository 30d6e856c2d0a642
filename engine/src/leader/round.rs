//! A round of reconfiguration, planned on a copy while admissions go on.

use std::collections::BTreeSet;
use std::sync::Arc;

use cxp_proto::v1::{self, reconfigure_response::Move};
use cxp_stitching::reconfigure::{self, Planner, Standing, Step, Tenants};
use cxp_stitching::{Network, Path, effort};
use cxp_topology::{Protection, Timestamp};

use super::movable::{LegId, MovableCopy, MovableLegs};
use super::{Plan, STEP, Settings};
use crate::anchors::AnchorTable;
use crate::placing::{Context, Ingress, Terms};
use crate::state::{Queue, Rejection, Reservation, State};

/// About two seconds.
const MAX_STEPS: u64 = 200_000_000;

/// All that planning needs of the state.
pub struct Round {
    revision: u64,
    network: Network,
    vacant: Arc<Network>,
    movable: MovableCopy,
    work: reconfigure::Round<LegId>,
}

impl Round {
    pub fn new(state: &State, anchors: &AnchorTable, settings: &Settings) -> Self {
        let context = Context { state, anchors, settings, now: state.now().time, supposed: None };
        let no_one = BTreeSet::new();
        let legs = MovableLegs::new(context, &no_one);
        let mut movable = MovableCopy::of(&legs);
        let is_single = |it: &&Reservation| {
            it.request.protection == Protection::None
                && !it.request.is_tree()
                && state.partners_of(it).next().is_none()
        };
        let queued = state.index().queues.between(Queue::Failed..=Queue::Waiting);
        let mut unplaced = Vec::new();
        for reservation in queued.filter_map(|serial| state.reservation(serial)).filter(is_single) {
            let horizon = if reservation.has_had_a_path() { context.now } else { Timestamp::MAX };
            let mut group = Vec::new();
            for slot in reservation.vacant_slots() {
                let id = LegId::Of(reservation.serial, slot);
                movable.limits.insert(id, legs.price_limit(id));
                let mut demand =
                    Terms::of(context, reservation).demand(slot.direction, Ingress::Any, horizon);
                context.keep_to_live_anchors(&mut demand);
                group.push((id, demand));
            }
            unplaced.push(group);
        }
        let placed = movable.legs.keys().copied().collect();
        Self {
            revision: state.revision(),
            network: state.network().clone(),
            vacant: state.vacant().clone(),
            movable,
            work: reconfigure::Round { homeless: unplaced, placed, most_moves: settings.max_moves },
        }
    }

    /// Also says whether it ran out of effort before it had looked at everything.
    pub fn plan(mut self) -> (Plan, bool) {
        let mut planner = Planner::new(&mut self.network, &self.vacant, &self.movable);
        let time_left = || STEP * effort::left() as u32;
        let standing = effort::within(MAX_STEPS, || planner.improve(self.work, &time_left)).result;
        let mut steps = planner.rewind();
        // With no move, what fits has been placed already, or is refused for another cause.
        if steps.iter().all(|step| step.from.is_none()) {
            steps.clear();
        }
        (
            Plan { steps, revision: self.revision, ..Plan::default() },
            standing == Standing::OutOfTime,
        )
    }
}

impl Plan {
    /// Its moves, for the operator. Fails if an offer has changed since it was made.
    pub fn describe(&self, state: &State) -> Result<Vec<Move>, Rejection> {
        if state.revision() != self.revision {
            return Err(Rejection::Stale(
                "an ISP changed its offer during the round; try again".into(),
            ));
        }
        let names = |path: &Path| {
            path.pathlets.iter().map(|&key| state.topology()[key].id.to_string()).collect()
        };
        let describe = |step: &Step<LegId>| {
            let LegId::Of(serial, slot) = step.id else { return None };
            Some(Move {
                reservation_id: state.reservation(serial)?.id.to_string(),
                direction: v1::Direction::from(slot.direction).into(),
                had_no_path: step.from.is_none(),
                from_pathlet_ids: step.from.as_ref().map(names).unwrap_or_default(),
                to_pathlet_ids: names(&step.to),
            })
        };
        Ok(self.steps.iter().filter_map(describe).collect())
    }
}
