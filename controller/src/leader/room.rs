//! Requests that fit only if others move, and the plans under way.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use cxp_engine::state::{Serial, slots};
use cxp_engine::stored::command::Kind;
use cxp_stitching::reconfigure::{Planner, Step, RerouteBudget};
use cxp_topology::{Bandwidth, PathRequest};

use super::anchors::Anchors;
use super::draft::Draft;
use super::job::{Job, Task};
use super::plan::{Plan, Sponsor};
use super::tenants::{Booked, TenantId};

/// The searching that one batch may wait for. Other requests go ahead of the rest.
const SEARCH_TIME: Duration = Duration::from_millis(2);
/// After a search in vain, a busy leader goes without for this many times as long as it took.
const REST: u32 = 19;
/// A newcomer's answer must come before its call times out.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Room {
    most_moves: usize,
    crowded: VecDeque<Job>,
    plans: Vec<Plan>,
    thrift: RerouteBudget,
    /// Until then, a busy leader refuses without searching.
    rest: Instant,
}

impl Room {
    pub fn new(most_moves: usize) -> Self {
        let (crowded, plans, thrift) = Default::default();
        Self { most_moves, crowded, plans, thrift, rest: Instant::now() }
    }

    pub fn has_plans(&self) -> bool {
        !self.plans.is_empty()
    }

    pub fn queued(&self) -> usize {
        self.crowded.len()
    }

    pub fn has_queue(&self) -> bool {
        !self.crowded.is_empty()
    }

    pub fn enqueue(&mut self, job: Job) {
        self.crowded.push_back(job);
    }

    pub fn adopt(&mut self, plan: Plan) {
        self.plans.push(plan);
    }

    pub fn record(&mut self, size: Bandwidth, refused: bool) {
        self.thrift.record(size, refused);
    }

    /// The moves to propose now. Newcomers whose plans have ended go to the front of `next`.
    pub fn advance(&mut self, draft: &mut Draft<'_>, next: &mut VecDeque<Job>) -> Vec<Kind> {
        let mut commands = Vec::new();
        let ended = self.plans.extract_if(.., |plan| {
            plan.advance(draft).map(|moves| commands.extend(moves)).is_none()
        });
        for plan in ended {
            let moved = plan.moved();
            match plan.sponsor {
                Sponsor::Newcomer(job) => next.push_front(*job),
                Sponsor::Round(done) => _ = done.send(moved),
            }
        }
        commands
    }

    /// Plans for some of the queue. Those that it cannot help go back to `next`, to be refused.
    pub fn search(
        &mut self,
        draft: &mut Draft<'_>,
        anchors: &Anchors,
        next: &mut VecDeque<Job>,
        is_busy: bool,
    ) {
        let started = Instant::now();
        while started.elapsed() < SEARCH_TIME
            && let Some(job) = self.crowded.pop_front()
        {
            let begun = Instant::now();
            let may_search = self.most_moves > 0 && !(is_busy && begun < self.rest);
            let steps = match &job.task {
                Task::Admit(request) if may_search && !job.reply.is_closed() => {
                    self.plan_for(request, draft, anchors)
                }
                _ => None,
            };
            let job = Job { had_its_search: true, ..job };
            match steps {
                Some(steps) => {
                    self.adopt(Plan::new(
                        steps,
                        draft.state().revision(),
                        PATIENCE,
                        Sponsor::Newcomer(job.into()),
                    ));
                    // The next search must see this plan's claims, which the next batch will book.
                    return;
                }
                None => {
                    if may_search {
                        self.rest = Instant::now() + begun.elapsed() * REST;
                    }
                    next.push_back(job);
                }
            }
        }
    }

    fn plan_for(
        &self,
        request: &PathRequest,
        draft: &mut Draft<'_>,
        anchors: &Anchors,
    ) -> Option<Vec<Step<TenantId>>> {
        let busy = self.plans.iter().flat_map(Plan::serials).chain(draft.touched()).collect();
        let (fits, steps) = draft.experiment(|state, network| {
            let tenants = Booked::new(state, anchors, &busy);
            let mut planner = Planner::new(network, state.vacant(), &tenants);
            let fits = slots(request).all(|slot| {
                let demand = state.demand(request, slot.direction);
                demand.is_ok_and(|demand| planner.make_room((Serial::MAX, slot), &demand))
            });
            (fits, planner.rewind())
        });
        let moves = steps.iter().filter(|step| step.from.is_some()).count();
        (fits && moves <= self.most_moves && self.thrift.allows(&steps)).then_some(steps)
    }
}
