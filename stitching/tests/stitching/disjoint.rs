use cxp_stitching::{Path, Shortfall, find_disjoint};
use cxp_topology::Diversity;
use proptest::prelude::*;

use crate::seeded;
use crate::world::World;

pub fn are_apart(world: &World, a: &Path, b: &Path, diversity: Diversity) -> bool {
    let hops = |path: &Path| {
        path.pathlets.iter().map(|&key| &world.topology[key]).enumerate().collect::<Vec<_>>()
    };
    let clash = hops(a).iter().any(|(i, p)| {
        hops(b).iter().any(|(j, q)| {
            p.id == q.id
                || p.risk_groups.iter().any(|group| q.risk_groups.contains(group))
                || (diversity.isps && p.asn == q.asn)
                || (diversity.exchanges && *i > 0 && *j > 0 && p.from == q.from)
        })
    });
    !clash && (a.ingress, a.egress) == (b.ingress, b.egress)
}

fn exists(world: &World, among: &[Path], count: usize, diversity: Diversity) -> bool {
    count == 0
        || among.iter().enumerate().any(|(index, first)| {
            let rest: Vec<_> = among[index..]
                .iter()
                .filter(|other| are_apart(world, first, other, diversity))
                .cloned()
                .collect();
            exists(world, &rest, count - 1, diversity)
        })
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn disjoint_paths_are_found_exactly_when_they_exist(seed: u64, count in 2..=3_usize, isps: bool, exchanges: bool) {
        let mut world = World::new(seed, 5, 36);
        let diversity = Diversity { isps, exchanges };
        for _ in 0..12 {
            let demand = world.demand();
            let feasible = world.feasible(&demand);
            match find_disjoint(&world.network, &demand, count, &[], diversity) {
                Ok(paths) => {
                    prop_assert!(paths.len() == count && paths.iter().all(|path| feasible.contains(path)));
                    for (index, path) in paths.iter().enumerate() {
                        prop_assert!(paths[..index].iter().all(|other| are_apart(&world, path, other, diversity)));
                    }
                    let replacement = find_disjoint(&world.network, &demand, 1, &paths[1..], diversity).unwrap();
                    prop_assert!(paths[1..].iter().all(|kept| are_apart(&world, &replacement[0], kept, diversity)));
                }
                Err(shortfall) => prop_assert_eq!((shortfall, exists(&world, &feasible, count, diversity)), (Shortfall::Proved, false)),
            }
        }
    }
}
