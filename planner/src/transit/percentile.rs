//! Plans for a bill on the 95th percentile, which is NP-hard to minimise.
//!
//! Each port gets a level, and may exceed it in one period in twenty. Up to there traffic is free, so
//! the periods can be planned one by one. A pattern search looks for the best levels.

use cxp_topology::Basis;
use itertools::Itertools;

use super::Goal;
use super::pop::{Pop, PopPlan};

/// How many demands the search may place in all.
const EFFORT: usize = 6_000_000;
const LEAST_TRIALS: usize = 24;
const MAX_TRIALS: usize = 600;

struct Search<'a> {
    pop: &'a Pop,
    goal: Goal,
    /// For each port, the periods in which it may exceed its level.
    bursts: Vec<Vec<usize>>,
    /// What a Mbit/s costs on each port that is billed otherwise.
    rates: Vec<Option<f64>>,
}

impl Search<'_> {
    fn trial(&self, levels: &[f64]) -> PopPlan {
        self.pop.solve(self.goal, |period| {
            let terms = self.pop.ports.iter().enumerate().map(|(at, port)| match self.rates[at] {
                Some(rate) => (rate, port.capacity),
                None if self.bursts[at].contains(&period) => (0.0, port.capacity),
                None => (0.0, levels[at].min(port.capacity)),
            });
            terms.collect()
        })
    }

    fn descend(&self, mut levels: Vec<f64>, mut trials: usize) -> (PopPlan, Vec<f64>) {
        let ports =
            || (0..levels.len()).filter(|&at| self.rates[at].is_none()).map(Some).chain([None]);
        let shifts = ports()
            .cartesian_product(ports())
            .filter(|(from, to)| from != to)
            .sorted_by_key(|(_, to)| to.is_some())
            .collect_vec();
        let mut best = self.trial(&levels);
        let mut step = levels.iter().sum::<f64>() / 8.0;
        while trials > 0 && step > 1e-4 * levels.iter().sum::<f64>().max(1e-3) {
            let mut has_gained = false;
            for &(from, to) in &shifts {
                let mut other = levels.clone();
                let amount = from.map_or(step, |at| step.min(levels[at]));
                from.into_iter().for_each(|at| other[at] -= amount);
                to.into_iter().for_each(|at| other[at] += amount);
                if amount > 0.0 && trials > 0 {
                    trials -= 1;
                    let plan = self.trial(&other);
                    if plan.is_better_than(&best) {
                        best = plan;
                        levels = other;
                        has_gained = true;
                    }
                }
            }
            step /= if has_gained { 1.0 } else { 2.0 };
        }
        (best, levels)
    }
}

fn busiest(loads: &[f64]) -> Vec<usize> {
    (0..loads.len()).sorted_by(|&a, &b| loads[b].total_cmp(&loads[a])).collect()
}

/// Never worse than `start`, the plan for a bill on usage.
pub(super) fn improve(pop: &Pop, goal: Goal, start: PopPlan) -> PopPlan {
    let free = pop.demands.len() / 20;
    let ports = pop.ports.iter().zip(&start.loads);
    let rates = ports
        .clone()
        .map(|(port, loads)| {
            (port.price.basis() != Basis::Percentile95).then(|| port.slope(port.billed(loads)))
        })
        .collect_vec();
    let levels = ports.map(|(port, loads)| port.billed(loads)).collect_vec();
    let totals =
        pop.demands.iter().map(|demands| demands.iter().map(|it| it.mbps).sum()).collect_vec();
    let own_peaks = start.loads.iter().map(|loads| busiest(loads)[..free].to_vec()).collect();
    // The widest port takes the worst peaks, and each of the others the next worst.
    let mut peaks = busiest(&totals).into_iter();
    let mut in_turn = vec![Vec::new(); rates.len()];
    for at in (0..rates.len())
        .filter(|&at| rates[at].is_none())
        .sorted_by(|&a, &b| pop.ports[b].capacity.total_cmp(&pop.ports[a].capacity))
    {
        in_turn[at] = peaks.by_ref().take(free).collect();
    }
    let trials = (EFFORT / 2 / pop.demands.iter().map(Vec::len).sum::<usize>().max(1))
        .clamp(LEAST_TRIALS, MAX_TRIALS);
    let found = [own_peaks, in_turn].map(|bursts| {
        let split =
            Search { pop, goal: Goal { may_split: true, ..goal }, bursts, rates: rates.clone() };
        let (plan, levels) = split.descend(levels.clone(), trials);
        if goal.may_split {
            return plan;
        }
        // Whole ASes need some play.
        let whole = Search { goal, ..split };
        let plans = [1.002, 1.02, 1.1]
            .into_iter()
            .map(|play| whole.trial(&levels.iter().map(|level| level * play).collect_vec()));
        plans
            .take_while_inclusive(|it| !it.is_better_than(&start))
            .fold(start.clone(), PopPlan::or_better)
    });
    found.into_iter().fold(start, PopPlan::or_better)
}
