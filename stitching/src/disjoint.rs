//! Several paths between the same two gates that cannot fail together.

use std::collections::VecDeque;

use cxp_topology::Diversity;

use crate::guide::Guide;
use crate::placement::{LegRequest, Objective, Service, Shape, search_legs};
use crate::view::{View, micros};
use crate::{Demand, Network, Path, effort};

/// The budget of [`find_disjoint`], in steps.
const MAX_STEPS: u64 = 30_000_000;

/// Why there are not enough paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortfall {
    Proved,
    GaveUp,
}

impl Shortfall {
    /// Why the search that has just ended found nothing.
    pub(crate) fn after_search() -> Self {
        if effort::is_spent() { Self::GaveUp } else { Self::Proved }
    }
}

/// Finds `count` paths for the demand that are disjoint from each other and from `kept`, in
/// pathlets, in risk groups, and as `diversity` says. They all have the same ends as those kept.
/// The problem is NP-hard, so the effort is bounded, and the answer says if it ran out.
pub fn find_disjoint(
    network: &Network,
    demand: &Demand,
    count: usize,
    kept: &[Path],
    diversity: Diversity,
) -> Result<Vec<Path>, Shortfall> {
    let service = Service {
        shape: Shape::Paths(diversity),
        directions: vec![LegRequest {
            kept: kept.into(),
            ..LegRequest::new(demand.clone(), count)
        }],
        objective: Objective::FewestHops,
        apart: Vec::new(),
        max_price: None,
        access: Default::default(),
        agreed: Vec::new(),
    };
    let search = || search_legs(network, &service, diversity).ok_or_else(Shortfall::after_search);
    Ok(effort::within(MAX_STEPS, search).result?.remove(0))
}

/// No more pathlet-disjoint paths than this join the view's sources to its sinks. It counts up to
/// `enough`, by Edmonds and Karp's method on the pairs of exchanges.
pub(crate) fn max_disjoint_paths(view: &View<'_>, enough: usize) -> usize {
    let exchanges = view.network.exchanges();
    let guide = Guide::complete(view);
    let remaining = guide.remaining(usize::MAX);
    let way_in = view.sources().map(micros).min().unwrap_or_default();
    let capacity = |from: usize, to: usize| {
        let limit = view.bound() - way_in - remaining[to];
        if view.matrix.get(from, to) > limit {
            0
        } else {
            view.lanes(from, to, limit).take(enough).count()
        }
    };
    // Each pair of exchanges, once for every path found over it.
    let mut flow = Vec::<(usize, usize)>::new();
    for found in 0..enough {
        let mut before = vec![None; exchanges];
        let mut queue: VecDeque<_> = view.sources().map(|gate| gate.ixp.index()).collect();
        queue.iter().for_each(|&source| before[source] = Some(source));
        let mut end = loop {
            let Some(from) = queue.pop_front() else { return found };
            if view.sink_at(from).is_some() {
                break from;
            }
            effort::spend(exchanges * (1 + flow.len() / 8) / 4);
            for (to, way) in before.iter_mut().enumerate().filter(|(_, way)| way.is_none()) {
                let used = flow.iter().filter(|pair| **pair == (from, to)).count();
                if flow.contains(&(to, from)) || used < capacity(from, to) {
                    *way = Some(from);
                    queue.push_back(to);
                }
            }
        };
        while let Some(from) = before[end].filter(|from| *from != end) {
            match flow.iter().position(|pair| *pair == (end, from)) {
                Some(opposite) => _ = flow.swap_remove(opposite),
                None => flow.push((from, end)),
            }
            end = from;
        }
    }
    enough
}
