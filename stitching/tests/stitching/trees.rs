use std::collections::BTreeMap;

use cxp_stitching::{Demand, graft, plant};
use proptest::prelude::*;

use crate::seeded;
use crate::world::World;

fn receivers(world: &mut World, count: usize) -> Vec<Demand> {
    let shared = Demand { max_hops: None, ..world.demand() };
    let receiver = |_| {
        let Demand { sinks, max_latency, .. } = world.demand();
        Demand { sinks, max_latency, ..shared.clone() }
    };
    (0..count).map(receiver).collect()
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_tree_is_planted_whenever_one_ingress_reaches_every_receiver(seed: u64) {
        let mut world = World::new(seed, 6, 40);
        for _ in 0..10 {
            let demands = receivers(&mut world, 3);
            let feasible: Vec<_> = demands.iter().map(|demand| world.feasible(demand)).collect();
            let reaches_all = |gate| feasible.iter().all(|paths| paths.iter().any(|path| path.ingress == gate));
            let tree = plant(&world.network, &demands);
            assert_eq!(tree.is_ok(), demands[0].sources.iter().copied().any(reaches_all));
            let mut ways_in = BTreeMap::new();
            for (path, paths) in tree.iter().flatten().zip(&feasible) {
                assert!(paths.contains(path));
                for &key in &path.pathlets {
                    assert_eq!(*ways_in.entry(world.topology.ends(key).1).or_insert(key), key);
                }
            }
        }
    }

    #[test]
    fn a_receiver_joins_with_the_fewest_new_pathlets(seed: u64) {
        let mut world = World::new(seed, 6, 40);
        for _ in 0..10 {
            let demands = receivers(&mut world, 3);
            let Ok(tree) = plant(&world.network, &demands[1..]) else { continue };
            let trunks: Vec<_> = tree.iter().map(|path| path.pathlets.clone()).collect();
            let added = |pathlets: &[_]| {
                let shared = trunks.iter().map(|trunk| trunk.iter().zip(pathlets).take_while(|(a, b)| a == b).count());
                pathlets.len() - shared.max().unwrap()
            };
            let feasible = world.feasible(&Demand { sources: vec![tree[0].ingress], ..demands[0].clone() });
            let joined = graft(&world.network, &demands[0], tree[0].ingress, &trunks);
            assert!(joined.as_ref().is_none_or(|path| feasible.contains(path)));
            assert_eq!(joined.map(|path| added(&path.pathlets)), feasible.iter().map(|path| added(&path.pathlets)).min());
        }
    }
}
