//! `cxp import generated`

use std::path::PathBuf;

use cxp_internet::import::generate;
use cxp_topology::scenario::Generated;
use cxp_topology::{BadValue, Latency};
use serde_json::json;

use super::folder;
use crate::output::Output;
use crate::quantity::latency_bound;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  cxp import generated --exchanges 28 --mixed --latency 100ms,150ms --out net"
)]
pub struct Options {
    /// The scenario folder to write
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    /// Up to 1500. 229 have about 50,000 pathlets, and 900 about 780,000
    #[arg(long, value_name = "N", default_value_t = 229, value_parser = clap::value_parser!(u16).range(1..=1500))]
    exchanges: u16,
    /// Up to 100000
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    requests: u32,
    /// Pathlets of 50M to 2G and requests of 50M to 1G, instead of 1G for all
    #[arg(long)]
    mixed: bool,
    /// Bounds are drawn evenly from the first of these up to the second
    #[arg(long, value_name = "Q,Q", default_value = "200ms,250ms", value_delimiter = ',', value_parser = latency_bound)]
    latency: Vec<Latency>,
    /// The same seed gives the same files
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Options {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        folder::check_free(&self.out)?;
        let (least, most) = match self.latency[..] {
            [only] => (only, only),
            [least, most] if least <= most => (least, most),
            _ => {
                let problem = "--latency: give the least bound and then the most, like 100ms,150ms";
                return Err(BadValue::new(problem).into());
            }
        };
        let shape = Generated {
            exchanges: self.exchanges.into(),
            requests: self.requests,
            bounds: least..most,
            seed: self.seed,
        };
        let benchmark = generate(&shape, self.mixed)?;
        let settings = json!({ "seed": self.seed, "mixed": self.mixed, "latency_ms": [least.ms(), most.ms()] });
        let generated = "everything; no exchange, ISP or request is real";
        folder::write_benchmark(&self.out, benchmark, generated, settings, output)
    }
}
