//! Runs a seed, and shortens the history of one that fails.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::history::History;
use crate::report::{Failure, Tally, Verdict, Violation};
use crate::world::World;

fn run(history: &History, tally: &mut Tally, trace: Option<&mut String>) -> Verdict {
    let mut world = World::new(history, trace.is_some());
    let verdict = catch_unwind(AssertUnwindSafe(|| world.run(history))).unwrap_or_else(|panic| {
        let message = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        Err(Violation { rule: 0, what: format!("a panic: {}", message.unwrap_or_default()) })
    });
    tally.add(world.tally);
    if let Some(trace) = trace {
        *trace = world.trace.unwrap_or_default();
    }
    verdict
}

/// Adds what the seed has covered to the tally. Shortening takes up to a hundred more runs.
pub fn check_seed(seed: u64, tally: &mut Tally, shortens: bool) -> Result<(), Box<Failure>> {
    let mut history = History::draw(seed);
    tally.seeds += 1;
    let Err(mut violation) = run(&history, tally, None) else { return Ok(()) };
    let rule = violation.rule;
    let mut still_fails = |candidate: &History| match run(candidate, &mut Tally::default(), None) {
        Err(found) if found.rule == rule => {
            violation = found;
            true
        }
        _ => false,
    };
    // Runs of steps are left out, shorter and shorter ones, until no single step can be.
    let lengths: &[usize] = if shortens { &[16, 8, 4, 2, 1, 1] } else { &[] };
    for &length in lengths {
        let mut end = history.steps.len();
        while end > 0 {
            let start = end.saturating_sub(length);
            let mut candidate = history.clone();
            candidate.steps.drain(start..end);
            if still_fails(&candidate) {
                history = candidate;
            }
            end = start;
        }
    }
    let mut trace = String::new();
    _ = run(&history, &mut Tally::default(), Some(&mut trace));
    Err(Failure { seed, violation, history, trace }.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_run_keeps_the_rules_and_meets_every_shape_with_every_event() {
        let mut tally = Tally::default();
        for seed in 0..5000 {
            if seed >= 300 && tally.covers_every_pair() {
                break;
            }
            if let Err(failure) = check_seed(seed, &mut tally, true) {
                panic!("{failure}");
            }
        }
        assert!(tally.foreseen > 0 && tally.covers_every_pair(), "{tally}");
        assert!(tally.long_searches > 0 && tally.drawn_packets > 0 && tally.moves > 0, "{tally}");
        assert!(tally.syncs > 0 && tally.moved_windows > 0 && tally.removals > 0, "{tally}");
    }

    #[test]
    fn a_seed_always_gives_the_same_run() {
        for seed in 0..10 {
            let [first, second] = [(); 2].map(|()| {
                let mut trace = String::new();
                run(&History::draw(seed), &mut Tally::default(), Some(&mut trace)).unwrap();
                trace
            });
            assert!(first == second && first.contains("Admit"), "seed {seed}");
        }
    }
}
