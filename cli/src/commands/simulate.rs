//! `cxp simulate`

use std::path::PathBuf;
use std::time::Instant;

use cxp_stitching::simulation::{admit, utilization};
use cxp_stitching::{Demand, Network, Path};
use cxp_topology::Topology;
use cxp_topology::scenario::{load_requests, load_topology};
use serde_json::json;

use super::Context;
use super::sampling::Sampling;
use crate::output::progress;
use crate::results::{ResultFile, Stitched};

/// Requests between two updates of the progress bar, which would otherwise outweigh them.
const STRIDE: usize = 256;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cxp simulate examples/demo --out results.csv --sampler pd")]
pub struct Simulate {
    /// A folder with ixps.csv, pathlets.csv, requests.csv and perhaps access.csv
    scenario: PathBuf,
    /// Where to write a row for each request
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    sampling: Sampling,
}

impl Simulate {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let topology = load_topology(&self.scenario)?;
        let requests = load_requests(&self.scenario, &topology)?;
        let out = ResultFile::create(&self.out)?;

        let (mut network, mut sampler) = (Network::new(&topology), self.sampling.build());
        let (bar, started) = (progress(requests.len(), "requests"), Instant::now());
        let mut paths = Vec::with_capacity(requests.len());
        for stride in requests.chunks(STRIDE) {
            for named in stride {
                paths.push(admit(
                    &mut network,
                    &mut sampler,
                    &Demand::resolve(&topology, &named.request)?,
                ));
            }
            bar.inc(stride.len() as u64);
        }
        let micros = started.elapsed().as_secs_f64() * 1e6 / requests.len().max(1) as f64;
        drop(bar);

        let rows = || requests.iter().zip(&paths);
        out.write_embedding(rows().map(|(named, path)| {
            (&named.id, path.as_ref().map(|path| stitched(&topology, path)))
        }))?;
        let booked =
            rows().filter_map(|(named, path)| Some((named.request.bandwidth, path.as_ref()?)));
        let (total, accepted, used) =
            (requests.len(), paths.iter().flatten().count(), utilization(&topology, booked));
        let json = json!({
            "requests": total,
            "accepted": accepted,
            "rejected": total - accepted,
            "utilization": used,
            "us_per_request": micros,
        });
        let percent = used * 100.0;
        let text = || {
            format!(
                "{accepted} of {total} accepted, {percent:.1}% of the capacity booked, {micros:.1} µs a request"
            )
        };
        Ok(context.output.result(json, text)?)
    }
}

fn stitched(topology: &Topology, path: &Path) -> Stitched {
    Stitched {
        ingress: topology[path.ingress.ixp].id.to_string(),
        egress: topology[path.egress.ixp].id.to_string(),
        pathlets: path.pathlets.iter().map(|&key| topology[key].id.to_string()).collect(),
    }
}
