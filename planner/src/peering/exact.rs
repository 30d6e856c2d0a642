//! The whole problem as one integer program, where it is small.

use std::collections::BTreeMap;

use good_lp::{Expression, Variable, variable};
use itertools::Itertools;

use super::{Choice, Kind, Reach};
use crate::Deadline;
use crate::solver::Program;

const MAX_EDGES: usize = 1500;

/// The cheapest of the plans that reach the most stubs, if it is found and proved in time.
pub(super) fn solve(reach: &Reach<'_>, deadline: Deadline) -> Option<Vec<Choice>> {
    let edges =
        reach.classes.iter().flat_map(|class| class.choices()).take(MAX_EDGES + 1).collect_vec();
    let choices = (edges.len() <= MAX_EDGES && !edges.is_empty())
        .then(|| edges.into_iter().sorted().dedup().collect_vec())?;
    let problem = reach.problem;
    let mut program = Program::default();
    let open: BTreeMap<Choice, Variable> = choices
        .iter()
        .map(|&it| (it, program.add(variable().binary(), reach.facility_cost(it))))
        .collect();
    let count = |chosen: &dyn Fn(&Choice) -> bool| {
        open.iter().filter(|it| chosen(it.0)).map(|it| *it.1).sum::<Expression>()
    };
    program.require(count(&|_| true).leq(problem.max_connections.min(choices.len()) as f64));
    for (_, kinds) in &open.iter().chunk_by(|(choice, _)| choice.candidate) {
        program.require(kinds.map(|it| *it.1).sum::<Expression>().leq(1));
    }
    if choices.iter().any(|it| it.kind == Kind::Global) {
        program.require(
            count(&|it| it.kind == Kind::Global).leq(problem.max_global.min(choices.len()) as f64),
        );
    }
    let demand: f64 = problem.demands.values().sum();
    let dearest = choices.iter().map(|&it| reach.price(it)).fold(0.0, f64::max);
    let forfeit =
        1.0 + dearest * demand + choices.iter().map(|&it| reach.facility_cost(it)).sum::<f64>();
    let mut loads = BTreeMap::<Choice, Expression>::new();
    for class in reach.classes.iter().filter(|class| class.choices().next().is_some()) {
        let mut served = Expression::default();
        for choice in class.choices() {
            if !problem.counts_traffic() {
                served += open[&choice];
                continue;
            }
            let share = program.add(variable().min(0), reach.price(choice) * class.mbps);
            program.require((share - open[&choice]).leq(0));
            *loads.entry(choice).or_default() += class.mbps * share;
            served += share;
        }
        // The limit on global connections may leave out those that only they reach.
        if class.local.is_empty() {
            let missed = program.add(variable().binary(), forfeit * class.stubs.len() as f64);
            class.choices().for_each(|choice| program.require((missed + open[&choice]).leq(1)));
            served += missed;
        }
        program.require(served.geq(1));
    }
    for (choice, load) in loads {
        reach
            .candidate(choice)
            .capacity_mbps
            .into_iter()
            .for_each(|most| program.require((load.clone() - most * open[&choice]).leq(0)));
    }
    let values = program.solve(deadline)?;
    Some(
        choices
            .into_iter()
            .zip(values)
            .filter(|(_, value)| *value > 0.5)
            .map(|(choice, _)| choice)
            .collect(),
    )
}
