//! The periodic pass: place those that have no path, then shorten the paths of the others.

use std::time::Duration;

use super::chain::SEARCHES;
use super::{Planner, Tenant, Tenants, added_capacity};
use crate::{Demand, Sampler, TimeLeft};

const SOLVER_TIME: Duration = Duration::from_millis(100);

/// What a round is to work on.
#[derive(Clone, Debug)]
pub struct Round<Id> {
    /// Those that need paths, most deserving first. Each group gets all of its paths or none.
    pub homeless: Vec<Vec<(Id, Demand)>>,
    /// Those whose paths may be shortened.
    pub placed: Vec<Id>,
    pub most_moves: usize,
}

/// Whether a round looked at everything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Finished,
    OutOfTime,
}

impl<T: Tenants> Planner<'_, T> {
    /// Takes only steps that place someone or free capacity, so a settled network gets none.
    pub fn improve(&mut self, round: Round<T::Id>, time: TimeLeft<'_>) -> Standing {
        let solver_time = || time().min(SOLVER_TIME);
        for group in round.homeless.iter().take_while(|_| !time().is_zero()) {
            self.within(round.most_moves, |planner| {
                group.iter().all(|(id, demand)| {
                    planner.search(*id, demand, None, SEARCHES)
                        || planner.repack(*id, demand.clone(), None, solver_time())
                })
            });
        }
        // First all that chains can do, which is quick, and then the solver's turn.
        let mut stubborn = Vec::new();
        for &id in round.placed.iter().take_while(|_| !time().is_zero()) {
            if self.moves() < round.most_moves
                && let Some(tenant) = self.on_detour(id)
                && !self.within(round.most_moves, |planner| planner.shorten(id, &tenant))
            {
                stubborn.push(id);
            }
        }
        for id in stubborn.into_iter().take_while(|_| !time().is_zero()) {
            if self.moves() < round.most_moves
                && let Some(Tenant { demand, path }) = self.untouched(id)
            {
                self.within(round.most_moves, |planner| {
                    planner.repack(id, demand, Some(path), solver_time())
                });
            }
        }
        if time().is_zero() { Standing::OutOfTime } else { Standing::Finished }
    }

    /// The tenant, if it would have a shorter path in the empty network.
    pub(crate) fn on_detour(&self, id: T::Id) -> Option<Tenant> {
        self.untouched(id).filter(|Tenant { demand, path }| {
            let best = Sampler::default().find(self.vacant, demand);
            best.is_some_and(|best| best.pathlets.len() < path.pathlets.len())
        })
    }

    /// Takes a tenant off its detour, if that frees more than making room for it takes.
    pub(crate) fn shorten(&mut self, id: T::Id, Tenant { demand, path }: &Tenant) -> bool {
        let shorter = Demand { max_hops: Some(path.pathlets.len() as u32 - 1), ..demand.clone() };
        let mark = self.steps.len();
        self.within(usize::MAX, |planner| {
            planner.search(id, &shorter, Some(path), SEARCHES)
                && added_capacity(&planner.steps[mark..]) < 0
        })
    }

    fn moves(&self) -> usize {
        self.steps.iter().filter(|step| step.from.is_some()).count()
    }

    /// Keeps the attempt's steps only if it succeeds within the cap.
    fn within(&mut self, most_moves: usize, attempt: impl FnOnce(&mut Self) -> bool) -> bool {
        let mark = self.steps.len();
        let kept = attempt(self) && self.moves() <= most_moves;
        if !kept {
            self.undo(mark);
        }
        kept
    }
}
