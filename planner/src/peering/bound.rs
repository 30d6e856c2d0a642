//! What every plan must cost at least, by Lagrangian relaxation.
//!
//! Each class offers a reward for being served, and each connection opens if its rewards exceed its
//! cost. Whatever the rewards, the result is a bound. Subgradient steps look for good ones.

use itertools::Itertools;

use super::reach::Class;
use super::service::Service;
use super::{Choice, Kind, Reach};

const STEPS: usize = 300;
/// The edges of the classes that take part. Those with the fewest choices do, and bound the most.
const MAX_EDGES: usize = 6_000_000;

pub(super) fn least_cost(reach: &Reach<'_>, best: &Service) -> f64 {
    let facilities = best.open.iter().map(|&choice| reach.facility_cost(choice)).sum();
    let cheapest = |class: &Class| {
        class.choices().map(|choice| reach.price(choice)).fold(f64::INFINITY, f64::min) * class.mbps
    };
    let served = reach
        .classes
        .iter()
        .filter(|class| reach.problem.counts_traffic() && !class.local.is_empty());
    let least = least(reach, |choice| reach.facility_cost(choice), facilities);
    served.map(cheapest).sum::<f64>()
        + if reach.problem.has_even_costs() { least.ceil() } else { least }
}

/// For serving every class that a local connection can. `known` is what some plan costs.
pub(super) fn least(reach: &Reach<'_>, cost: impl Fn(Choice) -> f64, known: f64) -> f64 {
    let width = |class: &Class| class.local.len() + class.global.count_ones(..);
    let classes = reach
        .classes
        .iter()
        .filter(|class| !class.local.is_empty())
        .sorted_by_cached_key(|class| width(class));
    let mut edges = 0;
    let column = |choice: Choice| (2 * choice.candidate + choice.kind as usize) as u32;
    let rows = classes
        .take_while(|class| {
            edges += width(class);
            edges <= MAX_EDGES
        })
        .map(|class| class.choices().map(column).collect_vec())
        .collect_vec();
    let choices =
        (0..reach.problem.candidates.len()).cartesian_product([Kind::Local, Kind::Global]);
    let costs = choices.map(|(candidate, kind)| cost(Choice { candidate, kind })).collect_vec();

    let mut rewards = vec![0.0; rows.len()];
    let mut best = 0.0;
    let mut pace = 1.0;
    let mut in_vain = 0;
    for _ in 0..STEPS {
        let mut net = costs.clone();
        for (row, reward) in rows.iter().zip(&rewards).filter(|(_, reward)| **reward > 0.0) {
            row.iter().for_each(|&at| net[at as usize] -= reward);
        }
        let gainful =
            |kind: Kind| (kind as usize..net.len()).step_by(2).filter(|&at| net[at] < 0.0);
        let globals = gainful(Kind::Global)
            .k_smallest_by(reach.problem.max_global.min(net.len()), |&a, &b| {
                net[a].total_cmp(&net[b])
            });
        let mut is_open = vec![false; net.len()];
        let mut value = rewards.iter().sum::<f64>();
        for at in gainful(Kind::Local).chain(globals) {
            (is_open[at], value) = (true, value + net[at]);
        }
        (best, in_vain) = if value > best { (value, 0) } else { (best, in_vain + 1) };
        if in_vain == 8 {
            pace /= 2.0;
            in_vain = 0;
        }
        let lack = |(row, &reward): (&Vec<u32>, &f64)| {
            let lack = 1.0 - row.iter().filter(|&&at| is_open[at as usize]).count() as f64;
            if reward > 0.0 { lack } else { lack.max(0.0) }
        };
        let lacks = rows.iter().zip(&rewards).map(lack).collect_vec();
        let step = pace * (known - value).max(0.0)
            / lacks.iter().map(|lack| lack * lack).sum::<f64>().max(1.0);
        rewards
            .iter_mut()
            .zip(lacks)
            .for_each(|(reward, lack)| *reward = (*reward + step * lack).max(0.0));
    }
    (best - 1e-6).max(0.0)
}
