use cxp_topology::{Asn, Basis};
use itertools::Itertools;

use super::network::{Route, Server};
use super::*;
use crate::{Price, Target};

/// The Nth server is in the Nth group's ISP. `kinds` says how each reaches the other groups.
fn network(
    servers: Vec<(usize, Vec<Price>)>,
    groups: usize,
    kinds: impl Fn(usize, usize) -> Traffic,
) -> Network {
    let route = |group: usize, at: usize| {
        let kind = if group == at { Traffic::OnNet } else { kinds(group, at) };
        Some(Route {
            kind,
            charge: (kind as u16).min(servers[at].1.len() as u16 - 1),
            last_hop_ms: group.abs_diff(at) as f32,
            is_near: true,
        })
    };
    let routes =
        (0..groups).map(|group| (0..servers.len()).map(|at| route(group, at)).collect()).collect();
    let server = |((capacity, charges), number): ((usize, Vec<Price>), u32)| Server {
        target: Target { source: String::new(), name: number.to_string(), answer: String::new() },
        asn: Asn::new(number).unwrap(),
        capacity,
        root_ms: 0.0,
        coarse: [charges[0].clone(), charges[charges.len() - 1].clone()],
        charges,
    };
    Network {
        servers: servers.into_iter().zip(1..).map(server).collect(),
        routes,
        mbps: 10.0,
        ..Network::default()
    }
}

#[test]
fn the_dynamic_program_equals_trying_every_assignment() {
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let mut price =
            || Price::new(rng.u8(2..9).into(), f64::from(rng.u8(..4)) / 2.0, Basis::Volume);
        let servers =
            (0..3).map(|at| (2 + (seed as usize >> at) % 4, vec![price(), price()])).collect();
        let network = network(servers, 4, |_, _| Traffic::Provider);
        let users = (0..6).map(|_| rng.usize(..4)).collect_vec();
        let cost = |servers: Vec<usize>| {
            let mut placement = Placement::new(&network);
            users.iter().zip(servers).for_each(|(&group, at)| {
                placement.seat(group, (placement.room(at) > 0).then_some(at))
            });
            Some(placement.summary()).filter(|it| it.unserved == 0).map(|it| it.cost)
        };
        let least = users
            .iter()
            .map(|_| 0..3)
            .multi_cartesian_product()
            .filter_map(cost)
            .min_by(f64::total_cmp)
            .unwrap();
        let ours = network.assign(&users, Policy::Dynamic).unwrap().summary();
        assert!((ours.cost - least).abs() < 1e-6 && ours.unserved == 0, "seed {seed}");
    }
}

/// For the last group, the first server has a customer route, and each later one is nearer and dearer.
fn row_of_three(capacity: usize) -> Network {
    let charges = |extra: f64| {
        [1.0, 2.0, 3.0, 4.0 + extra].map(|rate| Price::new(rate, 0.0, Basis::Volume)).to_vec()
    };
    network(
        vec![(capacity, charges(1.0)), (capacity, charges(0.0)), (capacity, charges(2.0))],
        4,
        |_, at| Traffic::ALL[1 + at],
    )
}

#[test]
fn each_policy_chooses_by_what_it_knows() {
    let network = row_of_three(5);
    let costs = Policy::all(2).map(|policy| network.assign(&[3], policy).unwrap().summary().cost);
    assert_eq!(costs, [60.0, 30.0, 20.0, 30.0, 30.0]);
    assert!(
        Policy::all(2).iter().all(|&policy| network
            .assign(&[3; 17], policy)
            .unwrap()
            .summary()
            .unserved
            == 2)
    );
}

#[test]
fn a_departure_lets_a_dearer_user_move_in() {
    let network = row_of_three(4);
    let full = network.assign(&[0; 12], Policy::Extended).unwrap();
    let [(still, _), (moved, moves)] = [None, Some(Policy::Extended)].map(|movement| {
        let mut placement = full.clone();
        let moves = placement.depart(0.5, movement, Rng::with_seed(1));
        (placement.summary(), moves)
    });
    assert_eq!((moved.mix[0], moved.mix.iter().sum::<usize>()), (4, 6));
    assert!(moves > 0 && moved.cost < still.cost);
}
