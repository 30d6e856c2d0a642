//! Partner offload, by the cost-optimized peering (COP) of INFOCOM 2004.
//!
//! - `coordinates`, `world`: where every host is, and which clients are at each.
//! - `sets`: the partners, and how each picks among its servers.
//! - `clusters`, `predict`, `cop`: the paper's algorithm, in the order of its steps.
//! - `replay`: a log played against it and its two baselines. `live`: the same as a [`crate::Mapper`].

mod clusters;
mod coordinates;
mod cop;
mod history;
mod live;
mod predict;
mod replay;
mod sets;
#[cfg(test)]
mod tests;
mod world;

use std::time::Duration;

pub use self::clusters::Seeding;
pub use self::coordinates::{Score, score};
pub use self::live::Live;
pub use self::replay::{Outcome, Replay, Strategy};
pub use self::sets::{ServerSet, read_sets};
pub use self::world::World;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The longest round trip that is good service.
    pub threshold_ms: f64,
    pub period: Duration,
    pub stations: usize,
    pub seeding: Seeding,
    /// A cluster stays where it was unless another set is cheaper by this share of the highest price.
    pub affinity: f64,
    /// Plans for this many deviations of the recent load more than is predicted.
    pub headroom: f64,
    pub seed: u64,
}

impl Settings {
    fn period_of(&self, second: i64) -> i64 {
        second.div_euclid(self.period.as_secs().max(1) as i64)
    }

    /// The rate that these bytes come to over a period.
    fn mbps(&self, bytes: u64) -> f64 {
        bytes as f64 * 8e-6 / self.period.as_secs().max(1) as f64
    }
}
