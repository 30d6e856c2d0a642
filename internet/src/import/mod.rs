//! From membership to a scenario: every member offers a pathlet each way between any two of its
//! exchanges, and gives its prefixes access to each.
//!
//! `sndlib` and `generated` make scenarios that need no membership, and come with their requests.

mod generated;
mod latency;
mod requests;
pub mod sndlib;

use std::collections::BTreeMap;

use cxp_topology::table::as_text;
use cxp_topology::{Asn, Bandwidth, DistanceModel, IxpId, Location};
use fastrand::Rng;
use itertools::Itertools;

pub use self::generated::generate;
use self::latency::{Latencies, Source};
pub use self::requests::draw_endpoints;
use crate::analysis::recruit;
use crate::places::Clue;
use crate::{Findings, Ixp, Membership, Places, Prefixes, RoundTrips, Sites};

pub struct Import {
    pub places: Places,
    pub prefixes: Option<Prefixes>,
    /// Without sites, the measurements are between exchanges.
    pub measured: Option<(RoundTrips, Option<Sites>)>,
    pub model: DistanceModel,
    pub most_exchanges: usize,
    /// For a member with no known speed.
    pub default_speed: Bandwidth,
    pub seed: u64,
}

#[derive(Default)]
pub struct Scenario {
    /// Each file's name and content.
    pub files: Vec<(&'static str, Vec<u8>)>,
    pub ixps: usize,
    pub members: usize,
    pub pathlets: usize,
    pub access: usize,
    pub findings: Findings,
}

/// A scenario that comes with its requests.
pub struct Benchmark {
    /// Each file's name and content.
    pub files: Vec<(&'static str, Vec<u8>)>,
    pub ixps: usize,
    pub pathlets: usize,
    pub requests: usize,
    pub findings: Findings,
}

struct Stop<'a> {
    id: &'a IxpId,
    ixp: &'a Ixp,
    place: Option<(Location, Clue)>,
}

/// Each member's exchanges, and its capacity at each.
type Presence = BTreeMap<Asn, Vec<(usize, f64)>>;

fn file<const N: usize>(
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> csv::Result<(Vec<u8>, usize)> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    let mut count = 0;
    writer.write_record(header)?;
    rows.inspect(|_| count += 1).try_for_each(|row| writer.write_record(row))?;
    Ok((writer.into_inner().map_err(|error| error.into_error())?, count))
}

/// The cells for latitude and longitude.
fn coordinates(location: Option<Location>) -> [String; 2] {
    match location.map(Location::degrees) {
        Some((latitude, longitude)) => [latitude.to_string(), longitude.to_string()],
        None => Default::default(),
    }
}

impl Stop<'_> {
    fn name(&self) -> String {
        // A scenario's names have 256 bytes at most.
        as_text(&self.ixp.name[..self.ixp.name.floor_char_boundary(255)]).into()
    }

    fn row(&self) -> [String; 5] {
        let [latitude, longitude] = coordinates(self.place.map(|(at, _)| at));
        let clue = self
            .place
            .map_or("nothing", |(_, clue)| ["own", "number", "city", "country"][clue as usize]);
        [self.id.to_string(), self.name(), latitude, longitude, clue.into()]
    }
}

