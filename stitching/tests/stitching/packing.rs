use std::time::Duration;

use cxp_stitching::offline::{Packing, PathSets, heur_paths, opt_flow};
use cxp_stitching::{Demand, Method, Sampler};
use cxp_topology::Window;
use proptest::prelude::*;

use crate::seeded;
use crate::world::World;

/// A clock that stands still, so that every search runs to its own end.
fn ample() -> Duration {
    Duration::from_secs(600)
}

/// Few pathlets, and demands that all need some of them.
fn contest(seed: u64) -> (World, Vec<Demand>) {
    let mut world = World::new(seed, 4, 10);
    let mut demands: Vec<_> = (0..200).map(|_| world.demand()).collect();
    demands.retain(|demand| {
        world.feasible(demand).iter().map(|path| path.pathlets.len()).min() > Some(0)
    });
    demands.truncate(7);
    demands.push(world.demand());
    (world, demands)
}

fn brute_force(world: &mut World, demands: &[Demand]) -> usize {
    let Some((first, rest)) = demands.split_first() else { return 0 };
    let mut best = brute_force(world, rest);
    let mut paths = world.feasible(first);
    paths.sort_by(|a, b| a.pathlets.cmp(&b.pathlets));
    paths.dedup_by(|a, b| a.pathlets == b.pathlets);
    for path in paths {
        if best < demands.len() {
            world.book(first.clone(), path);
            best = best.max(1 + brute_force(world, rest));
            world.release(world.bookings.len() - 1);
        }
    }
    best
}

/// Books each path in turn after finding it among the feasible ones. Returns how many there are.
fn verify(seed: u64, packing: &Packing) -> usize {
    let (mut world, demands) = contest(seed);
    for (demand, path) in demands.iter().zip(&packing.paths) {
        if let Some(path) = path {
            assert!(world.feasible(demand).contains(path), "{demand:?} {path:?}");
            world.book(demand.clone(), path.clone());
        }
    }
    assert!(world.topology.pathlets().all(|(key, _)| world.free(key, Window::ALWAYS) >= 0));
    world.bookings.len()
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn optflow_and_heurpaths_with_all_paths_equal_brute_force(seed: u64) {
        let (mut world, demands) = contest(seed);
        let optimum = brute_force(&mut world, &demands);
        let exact = opt_flow(&world.network, &demands, &ample);
        prop_assert_eq!((verify(seed, &exact), exact.upper_bound), (optimum, optimum));
        let all_paths = demands.iter().map(|demand| world.feasible(demand)).collect();
        let packing = heur_paths(&world.network, &demands, PathSets::Given(all_paths), &ample);
        prop_assert_eq!(verify(seed, &packing), optimum);
        prop_assert!(packing.upper_bound >= optimum);
    }

    #[test]
    fn with_any_sets_and_any_time_the_packing_is_valid_and_the_bound_true(seed: u64) {
        let (mut world, demands) = contest(seed);
        let optimum = brute_force(&mut world, &demands);
        let sampler = Sampler::new(Method::ALL[seed as usize % 4], 1, seed);
        for time in [ample(), Duration::ZERO] {
            let heuristic = |sets| heur_paths(&world.network, &demands, sets, &|| time);
            let packings = [
                heuristic(PathSets::Sampled(sampler.clone())),
                heuristic(PathSets::Growing(sampler.clone())),
                opt_flow(&world.network, &demands, &|| time),
            ];
            for packing in packings {
                prop_assert!(verify(seed, &packing) <= optimum && optimum <= packing.upper_bound);
            }
        }
    }
}
