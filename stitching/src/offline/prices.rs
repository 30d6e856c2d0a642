//! Lagrangian prices for the pathlets.
//!
//! Every demand is worth 1, and pays each pathlet's price for each Mbit/s. At any prices, what the
//! pathlets would earn if full, plus what each demand gains on its cheapest path, bounds every
//! packing from above. The prices that minimise that bound also show which paths good packings use.

use fastrand::Rng;

use crate::pricing::Pricing;
use crate::tolls::{Tolls, busiest_instant, spread};
use crate::{Demand, Network, Path, Sampler, TimeLeft};

/// Temperatures are in demands' worths.
const HOTTEST: f64 = 0.15;
const COLDEST: f64 = 0.004;
/// Each round adjusts the prices several times and then looks for new paths.
const ROUNDS: usize = 60;
const ADJUSTMENTS: usize = 20;
const PATHS_KEPT: usize = 16;

pub(super) struct Market<'a> {
    network: &'a Network,
    demands: &'a [Demand],
    /// Each demand's paths. Cheapest first, once settled.
    pub sets: Vec<Vec<Path>>,
    /// Each demand's Mbit/s at the busiest instant, which is the one that is priced.
    sizes: Vec<f64>,
    tolls: Tolls,
}

impl<'a> Market<'a> {
    pub fn new(network: &'a Network, demands: &'a [Demand], sets: Vec<Vec<Path>>) -> Self {
        let instant = busiest_instant(demands.iter().map(|demand| demand.window));
        let size = |demand: &Demand| {
            if demand.window.overlaps(instant) { demand.bandwidth.mbps() } else { 0.0 }
        };
        let sizes = demands.iter().map(size).collect();
        let tolls = Tolls::new(network, &[instant], demands.iter());
        Self { network, demands, sets, sizes, tolls }
    }

    pub fn cost(&self, demand: usize, path: &Path) -> f64 {
        self.sizes[demand]
            * path.pathlets.iter().map(|key| self.tolls.all()[key.index()]).sum::<f64>()
    }

    pub fn least_cost(&self, demand: usize) -> f64 {
        self.sets[demand].iter().map(|path| self.cost(demand, path)).fold(f64::INFINITY, f64::min)
    }

    /// Finds good prices, and returns the best upper bound that it met on the way.
    pub fn settle(&mut self, growing: bool, rng: &mut Rng, time: TimeLeft<'_>) -> usize {
        let mut pricing = Pricing::default();
        let possible = |demand| Sampler::default().find(self.network, demand).is_some();
        let mut bound = self.demands.iter().filter(|demand| possible(demand)).count() as f64;
        let whole = time();
        for round in 0..ROUNDS {
            // Cools by the clock where that is the tighter limit.
            let spent = 1.0 - time().div_duration_f64(whole);
            let progress = ((round + 1) as f64 / ROUNDS as f64).max(spent * 1.1);
            if time().is_zero() {
                break;
            }
            let temperature = HOTTEST * (COLDEST / HOTTEST).powf(progress.min(1.0));
            for _ in 0..ADJUSTMENTS {
                self.adjust_prices(temperature);
            }
            self.tolls.level(self.network);
            let is_last = progress >= 1.0;
            if growing || is_last {
                // Without noise, all demands would add the same one of many like pathlets.
                let noise = if is_last || round % 4 == 3 { 0.0 } else { 2.0 * temperature };
                let proved = self.add_paths(&mut pricing, growing, noise, rng, time);
                bound = proved.map_or(bound, |proved| bound.min(proved));
            }
            self.sort_sets(if growing { PATHS_KEPT } else { usize::MAX });
            if is_last {
                break;
            }
        }
        (bound + 1e-6) as usize
    }

    fn adjust_prices(&mut self, temperature: f64) {
        let mut shares = Vec::new();
        for (demand, set) in self.sets.iter().enumerate() {
            shares.clear();
            shares.extend(set.iter().map(|path| self.cost(demand, path)));
            // Staying out costs the demand its worth.
            spread(&mut shares, 1.0, temperature);
            let size = self.sizes[demand];
            for (path, share) in set.iter().zip(&shares).filter(|(_, share)| **share > 0.0) {
                for key in &path.pathlets {
                    self.tolls.add_load(key.index(), size * share, size);
                }
            }
        }
        self.tolls.adjust(temperature, |size| size);
    }

    /// Looks for a cheaper path for each demand. With no noise and enough time, that proves a bound.
    fn add_paths(
        &mut self,
        pricing: &mut Pricing,
        keep: bool,
        noise: f64,
        rng: &mut Rng,
        time: TimeLeft<'_>,
    ) -> Option<f64> {
        pricing.set_prices(self.network, self.tolls.all());
        let mut bound = self.tolls.earnings();
        for (index, demand) in self.demands.iter().enumerate() {
            if index % 64 == 0 && time().is_zero() {
                return None;
            }
            let mut least = self.least_cost(index).min(1.0);
            let size = self.sizes[index];
            // A demand whose paths cost next to nothing gains little from more of them.
            let is_content = least <= noise / 16.0;
            if !is_content
                && let Some(path) =
                    pricing
                        .cheapest(self.network, demand, size, least + noise, |_| noise * rng.f64())
            {
                least = least.min(self.cost(index, &path));
                if keep && !self.sets[index].contains(&path) {
                    self.sets[index].push(path);
                }
            }
            bound += 1.0 - least;
        }
        (noise == 0.0).then_some(bound)
    }

    fn sort_sets(&mut self, most: usize) {
        for demand in 0..self.sets.len() {
            let set = std::mem::take(&mut self.sets[demand]);
            let mut costed: Vec<_> =
                set.into_iter().map(|path| (self.cost(demand, &path), path)).collect();
            costed.sort_by(|a, b| {
                a.0.total_cmp(&b.0).then(a.1.pathlets.len().cmp(&b.1.pathlets.len()))
            });
            self.sets[demand] = costed.into_iter().take(most).map(|(_, path)| path).collect();
        }
    }
}
