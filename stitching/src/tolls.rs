//! Lagrangian prices for capacity, here called tolls to tell them from what ISPs charge.
//!
//! Bidders spread over their choices by a softmax, and each toll moves by the logarithm of its
//! resource's load, as in Sinkhorn's algorithm. Cooling the softmax sharpens the tolls.

use cxp_topology::{PathletKey, Timestamp, Window};

use crate::network::Lane;
use crate::{Demand, Network, effort};

/// Choices that cost this many temperatures more than a bidder's best get no share of it.
const NEGLIGIBLE: f64 = 12.0;
/// The pathlets of one path all react to the same bidder, so full steps would overshoot.
const DAMPING: f64 = 0.8;

/// A resource is a pathlet at one of a few instants. They are numbered by instant, and then by key.
pub(crate) struct Tolls {
    /// In Mbit/s.
    capacities: Vec<f64>,
    /// For each Mbit/s.
    tolls: Vec<f64>,
    loads: Vec<Load>,
    /// The resources that have ever had a load or a toll.
    active: Vec<usize>,
}

#[derive(Clone, Copy, Default)]
struct Load {
    mbps: f64,
    /// The same, with each part times its bidder's sensitivity.
    weighted: f64,
    is_active: bool,
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// An instant that the most of these windows cover.
pub(crate) fn busiest_instant(windows: impl Iterator<Item = Window>) -> Window {
    let mut events: Vec<(Timestamp, i64)> =
        windows.flat_map(|window| [(window.start, 1), (window.end, -1)]).collect();
    events.sort_unstable();
    let present = events.iter().scan(0, |present, (time, change)| {
        *present += change;
        Some((*present, *time))
    });
    let start = present.max().map_or(Timestamp::MIN, |(_, time)| time);
    Window { start, end: start + std::time::Duration::from_micros(1) }
}

/// Turns the costs of a bidder's choices into the share of it that each gets. `outside` is what it
/// costs to take none.
pub(crate) fn spread(costs: &mut [f64], outside: f64, temperature: f64) {
    let least = costs.iter().copied().fold(outside, f64::min);
    let weight = |cost: f64| match (cost - least) / temperature {
        excess if excess > NEGLIGIBLE => 0.0,
        excess => (-excess).exp(),
    };
    costs.iter_mut().for_each(|cost| *cost = weight(*cost));
    let total = weight(outside) + costs.iter().sum::<f64>();
    costs.iter_mut().for_each(|weight| *weight /= total);
}

impl Tolls {
    /// For what the network has free at these instants. All start at zero.
    pub fn new<'a>(
        network: &Network,
        instants: &[Window],
        demands: impl Iterator<Item = &'a Demand>,
    ) -> Self {
        // No packing can use the part of a pathlet that is finer than all the demands.
        let grain = demands.map(|demand| demand.bandwidth.kbps()).fold(0, gcd).max(1);
        let usable =
            |key, instant| (network.free(key, instant).kbps() / grain * grain) as f64 / 1e3;
        let at =
            |&instant| (0..network.keys()).map(move |key| usable(PathletKey::new(key), instant));
        let capacities: Vec<_> = instants.iter().flat_map(at).collect();
        effort::spend(capacities.len());
        Self {
            tolls: vec![0.0; capacities.len()],
            loads: vec![Load::default(); capacities.len()],
            active: Vec::new(),
            capacities,
        }
    }

    pub fn all(&self) -> &[f64] {
        &self.tolls
    }

    /// The resources that have a toll.
    pub fn positive(&self) -> impl Iterator<Item = (usize, f64)> {
        self.active.iter().map(|&at| (at, self.tolls[at])).filter(|(_, toll)| *toll > 0.0)
    }

    pub fn set(&mut self, resource: usize, toll: f64) {
        self.tolls[resource] = toll;
        if toll > 0.0 {
            self.activate(resource);
        }
    }

    fn activate(&mut self, resource: usize) {
        if !std::mem::replace(&mut self.loads[resource].is_active, true) {
            self.active.push(resource);
        }
    }

    /// What all resources would earn if they were full.
    pub fn earnings(&self) -> f64 {
        self.positive().map(|(resource, toll)| toll * self.capacities[resource]).sum()
    }

    /// A bidder's sensitivity is how many of its units of temperature a toll of 1 costs it.
    pub fn add_load(&mut self, resource: usize, mbps: f64, sensitivity: f64) {
        self.activate(resource);
        self.loads[resource].mbps += mbps;
        self.loads[resource].weighted += mbps * sensitivity;
    }

    /// Moves each toll towards the one at which its load would fit, and forgets the loads. A resource
    /// with no load goes by the sensitivity of a bidder that would fill it.
    pub fn adjust(&mut self, temperature: f64, sensitivity_of_size: impl Fn(f64) -> f64) {
        effort::spend(2 * self.active.len());
        for &resource in &self.active {
            let capacity = self.capacities[resource];
            let cleared = Load { is_active: true, ..Load::default() };
            let Load { mbps, weighted, .. } = std::mem::replace(&mut self.loads[resource], cleared);
            let (excess, sensitivity) = match mbps > 0.0 {
                true => ((mbps / capacity).ln().clamp(-2.0, 2.0), weighted / mbps),
                false => (-2.0, sensitivity_of_size(capacity.max(1e-3))),
            };
            let toll = &mut self.tolls[resource];
            *toll = (*toll + temperature * DAMPING * excess / sensitivity).max(0.0);
        }
    }

    /// Of two pathlets that differ only in latency, the faster is worth at least as much. Where the
    /// tolls say otherwise they are averaged (isotonic regression), which tightens the bound.
    pub fn level(&mut self, network: &Network) {
        effort::spend(self.tolls.len() / 2);
        for first in (0..self.tolls.len()).step_by(network.keys().max(1)) {
            let resource = |lane: &Lane| first + lane.key.index();
            for bundle in network.bundles() {
                if bundle.lanes.iter().all(|lane| self.tolls[resource(lane)] == 0.0) {
                    continue;
                }
                // Capacities are never negative, so their bits sort as they do.
                let kind = |lane: &Lane| (self.capacities[resource(lane)].to_bits(), lane.mtu);
                let mut lanes: Vec<_> =
                    bundle.lanes.iter().map(|it| (kind(it), resource(it))).collect();
                lanes.sort_by_key(|(kind, _)| *kind);
                for alike in lanes.chunk_by(|a, b| a.0 == b.0) {
                    self.make_falling(alike.iter().map(|(_, resource)| *resource));
                }
            }
        }
    }

    fn make_falling(&mut self, resources: impl Iterator<Item = usize> + Clone) {
        // Runs of resources that share a toll: its sum, and how many they are.
        let mut runs: Vec<(f64, usize)> = Vec::new();
        for resource in resources.clone() {
            let mut sum = self.tolls[resource];
            let mut count = 1;
            while let Some(run) = runs.pop_if(|run| run.0 / (run.1 as f64) < sum / count as f64) {
                sum += run.0;
                count += run.1;
            }
            runs.push((sum, count));
        }
        let levels =
            runs.iter().flat_map(|&(sum, count)| std::iter::repeat_n(sum / count as f64, count));
        for (resource, toll) in resources.zip(levels) {
            self.set(resource, toll);
        }
    }
}