impl Import {
    pub fn run(&self, membership: &Membership) -> csv::Result<Scenario> {
        let mut findings = membership.findings.clone();
        let mut rng = Rng::with_seed(self.seed);
        let stops = self.stops(membership, &mut findings);
        let presence = self.presence(&stops, &mut findings);
        let latencies = Latencies::new(self, &stops);
        let (exchanges, ixps) = file(
            ["id", "name", "latitude", "longitude", "located_by"],
            stops.iter().map(Stop::row),
        )?;
        let ports = stops.iter().flat_map(|stop| {
            stop.ixp.members.iter().map(|(asn, mbps)| {
                [stop.id.to_string(), stop.name(), asn.number().to_string(), mbps.to_string()]
            })
        });
        let mut files = vec![
            ("ixps.csv", exchanges),
            ("members.csv", file(["ix_id", "ix_name", "asn", "speed_mbps"], ports)?.0),
        ];

        let offers = presence.iter().flat_map(|(asn, ports)| {
            ports.iter().cartesian_product(ports).map(move |ends| (asn.number(), ends))
        });
        let offers = offers.filter(|(_, (from, to))| from.0 != to.0).map(|(asn, (from, to))| {
            let (latency, source) = latencies.between(from.0, to.0, &mut rng);
            let ends = [stops[from.0].id, stops[to.0].id];
            let id = pathlet_id(asn, ends, [from.0, to.0]);
            if source == Source::Guessed {
                findings.guessed(
                    "latencies of pathlets with an end whose place is guessed or unknown",
                    &id,
                );
            }
            [
                id,
                asn.to_string(),
                ends[0].to_string(),
                ends[1].to_string(),
                from.1.min(to.1).to_string(),
                latency.ms().to_string(),
                source.name().into(),
            ]
        });
        let (offers, pathlets) = file(
            ["id", "asn", "from", "to", "bandwidth_mbps", "latency_ms", "latency_source"],
            offers,
        )?;
        files.push(("pathlets.csv", offers));

        let mut access = 0;
        if let Some(prefixes) = &self.prefixes {
            let mut rows = Vec::new();
            for (prefix, origins) in prefixes.distinct() {
                let present =
                    origins.iter().filter_map(|asn| presence.get_key_value(asn)).collect_vec();
                match present.is_empty() {
                    true => findings.skipped("prefixes whose origin is no member", prefix),
                    false => findings.guessed(
                        "places of prefixes, each put at a random exchange of its origin",
                        prefix,
                    ),
                }
                for (asn, ports) in present {
                    let home = ports[rng.usize(..ports.len())].0;
                    rows.extend(ports.iter().map(|&(at, _)| {
                        (prefix, *asn, at, latencies.between(home, at, &mut rng).0)
                    }));
                }
            }
            let rows = rows.into_iter().map(|(prefix, asn, at, latency)| {
                [
                    prefix.to_string(),
                    asn.number().to_string(),
                    stops[at].id.to_string(),
                    latency.ms().to_string(),
                ]
            });
            let (content, count) = file(["prefix", "asn", "ixp", "latency_ms"], rows)?;
            files.push(("access.csv", content));
            access = count;
        }
        Ok(Scenario { files, ixps, members: presence.len(), pathlets, access, findings })
    }

    /// In the order of recruitment: by addresses if there are prefixes, and else by members.
    fn stops<'a>(&self, membership: &'a Membership, findings: &mut Findings) -> Vec<Stop<'a>> {
        let order =
            recruit(membership, self.prefixes.as_ref().unwrap_or(&Prefixes::default()), None);
        let mut ixps =
            order.iter().filter_map(|recruit| membership.ixps.get_key_value(&recruit.ixp));
        let kept = ixps.by_ref().take(self.most_exchanges);
        let stops =
            kept.map(|(id, ixp)| Stop { id, ixp, place: self.places.locate(ixp) }).collect_vec();
        ixps.for_each(|(id, _)| findings.skipped("exchanges past the number asked for", id));
        for stop in &stops {
            match stop.place {
                Some((_, Clue::Own)) => {}
                Some((_, Clue::Number)) => findings.guessed(
                    "places of exchanges with no known city, by taking their ids for PeeringDB's",
                    stop.id,
                ),
                Some((_, Clue::City)) => findings.guessed(
                    "places of exchanges with no located facility, by their city",
                    stop.id,
                ),
                Some((_, Clue::Country)) => findings.guessed(
                    "places of exchanges with no located facility, by their country",
                    stop.id,
                ),
                None => findings.guessed(
                    "distances of exchanges with no coordinates, as the median of the others",
                    stop.id,
                ),
            }
        }
        stops
    }

    fn presence(&self, stops: &[Stop<'_>], findings: &mut Findings) -> Presence {
        let mut presence = Presence::new();
        for (at, stop) in stops.iter().enumerate() {
            for (&asn, &mbps) in &stop.ixp.members {
                if mbps == 0 {
                    findings.guessed(
                        "speeds of members whose ports give none, as the default",
                        format_args!("{asn} at {}", stop.id),
                    );
                }
                let mbps = if mbps == 0 { self.default_speed.mbps() } else { mbps as f64 };
                presence.entry(asn).or_default().push((at, mbps.min(Bandwidth::MAX.mbps())));
            }
        }
        presence
    }
}

/// By the exchanges' ids where those make a valid id that no other pair can have, or else by their rows.
fn pathlet_id(asn: u32, [from, to]: [&IxpId; 2], [first, second]: [usize; 2]) -> String {
    let is_plain = |id: &IxpId| {
        id.as_str().len() < 50 && !id.as_str().contains(|c: char| c.is_whitespace() || c == '.')
    };
    if is_plain(from) && is_plain(to) {
        format!("as{asn}.{from}.{to}")
    } else {
        format!("as{asn}-{first}-{second}")
    }
}
