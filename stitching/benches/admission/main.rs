//! Time per request of the default sampler, against plain Perturbed Dijkstra on petgraph.
//!
//!     cargo bench -p cxp-stitching --bench admission [-- SCENARIO]
//!
//! Without a folder it runs on a generated scenario of 229 exchanges. Both contestants look up the
//! endpoints, choose a path and book it, for every request in order. Neither is timed while it
//! copies the topology into its own structures. The default sampler then runs again, with windows, in
//! a full calendar. Last come the other kinds of service.

mod plain;
mod services;

use std::error::Error;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use cxp_stitching::simulation::admit;
use cxp_stitching::{Demand, Network, Sampler, earliest_start};
use cxp_topology::scenario::{Generated, NamedRequest, load_requests, load_topology};
use cxp_topology::{Latency, Timestamp, Topology, Window};

use self::plain::Plain;

const TARGET: f64 = 500.0;
const WINDOWED_TARGET: f64 = 50.0;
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
    services::run(&topology, &requests)?;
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
