use cxp_stitching::{Path, pareto_front};
use cxp_topology::{Money, Tariff};
use proptest::prelude::*;

use crate::seeded;
use crate::world::World;

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn quotes_are_the_whole_pareto_front(seed: u64) {
        let mut world = World::new(seed, 6, 40);
        for key in world.topology.pathlets().map(|(key, _)| key).collect::<Vec<_>>() {
            let mut offer = world.topology[key].clone();
            // The faster tend to be dearer, which makes for long fronts.
            let rate = world.rng.u64(..=u64::from(13 - offer.latency.micros()).pow(2));
            offer.tariff = Tariff::new(Money::from_micros(1000 * rate), Vec::new(), Money::default()).unwrap();
            world.topology.update_pathlet(key, offer).unwrap();
        }
        for _ in 0..20 {
            let demand = world.demand();
            let point = |path: &Path| {
                let prices = path.pathlets.iter().map(|&key| world.topology[key].tariff.price(demand.bandwidth));
                (world.latency(path), prices.sum::<Money>())
            };
            let feasible = world.feasible(&demand);
            let all: std::collections::BTreeSet<_> = feasible.iter().map(point).collect();
            let unbeaten = all.iter().filter(|it| !all.iter().any(|by| by != *it && by.0 <= it.0 && by.1 <= it.1));
            let front = pareto_front(&world.topology, &world.network, &demand);
            let quoted: Vec<_> = front.iter().map(|quote| (world.latency(&quote.path), quote.price)).collect();
            assert_eq!(quoted, unbeaten.copied().collect::<Vec<_>>());
            assert!(front.iter().all(|quote| feasible.contains(&quote.path) && point(&quote.path).1 == quote.price));
            front.into_iter().take(1).for_each(|quote| world.book(demand.clone(), quote.path));
        }
    }
}
