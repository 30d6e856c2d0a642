//! `cxp import`

mod folder;
mod generated;
mod sndlib;

use std::path::{Path, PathBuf};

use cxp_internet::import::{Import, Scenario};
use cxp_internet::{Membership, Places, Prefixes, RoundTrips, Sites};
use cxp_topology::table::FileError;
use cxp_topology::{Bandwidth, DistanceModel, MAX_EXCHANGES};
use serde_json::json;

use crate::output::{Output, count, records};
use crate::quantity::offered_bandwidth;

#[derive(clap::Subcommand)]
pub enum Command {
    #[command(flatten)]
    Membership(MembershipSource),
    /// From a network of SNDlib with its demands: native, XML, or TopoHub's JSON
    Sndlib(sndlib::Options),
    /// From no data: a made-up Internet, with requests
    Generated(generated::Options),
}

#[derive(clap::Subcommand)]
pub enum MembershipSource {
    /// From a folder of PeeringDB's API replies, or CAIDA's dump of them
    #[command(
        after_help = "Example:\n  cxp import peeringdb replies/ --pfx2as routeviews.pfx2as.gz --exchanges 28 --out net"
    )]
    Peeringdb {
        source: PathBuf,
        #[command(flatten)]
        options: Options,
    },
    /// From IX-F Member Exports
    #[command(
        after_help = "Example:\n  cxp import ixf ams-ix.json linx.json --places replies/ --out net"
    )]
    Ixf {
        #[arg(required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        options: Options,
    },
    /// From CSV with ix_id and asn, and perhaps ix_name, speed_mbps, city, country, latitude and longitude
    #[command(after_help = "Example:\n  cxp import members members.csv --out net")]
    Members {
        file: PathBuf,
        #[command(flatten)]
        options: Options,
    },
}

#[derive(clap::Args)]
pub struct Options {
    /// The scenario folder to write
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    /// A prefix-to-AS table, for access pathlets
    #[arg(long, value_name = "FILE")]
    pfx2as: Option<PathBuf>,
    /// Keep only this many: those that reach the most addresses, or else have the most members
    #[arg(long, value_name = "N", default_value_t = MAX_EXCHANGES as u16, hide_default_value = true, value_parser = clap::value_parser!(u16).range(1..=MAX_EXCHANGES as i64))]
    exchanges: u16,
    /// PeeringDB's data, to find where exchanges are
    #[arg(long, value_name = "SOURCE")]
    places: Option<PathBuf>,
    /// Measured round trips: CSV with source, destination and rtt_ms
    #[arg(long, value_name = "FILE")]
    rtt: Option<PathBuf>,
    /// Where they were measured, if not at the exchanges: CSV with id, latitude and longitude
    #[arg(long, value_name = "FILE", requires = "rtt")]
    sites: Option<PathBuf>,
    /// Fit the distance model to the measurements, instead of taking the paper's
    #[arg(long, requires = "sites")]
    fit: bool,
    /// Leave out the model's random part
    #[arg(long)]
    no_noise: bool,
    /// For members whose ports have no speed
    #[arg(long, value_name = "Q", default_value = "1G", value_parser = offered_bandwidth)]
    default_speed: Bandwidth,
    /// For the model's random part
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Command {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        match self {
            Self::Membership(source) => source.run(output),
            Self::Sndlib(options) => options.run(output),
            Self::Generated(options) => options.run(output),
        }
    }
}

impl MembershipSource {
    fn run(self, output: &Output) -> anyhow::Result<()> {
        let (Self::Peeringdb { options, .. }
        | Self::Ixf { options, .. }
        | Self::Members { options, .. }) = &self;
        folder::check_free(&options.out)?;
        let (mut membership, places) = match &self {
            Self::Peeringdb { source, .. } => Membership::read_peeringdb(source)?,
            Self::Ixf { files, .. } => (Membership::read_ixf(files)?, Places::default()),
            Self::Members { file, .. } => (Membership::read_csv(file)?, Places::default()),
        };
        let import = options.import(places, &mut membership)?;
        let Scenario { files, ixps, members, pathlets, access, findings } =
            import.run(&membership)?;
        let DistanceModel { ms_per_km, base_ms, deviation_ms } = import.model;
        let findings: Vec<_> = findings.list().iter().map(|it| json!(it)).collect();
        let report = json!({
            "ixps": ixps, "members": members, "pathlets": pathlets, "access_pathlets": access, "findings": findings,
            "generated": "the offers, and every latency that is not marked as measured",
            "model": { "ms_per_km": ms_per_km, "base_ms": base_ms, "deviation_ms": deviation_ms, "seed": options.seed },
        });
        folder::write(&options.out, &report, files)?;
        let counts = [
            count(ixps, "exchange"),
            count(members, "member"),
            count(pathlets, "pathlet"),
            count(access, "access pathlet"),
        ];
        Ok(output.result(report, || {
            format!("{}: {}\n\n{}", options.out.display(), counts.join(", "), records(&findings))
                .trim_end()
                .to_owned()
        })?)
    }
}

pub fn fit(
    rtt: &Path,
    round_trips: &RoundTrips,
    sites: &Sites,
) -> Result<(DistanceModel, usize), FileError> {
    round_trips.fit(sites).ok_or_else(|| {
        FileError::new(
            rtt,
            "a fit needs round trips over two different distances between known sites",
        )
    })
}

impl Options {
    fn import(&self, places: Places, membership: &mut Membership) -> Result<Import, FileError> {
        let round_trips = self.rtt.as_deref().map(RoundTrips::read).transpose()?;
        let sites = self.sites.as_deref().map(Sites::read).transpose()?;
        let mut model = DistanceModel::PAPER;
        if let (true, Some(path), Some(round_trips), Some(sites)) =
            (self.fit, &self.rtt, &round_trips, &sites)
        {
            model = fit(path, round_trips, sites)?.0;
        }
        Ok(Import {
            places: self.places.as_deref().map_or(Ok(places), Places::read)?,
            prefixes: self
                .pfx2as
                .as_deref()
                .map(|path| Prefixes::read(path, &mut membership.findings))
                .transpose()?,
            measured: round_trips.zip(Some(sites)),
            model: if self.no_noise { DistanceModel { deviation_ms: 0.0, ..model } } else { model },
            most_exchanges: self.exchanges.into(),
            default_speed: self.default_speed,
            seed: self.seed,
        })
    }
}
