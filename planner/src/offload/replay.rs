//! Plays a log against a strategy, and works out what it would have cost.

use std::time::{Duration, Instant};

use cxp_topology::{BadValue, percentile_95};
use fastrand::Rng;
use itertools::Itertools;

use super::clusters::Clusters;
use super::cop::{Cop, Shares};
use super::predict::provision;
use super::sets::pick;
use super::{ServerSet, Settings, World};
use crate::log::Hit;

const MAX_PERIODS: i64 = 200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    Cop,
    /// The cheapest set that is near enough, and has had room so far in this period.
    DualGreedy,
    /// The same, near or not.
    MinCost,
}

impl Strategy {
    pub const ALL: [Self; 3] = [Self::Cop, Self::DualGreedy, Self::MinCost];

    pub fn name(self) -> &'static str {
        ["COP", "DualGreedy", "MinCost"][self as usize]
    }
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// For each set.
    pub fees: Vec<f64>,
    /// The 95th percentile of the traffic that was served badly, which the penalty is charged on.
    pub misdirected_mbps: f64,
    /// Shares of all bytes.
    pub too_far: f64,
    pub over_capacity: f64,
    pub slowest_map: Duration,
}

pub struct Replay<'a> {
    world: &'a World,
    sets: &'a [ServerSet],
    clusters: Clusters,
    /// By period: each request's place, and its part in the period's rate.
    requests: Vec<Vec<(Option<usize>, f64)>>,
}

impl<'a> Replay<'a> {
    /// The hits are in the order of time.
    pub fn new(
        world: &'a World,
        sets: &'a [ServerSet],
        hits: &[Hit],
        settings: &Settings,
    ) -> Result<Self, BadValue> {
        let [first, last] = [hits.first(), hits.last()]
            .map(|hit| hit.map_or(0, |hit| settings.period_of(hit.second)));
        if last - first >= MAX_PERIODS {
            let [from, to] = [hits[0].second, hits[hits.len() - 1].second]
                .map(|at| jiff::Timestamp::from_second(at).unwrap_or_default());
            return Err(BadValue::new(format!(
                "the log runs from {from} to {to}, which is over {MAX_PERIODS} periods; check its dates, or give a longer --period"
            )));
        }
        let mut requests = vec![Vec::new(); (last - first + 1) as usize];
        let mut volumes = vec![0.0; world.places.len()];
        for hit in hits {
            let place = world.place(hit);
            let mbps = settings.mbps(hit.bytes);
            place.into_iter().for_each(|place| volumes[place] += mbps);
            requests[(settings.period_of(hit.second) - first) as usize].push((place, mbps));
        }
        Ok(Self { world, sets, clusters: Clusters::new(world, &volumes, settings), requests })
    }

    pub fn clusters(&self) -> usize {
        self.clusters.stations.len()
    }

    /// Twice the dearest set's price, so that any good service beats bad.
    pub fn usual_penalty(&self) -> f64 {
        2.0 * self.sets.iter().map(|set| set.price.slope(0.0)).fold(0.0, f64::max)
    }

    /// A request with no place goes home, and is not judged by its delay.
    pub fn run(&self, strategy: Strategy, settings: &Settings) -> Outcome {
        let sets = self.sets;
        let places = &self.world.places;
        let mut rng = Rng::with_seed(settings.seed);
        let cop = Cop::new(sets, &self.clusters.stations, settings);
        let by_price = (0..sets.len())
            .sorted_by(|&a, &b| sets[a].price.slope(0.0).total_cmp(&sets[b].price.slope(0.0)))
            .collect_vec();
        let allowed = |(point, _): &(_, _)| {
            let is_near = |at: &usize| {
                strategy != Strategy::DualGreedy
                    || sets[*at].expected_ms(point) <= settings.threshold_ms
            };
            by_price.iter().copied().filter(is_near).collect_vec()
        };
        let choices = places.iter().map(allowed).collect_vec();
        // The last history is of the requests with no place.
        let mut histories = vec![Vec::new(); self.clusters() + 1];
        let mut map = Shares::new();
        let mut outcome = Outcome::default();
        let mut loads = vec![Vec::new(); sets.len()];
        let mut misdirected = Vec::new();
        for requests in &self.requests {
            if strategy == Strategy::Cop {
                let started = Instant::now();
                let mut expected = provision(&histories, settings.headroom);
                let elsewhere = expected.pop().unwrap_or(0.0);
                map = cop.map(&expected, elsewhere, &map);
                outcome.slowest_map = outcome.slowest_map.max(started.elapsed());
            }
            let mut served = vec![0.0; sets.len()];
            let mut far = vec![0.0; sets.len()];
            let mut seen = vec![0.0; histories.len()];
            for &(place, mbps) in requests {
                let chosen = place.and_then(|place| match strategy {
                    Strategy::Cop => {
                        pick(map[self.clusters.of_place[place]].iter().copied(), &mut rng)
                    }
                    _ => choices[place].iter().copied().find(|&at| served[at] < sets[at].capacity),
                });
                let set = chosen.unwrap_or(0);
                served[set] += mbps;
                seen[place.map_or(self.clusters(), |place| self.clusters.of_place[place])] += mbps;
                if place.is_some_and(|place| {
                    sets[set].draw_ms(&places[place].0, &mut rng) > settings.threshold_ms
                }) {
                    far[set] += mbps;
                }
            }
            let over: f64 =
                (0..sets.len()).map(|at| (served[at] - far[at] - sets[at].capacity).max(0.0)).sum();
            let far: f64 = far.iter().sum();
            outcome.too_far += far;
            outcome.over_capacity += over;
            misdirected.push(far + over);
            loads
                .iter_mut()
                .zip(served)
                .chain(histories.iter_mut().zip(seen))
                .for_each(|(series, mbps)| series.push(mbps));
        }
        let total = loads.iter().flatten().sum::<f64>().max(1e-12);
        Outcome {
            fees: sets
                .iter()
                .zip(&loads)
                .map(|(set, loads)| set.price.of(set.price.billed_rate(loads, set.capacity)))
                .collect(),
            misdirected_mbps: percentile_95(&mut misdirected).unwrap_or(0.0),
            too_far: outcome.too_far / total,
            over_capacity: outcome.over_capacity / total,
            ..outcome
        }
    }
}
