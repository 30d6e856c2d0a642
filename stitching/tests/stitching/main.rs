//! The algorithms against brute force, on small random worlds.

mod disjoint;
mod earliest;
mod moves;
mod packing;
mod placement;
mod quotes;
mod rounds;
mod samplers;
mod trees;
mod world;

/// A fixed seed, so that a failure shows on every run.
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
