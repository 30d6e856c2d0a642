//! Links as pathlets.

use std::collections::HashSet;

use cxp_topology::table::FileError;
use cxp_topology::{BadValue, Bandwidth, Latency, Money, PathletId, Rounding};
use itertools::Itertools;
use petgraph::graph::{DiGraph, NodeIndex};

use super::exchanges::Exchanges;
use super::network::{Link, Network, bandwidth};
use super::{LinkModel, Sndlib};
use crate::Findings;
use crate::import::file;

/// A network belongs to one ISP, which gets the first private AS number.
const ASN: u32 = 64512;
/// The delay of light in fibre.
const MICROS_PER_KM: f64 = 5.0;
/// For nodes at one place, since a pathlet's latency may not be zero.
const MIN_MICROS: f64 = 10.0;
/// The length of every link when none has coordinates at both ends.
const DEFAULT_KM: f64 = 200.0;

pub(super) struct Pathlets(Vec<Pathlet>);

#[derive(Clone)]
struct Pathlet {
    id: PathletId,
    /// The link's id, which is the risk group of both its directions.
    link: String,
    ends: [usize; 2],
    capacity: Option<Bandwidth>,
    latency: Latency,
    price_per_mbps: Money,
}

struct Converter<'a> {
    options: &'a Sndlib,
    exchanges: &'a Exchanges,
    unit: Bandwidth,
    median_km: f64,
    findings: &'a mut Findings,
}

impl Pathlets {
    pub fn new(
        options: &Sndlib,
        network: &Network,
        exchanges: &Exchanges,
        findings: &mut Findings,
    ) -> Result<Self, FileError> {
        if network.links.is_empty() {
            let problem = "there are no links; if this is a demand matrix, import its network \
                           and give this file with --demands";
            return Err(FileError::new(&network.path, problem));
        }
        let stated = options.links.or(network.link_model);
        let model = stated.unwrap_or_else(|| guess_link_model(&network.links, findings));
        let unit = network.unit(options.unit)?;
        let median_km = median_km(&network.links, exchanges);
        let mut converter = Converter { options, exchanges, unit, median_km, findings };
        let mut pathlets = Vec::new();
        for link in &network.links {
            let converted = converter.convert(link, model);
            pathlets.extend(converted.map_err(|bad| network.error(link.line, bad))?);
        }
        Ok(Self(pathlets))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Its nodes have the exchanges' indices.
    pub fn graph(&self, exchanges: &Exchanges) -> DiGraph<(), Latency> {
        let mut graph = DiGraph::new();
        for _ in 0..exchanges.count() {
            graph.add_node(());
        }
        for pathlet in &self.0 {
            let [from, to] = pathlet.ends.map(NodeIndex::new);
            graph.add_edge(from, to, pathlet.latency);
        }
        graph
    }

    pub fn file(
        &self,
        exchanges: &Exchanges,
        default_capacity: Bandwidth,
    ) -> csv::Result<(Vec<u8>, usize)> {
        let rows = self.0.iter().map(|pathlet| {
            let [from, to] = pathlet.ends.map(|index| exchanges.id(index).to_string());
            [
                pathlet.id.to_string(),
                ASN.to_string(),
                from,
                to,
                pathlet.capacity.unwrap_or(default_capacity).mbps().to_string(),
                pathlet.latency.ms().to_string(),
                pathlet.price_per_mbps.to_string(),
                pathlet.link.clone(),
            ]
        });
        let header = [
            "id",
            "asn",
            "from",
            "to",
            "bandwidth_mbps",
            "latency_ms",
            "price_per_mbps",
            "risk_groups",
        ];
        file(header, rows)
    }
}

impl Converter<'_> {
    fn convert(&mut self, link: &Link, model: LinkModel) -> Result<Vec<Pathlet>, BadValue> {
        let [source, target] = self.exchanges.find(&link.ends)?;
        let id = format!("{}.forward", link.id.parse::<PathletId>()?).parse()?;
        if source == target {
            self.findings.skipped("links from a node to itself", &link.id);
            return Ok(Vec::new());
        }
        let price_micros = link.routing_cost / self.unit.mbps() * 1e6;
        let forward = Pathlet {
            id,
            link: link.id.clone(),
            ends: [source, target],
            capacity: self.capacity(link)?,
            latency: self.latency(link, [source, target])?,
            price_per_mbps: Money::checked(price_micros.round() as u64)
                .map_err(|bad| BadValue::new(format!("as a price, {bad}")))?,
        };
        if model == LinkModel::Directed {
            return Ok(vec![forward]);
        }
        let id = format!("{}.reverse", link.id).parse()?;
        let reverse = Pathlet { id, ends: [target, source], ..forward.clone() };
        Ok(vec![forward, reverse])
    }

    /// `None` if neither the options nor the file give one.
    fn capacity(&mut self, link: &Link) -> Result<Option<Bandwidth>, BadValue> {
        if self.options.capacity.is_some() {
            return Ok(self.options.capacity);
        }
        let largest_module = link.module_capacities.iter().copied().fold(0.0, f64::max);
        let amount = if link.preinstalled_capacity > 0.0 {
            link.preinstalled_capacity
        } else if largest_module > 0.0 {
            let what = "capacities of links with none installed, as their largest module";
            self.findings.guessed(what, &link.id);
            largest_module
        } else {
            self.findings.guessed("capacities of links that give none, from the demands", &link.id);
            return Ok(None);
        };
        bandwidth(amount, self.unit, Rounding::Down).map(Some)
    }

    fn latency(&mut self, link: &Link, ends: [usize; 2]) -> Result<Latency, BadValue> {
        let km = self.exchanges.km_between(ends).unwrap_or_else(|| {
            let what = "lengths of links with an end that has no coordinates";
            self.findings.guessed(what, &link.id);
            self.median_km
        });
        let micros = (km * MICROS_PER_KM).max(MIN_MICROS);
        Latency::checked(micros.round() as u64)
            .map_err(|bad| BadValue::new(format!("{bad}; choose a smaller --km-per-pixel")))
    }
}

/// SNDlib states the link model in another file. A network that lists every link both ways is
/// meant to be directed.
fn guess_link_model(links: &[Link], findings: &mut Findings) -> LinkModel {
    let pairs: HashSet<_> = links.iter().map(|link| (&link.ends[0], &link.ends[1])).collect();
    if !pairs.iter().all(|&(source, target)| pairs.contains(&(target, source))) {
        return LinkModel::Bidirected;
    }
    for link in links {
        findings.guessed("links that are all listed both ways, as directed", &link.id);
    }
    LinkModel::Directed
}

fn median_km(links: &[Link], exchanges: &Exchanges) -> f64 {
    let ends = links.iter().filter_map(|link| exchanges.find(&link.ends).ok());
    let lengths = ends.filter_map(|ends| exchanges.km_between(ends));
    let lengths = lengths.sorted_by(f64::total_cmp).collect_vec();
    lengths.get(lengths.len() / 2).copied().unwrap_or(DEFAULT_KM)
}
