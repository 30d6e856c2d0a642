//! Timekeepers that hear each other, on made-up clocks.

use std::time::Duration;

use cxp_topology::Timestamp;
use fastrand::Rng;

use super::timekeeper::{Reading, Timekeeper};

const DAY: i64 = 86_400;
const START: i64 = 2_000_000_000;

/// All times are in seconds.
struct Site {
    keepers: Vec<Timekeeper>,
    skews: Vec<i64>,
    elapsed: i64,
}

fn time(seconds: i64) -> Timestamp {
    Timestamp::from_micros(seconds * 1_000_000)
}

impl Site {
    /// Nodes with these skews, which start after an outage of this length.
    fn new(skews: &[i64], outage: i64) -> Self {
        let mut site = Self { keepers: Vec::new(), skews: skews.into(), elapsed: 0 };
        site.keepers = (0..skews.len()).map(|node| site.boot(node, START - outage)).collect();
        site
    }

    fn boot(&self, node: usize, logged: i64) -> Timekeeper {
        let mut keeper = Timekeeper::new(node as u64, time(logged), self.reading(node));
        keeper.set_voters((0..self.skews.len() as u64).collect(), self.reading(node));
        keeper
    }

    fn reading(&self, node: usize) -> Reading {
        let wall = time(START + self.elapsed + self.skews[node]);
        Reading { wall, uptime: (self.elapsed + 1000 * node as i64) * 1_000_000 }
    }

    fn run(&mut self, seconds: i64) {
        for _ in 0..seconds {
            self.elapsed += 1;
            for node in 0..self.skews.len() {
                let now = self.reading(node);
                self.keepers[node].review(now);
                for peer in (0..self.skews.len()).filter(|peer| *peer != node) {
                    let report = self.keepers[peer].report(self.reading(peer));
                    self.keepers[node].hear(peer as u64, Some(report), Duration::ZERO, now);
                }
            }
        }
    }

    /// How far each node's agreed time is ahead of the truth.
    fn errors(&self) -> Vec<Option<i64>> {
        let error = |(node, keeper): (usize, &Timekeeper)| {
            let agreed = keeper.agreed(self.reading(node).uptime)?;
            Some(agreed.micros() / 1_000_000 - START - self.elapsed)
        };
        self.keepers.iter().enumerate().map(error).collect()
    }

    fn alerts(&self) -> Vec<bool> {
        self.keepers.iter().map(|keeper| keeper.problem().is_some()).collect()
    }

    fn confirm(&mut self, skew: i64) {
        for node in 0..self.skews.len() {
            let now = self.reading(node);
            self.keepers[node].accept(time(START + self.elapsed + skew), now);
        }
        self.run(1);
    }
}

#[test]
fn a_step_on_every_node_moves_nothing_until_it_is_confirmed() {
    for nodes in [1, 3] {
        let mut site = Site::new(&vec![0; nodes], 0);
        site.run(1);
        site.skews.fill(365 * DAY);
        site.run(3600);
        assert_eq!((site.errors(), site.alerts()), (vec![Some(0); nodes], vec![true; nodes]));
        site.confirm(0);
        assert_eq!(site.errors(), vec![Some(0); nodes], "the operator's time was another");
        site.confirm(365 * DAY);
        assert_eq!(site.errors(), vec![Some(365 * DAY); nodes]);
        assert_eq!(site.alerts(), vec![false; nodes]);
    }
}

#[test]
fn a_node_that_starts_wrong_goes_by_the_others_until_its_clock_is_put_right() {
    for skew in [-400 * DAY, -30, 30, 5000 * DAY] {
        let mut site = Site::new(&[skew, 0, 0], 0);
        site.run(600);
        assert_eq!((site.errors(), site.alerts()), (vec![Some(0); 3], vec![true, false, false]));
        site.skews[0] = 0;
        site.run(1);
        assert_eq!((site.errors(), site.alerts()), (vec![Some(0); 3], vec![false; 3]));
    }
}

#[test]
fn one_node_that_ran_on_outweighs_a_majority_that_restarts_far_ahead() {
    let mut site = Site::new(&[0, 0, 0], 0);
    site.run(1);
    for node in [1, 2] {
        site.skews[node] = 10 * DAY;
        site.keepers[node] = site.boot(node, START + site.elapsed);
    }
    site.run(600);
    assert_eq!((site.errors(), site.alerts()), (vec![Some(0); 3], vec![false, true, true]));
    site.confirm(10 * DAY);
    assert_eq!(site.errors(), [Some(10 * DAY); 3]);
}

#[test]
fn a_long_outage_is_caught_up_after_probation() {
    for (nodes, outage) in [(1, 365 * DAY), (3, 3000 * DAY)] {
        let mut site = Site::new(&vec![0; nodes], outage);
        site.run(4);
        assert_eq!(site.errors(), vec![None; nodes]);
        site.run(2);
        assert_eq!(site.errors(), vec![Some(0); nodes]);
    }
}

#[test]
fn a_lone_node_outlasts_a_wrong_clock_at_its_start() {
    for (skew, seconds) in [(365 * DAY, 3), (5000 * DAY, 600), (-5000 * DAY, 600)] {
        let mut site = Site::new(&[skew], 0);
        site.run(seconds);
        assert!(site.errors()[0].is_none_or(|error| error <= 0));
        assert_eq!(site.keepers[0].needs_confirmation(), skew == 5000 * DAY);
        site.skews[0] = 0;
        site.run(1);
        assert_eq!((site.errors(), site.alerts()), (vec![Some(0)], vec![false]));
    }
}

#[test]
fn a_small_step_is_accepted_once_it_has_lasted() {
    let mut site = Site::new(&[0], 0);
    site.skews[0] = 20;
    site.run(59);
    assert_eq!(site.errors(), [Some(0)]);
    site.run(3);
    assert_eq!((site.errors(), site.alerts()), (vec![Some(20)], vec![false]));
}

#[test]
fn no_steps_and_restarts_of_a_minority_move_the_time() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let nodes = [3, 5][rng.usize(..2)];
        let mut site = Site::new(&vec![0; nodes], 0);
        site.run(1);
        for _ in 0..20 {
            let node = rng.usize(..nodes / 2);
            site.skews[node] = [0, 1, -1][rng.usize(..3)] * (3 << rng.u8(..27));
            if rng.bool() {
                site.keepers[node] = site.boot(node, START + site.elapsed);
            }
            site.run(rng.i64(1..90));
            assert_eq!(site.errors(), vec![Some(0); nodes], "seed {seed}");
        }
    }
}
