use cxp_internet::{Relation, RouteKind, Routes};
use fastrand::Rng;
use itertools::Itertools;

use super::*;

fn ample() -> Deadline {
    Deadline::after(Duration::from_secs(60))
}

fn random_problem(seed: u64) -> (AsGraph, Problem) {
    let mut rng = Rng::with_seed(seed);
    let graph = AsGraph::random(11, 16, &mut rng);
    let mut problem = Problem { max_global: rng.usize(..3), ..Problem::new(&graph, rng.u16(2..5)) };
    problem.candidates.truncate(5);
    problem.max_connections = if seed.is_multiple_of(4) { 2 } else { usize::MAX };
    for candidate in &mut problem.candidates {
        if seed.is_multiple_of(3) {
            break;
        }
        candidate.costs = [rng.u8(1..5), rng.u8(2..9)].map(f64::from);
        if seed % 3 == 2 {
            candidate.prices = [rng.u8(..3), rng.u8(..4)].map(f64::from);
            candidate.capacity_mbps = Some(rng.u8(1..5).into());
        }
    }
    (graph, problem)
}

/// Tries every way to give each stub's 1 Mbit/s to one of its servers.
fn cheapest_service(servers: &[Vec<(usize, f64)>], room: &mut [f64]) -> Option<f64> {
    let Some((first, rest)) = servers.split_first() else { return Some(0.0) };
    let costs = first.iter().filter_map(|&(at, price)| {
        room[at] -= 1.0;
        let others = (room[at] >= 0.0).then(|| cheapest_service(rest, room)).flatten();
        room[at] += 1.0;
        Some(price + others?)
    });
    costs.min_by(f64::total_cmp)
}

/// The stubs missed, the connections and the cost of every plan within the limit on global ones.
fn all_plans(graph: &AsGraph, problem: &Problem) -> Vec<(usize, usize, Option<f64>)> {
    let mut routes = Routes::new(graph, |_| true);
    let candidates = &problem.candidates;
    let plans = candidates
        .iter()
        .map(|_| [None, Some(Kind::Local), Some(Kind::Global)])
        .multi_cartesian_product();
    let judge = |kinds: Vec<Option<Kind>>| {
        let open =
            kinds.iter().enumerate().filter_map(|(at, kind)| Some((at, (*kind)?))).collect_vec();
        let mut servers = Vec::new();
        for &stub in problem.demands.keys() {
            routes.settle(graph.node(stub).unwrap(), u16::MAX);
            let serves = |&&(at, kind): &&(usize, Kind)| {
                let route = routes.from(graph.node(candidates[at].asn).unwrap());
                route.is_some_and(|it| {
                    it.hops < problem.max_hops
                        && (kind == Kind::Global || it.kind <= RouteKind::Customer)
                })
            };
            servers.push(
                open.iter()
                    .filter(serves)
                    .map(|&(at, kind)| (at, candidates[at].prices[kind as usize]))
                    .collect_vec(),
            );
        }
        let missed = servers.extract_if(.., |it| it.is_empty()).count();
        let facilities: f64 =
            open.iter().map(|&(at, kind)| candidates[at].costs[kind as usize]).sum();
        let mut room = candidates.iter().map(|it| it.capacity_mbps.unwrap_or(99.0)).collect_vec();
        (
            missed,
            open.len(),
            cheapest_service(&servers, &mut room).map(|service| service + facilities),
        )
    };
    plans
        .filter(|kinds| {
            kinds.iter().filter(|it| **it == Some(Kind::Global)).count() <= problem.max_global
        })
        .map(judge)
        .collect()
}

#[test]
fn the_plan_is_the_best_of_all_and_the_bounds_hold() {
    let mut feasible = 0;
    for seed in 0..240 {
        let (graph, problem) = random_problem(seed);
        let plans = all_plans(&graph, &problem);
        let fewest = plans.iter().map(|it| it.0).min().unwrap();
        let fitting = plans.iter().filter(|it| it.0 == fewest && it.1 <= problem.max_connections);
        let optimum = fitting.filter_map(|it| it.2).min_by(f64::total_cmp);
        let best = plan(&graph, &problem, Method::Best, ample().left())
            .ok()
            .filter(|it| it.unreachable.len() == fewest);
        assert_eq!(best.map(|it| (it.cost, it.lower_bound)), optimum.zip(optimum), "seed {seed}");
        feasible += usize::from(optimum.is_some());
        // With no time, only the heuristics run.
        for method in [Method::Paper, Method::Best] {
            for quick in plan(&graph, &problem, method, Duration::ZERO)
                .into_iter()
                .filter(|it| it.unreachable.len() == fewest)
            {
                assert!(
                    (quick.lower_bound..=quick.cost).contains(&optimum.unwrap()),
                    "seed {seed}"
                );
            }
        }
    }
    assert!((120..240).contains(&feasible));
}

#[test]
fn reductions_keep_a_best_cover() {
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let costs = (0..9).map(|_| rng.u8(1..3).into()).collect_vec();
        let rows = (0..14)
            .map(|_| (0..rng.u8(2..4)).map(|_| rng.u32(..9)).sorted().dedup().collect_vec())
            .collect_vec();
        let cost = |chosen: &[u32]| {
            let covers = rows.iter().all(|row| row.iter().any(|it| chosen.contains(it)));
            covers.then(|| chosen.iter().map(|&at| costs[at as usize]).sum::<f64>())
        };
        let least = (0..9).powerset().filter_map(|chosen| cost(&chosen)).min_by(f64::total_cmp);
        let covered = cover::solve(rows.clone(), &costs, ample());
        assert_eq!((cost(&covered.columns), Some(covered.bound)), (least, least));
        assert!(
            cost(&cover::solve(rows.clone(), &costs, Deadline::after(Duration::ZERO)).columns)
                >= least
        );
    }
}

#[test]
fn a_review_finds_the_idle_provider_and_the_peer_that_is_missing() {
    let mut graph = AsGraph::default();
    let asn = |number| Asn::new(number).unwrap();
    for (provider, customer) in [(1, 9), (2, 9), (1, 2), (1, 3), (3, 4), (3, 5), (2, 6)] {
        graph.link(asn(provider), asn(customer), Relation::Provider).unwrap();
    }
    graph.link(asn(1), asn(7), Relation::Peer).unwrap();
    let review = review(&graph, &Problem::new(&graph, 9), asn(9), 5).unwrap();
    assert_eq!(
        (review.transit, review.redundant_transit, review.additions),
        (vec![(asn(1), 1)], vec![asn(2)], vec![(asn(3), 2)])
    );
    assert_eq!(
        (review.distances, review.distances_after),
        ([(Some(2), 2), (Some(3), 2)].into(), [(Some(2), 4)].into())
    );
}
