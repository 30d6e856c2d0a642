use std::time::Duration;

use cxp_stitching::reconfigure::{Planner, RerouteBudget, Round, Step, Tenant, Tenants};
use cxp_stitching::{Demand, Network, Sampler, effort};
use cxp_topology::{Bandwidth, PathletKey, Window};
use proptest::prelude::*;

use crate::seeded;
use crate::world::World;

/// Every fifth is pinned.
struct Booked(Vec<Tenant>);

impl Tenants for Booked {
    type Id = usize;

    fn on(&self, pathlet: PathletKey) -> Vec<usize> {
        (0..self.0.len()).filter(|&id| self.0[id].path.pathlets.contains(&pathlet)).collect()
    }

    fn movable(&self, id: usize) -> Option<Tenant> {
        if id % 5 == 4 { None } else { self.0.get(id).cloned() }
    }
}

/// A network filled with whichever paths come first, and the demands that were then left out.
fn crowded(seed: u64) -> (World, Vec<Demand>) {
    let mut world = World::new(seed, 5, 24);
    let mut refused = Vec::new();
    for _ in 0..40 {
        let demand = world.demand();
        match world.feasible(&demand).pop() {
            Some(path) => world.book(demand, path),
            None => refused.push(demand),
        }
    }
    (world, refused)
}

/// Plans on the world's network, and checks that planning leaves that as it was.
fn plan(world: &mut World, work: impl FnOnce(&mut Planner<'_, Booked>)) -> Vec<Step<usize>> {
    let tenants = world.bookings.iter().cloned().map(|(demand, path)| Tenant { demand, path });
    let tenants = Booked(tenants.collect());
    let vacant = Network::new(&world.topology);
    let before = world.network.clone();
    let mut planner = Planner::new(&mut world.network, &vacant, &tenants);
    work(&mut planner);
    let steps = planner.rewind();
    assert!(world.topology.pathlets().all(|(key, _)| world.network.agrees_with(&before, key)));
    steps
}

/// Takes the steps in order against the naive ledger, each while its old path is still booked.
fn carry_out(world: &mut World, steps: Vec<Step<usize>>) {
    for Step { id, demand, from, to } in steps {
        let Some(from) = from else {
            assert!(world.feasible(&demand).contains(&to));
            world.book(demand, to);
            continue;
        };
        assert!(id % 5 != 4 && world.bookings[id].1 == from);
        let demand = world.bookings[id].0.clone();
        let is_free = |key: &PathletKey| {
            from.pathlets.contains(key)
                || world.free(*key, demand.window) >= demand.bandwidth.kbps() as i64
        };
        assert!(to.pathlets.iter().all(is_free), "the step would overbook");
        world.release(id);
        assert!(world.feasible(&demand).contains(&to));
        world.book(demand, to);
        // Releasing moved the last booking into this one's place.
        let last = world.bookings.len() - 1;
        world.bookings.swap(id, last);
    }
    assert!(world.topology.pathlets().all(|(key, _)| world.free(key, Window::ALWAYS) >= 0));
}

fn used(world: &World) -> u64 {
    world
        .bookings
        .iter()
        .map(|(demand, path)| demand.bandwidth.kbps() * path.pathlets.len() as u64)
        .sum()
}

fn round(world: &mut World, homeless: &[Demand], most_moves: usize) -> Vec<Step<usize>> {
    let homeless =
        homeless.iter().cloned().zip(1000..).map(|(demand, id)| vec![(id, demand)]).collect();
    let round = Round { homeless, placed: (0..world.bookings.len()).collect(), most_moves };
    plan(world, |planner| _ = planner.improve(round, &|| Duration::from_secs(600)))
}

#[test]
fn making_room_is_safe_at_every_step_and_often_possible() {
    let mut helped = 0;
    for seed in 0..150 {
        let (mut world, refused) = crowded(seed);
        for demand in refused {
            let was_blocked = Sampler::default().find(&world.network, &demand).is_none();
            let mut fits = false;
            let steps = plan(&mut world, |planner| fits = planner.make_room(usize::MAX, &demand));
            assert_eq!(steps.last().map(|step| step.id), fits.then_some(usize::MAX), "seed {seed}");
            helped += usize::from(fits && was_blocked);
            carry_out(&mut world, steps);
        }
    }
    assert!(helped > 50, "only {helped} cases needed a move, which proves little");
}

#[test]
fn making_room_is_safe_wherever_its_budget_runs_out() {
    for seed in 0..40 {
        let (mut world, refused) = crowded(seed);
        for demand in refused {
            for budget in (0..1500).step_by(3) {
                let mut fits = false;
                let steps = plan(&mut world, |planner| {
                    fits = effort::within(budget, || planner.make_room(usize::MAX, &demand)).result;
                });
                assert_eq!(steps.is_empty(), !fits, "seed {seed}, {budget} steps");
                if fits {
                    carry_out(&mut world, steps);
                    break;
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn a_round_is_safe_at_every_step_and_keeps_to_its_cap(seed: u64, cap in 0..8_usize) {
        let (mut world, refused) = crowded(seed);
        let steps = round(&mut world, &refused, cap);
        prop_assert!(steps.iter().filter(|step| step.from.is_some()).count() <= cap);
        carry_out(&mut world, steps);
    }

    #[test]
    fn every_round_that_moves_anything_frees_capacity_so_rounds_come_to_rest(seed: u64) {
        let (mut world, _) = crowded(seed);
        while let steps = round(&mut world, &[], 64) && !steps.is_empty() {
            let before = used(&world);
            carry_out(&mut world, steps);
            prop_assert!(used(&world) < before);
        }
    }
}

#[test]
fn a_costly_plan_is_refused_only_while_small_requests_are_being_turned_away() {
    let is_large = |(demand, path): &&(Demand, cxp_stitching::Path)| {
        demand.bandwidth.kbps() > 9 && !path.pathlets.is_empty()
    };
    let (world, _) =
        (0..).map(crowded).find(|(world, _)| world.bookings.iter().any(|b| is_large(&b))).unwrap();
    let (demand, to) = world.bookings.iter().find(is_large).cloned().unwrap();
    let plan = [Step { id: 0, demand, from: None, to }];
    let mut thrift = RerouteBudget::default();
    for refused in [false, true, false] {
        (0..256).for_each(|_| thrift.record(Bandwidth::from_kbps(1), refused));
        assert_eq!(thrift.allows(&plan), !refused);
    }
}
