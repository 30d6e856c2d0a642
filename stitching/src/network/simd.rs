//! Loops over rows of latencies, in the widest vector instructions that the processor has.
//!
//! The baseline of x86-64 has no minimum of 32-bit integers, and takes only four at a time. All the
//! arithmetic is in integers, so every processor gets the same results.

use fearless_simd::{Level, dispatch};

use super::Micros;

/// Compiles `work` for each set of instructions, and runs the best. That reaches only what is inlined,
/// so the closure must be marked `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    dispatch!(Level::new(), _ => work())
}

/// Lowers each of `best` to its hop plus `rest`, where that is less.
pub(crate) fn min_plus(best: &mut [Micros], hops: &[Micros], rest: Micros) {
    vectorised(
        #[inline(always)]
        || best.iter_mut().zip(hops).for_each(|(best, hop)| *best = (*best).min(hop + rest)),
    );
}
