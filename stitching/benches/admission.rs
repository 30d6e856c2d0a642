//! Time per request of the default sampler, against plain Perturbed Dijkstra on petgraph.
//!
//!     cargo bench -p cxp-stitching --bench admission [-- SCENARIO]
//!
//! Without a folder it runs on a generated scenario of 229 exchanges. Both contestants look up the
//! endpoints, choose a path and book it, for every request in order. Neither is timed while it
//! copies the topology into its own structures. The default sampler then runs again, with windows, in
//! a full calendar.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::error::Error;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use cxp_stitching::simulation::admit;
use cxp_stitching::{Demand, Network, Sampler, earliest_start};
use cxp_topology::scenario::{Generated, NamedRequest, load_requests, load_topology};
use cxp_topology::{Latency, Timestamp, Topology, Window};
use petgraph::graph::{DiGraph, EdgeIndex};
use petgraph::visit::EdgeRef;

const TARGET: f64 = 500.0;
const WINDOWED_TARGET: f64 = 10.0;
const FUTURE_BOOKINGS: usize = 100_000;
/// The default sampler's whole run takes milliseconds, so its median counts.
const ROUNDS: usize = 9;

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let (topology, requests) = match std::env::args().skip(1).find(|word| !word.starts_with("--")) {
        Some(folder) => {
            let topology = load_topology(folder.as_ref())?;
            let requests = load_requests(folder.as_ref(), &topology)?;
            (topology, requests)
        }
        None => {
            let bounds = Latency::from_micros(200_000)..Latency::from_micros(250_000);
            Generated { exchanges: 229, requests: 10_000, bounds, seed: 1 }.build()?
        }
    };
    let exchanges = topology.exchange_count();
    let pathlets = topology.pathlet_count();
    println!("{exchanges} exchanges, {pathlets} pathlets, {} requests", requests.len());

    let fast_run = || {
        let mut network = Network::new(&topology);
        let mut sampler = Sampler::default();
        run(&topology, &requests, |demand| admit(&mut network, &mut sampler, demand).is_some())
    };
    let mut rounds: Vec<_> = (0..ROUNDS).map(|_| fast_run()).collect();
    rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (fast, accepted) = rounds[ROUNDS / 2];
    println!("fewest-hops        {fast:10.2} µs a request, {accepted} accepted");

    let mut plain = Plain::new(&topology);
    let (slow, accepted) = run(&topology, &requests, |demand| plain.admit(demand));
    println!("Perturbed Dijkstra {slow:10.2} µs a request, {accepted} accepted");
    println!("ratio              {:10.0}    (target at 229 exchanges: {TARGET})", slow / fast);

    let (windowed, accepted) =
        run_in_full_calendar(&topology, &requests).ok_or("the calendar will not fill")?;
    println!("with windows       {windowed:10.2} µs a request, {accepted} accepted");
    println!("ratio              {:10.0}    (target: {WINDOWED_TARGET})", slow / windowed);
    let missed = slow / fast < TARGET || slow / windowed < WINDOWED_TARGET;
    Ok(ExitCode::from(u8::from(exchanges == 229 && missed)))
}

/// Windows last 1 to 7 days, and start within 30. A refusal includes finding the earliest start.
fn run_in_full_calendar(topology: &Topology, requests: &[NamedRequest]) -> Option<(f64, usize)> {
    let mut network = Network::new(topology);
    let mut sampler = Sampler::default();
    let mut rng = fastrand::Rng::with_seed(1);
    let hours = |count: u64| Duration::from_secs(3600 * count);
    let mut book = |demand: &Demand| {
        let start = Timestamp::default() + hours(rng.u64(..30 * 24));
        let window = Window { start, end: start + hours(rng.u64(24..=7 * 24)) };
        let demand = Demand { window, ..demand.clone() };
        let is_admitted = admit(&mut network, &mut sampler, &demand).is_some();
        if !is_admitted {
            std::hint::black_box(earliest_start(&network, &demand));
        }
        is_admitted
    };
    let demands = requests.iter().flat_map(|named| Demand::resolve(topology, &named.request));
    demands.cycle().take(10 * FUTURE_BOOKINGS).filter(&mut book).nth(FUTURE_BOOKINGS - 1)?;
    Some(run(topology, requests, book))
}

