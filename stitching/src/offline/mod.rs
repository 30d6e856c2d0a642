//! Packs a known set of demands, to accept as many as possible.
//!
//! [`heur_paths`] solves Integer Program 4 of Kotronis et al. A small case goes to the solver whole.
//! A large one is too much for it, and is approached in steps:
//!
//! 1. `prices`: a price for each pathlet, at which demand roughly meets supply. `pricing` finds each
//!    demand's cheapest path at those prices, which enlarges its set and proves an upper bound.
//! 2. `board`: the prices are rounded to a packing.
//! 3. `chains`: refused demands push their way in, and those that they displace look elsewhere.
//! 4. `neighbourhood`: the solver re-packs the conflicts around each refused demand exactly.
//!
//! [`opt_flow`] is Integer Program 1, the exact reference.

mod board;
mod chains;
mod neighbourhood;
mod optflow;
mod prices;

use std::time::Duration;

use fastrand::Rng;

use self::board::Board;
pub use self::optflow::opt_flow;
use self::prices::Market;
use crate::{Demand, Method, Network, Path, Sampler, TimeLeft};

/// Up to this many paths in all, the solver gets the whole program.
const SMALL: usize = 600;

#[derive(Clone, Debug)]
pub struct Packing {
    /// For each demand, in order.
    pub paths: Vec<Option<Path>>,
    /// No packing accepts more, on any paths.
    pub upper_bound: usize,
}

/// The paths that each demand may choose from.
#[derive(Clone, Debug)]
pub enum PathSets {
    /// Those sampled in the empty network and no others, as in the paper.
    Sampled(Sampler),
    /// Those, and any that turn out to be worth adding.
    Growing(Sampler),
    Given(Vec<Vec<Path>>),
}

/// A share of the time that is left now.
fn share<'a>(time: TimeLeft<'a>, share: f64) -> impl Fn() -> Duration + 'a {
    let reserved = time().mul_f64(1.0 - share);
    move || time().saturating_sub(reserved)
}

/// Returns the best packing found in the time. It stops early once that is proved best, or stalls.
pub fn heur_paths(
    network: &Network,
    demands: &[Demand],
    sets: PathSets,
    time: TimeLeft<'_>,
) -> Packing {
    let mut rng = Rng::with_seed(1);
    let growing = matches!(sets, PathSets::Growing(_));
    let mut board = Board::new(network.clone(), demands, growing);
    // There is a fair answer from the start, however short the time.
    if growing {
        board.admit_online();
    }
    let sampling = share(time, if growing { 0.05 } else { 0.6 });
    let mut sets = match sets {
        PathSets::Given(sets) => sets,
        PathSets::Sampled(mut sampler) | PathSets::Growing(mut sampler) => {
            let mut hurried = Sampler::new(Method::FewestHops, 1, 0);
            let mut sample = |demand| {
                if sampling().is_zero() { &mut hurried } else { &mut sampler }
                    .sample(network, demand)
            };
            demands.iter().map(&mut sample).collect()
        }
    };
    sets.resize(demands.len(), Vec::new());
    for (index, set) in sets.iter_mut().enumerate() {
        set.extend(board.path(index).filter(|path| !set.contains(path)).cloned());
    }

    let mut market = Market::new(network, demands, sets);
    let upper_bound = market.settle(growing, &mut rng, &share(time, 0.7));
    let mut rounded = Board::new(network.clone(), demands, growing);
    rounded.round(&market);
    if rounded.placed() >= board.placed() {
        board = rounded;
    }

    let is_small = market.sets.iter().map(Vec::len).sum::<usize>() <= SMALL;
    let solved = is_small && neighbourhood::repack_all(&mut board, &market, &share(time, 0.5));
    if growing || !solved {
        chains::improve(&mut board, &market, upper_bound, &mut rng, &share(time, 0.8));
        neighbourhood::improve(&mut board, &market, upper_bound, &mut rng, &share(time, 0.9));
    }
    board.shorten(&market);
    Packing { paths: board.into_paths(), upper_bound }
}
