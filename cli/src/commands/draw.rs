//! `cxp draw`

use std::path::PathBuf;

use cxp_internet::import::draw_endpoints;
use cxp_topology::table::FileError;
use cxp_topology::{Bandwidth, Latency, scenario};
use serde_json::json;

use crate::output::{Output, count};
use crate::quantity::{demanded_bandwidth, latency_bound};
use crate::results::ResultFile;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  cxp draw net --requests 5000 --bandwidth 100M,1G --latency 100ms,150ms"
)]
pub struct Draw {
    scenario: PathBuf,
    /// How many
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    requests: u32,
    /// Each request takes one of these
    #[arg(long, value_name = "Q,...", default_value = "1G", value_delimiter = ',', value_parser = demanded_bandwidth)]
    bandwidth: Vec<Bandwidth>,
    /// Bounds are drawn evenly between the least and the most of these
    #[arg(long, value_name = "Q,Q", default_value = "200ms,250ms", value_delimiter = ',', value_parser = latency_bound)]
    latency: Vec<Latency>,
    /// The same seed gives the same requests
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Replace the folder's requests.csv
    #[arg(long)]
    force: bool,
}

impl Draw {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        let [.., path] = scenario::files(&self.scenario);
        if path.exists() && !self.force {
            return Err(FileError::new(&path, "it is there already; --force replaces it").into());
        }
        let topology = scenario::load_topology(&self.scenario)?;
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let [least, most] = [self.latency.iter().min(), self.latency.iter().max()]
            .map(|it| it.map_or(0, |it| it.micros()));
        let mut file = csv::Writer::from_writer(Vec::new());
        file.write_record(["id", "src", "dst", "bandwidth_mbps", "max_latency_ms"])?;
        for (number, [from, to]) in
            (1..).zip(draw_endpoints(&topology, self.requests as usize, &mut rng)?)
        {
            let mbps = self.bandwidth[rng.usize(..self.bandwidth.len())].mbps();
            let bound = Latency::from_micros(rng.u32(least..=most));
            file.write_record([
                format!("generated-{number}"),
                from.to_string(),
                to.to_string(),
                mbps.to_string(),
                bound.ms().to_string(),
            ])?;
        }
        ResultFile::create(&path)?.write(&file.into_inner()?)?;
        Ok(output.result(json!({ "requests": self.requests }), || {
            format!("{}: {}", path.display(), count(self.requests, "generated request"))
        })?)
    }
}
