//! Section 3 of Kotronis et al.: the multigraph's shape, its reach, and what policy costs in choice.

mod coverage;
mod multigraph;
mod policy;

pub use coverage::{Recruit, recruit};
pub use multigraph::{Multigraph, Properties};
pub use policy::{Bounds, Policy, PolicyGraph, add_peerings, sample_pairs};

/// Draws places in a list in proportion to their weights.
pub struct Weighted(Vec<f64>);

impl Weighted {
    pub fn new(weights: impl IntoIterator<Item = f64>) -> Self {
        Self(
            weights
                .into_iter()
                .scan(0.0, |total, weight| {
                    *total += weight;
                    Some(*total)
                })
                .collect(),
        )
    }

    pub fn draw(&self, rng: &mut fastrand::Rng) -> Option<usize> {
        let point = rng.f64() * self.0.last().filter(|total| **total > 0.0)?;
        Some(self.0.partition_point(|total| *total <= point).min(self.0.len() - 1))
    }
}
