//! One run of one algorithm.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, Instant};

use cxp_stitching::offline::{PathSets, heur_paths};
use cxp_stitching::simulation::{Simulation, utilization};
use cxp_stitching::{Demand, Method, Network, Sampler};
use cxp_topology::{BadValue, Invalid, Latency, PathRequest, Topology};

use crate::quantity::latency_bound;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bounds(pub Latency, pub Latency);

impl FromStr for Bounds {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let problem = || BadValue::new("expected a rising range, like 100ms-150ms");
        let (least, most) = text.split_once('-').ok_or_else(problem)?;
        Some(Self(latency_bound(least)?, latency_bound(most)?))
            .filter(|range| range.0 <= range.1)
            .ok_or_else(problem)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lifetime {
    /// The mean of an exponential distribution.
    Arrivals(u32),
    Forever,
}

impl FromStr for Lifetime {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let finite = text.parse().ok().filter(|&mean| mean > 0).map(Self::Arrivals);
        finite
            .or((text == "forever").then_some(Self::Forever))
            .ok_or_else(|| BadValue::new("expected a number above zero, or forever"))
    }
}

impl fmt::Display for Lifetime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Arrivals(mean) => mean.fmt(f),
            Self::Forever => f.write_str("forever"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Online,
    Reconfigure,
    /// HeurPaths on the sampled paths only, and on sets that grow.
    Sampled,
    Priced,
}

impl Mode {
    pub const ALL: [Self; 4] = [Self::Online, Self::Reconfigure, Self::Sampled, Self::Priced];

    pub fn name(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Reconfigure => "reconfigure",
            Self::Sampled => "heurpaths-sampled",
            Self::Priced => "heurpaths",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub exchanges: u16,
    pub bounds: Bounds,
    pub paths: u16,
    pub lifetime: Lifetime,
    pub sampler: Method,
    pub mode: Mode,
}

#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub point: Point,
    pub seed: u64,
    pub requests: usize,
    pub accepted: usize,
    pub upper_bound: Option<usize>,
    /// After the last arrival.
    pub utilization: f64,
    pub us_per_request: f64,
}

impl Point {
    pub fn run(
        self,
        topology: &Topology,
        requests: &[PathRequest],
        seed: u64,
        time_limit: Duration,
    ) -> Result<Trial, Invalid> {
        let demands = requests.iter().map(|request| Demand::resolve(topology, request));
        let demands = demands.collect::<Result<Vec<_>, _>>()?;
        let network = Network::new(topology);
        let sampler = Sampler::new(self.sampler, self.paths.into(), seed);
        let started = Instant::now();
        let pack = |sets| {
            let packing = heur_paths(&network, &demands, sets, &|| {
                time_limit.saturating_sub(started.elapsed())
            });
            (packing.paths.iter().flatten().count(), packing.paths, Some(packing.upper_bound))
        };
        let (accepted, paths, upper_bound) = match self.mode {
            Mode::Sampled => pack(PathSets::Sampled(sampler)),
            Mode::Priced => pack(PathSets::Growing(sampler)),
            Mode::Online | Mode::Reconfigure => {
                let mut simulation =
                    Simulation::new(network, sampler, self.mode == Mode::Reconfigure);
                (
                    self.arrive_and_leave(&mut simulation, demands, seed),
                    simulation.into_paths(),
                    None,
                )
            }
        };
        let us_per_request = started.elapsed().as_secs_f64() * 1e6 / requests.len() as f64;
        let booked = requests.iter().zip(&paths).filter_map(|(request, path)| {
            Some((request.bandwidth, request.window, path.as_ref()?))
        });
        let utilization = utilization(topology, booked);
        Ok(Trial {
            point: self,
            seed,
            requests: requests.len(),
            accepted,
            upper_bound,
            utilization,
            us_per_request,
        })
    }

    /// Returns how many were accepted.
    fn arrive_and_leave(
        self,
        simulation: &mut Simulation,
        demands: Vec<Demand>,
        seed: u64,
    ) -> usize {
        let mut rng = fastrand::Rng::with_seed(!seed);
        let mut departures = BinaryHeap::new();
        let mut accepted = 0;
        for (now, demand) in demands.into_iter().enumerate() {
            while let Some(&Reverse((_, id))) =
                departures.peek().filter(|next: &&Reverse<(usize, usize)>| next.0.0 <= now)
            {
                simulation.leave(id);
                departures.pop();
            }
            accepted += usize::from(simulation.arrive(demand));
            if let Lifetime::Arrivals(mean) = self.lifetime {
                let stay = -f64::from(mean) * (1.0 - rng.f64()).ln();
                departures.push(Reverse((now + stay.ceil() as usize, now)));
            }
        }
        accepted
    }
}

pub fn to_csv(trials: &[Trial]) -> anyhow::Result<Vec<u8>> {
    let mut csv = csv::Writer::from_writer(Vec::new());
    let header = "mode,sampler,exchanges,min_latency_ms,max_latency_ms,paths,lifetime,seed,\
        requests,accepted,upper_bound,utilization,us_per_request";
    csv.write_record(header.split(','))?;
    for trial in trials {
        let Point { exchanges, bounds: Bounds(least, most), paths, lifetime, sampler, mode } =
            trial.point;
        let Trial { seed, requests, accepted, upper_bound, utilization, us_per_request, .. } =
            *trial;
        let setting = (
            mode.name(),
            sampler.name(),
            exchanges,
            least.ms(),
            most.ms(),
            paths,
            lifetime.to_string(),
            seed,
        );
        csv.serialize((setting, requests, accepted, upper_bound, utilization, us_per_request))?;
    }
    Ok(csv.into_inner()?)
}
