//! Chooses the few global connections by local search. Each trial covers the rest with local ones.

use std::time::Duration;

use itertools::Itertools;
use rayon::prelude::*;

use super::reach::Class;
use super::{Choice, Kind, Reach, cover};
use crate::Deadline;

/// How many of the most promising candidates each step tries.
const TRIED: usize = 12;

struct Trial {
    globals: Vec<usize>,
    locals: Vec<u32>,
    /// The stubs that it misses, which count before any cost.
    missed: usize,
    cost: f64,
    bound: f64,
}

impl Trial {
    fn is_better_than(&self, other: &Self) -> bool {
        (self.missed, self.cost + 1e-9) < (other.missed, other.cost)
    }
}

struct Search<'a> {
    reach: &'a Reach<'a>,
    /// By [`Kind`], then by candidate.
    costs: [Vec<f64>; 2],
}

/// Connections that reach all that can be reached, at a low cost. Also a cost that none can beat.
pub(super) fn choose(
    reach: &Reach<'_>,
    cost: impl Fn(Choice) -> f64,
    deadline: Deadline,
) -> (Vec<Choice>, f64) {
    let candidates = 0..reach.problem.candidates.len();
    let costs = [Kind::Local, Kind::Global]
        .map(|kind| candidates.clone().map(|candidate| cost(Choice { candidate, kind })).collect());
    let search = Search { reach, costs };
    let most = reach.problem.max_global;
    let time_to_swap = deadline.share(0.7);
    let mut best = search.quickly(Vec::new());
    while best.globals.len() < most
        && let Some(more) =
            search.extended(&best, time_to_swap).filter(|it| it.is_better_than(&best))
    {
        best = more;
    }
    let mut in_vain = 0;
    while in_vain < best.globals.len() && !time_to_swap.has_passed() {
        best.globals.rotate_left(1);
        let fewer = search.quickly(best.globals[..best.globals.len() - 1].to_vec());
        in_vain += 1;
        for other in [search.extended(&fewer, time_to_swap), Some(fewer)].into_iter().flatten() {
            if other.is_better_than(&best) {
                best = other;
                in_vain = 0;
            }
        }
    }
    let Trial { globals, locals, bound, .. } = search.trial(best.globals, deadline);
    let locals = locals.into_iter().map(|at| Choice { candidate: at as usize, kind: Kind::Local });
    let globals = globals.into_iter().map(|candidate| Choice { candidate, kind: Kind::Global });
    (globals.chain(locals).collect(), if most == 0 { bound } else { 0.0 })
}

impl Search<'_> {
    fn left_by<'b>(&'b self, globals: &'b [usize]) -> impl Iterator<Item = &'b Class> {
        self.reach
            .classes
            .iter()
            .filter(|class| globals.iter().all(|&at| !class.global.contains(at)))
    }

    fn quickly(&self, globals: Vec<usize>) -> Trial {
        self.trial(globals, Deadline::after(Duration::ZERO))
    }

    fn trial(&self, globals: Vec<usize>, deadline: Deadline) -> Trial {
        let (missed, rows): (Vec<_>, Vec<_>) =
            self.left_by(&globals).partition(|class| class.local.is_empty());
        let covered = cover::solve(
            rows.iter().map(|class| class.local.clone()).collect(),
            &self.costs[0],
            deadline,
        );
        let costs = covered
            .columns
            .iter()
            .map(|&at| self.costs[0][at as usize])
            .chain(globals.iter().map(|&at| self.costs[1][at]));
        Trial {
            missed: missed.iter().map(|class| class.stubs.len()).sum(),
            cost: costs.sum(),
            bound: covered.bound,
            locals: covered.columns,
            globals,
        }
    }

    /// The best with one more global connection. A candidate promises the stubs that it would rescue,
    /// then the local connections whose own stubs it would serve.
    fn extended(&self, base: &Trial, deadline: Deadline) -> Option<Trial> {
        let mut promise = self.costs[1].iter().map(|cost| (0, -cost)).collect_vec();
        let mut is_open = vec![false; promise.len()];
        let mut own = std::collections::BTreeMap::<u32, Vec<&Class>>::new();
        base.locals.iter().for_each(|&at| is_open[at as usize] = true);
        for class in self.left_by(&base.globals) {
            match class.local.iter().filter(|&&at| is_open[at as usize]).at_most_one() {
                Ok(Some(&only)) => own.entry(only).or_default().push(class),
                Ok(None) => class.global.ones().for_each(|at| promise[at].0 += class.stubs.len()),
                Err(_) => {}
            }
        }
        for (local, classes) in own {
            let mut heirs = classes[0].global.clone();
            classes.iter().for_each(|class| heirs.intersect_with(&class.global));
            heirs.ones().for_each(|at| promise[at].1 += self.costs[0][local as usize]);
        }
        let ranked = (0..promise.len()).filter(|at| !base.globals.contains(at));
        let tried = if deadline.has_passed() { 1 } else { TRIED };
        let ranked = ranked.k_largest_by(tried, |&a, &b| {
            promise[a].0.cmp(&promise[b].0).then(promise[a].1.total_cmp(&promise[b].1))
        });
        let trials: Vec<_> = ranked
            .collect_vec()
            .into_par_iter()
            .map(|at| self.quickly([&base.globals[..], &[at]].concat()))
            .collect();
        trials.into_iter().reduce(|best, next| if next.is_better_than(&best) { next } else { best })
    }
}
