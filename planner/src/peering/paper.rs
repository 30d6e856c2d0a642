//! The paper's heuristic. Its first phase is [`Reach`].
//!
//! The paper does not say what happens when the second phase makes too many connections global.
//! Here, once the limit is reached, only local edges count.

use cxp_internet::AsGraph;
use itertools::Itertools;

use super::service::Service;
use super::{Choice, Kind, Reach};

/// With a limit on connections, the paper takes the least distance at which its plan is within it.
pub(super) fn nearest_first(graph: &AsGraph, reach: &Reach<'_>) -> Vec<Choice> {
    let problem = reach.problem;
    let furthest = select(reach);
    if problem.max_connections == usize::MAX {
        return furthest;
    }
    let missed = Service::of(reach, furthest.clone()).missed;
    let nearer = (1..problem.max_hops).find_map(|hops| {
        let near = Reach::new(graph, problem, hops);
        let served = Service::of(&near, select(&near));
        let fits =
            served.open.len() <= problem.max_connections && served.shortfall(&near).is_none();
        (fits && served.missed <= missed).then_some(served.open)
    });
    nearer.unwrap_or(furthest)
}

/// The second phase: serve the stub with the fewest candidates, by the one that reaches the most.
pub(super) fn select(reach: &Reach<'_>) -> Vec<Choice> {
    let classes = &reach.classes;
    let problem = reach.problem;
    // The stubs and the demand that each connection could still take on.
    let mut waiting = vec![[(0, 0.0); 2]; problem.candidates.len()];
    let count = |waiting: &mut [[(i64, f64); 2]], at: usize, sign: i64, globals: usize| {
        for choice in classes[at]
            .choices()
            .take_while(|it| it.kind == Kind::Local || globals < problem.max_global)
        {
            let (stubs, mbps) = &mut waiting[choice.candidate][choice.kind as usize];
            *stubs += sign * classes[at].stubs.len() as i64;
            *mbps += sign as f64 * classes[at].mbps;
        }
    };
    (0..classes.len()).for_each(|at| count(&mut waiting, at, 1, 0));
    let mut open = Vec::<Choice>::new();
    let mut globals = 0;
    let mut is_served = vec![false; classes.len()];
    let mut is_open = vec![false; waiting.len()];
    let order = (0..classes.len())
        .sorted_by_cached_key(|&at| classes[at].local.len().max(classes[at].global.count_ones(..)))
        .collect_vec();
    for &hardest in &order {
        let allowed = classes[hardest].choices().filter(|it| {
            !is_open[it.candidate] && (it.kind == Kind::Local || globals < problem.max_global)
        });
        let merit = |choice: &Choice| {
            let (stubs, mbps) = waiting[choice.candidate][choice.kind as usize];
            (
                reach.candidate(*choice).capacity_mbps.is_none_or(|most| mbps <= most + 1e-6),
                stubs,
                choice.kind == Kind::Local,
            )
        };
        let Some(choice) = (!is_served[hardest]).then(|| allowed.max_by_key(merit)).flatten()
        else {
            continue;
        };
        let mut room = reach.candidate(choice).capacity_mbps.unwrap_or(f64::INFINITY);
        (is_open[choice.candidate], globals) =
            (true, globals + usize::from(choice.kind == Kind::Global));
        for &at in &order {
            if !is_served[at]
                && classes[at].is_served_by(choice)
                && (at == hardest || classes[at].mbps <= room + 1e-6)
            {
                (is_served[at], room) = (true, room - classes[at].mbps);
                count(&mut waiting, at, -1, globals);
            }
        }
        open.push(choice);
    }
    localise(reach, open)
}

/// The third phase: a connection becomes local if others can serve the stubs that made it global.
fn localise(reach: &Reach<'_>, open: Vec<Choice>) -> Vec<Choice> {
    let globals = open.iter().positions(|choice| choice.kind == Kind::Global).collect_vec();
    let mut best = Service::of(reach, open);
    for at in globals {
        let mut open = best.open.clone();
        open[at].kind = Kind::Local;
        let local = Service::of(reach, open);
        if (local.missed, local.short_kbps) <= (best.missed, best.short_kbps) {
            best = local;
        }
    }
    best.open
}