/// Microseconds per request, and how many were accepted.
fn run(
    topology: &Topology,
    requests: &[NamedRequest],
    mut admit: impl FnMut(&Demand) -> bool,
) -> (f64, usize) {
    let started = Instant::now();
    let demands = requests.iter().flat_map(|named| Demand::resolve(topology, &named.request));
    let accepted = demands.filter(|demand| admit(demand)).count();
    (started.elapsed().as_secs_f64() * 1e6 / requests.len() as f64, accepted)
}

struct Edge {
    latency: u32,
    free: u64,
    removed: bool,
    inverse_utility: f64,
}

/// The paper's algorithm as one would first write it: Dijkstra over every edge, 20 times. Inverse
/// utilities are worked out once, so that nearly all the time measured is the search.
struct Plain(DiGraph<(), Edge>);

impl Plain {
    fn new(topology: &Topology) -> Self {
        let mut graph = DiGraph::new();
        topology.exchanges().for_each(|_| _ = graph.add_node(()));
        let mut bundles = std::collections::HashMap::<_, Vec<_>>::new();
        for (key, pathlet) in topology.pathlets() {
            bundles.entry(topology.ends(key)).or_default().push(pathlet);
        }
        for (key, pathlet) in topology.pathlets() {
            let (from, to) = topology.ends(key);
            let latency = pathlet.latency;
            let parallels = &bundles[&(from, to)];
            let narrowest = parallels.iter().map(|p| p.bandwidth.mbps()).fold(f64::MAX, f64::min);
            let slowest = parallels.iter().map(|p| p.latency.ms()).fold(0.0, f64::max);
            let inverse_utility = pathlet.bandwidth.mbps() / narrowest * slowest
                / latency.ms()
                / parallels.len() as f64;
            let free = pathlet.bandwidth.kbps();
            graph.add_edge(
                from,
                to,
                Edge { latency: latency.micros(), free, removed: false, inverse_utility },
            );
        }
        Self(graph)
    }

    fn admit(&mut self, demand: &Demand) -> bool {
        let mut paths: Vec<Vec<EdgeIndex>> = Vec::new();
        while paths.len() < Sampler::DEFAULT_PATHS
            && paths.last().is_none_or(|path| !path.is_empty())
            && let Some(path) = self.fastest(demand)
        {
            path.iter().for_each(|&edge| self.0[edge].removed = true);
            paths.push(path);
        }
        paths.iter().flatten().for_each(|&edge| self.0[edge].removed = false);
        let cost = |path: &Vec<EdgeIndex>| {
            path.iter().map(|&edge| self.0[edge].inverse_utility).sum::<f64>()
        };
        let best =
            paths.iter().min_by(|a, b| a.len().cmp(&b.len()).then(cost(a).total_cmp(&cost(b))));
        best.into_iter().flatten().for_each(|&edge| self.0[edge].free -= demand.bandwidth.kbps());
        best.is_some()
    }

    /// Stops as soon as no open node can beat the bound or the best path so far.
    fn fastest(&self, demand: &Demand) -> Option<Vec<EdgeIndex>> {
        let mut spent = vec![u32::MAX; self.0.node_count()];
        let mut came_by = vec![None; spent.len()];
        let mut queue = BinaryHeap::new();
        for gate in &demand.sources {
            spent[gate.ixp.index()] = gate.latency.micros().min(spent[gate.ixp.index()]);
            queue.push(Reverse((gate.latency.micros(), gate.ixp)));
        }
        let mut bound = demand.max_latency.micros();
        let mut exit = None;
        while let Some(Reverse((so_far, node))) = queue.pop().filter(|next| next.0.0 <= bound) {
            if so_far > spent[node.index()] {
                continue;
            }
            for gate in demand.sinks.iter().filter(|gate| gate.ixp == node) {
                if so_far + gate.latency.micros() <= bound {
                    bound = so_far + gate.latency.micros();
                    exit = Some(node);
                }
            }
            for edge in self.0.edges(node) {
                let Edge { latency, free, removed, .. } = *edge.weight();
                let to = edge.target().index();
                if !removed && free >= demand.bandwidth.kbps() && so_far + latency < spent[to] {
                    spent[to] = so_far + latency;
                    came_by[to] = Some((edge.id(), node));
                    queue.push(Reverse((spent[to], edge.target())));
                }
            }
        }
        let steps =
            std::iter::successors(came_by[exit?.index()], |(_, from)| came_by[from.index()]);
        Some(steps.map(|(edge, _)| edge).collect())
    }
}
