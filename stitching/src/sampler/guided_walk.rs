//! Guided Walk: a random loop-free walk that takes only steps which can still meet the bound.

use fastrand::Rng;

use super::pick;
use crate::Path;
use crate::guide::Guide;
use crate::view::{View, micros};

pub(super) fn draw(view: &View<'_>, guide: &Guide, rng: &mut Rng) -> Option<Path> {
    let ingress = *pick(guide.entries(view), rng)?;
    let mut at = ingress.ixp.index();
    let mut budget = view.bound() - micros(&ingress);
    let mut visited = vec![false; view.network.exchanges()];
    let mut pathlets = Vec::new();
    while view.sink_at(at).is_none_or(|gate| micros(gate) > budget) {
        visited[at] = true;
        let remaining = guide.remaining(view.max_hops() - pathlets.len() - 1);
        let hopeful =
            |&to: &usize| !visited[to] && view.matrix.get(at, to) + remaining[to] <= budget;
        let mut neighbours: Vec<usize> = (0..visited.len()).filter(hopeful).collect();
        let step = std::iter::from_fn(|| {
            (!neighbours.is_empty()).then(|| neighbours.swap_remove(rng.usize(..neighbours.len())))
        })
        .find(|&to| view.lanes(at, to, budget - remaining[to]).next().is_some());
        let Some(to) = step else {
            // The only ways on cross the walk. Take the fastest, and drop the loop that it makes.
            return Some(guide.finish(view, ingress, pathlets)?.without_loops(view.network));
        };
        let lane = pick(view.lanes(at, to, budget - remaining[to]), rng)?;
        pathlets.push(lane.key);
        at = to;
        budget -= lane.latency;
    }
    view.path(ingress, pathlets)
}
