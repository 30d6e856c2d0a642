use std::time::Duration;

use cxp_stitching::placement::{Layout, Service, place};
use cxp_stitching::reoptimise::{
    Goal, Member, Outcome, WarmStart, added_crossings, moved_legs, pack, reoptimise,
};
use cxp_stitching::{Network, Path, Sampler, Shortfall, effort};
use cxp_topology::{Money, PathletKey};

use crate::placement::{judge, priced_world, random_service};
use crate::world::World;

fn search(network: &Network, service: &Service) -> Result<Layout, Shortfall> {
    effort::within(20_000, || place(network, service, &mut Sampler::default())).result
}

/// Books or releases pathlets in the naive ledger, and in the network.
fn book(world: &mut World, service: &Service, crossings: &[PathletKey]) {
    let demand = &service.directions[0].demand;
    let gate = demand.sources[0];
    for &key in crossings {
        world.book(demand.clone(), Path { ingress: gate, pathlets: vec![key], egress: gate });
    }
}

fn release(world: &mut World, service: &Service, crossings: &[PathletKey]) {
    let own = &service.directions[0].demand;
    for key in crossings {
        let is_it = |(demand, path): &(_, Path)| demand == own && path.pathlets == [*key];
        world.release(world.bookings.iter().position(is_it).unwrap());
    }
}

fn is_overbooked(world: &World) -> bool {
    world.topology.pathlets().any(|(key, _)| world.free(key, cxp_topology::Window::ALWAYS) < 0)
}

/// Whether a layout meets its service, on what is free.
fn is_valid(world: &World, service: &Service, layout: &Layout) -> bool {
    let legs: Vec<_> = layout
        .iter()
        .enumerate()
        .flat_map(|(way, legs)| legs.iter().map(move |it| (way, it)))
        .collect();
    let has_all = service.directions.iter().zip(layout).all(|(way, legs)| way.wanted == legs.len());
    // A branch may return to an exchange of its trunk, which the enumeration leaves out.
    let is_feasible = |(way, path): &(usize, &Path)| {
        let demand = &service.directions[*way].demand;
        path.suits(&world.network, demand)
            && demand.max_hops.is_none_or(|most| path.pathlets.len() <= most as usize)
    };
    has_all && legs.iter().all(is_feasible) && judge(world, service, &legs).is_some()
}

/// Some services are placed badly, by taking each one's best layout away first.
fn members(world: &mut World, count: usize) -> Vec<Member> {
    let mut members = Vec::new();
    for _ in 0..200 {
        let service = random_service(world);
        let mut handicapped = service.clone();
        let Ok(best) = search(&Network::new(&world.topology), &service) else {
            continue;
        };
        let Some(taken) = world.rng.choice(service.crossings(&best)) else { continue };
        handicapped.directions.iter_mut().for_each(|it| it.demand.avoid.pathlets.push(taken));
        let present = search(&world.network, &handicapped);
        let lacks = present.is_err().then(|| Goal::ALL[world.rng.usize(..2)]);
        let present = present.unwrap_or_default();
        book(world, &service, &service.crossings(&present));
        let weight = [1.0, 0.5][world.rng.usize(..2)];
        members.push(Member { present, lacks, weight, ..Member::waiting(service) });
        if members.len() == count {
            break;
        }
    }
    members
}

/// Makes the moves, checking each as the controller would.
fn carry_out(world: &mut World, members: &mut [Member], outcome: &Outcome) {
    for group in outcome.moves.chunk_by(|a, b| a.group == b.group) {
        let mut rise = 0;
        for step in group {
            let member = &mut members[step.member];
            let service = &member.service;
            assert_eq!(step.from, member.present);
            let added = added_crossings(service.shape, &step.from, &step.to);
            book(world, service, &added);
            assert!(!is_overbooked(world), "a new layout is not free in its turn");
            release(world, service, &added);
            release(world, service, &service.crossings(&step.from));
            assert!(is_valid(world, service, &step.to));
            book(world, service, &service.crossings(&step.to));
            assert_eq!(step.price, service.price(&world.network, &step.to));
            if member.lacks.take().is_none() {
                rise += step.price.micros() as i64;
                rise -= service.price(&world.network, &step.from).micros() as i64;
            }
            member.present = step.to.clone();
        }
        assert!(rise <= 0, "a group raises the payout");
    }
}

