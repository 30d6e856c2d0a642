//! Time per request of the default sampler, against plain Perturbed Dijkstra on petgraph.
//!
//!     cargo bench -p cxp-stitching --bench admission [-- [SCENARIO] [--only=PART]...]
//!
//! Without a folder it runs on a generated scenario of 229 exchanges. Both contestants look up the
//! endpoints, choose a path and book it, for every request in order. Neither is timed while it
//! copies the topology into its own structures. The default sampler then runs again, with windows, in
//! a full calendar. Last come the other kinds of service.
//!
//! `--only` leaves out all other parts. A part is named as in the output, such as
//! `--only='with windows'` or `--only='tree, gamma'`.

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

/// Microseconds per request, and how many were accepted.
type Outcome = Result<(f64, usize), &'static str>;
type Part = fn(&Topology, &[NamedRequest]) -> Outcome;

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

    let only = |word: String| word.strip_prefix("--only=").map(String::from);
    let parts: Vec<_> = std::env::args().filter_map(only).collect();
    let is_wanted = |name: &str| parts.is_empty() || parts.iter().any(|part| part == name);
    let time = |name: &str, part: Part| -> Result<Option<f64>, &str> {
        if !is_wanted(name) {
            return Ok(None);
        }
        let (micros, accepted) = part(&topology, &requests)?;
        println!("{name:18} {micros:10.2} µs a request, {accepted} accepted");
        Ok(Some(micros))
    };

    let fast = time("fewest-hops", run_default_sampler)?;
    let slow = time("Perturbed Dijkstra", run_plain)?;
    let meets = |micros: Option<f64>, target: f64| {
        let Some((slow, micros)) = slow.zip(micros) else { return true };
        println!(
            "ratio              {:10.0}    (target at 229 exchanges: {target})",
            slow / micros
        );
        slow / micros >= target
    };
    let mut is_met = meets(fast, TARGET);
    is_met &= meets(time("with windows", run_in_full_calendar)?, WINDOWED_TARGET);
    services::run(&topology, &requests, is_wanted)?;
    Ok(ExitCode::from(u8::from(exchanges == 229 && !is_met)))
}

fn run_default_sampler(topology: &Topology, requests: &[NamedRequest]) -> Outcome {
    let round = |_| {
        let mut network = Network::new(topology);
        let mut sampler = Sampler::default();
        run(topology, requests, |demand| admit(&mut network, &mut sampler, demand).is_some())
    };
    let mut rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(rounds[ROUNDS / 2])
}

fn run_plain(topology: &Topology, requests: &[NamedRequest]) -> Outcome {
    let mut plain = Plain::new(topology);
    Ok(run(topology, requests, |demand| plain.admit(demand)))
}

/// Windows last 1 to 7 days, and start within 30. A refusal includes finding the earliest start.
fn run_in_full_calendar(topology: &Topology, requests: &[NamedRequest]) -> Outcome {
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
    let mut booked = demands.cycle().take(10 * FUTURE_BOOKINGS).filter(&mut book);
    booked.nth(FUTURE_BOOKINGS - 1).ok_or("the calendar will not fill")?;
    Ok(run(topology, requests, book))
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
