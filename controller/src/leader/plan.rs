//! Carries out a planner's steps, each as soon as its new path is free.
//!
//! A step that must wait books a claim on trial in every batch, so that no new request takes what
//! is being cleared for it. A plan lives on the leader only. If that dies, the moves already in the
//! log run to their end and the rest are forgotten, which leaves every guarantee as it was.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use cxp_engine::state::{Serial, State};
use cxp_engine::stored::Reroute;
use cxp_engine::stored::command::Kind;
use cxp_stitching::reconfigure::Step;
use cxp_topology::PathletKey;
use tokio::sync::oneshot;

use super::draft::Draft;
use super::job::Job;
use super::tenants::TenantId;

/// Who is waiting for a plan.
pub(super) enum Sponsor {
    /// A request, to be decided again when there is room for it.
    Newcomer(Box<Job>),
    /// A round, which is told how many moves were made.
    Round(oneshot::Sender<usize>),
}

pub(super) struct Plan {
    steps: Vec<Step<TenantId>>,
    /// The steps name pathlets by key, which holds only until an offer is changed or withdrawn.
    offers: u64,
    deadline: Instant,
    moved: usize,
    pub sponsor: Sponsor,
}

enum Progress {
    Done,
    Ready,
    /// Its reservation is still finishing something else.
    Busy,
    Obsolete,
}

impl Plan {
    pub fn new(
        steps: Vec<Step<TenantId>>,
        offers: u64,
        patience: Duration,
        sponsor: Sponsor,
    ) -> Self {
        Self { steps, offers, deadline: Instant::now() + patience, moved: 0, sponsor }
    }

    pub fn moved(&self) -> usize {
        self.moved
    }

    pub fn serials(&self) -> impl Iterator<Item = Serial> {
        self.steps.iter().map(|step| step.id.0)
    }

    /// The moves to propose now, or `None` once the plan is finished or given up.
    pub fn advance(&mut self, draft: &mut Draft<'_>) -> Option<Vec<Kind>> {
        if self.offers != draft.state().revision() || Instant::now() > self.deadline {
            return None;
        }
        let (mark, mut commands) = (draft.mark(), Vec::new());
        let (mut earlier, mut all_fit) = (BTreeSet::new(), true);
        for step in std::mem::take(&mut self.steps) {
            let progress = if earlier.contains(&step.id) {
                Progress::Busy
            } else {
                progress(draft.state(), &step)
            };
            match progress {
                Progress::Done => self.moved += usize::from(step.from.is_some()),
                // The steps that needed this one will wait in vain, and lapse.
                Progress::Obsolete => {}
                Progress::Ready | Progress::Busy => {
                    let is_new = |key: &&PathletKey| {
                        step.from.iter().all(|from| !from.pathlets.contains(key))
                    };
                    let fits = draft.claim(step.to.pathlets.iter().filter(is_new), &step.demand);
                    if fits && step.from.is_some() && matches!(progress, Progress::Ready) {
                        commands.extend(reroute(draft, &step));
                    }
                    all_fit &= fits;
                    earlier.insert(step.id);
                    self.steps.push(step);
                }
            }
        }
        if all_fit && self.steps.iter().all(|step| step.id.0 == Serial::MAX) {
            draft.undo(mark);
            return None;
        }
        Some(commands)
    }
}

fn progress(state: &State, step: &Step<TenantId>) -> Progress {
    let (serial, slot) = step.id;
    let Some(held) = state.reservation(serial).filter(|held| held.ended.is_none()) else {
        return if serial == Serial::MAX { Progress::Ready } else { Progress::Obsolete };
    };
    let Some(leg) = held.target(slot) else {
        // The repair of failed and waiting reservations will place it.
        return if step.from.is_none() { Progress::Ready } else { Progress::Obsolete };
    };
    match state.offers().path_of(&leg.route, &step.demand) {
        present if step.from.is_none() || present.as_ref() == Some(&step.to) => Progress::Done,
        present if present != step.from || leg.bandwidth != step.demand.bandwidth => {
            Progress::Obsolete
        }
        _ if held.is_at_rest(slot) => Progress::Ready,
        _ => Progress::Busy,
    }
}

fn reroute(draft: &mut Draft<'_>, step: &Step<TenantId>) -> Option<Kind> {
    let (serial, slot) = step.id;
    draft.touch(serial).then_some(())?;
    let held = draft.state().reservation(serial)?;
    let placement =
        draft.state().offers().route_of(&step.to, &held.request, slot.direction).placement(slot);
    Some(Kind::Reroute(Reroute {
        id: held.id.into(),
        placements: vec![placement],
        voluntary: true,
        ..Reroute::default()
    }))
}
