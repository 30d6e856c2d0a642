//! Gathers the clients around stations, so that each cluster has enough traffic to predict.

use std::collections::BTreeMap;
use std::str::FromStr;

use cxp_topology::BadValue;
use fastrand::Rng;
use itertools::Itertools;
use rayon::prelude::*;

use super::coordinates::{Point, centre, distance};
use super::{Settings, World};

/// About the width of one city. Stations nearer than this are merged.
const METRO_MS: f64 = 5.0;
const MAX_ROUNDS: usize = 30;

/// Where the stations start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seeding {
    /// Where the most groups of clients are.
    Place,
    /// Where the most traffic is.
    Volume,
    Chance,
}

impl FromStr for Seeding {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text {
            "place" => Ok(Self::Place),
            "volume" => Ok(Self::Volume),
            "chance" => Ok(Self::Chance),
            _ => Err(BadValue::new("expected place, volume or chance")),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Clusters {
    pub stations: Vec<Point>,
    /// For each of the world's places.
    pub of_place: Vec<usize>,
}

fn apart(stations: impl Iterator<Item = Point>, most: usize) -> Vec<Point> {
    let mut kept = Vec::new();
    for station in stations {
        if kept.len() < most && kept.iter().all(|other| distance(&station, other) >= METRO_MS) {
            kept.push(station);
        }
    }
    kept
}

impl Clusters {
    /// By Lloyd's algorithm. `volumes` has each place's traffic so far.
    pub fn new(world: &World, volumes: &[f64], settings: &Settings) -> Self {
        let mut rng = Rng::with_seed(settings.seed);
        let mut cells = BTreeMap::<_, (Point, f64)>::new();
        for (&(point, groups), volume) in world.places.iter().zip(volumes) {
            let weight = &mut cells
                .entry(point.map(|axis| (axis / METRO_MS).round() as i64))
                .or_insert((point, 0.0))
                .1;
            *weight = match settings.seeding {
                Seeding::Place => *weight + groups as f64,
                Seeding::Volume => *weight + volume,
                Seeding::Chance => rng.f64(),
            };
        }
        let seeds =
            cells.into_values().sorted_by(|a, b| b.1.total_cmp(&a.1)).map(|(point, _)| point);
        let mut clusters = Self::around(apart(seeds, settings.stations.max(1)), world);
        for _ in 0..MAX_ROUNDS {
            let members = clusters
                .of_place
                .iter()
                .zip(&world.places)
                .into_group_map()
                .into_iter()
                .sorted_by_key(|(station, _)| **station);
            let centres = members.filter_map(|(_, places)| {
                centre(places.iter().map(|&&(point, groups)| (point, groups as f64)))
            });
            let stations = apart(centres, usize::MAX);
            if stations == clusters.stations {
                break;
            }
            clusters = Self::around(stations, world);
        }
        clusters
    }

    fn around(stations: Vec<Point>, world: &World) -> Self {
        let nearest = |(point, _): &(Point, usize)| {
            stations
                .iter()
                .map(|station| distance(point, station))
                .position_min_by(f64::total_cmp)
                .unwrap_or(0)
        };
        Self { of_place: world.places.par_iter().map(nearest).collect(), stations }
    }
}
