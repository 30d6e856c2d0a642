//! Measured round trips between named sites, and where those sites are.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use cxp_topology::table::{Column, FileError, Row, Table};
use cxp_topology::{DistanceModel, Location};

const ROUND_TRIPS: &[Column] = &[
    Column::text("source"),
    Column::text("destination"),
    Column::small_number("rtt_ms").optional(),
    Column::small_number("avg").optional(),
];
const SITES: &[Column] =
    &[Column::text("id"), Column::small_number("latitude"), Column::small_number("longitude")];

#[derive(Clone, Debug, Default)]
pub struct Sites(pub BTreeMap<String, Location>);

impl Sites {
    /// A site with no coordinates is left out.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut sites = BTreeMap::new();
        Table::open(path, SITES)?.for_each(|row| {
            match row.location()?.and_then(|at| sites.insert(row.text("id").into(), at)) {
                Some(_) => Err(row.error("id", "the id is repeated")),
                None => Ok(()),
            }
        })?;
        Ok(Self(sites))
    }

    pub(crate) fn nearest(&self, to: Location, within_km: f64) -> Option<&str> {
        let distances =
            self.0.iter().map(|(id, at)| (id, at.km_to(to))).filter(|(_, km)| *km <= within_km);
        distances.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(id, _)| id.as_str())
    }
}

/// In milliseconds, by source and destination. Of repeated measurements, the median.
#[derive(Clone, Debug, Default)]
pub struct RoundTrips(BTreeMap<String, BTreeMap<String, f64>>);

impl RoundTrips {
    /// The time is in `rtt_ms`, or in `avg` as ping calls it. A row with neither is a lost probe.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut all = BTreeMap::<[String; 2], Vec<f64>>::new();
        Table::open(path, ROUND_TRIPS)?.for_each(|row| {
            let [source, destination] =
                ["source", "destination"].map(|at| row.name(at).map(String::from));
            if let Some(ms) =
                row.optional("rtt_ms", Row::amount)?.or(row.optional("avg", Row::amount)?)
            {
                all.entry([source?, destination?]).or_default().push(ms);
            }
            Ok(())
        })?;
        let mut table = Self::default();
        for ([source, destination], mut times) in all {
            times.sort_by(f64::total_cmp);
            table.insert(source, destination, times[times.len() / 2]);
        }
        let none = || FileError::new(path, "no row has a round trip in the column rtt_ms or avg");
        (!table.0.is_empty()).then_some(table).ok_or_else(none)
    }

    /// Two hosts that no chain of probes joins, so that nothing tells how far apart they are.
    pub fn strangers(&self) -> Option<[&str; 2]> {
        let first = self.0.keys().next()?.as_str();
        let mut joined = BTreeSet::from([first]);
        let mut before = 0;
        while joined.len() > before {
            before = joined.len();
            for (a, b, _) in self.iter() {
                if joined.contains(a) || joined.contains(b) {
                    joined.extend([a, b]);
                }
            }
        }
        self.iter().find(|(a, ..)| !joined.contains(a)).map(|(other, ..)| [first, other])
    }

    pub fn insert(&mut self, source: String, destination: String, ms: f64) {
        self.0.entry(source).or_default().insert(destination, ms);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str, f64)> {
        self.0.iter().flat_map(|(source, to)| {
            to.iter().map(move |(to, ms)| (source.as_str(), to.as_str(), *ms))
        })
    }

    /// As measured from either end.
    pub fn between(&self, a: &str, b: &str) -> Option<f64> {
        let from = |a, b| self.0.get::<str>(a)?.get::<str>(b).copied();
        from(a, b).or_else(|| from(b, a))
    }

    /// The model that fits best, and how many measurements it rests on.
    pub fn fit(&self, sites: &Sites) -> Option<(DistanceModel, usize)> {
        let point = |(a, b, ms)| Some((sites.0.get::<str>(a)?.km_to(*sites.0.get::<str>(b)?), ms));
        let points: Vec<_> = self.iter().filter(|(a, b, _)| a != b).filter_map(point).collect();
        DistanceModel::fit(&points).zip(Some(points.len()))
    }
}
