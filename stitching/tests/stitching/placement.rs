use std::collections::{BTreeMap, BTreeSet};

use cxp_stitching::placement::{LegRequest, Objective, Service, Shape, place, place_pair};
use cxp_stitching::{Demand, Mirror, Path, Sampler, Shortfall, effort, short_front};
use cxp_topology::{
    Bandwidth, Diversity, Exchange, Gate, Latency, Money, PathletKey, Tariff, Window,
};
use proptest::prelude::*;

use crate::disjoint::are_apart;
use crate::seeded;
use crate::world::World;

/// Few distinct latencies and prices, so that many parallel pathlets are equal.
pub fn priced_world(seed: u64) -> World {
    with_tariffs(World::new(seed, 4, 22))
}

fn with_tariffs(mut world: World) -> World {
    for key in world.topology.pathlets().map(|(key, _)| key).collect::<Vec<_>>() {
        let mut offer = world.topology[key].clone();
        offer.latency = Latency::from_micros(4 * world.rng.u32(1..=3));
        let rate = Money::from_micros(1000 * world.rng.u64(..3).pow(2));
        offer.tariff = Tariff::new(rate, Vec::new(), Money::default()).unwrap();
        world.topology.update_pathlet(key, offer).unwrap();
        world.network.update(&world.topology, key);
    }
    world
}

fn add_idle_exchanges(world: &mut World, count: usize) {
    for index in 0..count {
        let id = format!("idle{index}").parse().unwrap();
        world.topology.put_exchange(Exchange { id, name: String::new(), location: None }).unwrap();
    }
    world.network.set_exchanges(world.topology.exchange_count());
}

pub fn random_service(world: &mut World) -> Service {
    let demand =
        Demand { bandwidth: Bandwidth::from_kbps(world.rng.u64(5..=15)), ..world.demand() };
    let legs = world.rng.usize(1..=3);
    let diversity = Diversity { isps: world.rng.u8(..4) == 0, exchanges: world.rng.bool() };
    let (shape, directions) = match world.rng.u8(..3) {
        0 => (Shape::Paths(diversity), vec![LegRequest::new(demand, legs)]),
        1 => {
            let both = [demand.clone(), demand.reversed()];
            (
                Shape::Paths(diversity),
                both.map(|demand| LegRequest::new(demand, legs.min(2))).into(),
            )
        }
        _ => {
            let receiver = |_| {
                let Demand { sinks, max_latency, .. } = world.demand();
                LegRequest::new(Demand { sinks, max_latency, max_hops: None, ..demand.clone() }, 1)
            };
            (Shape::Tree, (0..legs).map(receiver).collect())
        }
    };
    let gamma = Money::from_micros(world.rng.u64(..3) * 2000);
    let objective =
        if world.rng.bool() { Objective::FewestHops } else { Objective::Price { gamma } };
    let max_price = world.rng.bool().then(|| Money::from_micros(world.rng.u64(..120)));
    let mut gates: Vec<Gate> = Vec::new();
    if world.rng.bool() {
        let ends = directions.iter().flat_map(|it| [&it.demand.sources, &it.demand.sinks]);
        gates.extend(ends.flatten());
    }
    let price =
        |gate: &Gate| Some(((gate.ixp, gate.asn?), Money::from_micros(10 * world.rng.u64(..4))));
    let access = gates.iter().filter_map(price).collect();
    let (agreed, apart) = Default::default();
    Service { shape, directions, objective, max_price, agreed, apart, access }
}

/// The objective's value for legs, each with its direction, or `None` if they do not go together.
pub fn judge(world: &World, service: &Service, legs: &[(usize, &Path)]) -> Option<(u64, u64)> {
    let mut copies = BTreeSet::new();
    for (index, (direction, path)) in legs.iter().enumerate() {
        let goes_with = |(other_direction, other): &(usize, &Path)| match service.shape {
            Shape::Paths(diversity) => {
                other_direction != direction || are_apart(world, path, other, diversity)
            }
            Shape::Tree => other.ingress == path.ingress,
        };
        if !legs[..index].iter().all(goes_with) {
            return None;
        }
        let owner = if service.shape == Shape::Tree { 0 } else { index };
        copies.extend((0..path.pathlets.len()).map(|hop| (owner, &path.pathlets[..=hop])));
    }
    let keys: Vec<PathletKey> = copies.iter().map(|(_, way)| way[way.len() - 1]).collect();
    let Demand { bandwidth, window, .. } = service.directions[0].demand;
    let load = |key| keys.iter().filter(|on| *on == key).count() as i64 * bandwidth.kbps() as i64;
    let mut gates = BTreeMap::new();
    for (direction, path) in legs {
        let stream = if service.shape == Shape::Tree { 0 } else { *direction };
        for (side, gate) in [path.ingress, path.egress].iter().enumerate() {
            gates.insert((stream, side, gate.ixp, gate.asn), service.access.of(gate));
        }
    }
    let transit = keys.iter().map(|key| world.topology[*key].tariff.price(bandwidth));
    let price: Money = transit.chain(gates.into_values()).sum();
    if keys.iter().any(|key| load(key) > world.free(*key, window))
        || service.max_price.is_some_and(|limit| price > limit)
    {
        return None;
    }
    let delay: u64 = legs.iter().map(|(_, path)| u64::from(world.latency(path).micros())).sum();
    Some(match service.objective {
        Objective::FewestHops => (keys.len() as u64, price.micros()),
        Objective::Price { gamma } => {
            (1000 * price.micros() + gamma.micros() * delay, keys.len() as u64)
        }
    })
}

