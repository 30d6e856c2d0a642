use cxp_internet::RoundTrips;
use fastrand::Rng;
use itertools::Itertools;

use super::clusters::Clusters;
use super::cop::Cop;
use super::predict::predict;
use super::*;
use crate::log::Hit;

const SETTINGS: Settings = Settings {
    headroom: 0.0,
    threshold_ms: 50.0,
    period: Duration::from_secs(1),
    stations: 9,
    seeding: Seeding::Volume,
    affinity: 0.0,
    seed: 1,
};

/// Hosts on a line, so many milliseconds from its start. The Nth is called 10.0.N.0.
fn line(positions: &[f64]) -> RoundTrips {
    let mut probes = RoundTrips::default();
    for ((a, x), (b, y)) in positions.iter().enumerate().tuple_combinations() {
        probes.insert(format!("10.0.{a}.0"), format!("10.0.{b}.0"), (x - y).abs());
    }
    probes
}

fn sets(world: &World, rows: &str) -> Vec<ServerSet> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        format!("set,servers,capacity_mbps,price_per_mbps,model,price_steps\n{rows}"),
    )
    .unwrap();
    read_sets(file.path(), world).unwrap()
}

#[test]
fn coordinates_predict_the_pairs_that_were_left_out() {
    let mut rng = Rng::with_seed(1);
    let positions = (0..60).map(|_| 300.0 * rng.f64()).collect_vec();
    assert!(score(&line(&positions), 0.5, 1).unwrap().p90_error_ms < 2.0);
}

#[test]
fn each_model_expects_its_own_mix_of_servers() {
    let world = World::new(&line(&[0.0, 10.0, 30.0, 110.0]), 1);
    let rows = ["MIN", "MIN2", "LBP", "WGT"]
        .map(|model| format!("{model},10.0.1.0 10.0.2.0 10.0.3.0,1,1,{model}\n"));
    let client = world.host("10.0.0.0").unwrap();
    assert_eq!(
        sets(&world, &rows.concat())
            .iter()
            .map(|set| set.expected_ms(&client).round())
            .collect_vec(),
        [10.0, 20.0, 50.0, 22.0]
    );
}

#[test]
fn every_seeding_finds_three_towns() {
    let world = World::new(&line(&[0.0, 1.0, 2.0, 100.0, 101.0, 200.0]), 1);
    for seeding in [Seeding::Place, Seeding::Volume, Seeding::Chance] {
        let clusters = Clusters::new(&world, &[1.0; 6], &Settings { seeding, ..SETTINGS });
        assert_eq!(
            clusters.of_place.iter().dedup_with_count().map(|it| it.0).collect_vec(),
            [3, 2, 1]
        );
    }
}

#[test]
fn prediction_follows_a_level_and_a_swing() {
    assert_eq!([predict(&[]), predict(&[4.0]), predict(&[4.0; 30])], [0.0, 4.0, 4.0]);
    assert!(predict(&[9.0, 1.0].repeat(5)) > 8.0 && predict(&[1.0, 9.0].repeat(5)) < 2.0);
}

#[test]
fn a_map_fills_tiers_in_order_and_stays_put_for_a_small_saving() {
    let world = World::new(&line(&[0.0, 10.0]), 1);
    let sets = sets(&world, "home,10.0.0.0,0,0\ntiered,10.0.0.0,10,1,,2M=5\nflat,10.0.0.0,10,1.05");
    let map = |affinity, last| {
        Cop::new(&sets, &[world.places[1].0], &Settings { affinity, ..SETTINGS }).map(
            &[8.0],
            0.0,
            &last,
        )
    };
    assert_eq!(map(0.0, vec![vec![(2, 1.0)]]), [[(1, 0.25), (2, 0.75)]]);
    assert_eq!(map(0.02, vec![vec![(2, 1.0)]]), [[(2, 1.0)]]);
}

#[test]
fn the_flow_keeps_the_cheap_set_for_the_clients_that_have_no_other() {
    let world = World::new(&line(&[0.0, 40.0, 80.0, 300.0]), 1);
    let sets = sets(&world, "home,10.0.3.0,0,0\ncheap,10.0.0.0,8,1\ndear,10.0.2.0,9,2");
    let hit =
        |second, host: u8| Hit { client: Some([10, 0, host, 7].into()), second, bytes: 1_000_000 };
    let hits = (0..100).flat_map(|second| [hit(second, 1), hit(second, 0)]).collect_vec();
    let replay = Replay::new(&world, &sets, &hits, &SETTINGS).unwrap();
    let [cop, dual_greedy, min_cost] = Strategy::ALL.map(|it| replay.run(it, &SETTINGS));
    assert_eq!((cop.fees, cop.misdirected_mbps), (vec![0.0, 8.0, 16.0], 0.0));
    assert_eq!((dual_greedy.misdirected_mbps, min_cost.misdirected_mbps), (8.0, 8.0));
}

#[test]
fn headroom_grows_with_the_swings_of_the_total() {
    let ratio = |histories: &[[f64; 2]]| {
        let [plain, roomy] =
            [0.0, 2.0].map(|headroom| super::predict::provision(histories, headroom)[0]);
        roomy / plain
    };
    assert_eq!([ratio(&[[1.0, 3.0], [3.0, 1.0]]), ratio(&[[1.0, 3.0], [1.0, 3.0]])], [1.0, 2.0]);
}
