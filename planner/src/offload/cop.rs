//! Cost-optimised peering: the cheapest map of clusters to server sets, as a minimum-cost flow.

use itertools::Itertools;

use super::coordinates::Point;
use super::{ServerSet, Settings};
use crate::transport::Transport;

/// A cluster that is expected to be silent is planned with this share of the mean load, so that it has an answer.
const TRICKLE: f64 = 1e-4;

pub(super) type Shares = Vec<Vec<(usize, f64)>>;

pub(super) struct Cop<'a> {
    sets: &'a [ServerSet],
    affinity: f64,
    /// By cluster, then by set.
    is_near: Vec<bool>,
}

impl<'a> Cop<'a> {
    pub fn new(sets: &'a [ServerSet], stations: &[Point], settings: &Settings) -> Self {
        let is_near = stations
            .iter()
            .cartesian_product(sets)
            .map(|(station, set)| set.expected_ms(station) <= settings.threshold_ms);
        Self { sets, affinity: settings.affinity, is_near: is_near.collect() }
    }

    /// What no set can serve well stays at home, where it costs no partner's fee. `elsewhere` is load that is there already.
    pub fn map(&self, loads: &[f64], elsewhere: f64, last: &Shares) -> Shares {
        let room =
            |at: usize| (self.sets[at].capacity - if at == 0 { elsewhere } else { 0.0 }).max(0.0);
        let tiers = (0..self.sets.len())
            .flat_map(|at| {
                self.sets[at].price.tiers(room(at)).into_iter().map(move |tier| (at, tier))
            })
            .collect_vec();
        let bonus = self.affinity * tiers.iter().map(|(_, (_, rate))| *rate).fold(1e-6, f64::max);
        let cost = |(cluster, &(set, (_, rate))): (usize, &(usize, (f64, f64)))| {
            let stays = last
                .get(cluster)
                .is_some_and(|shares| shares.iter().any(|(before, _)| *before == set));
            if self.is_near[cluster * self.sets.len() + set] {
                rate + if stays { 0.0 } else { bonus }
            } else {
                f64::INFINITY
            }
        };
        let trickle = (TRICKLE * loads.iter().sum::<f64>() / loads.len() as f64).max(1e-8);
        let problem = Transport {
            capacities: tiers.iter().map(|(_, (size, _))| *size).collect(),
            demands: loads.iter().map(|load| load.max(trickle)).collect(),
            costs: (0..loads.len()).cartesian_product(&tiers).map(cost).collect(),
        };
        let solved = problem.solve();
        let of_cluster = |cluster: usize| {
            let mut shares = vec![0.0; self.sets.len()];
            tiers
                .iter()
                .zip(&solved[cluster * tiers.len()..])
                .for_each(|((set, _), share)| shares[*set] += share);
            shares[0] += 1.0 - shares.iter().sum::<f64>();
            shares.into_iter().enumerate().filter(|(_, share)| *share > 1e-9).collect()
        };
        (0..loads.len()).map(of_cluster).collect()
    }
}