fn best<'a>(
    world: &World,
    service: &Service,
    choices: &'a [(usize, Vec<Path>)],
    legs: &mut Vec<(usize, &'a Path)>,
) -> Option<(u64, u64)> {
    let value = judge(world, service, legs)?;
    let Some((direction, paths)) = choices.get(legs.len()) else { return Some(value) };
    let with = |path| {
        legs.push((*direction, path));
        let value = best(world, service, choices, legs);
        legs.pop();
        value
    };
    paths.iter().filter_map(with).min()
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn every_shape_of_service_gets_the_best_layout_that_there_is(seed: u64) {
        let mut world = priced_world(seed);
        for _ in 0..10 {
            let service = random_service(&mut world);
            let requests = service.directions.iter().enumerate();
            let choices: Vec<_> = requests.flat_map(|(index, request)| vec![(index, world.feasible(&request.demand)); request.wanted]).collect();
            if choices.iter().map(|(_, paths)| paths.len()).product::<usize>() > 20_000 {
                continue;
            }
            let expected = best(&world, &service, &choices, &mut Vec::new());
            match place(&world.network, &service, &mut Sampler::default()) {
                Ok(layout) => {
                    let legs: Vec<_> = layout.iter().enumerate().flat_map(|(index, paths)| paths.iter().map(move |path| (index, path))).collect();
                    prop_assert_eq!(legs.len(), choices.len());
                    prop_assert!(legs.iter().zip(&choices).all(|((_, path), (_, paths))| paths.contains(path)));
                    prop_assert!(expected.is_some());
                    prop_assert_eq!(judge(&world, &service, &legs), expected, "{:?}", service);
                }
                Err(shortfall) => prop_assert_eq!((shortfall, expected), (Shortfall::Proved, None)),
            }
        }
    }

    #[test]
    fn a_tree_to_many_receivers_is_the_best_that_there_is(seed: u64) {
        let mut world = if seed.is_multiple_of(2) { with_tariffs(World::new(seed, 6, 24)) } else { World::new(seed, 6, 24) };
        let shared = Demand { max_hops: None, bandwidth: Bandwidth::from_kbps(5), ..world.demand() };
        let receiver = |_| {
            let Demand { sinks, max_latency, .. } = world.demand();
            LegRequest::new(Demand { sinks, max_latency: max_latency + Latency::from_micros(8), ..shared.clone() }, 1)
        };
        let directions: Vec<_> = (0..4 + seed % 2).map(receiver).collect();
        // A large network is searched less for roomy trees.
        if seed.is_multiple_of(3) {
            add_idle_exchanges(&mut world, 50);
        }
        let gamma = Money::from_micros(2000);
        for objective in [Objective::FewestHops, Objective::CHEAPEST, Objective::Price { gamma }] {
            let (agreed, apart, access) = Default::default();
            let service = Service { shape: Shape::Tree, directions: directions.clone(), objective, max_price: None, agreed, apart, access };
            let choices: Vec<_> = directions.iter().map(|it| world.feasible(&it.demand)).enumerate().collect();
            if choices.iter().map(|(_, paths)| paths.len().max(1)).product::<usize>() > 20_000 {
                continue;
            }
            let layout = place(&world.network, &service, &mut Sampler::default()).ok();
            let legs: Option<Vec<_>> = layout.as_ref().map(|it| it.iter().flatten().enumerate().collect());
            prop_assert!(legs.iter().flatten().all(|(index, path)| choices[*index].1.contains(path)));
            let expected = best(&world, &service, &choices, &mut Vec::new());
            prop_assert_eq!(legs.map(|legs| judge(&world, &service, &legs)), expected.map(Some));
        }
    }

    #[test]
    fn a_search_that_is_cut_short_never_claims_that_there_is_no_layout(seed: u64, steps in 0..3000_u64) {
        let mut world = priced_world(seed);
        for _ in 0..10 {
            let service = random_service(&mut world);
            let search = || place(&world.network, &service, &mut Sampler::default());
            match effort::within(steps, search).result {
                Ok(layout) => {
                    let legs: Vec<_> = layout.iter().enumerate().flat_map(|(index, paths)| paths.iter().map(move |path| (index, path))).collect();
                    prop_assert!(judge(&world, &service, &legs).is_some());
                }
                Err(Shortfall::Proved) => prop_assert!(search().is_err()),
                Err(Shortfall::GaveUp) => {}
            }
        }
    }

    #[test]
    fn a_short_front_falls_in_price_and_is_whole_if_it_says_so(seed: u64, steps in 0..20_000_u64) {
        let mut world = priced_world(seed);
        let demand = world.demand();
        let point = |quote: &cxp_stitching::Quote| (world.latency(&quote.path), quote.price);
        let whole: Vec<_> = cxp_stitching::pareto_front(&world.topology, &world.network, &demand).iter().map(point).collect();
        let front = effort::within(steps, || short_front(&world.network, &demand, &Default::default(), None)).result;
        let short: Vec<_> = front.quotes.iter().map(point).collect();
        prop_assert!(short.is_sorted_by(|a, b| a.0 < b.0 && a.1 > b.1));
        prop_assert!(!front.is_exact || short == whole);
    }

    #[test]
    fn a_mirror_finds_what_its_original_does(seed: u64) {
        let mut world = priced_world(seed);
        let mut mirror = Mirror::default();
        for _ in 0..30 {
            for _ in 0..world.rng.u8(..3) {
                if world.rng.bool() { world.advertise() } else { world.disturb() }
            }
            mirror.follow(&world.network);
            for (key, _) in world.topology.pathlets() {
                prop_assert_eq!(mirror.network.free(key, Window::ALWAYS), world.network.free(key, Window::ALWAYS));
            }
            let demand = world.demand();
            let points = |network| short_front(network, &demand, &Default::default(), None).quotes.iter().map(|quote| (world.latency(&quote.path), quote.price)).collect::<Vec<_>>();
            prop_assert_eq!(points(&mirror.network), points(&world.network));
            if let Some(path) = Sampler::default().find(&mirror.network, &demand) {
                world.book(demand, path);
            }
        }
    }
}

