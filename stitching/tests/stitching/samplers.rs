use cxp_stitching::simulation::admit;
use cxp_stitching::{Demand, Method, Network, Path, Refusal, Sampler};
use cxp_topology::scenario::Generated;
use cxp_topology::{Bandwidth, Latency, Mtu, PathletKey, Window};
use proptest::prelude::*;

use crate::seeded;
use crate::world::World;

/// Runs a random history of requests, releases and changes of offer, and shows `check` each request
/// with all its feasible paths. The path that `check` returns is booked.
fn history(seed: u64, mut check: impl FnMut(&World, &Demand, &[Path]) -> Option<Path>) {
    let mut world = World::new(seed, 7, 32);
    for _ in 0..40 {
        match world.rng.u8(..10) {
            0 => world.advertise(),
            1 => world.disturb(),
            2 if !world.bookings.is_empty() => world.release(seed as usize % world.bookings.len()),
            _ => {
                let demand = world.demand();
                if let Some(path) = check(&world, &demand, &world.feasible(&demand)) {
                    world.book(demand, path);
                }
            }
        }
        for (key, _) in world.topology.pathlets() {
            let free = world.network.free(key, Window::ALWAYS).kbps() as i64;
            assert_eq!(free, world.free(key, Window::ALWAYS), "overbooked, or the ledger is wrong");
        }
    }
}

fn hops(path: &Path) -> usize {
    path.pathlets.len()
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn every_sampler_finds_a_feasible_path_exactly_when_one_exists(seed: u64, paths in 1..6_usize) {
        for method in Method::ALL {
            let mut sampler = Sampler::new(method, paths, seed);
            history(seed, |world, demand, feasible| {
                let sampled = sampler.sample(&world.network, demand);
                assert!(sampled.len() <= paths);
                assert!(sampled.iter().all(|path| feasible.contains(path)), "{method} {demand:?}");
                let found = sampler.find(&world.network, demand);
                assert_eq!(found.is_none(), feasible.is_empty(), "{method} {demand:?}");
                found.inspect(|path| assert!(feasible.contains(path), "{method} {demand:?}"))
            });
        }
    }

    #[test]
    fn the_default_sampler_takes_the_fewest_hops(seed: u64) {
        history(seed, |world, demand, feasible| {
            let found = Sampler::default().find(&world.network, demand);
            assert_eq!(found.as_ref().map(hops), feasible.iter().map(hops).min());
            found
        });
    }

    #[test]
    fn perturbed_dijkstra_takes_the_fastest_of_what_its_earlier_paths_leave(seed: u64) {
        history(seed, |world, demand, feasible| {
            let sampled = Sampler::new(Method::PerturbedDijkstra, 99, 0).sample(&world.network, demand);
            if feasible.iter().all(|path| hops(path) > 0) {
                let mut left = feasible.to_vec();
                for path in &sampled {
                    assert_eq!(Some(world.latency(path)), left.iter().map(|p| world.latency(p)).min());
                    left.retain(|other| other.pathlets.iter().all(|key| !path.pathlets.contains(key)));
                }
                assert_eq!(left, []);
            }
            sampled.into_iter().next()
        });
    }

    #[test]
    fn selection_takes_fewest_hops_then_least_inverse_utility(seed: u64) {
        history(seed, |world, demand, _| {
            let inverse_utility = |&key: &PathletKey| {
                let free = |k| world.free(k, demand.window) as f64;
                let ms = |k: PathletKey| world.topology[k].latency.ms();
                let mut parallels = world.usable(demand);
                parallels.retain(|&other| world.topology.ends(other) == world.topology.ends(key));
                let narrowest = parallels.iter().map(|&k| free(k)).fold(f64::MAX, f64::min);
                let slowest = parallels.iter().map(|&k| ms(k)).fold(0.0, f64::max);
                free(key) / narrowest * slowest / ms(key) / parallels.len() as f64
            };
            let rank = |path: &Path| (hops(path), path.pathlets.iter().map(inverse_utility).sum::<f64>() - 1e-9);
            let mut sampler = Sampler::new(Method::GuidedWalk, 8, seed);
            let sampled = sampler.clone().sample(&world.network, demand);
            let found = sampler.find(&world.network, demand)?;
            let (fewest, least) = rank(&found);
            assert!(sampled.iter().all(|other| (fewest, least - 1e-6) <= rank(other)));
            Some(found)
        });
    }

    #[test]
    fn a_refusal_names_exactly_what_would_fit(seed: u64) {
        history(seed, |world, demand, feasible| {
            if let Some(path) = feasible.first() {
                return Some(path.clone());
            }
            let refusal = Refusal::of(&world.network, demand);
            let with = |relax: &dyn Fn(&mut Demand)| {
                let mut relaxed = demand.clone();
                relax(&mut relaxed);
                world.feasible(&relaxed)
            };
            let any_latency = with(&|d| d.max_latency = Latency::MAX);
            assert_eq!(refusal.fastest, any_latency.iter().map(|path| world.latency(path)).min());
            let width = |path: &Path| path.pathlets.iter().map(|&k| world.free(k, demand.window) as u64).min();
            let widest = with(&|d| d.bandwidth = Bandwidth::from_kbps(1)).iter().filter_map(width).max();
            assert_eq!(refusal.widest.map(Bandwidth::kbps), widest);
            assert_eq!(refusal.fewest_hops, with(&|d| d.max_hops = None).iter().map(|p| hops(p) as u32).min());
            assert_eq!(refusal.fits_without_avoiding, !with(&|d| d.avoid = d.avoid.only_mtu()).is_empty());
            let mtu_of = |path: &Path| path.pathlets.iter().map(|&key| world.topology[key].mtu).min();
            assert_eq!(refusal.largest_mtu, with(&|d| d.avoid.set_mtu(Mtu::MIN)).iter().filter_map(mtu_of).max());
            assert!(refusal.largest_mtu.is_none() || refusal.to_string().contains("with an MTU of"));
            None
        });
    }
}

#[test]
fn a_seed_decides_the_random_samplers_paths() {
    let bounds = Latency::from_micros(200_000)..Latency::from_micros(250_000);
    let (topology, requests) =
        Generated { exchanges: 7, requests: 100, bounds, seed: 1 }.build().unwrap();
    let run = |method, seed| {
        let mut network = Network::new(&topology);
        let mut sampler = Sampler::new(method, 3, seed);
        let demands =
            requests.iter().map(|named| Demand::resolve(&topology, &named.request).unwrap());
        demands.map(|demand| admit(&mut network, &mut sampler, &demand)).collect::<Vec<_>>()
    };
    for method in [Method::GuidedDijkstra, Method::GuidedWalk] {
        assert_eq!(run(method, 1), run(method, 1));
        assert_ne!(run(method, 1), run(method, 2));
    }
}
