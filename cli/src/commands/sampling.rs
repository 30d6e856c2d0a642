//! The options that choose a sampler.

use cxp_stitching::{Method, Sampler};

#[derive(clap::Args)]
pub struct Sampling {
    /// How paths are found: fewest-hops, pd, gd or gw
    #[arg(long, default_value_t)]
    pub sampler: Method,

    /// How many paths to sample for a request
    #[arg(long, value_name = "K", default_value_t = Sampler::DEFAULT_PATHS as u16)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=10_000))]
    pub paths: u16,

    /// The seed of the random choices
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
}

impl Sampling {
    pub fn build(&self) -> Sampler {
        Sampler::new(self.sampler, self.paths.into(), self.seed)
    }
}