/// What a path uses, in words. The exchanges where it must start or end are marked.
fn uses(
    world: &World,
    demand: &Demand,
    path: &Path,
    diversity: Diversity,
) -> BTreeSet<(String, bool)> {
    let mut used = BTreeSet::new();
    let mut exchanges = vec![path.ingress.ixp];
    for &key in &path.pathlets {
        let pathlet = &world.topology[key];
        used.insert((pathlet.id.to_string(), false));
        used.extend(pathlet.risk_groups.iter().map(|group| (group.to_string(), false)));
        used.extend(diversity.isps.then(|| (pathlet.asn.to_string(), false)));
        exchanges.push(world.topology.ends(key).1);
    }
    for exchange in exchanges.into_iter().filter(|_| diversity.exchanges) {
        let sides = [&demand.sources, &demand.sinks];
        let is_bound = sides.iter().any(|gates| gates.iter().all(|gate| gate.ixp == exchange));
        used.insert((format!("{exchange:?}"), is_bound));
    }
    used
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn a_diverse_pair_is_the_best_that_there_is(seed: u64) {
        let mut world = World::new(seed, 5, 40);
        let diversity = Diversity { isps: world.rng.u8(..3) == 0, exchanges: world.rng.u8(..3) == 0 };
        let first = Demand { bandwidth: Bandwidth::from_kbps(5), ..world.demand() };
        let second = if world.rng.bool() { first.clone() } else { world.demand() };
        let demands = [first, second];
        let are_diverse = |a: &Path, b: &Path| {
            let theirs = uses(&world, &demands[1], b, diversity);
            uses(&world, &demands[0], a, diversity).iter().all(|(name, is_bound)| {
                theirs.iter().all(|other| other.0 != *name || (*is_bound && other.1))
            })
        };
        let [firsts, seconds] = demands.each_ref().map(|demand| world.feasible(demand));
        let pairs = firsts.iter().flat_map(|a| seconds.iter().map(move |b| (a, b)));
        let hops = |a: &Path, b: &Path| a.pathlets.len() + b.pathlets.len();
        let fewest = pairs.filter(|(a, b)| are_diverse(a, b)).map(|(a, b)| hops(a, b)).min();

        let services = demands.clone().map(|demand| Service {
            shape: Shape::Paths(Diversity::default()),
            directions: vec![LegRequest::new(demand, 1)],
            objective: Objective::FewestHops,
            max_price: None,
            agreed: Vec::new(),
            apart: Vec::new(),
            access: Default::default(),
        });
        match place_pair(&world.network, services.each_ref(), diversity) {
            Ok(layouts) => {
                let [a, b] = layouts.each_ref().map(|layout| &layout[0][0]);
                assert!(firsts.contains(a) && seconds.contains(b) && are_diverse(a, b));
                assert_eq!(Some(hops(a, b)), fewest);
            }
            Err(shortfall) => assert_eq!((shortfall, fewest), (cxp_stitching::Shortfall::Proved, None)),
        }
    }
}
