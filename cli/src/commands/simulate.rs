//! `cxp simulate`

use std::path::PathBuf;
use std::time::{Duration, Instant};

use cxp_stitching::offline::{PathSets, heur_paths, opt_flow};
use cxp_stitching::simulation::{Simulation, admit, utilization};
use cxp_stitching::{Demand, Network, Path};
use cxp_topology::scenario::{self, NamedRequest, load_requests, load_topology};
use cxp_topology::{Invalid, Topology, parse_duration};
use serde_json::json;

use super::Context;
use super::sampling::Sampling;
use crate::output::{count, progress};
use crate::results::{ResultFile, Stitched};

/// Requests between two updates of the progress bar, which would otherwise outweigh them.
const STRIDE: usize = 256;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cxp simulate examples/demo --out results.csv --sampler pd
  cxp simulate examples/demo --out results.csv --offline heurpaths --time-limit 5s")]
pub struct Simulate {
    /// A folder with ixps.csv, pathlets.csv, requests.csv and perhaps access.csv
    scenario: PathBuf,
    /// Where to write a row for each request
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    sampling: Sampling,
    /// Move accepted requests to make room for later ones, and at the end for those still waiting
    #[arg(long, conflicts_with = "offline")]
    reconfigure: bool,
    /// Pack all the requests at once, to accept the most
    #[arg(long, value_name = "METHOD")]
    offline: Option<Offline>,
    /// How long --offline may take
    #[arg(long, value_name = "Q", default_value = "20s", requires = "offline", value_parser = parse_duration)]
    time_limit: Duration,
    /// Keep HeurPaths to the sampled paths, as in the paper
    #[arg(long, requires = "offline")]
    sampled_only: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Offline {
    /// Choose among sets of paths
    Heurpaths,
    /// Exact, for small scenarios
    Optflow,
}

#[derive(Default)]
struct Outcome {
    paths: Vec<Option<Path>>,
    /// How many moves were made, and how many requests got in only at the end.
    reconfigured: Option<(usize, usize)>,
    upper_bound: Option<usize>,
}

impl Simulate {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let topology = load_topology(&self.scenario)?;
        let requests = load_requests(&self.scenario, &topology)?;
        let out = ResultFile::create_apart_from(&self.out, scenario::files(&self.scenario))?;

        let network = Network::new(&topology);
        let started = Instant::now();
        let Outcome { paths, reconfigured, upper_bound } =
            self.embed(&topology, network, &requests)?;
        let micros = started.elapsed().as_secs_f64() * 1e6 / requests.len().max(1) as f64;

        let rows = || requests.iter().zip(&paths);
        out.write_embedding(rows().map(|(named, path)| {
            (&named.id, path.as_ref().map(|path| stitched(&topology, path)))
        }))?;
        let booked = rows().filter_map(|(named, path)| {
            Some((named.request.bandwidth, named.request.window, path.as_ref()?))
        });
        let total = requests.len();
        let accepted = paths.iter().flatten().count();
        let used = utilization(&topology, booked);
        let mut json = json!({
            "requests": total,
            "accepted": accepted,
            "rejected": total - accepted,
            "utilization": used,
            "us_per_request": micros,
        });
        let percent = used * 100.0;
        let mut text = format!(
            "{accepted} of {total} accepted, {percent:.1}% of the capacity booked, {micros:.1} µs a request"
        );
        if let Some((moves, waited)) = reconfigured {
            json["accepted_after_waiting"] = waited.into();
            json["moves"] = moves.into();
            text += &format!(
                "\n{}; {waited} of the accepted waited for the last round",
                count(moves, "move")
            );
        }
        if let Some(bound) = upper_bound {
            json["upper_bound"] = bound.into();
            text += &format!("\nno packing accepts more than {bound}");
        }
        Ok(context.output.result(json, || text)?)
    }

    fn embed(
        &self,
        topology: &Topology,
        mut network: Network,
        requests: &[NamedRequest],
    ) -> Result<Outcome, Invalid> {
        let mut sampler = self.sampling.build();
        let started = Instant::now();
        let time_left = || self.time_limit.saturating_sub(started.elapsed());
        if let Some(method) = self.offline {
            let demands = requests.iter().map(|named| Demand::resolve(topology, &named.request));
            let demands = demands.collect::<Result<Vec<_>, _>>()?;
            let sets = if self.sampled_only {
                PathSets::Sampled(sampler)
            } else {
                PathSets::Growing(sampler)
            };
            let packing = match method {
                Offline::Heurpaths => heur_paths(&network, &demands, sets, &time_left),
                Offline::Optflow => opt_flow(&network, &demands, &time_left),
            };
            Ok(Outcome {
                paths: packing.paths,
                reconfigured: None,
                upper_bound: Some(packing.upper_bound),
            })
        } else if self.reconfigure {
            let mut simulation = Simulation::new(network, sampler, true);
            each_demand(topology, requests, |demand| _ = simulation.arrive(demand))?;
            let waited = simulation.admit_waiting();
            Ok(Outcome {
                reconfigured: Some((simulation.moves(), waited)),
                paths: simulation.into_paths(),
                upper_bound: None,
            })
        } else {
            let mut paths = Vec::with_capacity(requests.len());
            each_demand(topology, requests, |demand| {
                paths.push(admit(&mut network, &mut sampler, &demand))
            })?;
            Ok(Outcome { paths, ..Outcome::default() })
        }
    }
}

fn each_demand(
    topology: &Topology,
    requests: &[NamedRequest],
    mut take: impl FnMut(Demand),
) -> Result<(), Invalid> {
    let bar = progress(requests.len(), "requests");
    for stride in requests.chunks(STRIDE) {
        for named in stride {
            take(Demand::resolve(topology, &named.request)?);
        }
        bar.inc(stride.len() as u64);
    }
    Ok(())
}

fn stitched(topology: &Topology, path: &Path) -> Stitched {
    Stitched {
        ingress: topology[path.ingress.ixp].id.to_string(),
        egress: topology[path.egress.ixp].id.to_string(),
        pathlets: path.pathlets.iter().map(|&key| topology[key].id.to_string()).collect(),
    }
}