fn layouts(world: &World, service: &Service) -> Vec<Layout> {
    let mut layouts = vec![vec![Vec::new(); service.directions.len()]];
    for (way, request) in service.directions.iter().enumerate() {
        let paths = world.feasible(&request.demand);
        for _ in 0..request.wanted {
            let with = |layout: &Layout, path: &Path| {
                let mut longer = layout.clone();
                longer[way].push(path.clone());
                longer
            };
            layouts =
                layouts.iter().flat_map(|it| paths.iter().map(|path| with(it, path))).collect();
            layouts.truncate(300);
        }
    }
    layouts.retain(|layout| is_valid(world, service, layout));
    layouts
}

/// The least score, by trying layouts for every member. The network must be without them.
fn optimum(world: &mut World, members: &[Member], goal: Goal) -> f64 {
    let Some((member, rest)) = members.split_first() else { return 0.0 };
    let service = &member.service;
    let mut least = match member.lacks {
        Some(lacks) => f64::from(lacks == goal) + optimum(world, rest, goal),
        None => f64::INFINITY,
    };
    if member.lacks.is_some_and(|lacks| lacks != goal) {
        return least;
    }
    for layout in layouts(world, service).into_iter().take(12).chain([member.present.clone()]) {
        let price = service.price(&world.network, &layout);
        let may_cost = match (goal, member.lacks) {
            (Goal::Payout, _) | (_, Some(_)) => Money::from_micros(u64::MAX),
            _ => service.price(&world.network, &member.present),
        };
        if layout.is_empty() || price > may_cost || !is_valid(world, service, &layout) {
            continue;
        }
        let crossings = service.crossings(&layout);
        let cost = match goal {
            Goal::Restore | Goal::Admit => 0.0,
            Goal::Payout => price.micros() as f64 * member.weight,
            Goal::Capacity => service.bandwidth().mbps() * crossings.len() as f64,
        };
        book(world, service, &crossings);
        least = least.min(cost + optimum(world, rest, goal));
        release(world, service, &crossings);
    }
    least
}

#[test]
fn rounds_make_safe_moves_within_the_limit_and_come_to_rest_above_a_true_bound() {
    let mut moves = 0;
    let mut gaps = 0;
    const SEEDS: u64 = 200;
    for seed in 0..SEEDS {
        let mut world = priced_world(seed);
        let mut members = members(&mut world, 4);
        let max_moves = [3, 64][seed as usize % 2];
        let mut warm = WarmStart::default();
        let settled = (0..20).find_map(|_| {
            let outcome = reoptimise(world.network.clone(), &members, &warm, max_moves);
            let legs =
                outcome.moves.iter().map(|it| moved_legs(&it.from, &it.to)).filter(|it| *it > 0);
            assert!(legs.clone().sum::<usize>() <= max_moves || legs.count() == 1, "seed {seed}");
            carry_out(&mut world, &mut members, &outcome);
            moves += outcome.moves.len();
            warm = outcome.tolls;
            outcome.moves.is_empty().then_some(outcome.scores)
        });
        let scores = settled.unwrap_or_else(|| panic!("seed {seed} never comes to rest"));
        while !world.bookings.is_empty() {
            world.release(0);
        }
        for goal in Goal::ALL {
            let best = optimum(&mut world, &members, goal);
            let score = scores[goal as usize];
            assert!(score.bound <= best + 1e-6, "seed {seed}, {goal:?}: {score:?} for {best}");
            gaps += u64::from(max_moves == 64 && score.after > best + 1e-6);
        }
    }
    assert!(moves as u64 > SEEDS / 2, "only {moves} moves were tried");
    assert!(gaps * 20 < SEEDS, "{gaps} scores are above their optimum");
}

#[test]
fn a_batch_of_every_shape_fits_together_and_is_no_worse_than_one_at_a_time() {
    let mut packed = 0;
    let mut online = 0;
    for seed in 0..100 {
        let mut world = priced_world(seed);
        let services: Vec<_> = members(&mut world, 8).into_iter().map(|it| it.service).collect();
        while !world.bookings.is_empty() {
            world.release(0);
        }
        let mut network = world.network.clone();
        let (layouts, bound) = pack(network.clone(), services.clone(), &|| Duration::from_secs(1));
        for (service, layout) in services.iter().zip(&layouts) {
            if let Some(layout) = layout {
                assert!(is_valid(&world, service, layout), "seed {seed}");
                book(&mut world, service, &service.crossings(layout));
                packed += 1;
            }
            if let Ok(layout) = search(&network, service) {
                let demand = &service.directions[0].demand;
                network.book(&service.crossings(&layout), demand.bandwidth, demand.window);
                online += 1;
            }
        }
        assert!(layouts.iter().flatten().count() <= bound, "seed {seed}");
    }
    assert!(packed > online, "{packed} against {online}");
}
