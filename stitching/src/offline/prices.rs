//! Lagrangian prices for the pathlets.
//!
//! Every demand is worth 1, and pays each pathlet's price for each Mbit/s. At any prices, what the
//! pathlets would earn if full, plus what each demand gains on its cheapest path, bounds every
//! packing from above. The prices that minimise that bound also show which paths good packings use.
//!
//! Demands spread over their paths by a softmax, and each price moves by the logarithm of its
//! pathlet's load, as in Sinkhorn's algorithm. Cooling the softmax sharpens the prices.

use cxp_topology::{PathletKey, Timestamp, Window};
use fastrand::Rng;

use super::pricing::Pricing;
use crate::network::Lane;
use crate::{Demand, Network, Path, Sampler, TimeLeft};

/// Paths that cost this many temperatures more than a demand's best get no share of it.
const NEGLIGIBLE: f64 = 12.0;
/// Temperatures are in demands' worths.
const HOTTEST: f64 = 0.15;
const COLDEST: f64 = 0.004;
/// Each round adjusts the prices several times and then looks for new paths.
const ROUNDS: usize = 60;
const ADJUSTMENTS: usize = 20;
/// The pathlets of one path all react to the same demand, so full steps would overshoot.
const DAMPING: f64 = 0.8;
const PATHS_KEPT: usize = 16;

pub(super) struct Market<'a> {
    network: &'a Network,
    demands: &'a [Demand],
    /// Each demand's paths. Cheapest first, once settled.
    pub sets: Vec<Vec<Path>>,
    /// Each demand's Mbit/s at the busiest instant, which is the one that is priced.
    sizes: Vec<f64>,
    /// Both by pathlet key.
    capacities: Vec<f64>,
    prices: Vec<f64>,
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

fn busiest_instant(demands: &[Demand]) -> Window {
    let events =
        demands.iter().flat_map(|demand| [(demand.window.start, 1), (demand.window.end, -1)]);
    let mut events: Vec<(Timestamp, i64)> = events.collect();
    events.sort_unstable();
    let present = events.iter().scan(0, |present, (time, change)| {
        *present += change;
        Some((*present, *time))
    });
    let start = present.max().map_or(Timestamp::MIN, |(_, time)| time);
    Window { start, end: start + std::time::Duration::from_micros(1) }
}

impl<'a> Market<'a> {
    pub fn new(network: &'a Network, demands: &'a [Demand], sets: Vec<Vec<Path>>) -> Self {
        let instant = busiest_instant(demands);
        let size = |demand: &Demand| {
            if demand.window.overlaps(instant) { demand.bandwidth.mbps() } else { 0.0 }
        };
        // No packing can use the part of a pathlet that is finer than all the demands.
        let grain = demands.iter().map(|demand| demand.bandwidth.kbps()).fold(0, gcd).max(1);
        let usable = |key| (network.free(key, instant).kbps() / grain * grain) as f64 / 1e3;
        let capacities: Vec<_> = (0..network.keys()).map(PathletKey::new).map(usable).collect();
        let sizes = demands.iter().map(size).collect();
        let prices = vec![0.0; capacities.len()];
        Self { network, demands, sets, sizes, capacities, prices }
    }

    pub fn cost(&self, demand: usize, path: &Path) -> f64 {
        self.sizes[demand] * path.pathlets.iter().map(|key| self.prices[key.index()]).sum::<f64>()
    }

    pub fn least_cost(&self, demand: usize) -> f64 {
        self.sets[demand].iter().map(|path| self.cost(demand, path)).fold(f64::INFINITY, f64::min)
    }

    /// Finds good prices, and returns the best upper bound that it met on the way.
    pub fn settle(&mut self, growing: bool, rng: &mut Rng, time: TimeLeft<'_>) -> usize {
        let mut pricing = Pricing::new(self.network);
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
            self.level_prices();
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
        // For each pathlet, its load, and its load weighted by the sizes that make it up.
        let mut loads = vec![(0.0, 0.0); self.prices.len()];
        let mut shares = Vec::new();
        for (demand, set) in self.sets.iter().enumerate() {
            shares.clear();
            shares.extend(set.iter().map(|path| self.cost(demand, path)));
            // Staying out costs the demand its worth.
            let least = shares.iter().copied().fold(1.0, f64::min);
            let weight = |cost: f64| match (cost - least) / temperature {
                excess if excess > NEGLIGIBLE => 0.0,
                excess => (-excess).exp(),
            };
            shares.iter_mut().for_each(|share| *share = weight(*share));
            let total = weight(1.0) + shares.iter().sum::<f64>();
            let size = self.sizes[demand];
            for (path, share) in set.iter().zip(&shares).filter(|(_, share)| **share > 0.0) {
                for key in &path.pathlets {
                    let (load, weighted) = &mut loads[key.index()];
                    *load += size * share / total;
                    *weighted += size * size * share / total;
                }
            }
        }
        let step = temperature * DAMPING;
        for ((price, capacity), (load, weighted)) in
            self.prices.iter_mut().zip(&self.capacities).zip(loads)
        {
            let typical_size = if load > 0.0 { weighted / load } else { capacity.max(1e-3) };
            let excess = if load > 0.0 { (load / capacity).ln().clamp(-2.0, 2.0) } else { -2.0 };
            *price = (*price + step * excess / typical_size).max(0.0);
        }
    }

    /// Of two pathlets that differ only in latency, the faster is worth at least as much. Where the
    /// prices say otherwise they are averaged (isotonic regression), which tightens the bound.
    fn level_prices(&mut self) {
        for bundle in self.network.bundles() {
            // Capacities are never negative, so their bits sort as they do.
            let kind = |lane: &&Lane| (self.capacities[lane.key.index()].to_bits(), lane.mtu);
            let mut lanes: Vec<_> = bundle.lanes.iter().collect();
            lanes.sort_by_key(kind);
            for alike in lanes.chunk_by(|a, b| kind(a) == kind(b)) {
                // Runs of pathlets that share a price: its sum, and how many they are.
                let mut runs: Vec<(f64, usize)> = Vec::new();
                for lane in alike {
                    let mut sum = self.prices[lane.key.index()];
                    let mut count = 1;
                    while let Some(run) =
                        runs.pop_if(|run| run.0 / (run.1 as f64) < sum / count as f64)
                    {
                        sum += run.0;
                        count += run.1;
                    }
                    runs.push((sum, count));
                }
                let levels = runs
                    .iter()
                    .flat_map(|&(sum, count)| std::iter::repeat_n(sum / count as f64, count));
                for (lane, price) in alike.iter().zip(levels) {
                    self.prices[lane.key.index()] = price;
                }
            }
        }
    }

    /// Looks for a cheaper path for each demand. With no noise and enough time, that proves a bound.
    fn add_paths(
        &mut self,
        pricing: &mut Pricing<'_>,
        keep: bool,
        noise: f64,
        rng: &mut Rng,
        time: TimeLeft<'_>,
    ) -> Option<f64> {
        pricing.set_prices(&self.prices);
        let mut bound: f64 = self
            .prices
            .iter()
            .zip(&self.capacities)
            .map(|(price, capacity)| price * capacity)
            .sum();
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
                    pricing.cheapest(demand, size, least + noise, || noise * rng.f64())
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
