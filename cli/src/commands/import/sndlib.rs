//! `cxp import sndlib`

use std::path::PathBuf;

use cxp_internet::import::sndlib::{Coordinates, LatencyBound, LinkModel, Sndlib};
use cxp_topology::{BadValue, Bandwidth, Latency};
use serde_json::json;

use super::folder;
use crate::output::Output;
use crate::quantity::{latency_bound, offered_bandwidth};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cxp import sndlib germany50.txt --out net
  cxp import sndlib abilene.xml --demands matrix.xml --capacity 10G --latency 40ms --out net")]
pub struct Options {
    /// The network file
    file: PathBuf,
    /// The scenario folder to write
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    /// A demand matrix, to use instead of the network's own demands
    #[arg(long, value_name = "FILE")]
    demands: Option<PathBuf>,
    /// What a capacity or a demand of 1 stands for [default: the file's unit, or 1M]
    #[arg(long, value_name = "Q", value_parser = offered_bandwidth)]
    unit: Option<Bandwidth>,
    /// For every pathlet [default: what is installed, or the largest module, or a size from the demands]
    #[arg(long, value_name = "Q", value_parser = offered_bandwidth)]
    capacity: Option<Bandwidth>,
    /// A request's latency bound, as a multiple of its fastest path's latency
    #[arg(long, value_name = "FACTOR", default_value_t = 2.0, value_parser = stretch)]
    stretch: f64,
    /// One latency bound for all requests, instead of --stretch
    #[arg(long, value_name = "Q", conflicts_with = "stretch", value_parser = latency_bound)]
    latency: Option<Latency>,
    /// What the nodes' coordinates are [default: as the file says, or by their values]
    #[arg(long, value_name = "KIND")]
    coordinates: Option<CoordinatesOption>,
    /// The scale of coordinates in pixels
    #[arg(long, value_name = "KM", default_value_t = 1.0, value_parser = km_per_pixel)]
    km_per_pixel: f64,
    /// Which ways a link carries traffic [default: bidirected, unless all are listed both ways]
    #[arg(long, value_name = "MODEL")]
    links: Option<LinksOption>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum CoordinatesOption {
    Geographical,
    Pixel,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LinksOption {
    Directed,
    Bidirected,
}

impl Options {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        folder::check_free(&self.out)?;
        let sndlib = Sndlib {
            demands: self.demands,
            unit: self.unit,
            capacity: self.capacity,
            coordinates: self.coordinates.map(|option| match option {
                CoordinatesOption::Geographical => Coordinates::Geographical,
                CoordinatesOption::Pixel => Coordinates::Pixel,
            }),
            km_per_pixel: self.km_per_pixel,
            links: self.links.map(|option| match option {
                LinksOption::Directed => LinkModel::Directed,
                LinksOption::Bidirected => LinkModel::Bidirected,
            }),
            bound: self.latency.map_or(LatencyBound::Stretch(self.stretch), LatencyBound::Fixed),
        };
        let benchmark = sndlib.import(&self.file)?;
        let generated = "latencies, from distances, and the requests' latency bounds";
        folder::write_benchmark(&self.out, benchmark, generated, json!({}), output)
    }
}

fn stretch(text: &str) -> Result<f64, BadValue> {
    match text.parse() {
        Ok(factor @ 1.0..=1000.0) => Ok(factor),
        _ => Err(BadValue::new("expected a number from 1 to 1000, like 1.5")),
    }
}

fn km_per_pixel(text: &str) -> Result<f64, BadValue> {
    match text.parse() {
        Ok(km @ 0.001..=1000.0) => Ok(km),
        _ => Err(BadValue::new("expected a number from 0.001 to 1000")),
    }
}
