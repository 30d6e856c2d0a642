use cxp_stitching::{Demand, Sampler, earliest_start};
use cxp_topology::{Timestamp, Window};
use proptest::prelude::*;

use crate::seeded;
use crate::world::{HORIZON, World};

fn window(world: &mut World) -> Window {
    let start = world.rng.i64(0..HORIZON);
    let end =
        (world.rng.u8(..5) > 0).then(|| Timestamp::from_micros(world.rng.i64(start + 1..=HORIZON)));
    Window::new(Some(Timestamp::from_micros(start)), end).unwrap()
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn the_earliest_start_is_the_first_with_a_feasible_path(seed: u64) {
        let mut world = World::new(seed, 5, 20);
        for key in world.topology.pathlets().map(|(key, _)| key).step_by(3).collect::<Vec<_>>() {
            let mut offer = world.topology[key].clone();
            offer.window = window(&mut world);
            world.topology.update_pathlet(key, offer).unwrap();
            world.network.update(&world.topology, key);
        }
        for _ in 0..60 {
            let demand = Demand { window: window(&mut world), ..world.demand() };
            let fits = |start: &Timestamp| {
                let later = Demand { window: demand.window.moved_to(*start), ..demand.clone() };
                !world.feasible(&later).is_empty()
            };
            let first = (demand.window.start.micros()..=HORIZON).map(Timestamp::from_micros).find(fits);
            assert_eq!(earliest_start(&world.network, &demand), first);
            let path = Sampler::default().find(&world.network, &demand);
            assert_eq!(path.is_some(), first == Some(demand.window.start));
            path.into_iter().for_each(|path| world.book(demand.clone(), path));
        }
    }

    /// With a hop limit, it is found in another way.
    #[test]
    fn a_hop_limit_that_no_path_reaches_changes_no_start_in_a_larger_network(seed: u64) {
        let mut world = World::new(seed, 25, 150);
        for _ in 0..100 {
            let demand = Demand { window: window(&mut world), max_hops: None, ..world.demand() };
            let limited = Demand { max_hops: Some(25), ..demand.clone() };
            let first = earliest_start(&world.network, &limited);
            assert_eq!(earliest_start(&world.network, &demand), first);
            let path = Sampler::default().find(&world.network, &demand);
            assert_eq!(path.is_some(), first == Some(demand.window.start));
            path.into_iter().for_each(|path| world.book(demand.clone(), path));
            world.disturb();
        }
    }
}
