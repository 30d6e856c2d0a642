//! A latency for each pathlet, from the best that is known of its ends.

use cxp_topology::{DistanceModel, Latency};
use fastrand::Rng;
use itertools::Itertools;

use super::{Import, Stop};
use crate::places::Clue;

/// An exchange takes the measurements of a site this near.
const NEAR_KM: f64 = 100.0;
/// The distance between exchanges when no two are located.
const TYPICAL_KM: f64 = 5000.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Measured,
    Model,
    Guessed,
}

impl Source {
    pub fn name(self) -> &'static str {
        ["measured", "model", "guessed"][self as usize]
    }
}

pub(super) struct Latencies<'a> {
    import: &'a Import,
    stops: &'a [Stop<'a>],
    /// Each exchange's name among the measurements.
    sites: Vec<Option<&'a str>>,
    median_km: f64,
}

impl<'a> Latencies<'a> {
    pub fn new(import: &'a Import, stops: &'a [Stop<'a>]) -> Self {
        let site = |stop: &'a Stop<'a>| match &import.measured.as_ref()?.1 {
            Some(sites) => {
                sites.nearest(stop.place.filter(|(_, clue)| *clue != Clue::Country)?.0, NEAR_KM)
            }
            None => Some(stop.id.as_str()),
        };
        let pairs = stops.iter().filter_map(|stop| stop.place).tuple_combinations();
        let distances =
            pairs.map(|((a, _), (b, _))| a.km_to(b)).sorted_by(f64::total_cmp).collect_vec();
        let median_km = distances.get(distances.len() / 2).copied().unwrap_or(TYPICAL_KM);
        Self { import, stops, sites: stops.iter().map(site).collect(), median_km }
    }

    pub fn between(&self, from: usize, to: usize, rng: &mut Rng) -> (Latency, Source) {
        let sites = self.sites[from].zip(self.sites[to]).filter(|(a, b)| a != b);
        if let Some(ms) = sites.and_then(|(a, b)| self.import.measured.as_ref()?.0.between(a, b)) {
            return (DistanceModel::one_way(ms), Source::Measured);
        }
        let (km, source) = match (self.stops[from].place, self.stops[to].place) {
            (Some((a, Clue::Own | Clue::Number)), Some((b, Clue::Own | Clue::Number))) => {
                (a.km_to(b), Source::Model)
            }
            (Some((a, _)), Some((b, _))) => (a.km_to(b), Source::Guessed),
            _ => (if from == to { 0.0 } else { self.median_km }, Source::Guessed),
        };
        (self.import.model.draw(km, rng), source)
    }
}
