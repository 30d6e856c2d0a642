//! What operators do to a cluster, and what happens to it.

mod anchors;
mod clocks;
pub mod distance;
mod membership;
mod rights;
mod upgrade;
mod versions;
pub mod wire;

const SMALL: &str = "path request --from a --to c --bandwidth 1k --latency 50ms";
