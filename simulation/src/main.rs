//! Runs the simulation for as long as one likes.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use clap::Parser;
use cxp_simulation::{Tally, check_seed};

/// Check the rules of service on seeded histories
#[derive(Parser)]
struct Options {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// How many seeds to run
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// Stop after this long, like 10m
    #[arg(long, value_name = "Q", value_parser = cxp_topology::parse_duration)]
    time: Option<Duration>,
    /// Stop after this many seeds have failed
    #[arg(long, value_name = "N", default_value_t = 1)]
    failures: u64,
    /// [default: one for each core]
    #[arg(long)]
    threads: Option<usize>,
    /// Do not shorten the history of a seed that fails
    #[arg(long)]
    whole: bool,
    /// Print the log and every change of a reservation, for the shortened history of a seed that fails
    #[arg(long)]
    trace: bool,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let started = Instant::now();
    let next = AtomicU64::new(0);
    let failures = AtomicU64::new(0);
    let work = || {
        let mut tally = Tally::default();
        while failures.load(Relaxed) < options.failures
            && options.time.is_none_or(|time| started.elapsed() < time)
        {
            let number = next.fetch_add(1, Relaxed);
            if number >= options.seeds {
                break;
            }
            if let Err(failure) =
                check_seed(options.from.wrapping_add(number), &mut tally, !options.whole)
            {
                failures.fetch_add(1, Relaxed);
                println!("{failure}{}", if options.trace { &failure.trace } else { "" });
            }
        }
        tally
    };
    let threads = options
        .threads
        .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let mut total = Tally::default();
    std::thread::scope(|scope| {
        for thread in (0..threads.max(1)).map(|_| scope.spawn(work)).collect::<Vec<_>>() {
            total.add(thread.join().expect("a seed's panic is caught"));
        }
    });
    let seconds = started.elapsed().as_secs_f64();
    println!("{total}");
    println!(
        "{seconds:.1} s on {threads} threads: {:.0} steps of history and {:.0} events a second; {} seeds failed",
        total.steps as f64 / seconds,
        total.events as f64 / seconds,
        failures.load(Relaxed),
    );
    ExitCode::from(u8::from(failures.into_inner() > 0))
}
