//! The map for the period to come, from a log as it grows.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use cxp_topology::table::FileError;
use itertools::Itertools;

use super::clusters::Clusters;
use super::cop::{Cop, Shares};
use super::predict::{WINDOW, provision};
use super::{Settings, World, read_sets};
use crate::log::Hit;
use crate::map::Groups;
use crate::{Map, Mapper, Target};

pub struct Live {
    world: World,
    sets: PathBuf,
    settings: Settings,
    /// The latest periods, each with the load of every place that had any.
    periods: BTreeMap<i64, HashMap<Option<usize>, f64>>,
    volumes: Vec<f64>,
    /// Made for the first map and then kept, so that clients do not change company.
    clusters: Option<(Clusters, Arc<Groups>)>,
    last: (Vec<Target>, Shares),
}

impl Live {
    pub fn new(world: World, sets: PathBuf, settings: Settings) -> Self {
        let volumes = vec![0.0; world.places.len()];
        let (periods, clusters, last) = Default::default();
        Self { world, sets, settings, periods, volumes, clusters, last }
    }

    /// For each cluster, and last for the clients with no place. The log's times are the clock. Its
    /// latest period is still filling, and counts only once it is over what was expected.
    fn expected(&self, clusters: &Clusters) -> Vec<f64> {
        let ends = self.periods.keys().copied().minmax().into_option();
        let (first, last) =
            ends.map_or((0, 0), |(first, last)| (first.max(last - WINDOW as i64), last));
        let mut histories =
            vec![vec![0.0; (last - first + 1) as usize]; clusters.stations.len() + 1];
        for (period, loads) in self.periods.range(first..) {
            for (place, mbps) in loads {
                histories[place.map_or(clusters.stations.len(), |at| clusters.of_place[at])]
                    [(period - first) as usize] += mbps;
            }
        }
        let so_far = histories.iter_mut().filter_map(Vec::pop).collect_vec();
        provision(&histories, self.settings.headroom)
            .into_iter()
            .zip(so_far)
            .map(|(planned, seen)| planned.max(seen))
            .collect()
    }
}

impl Mapper for Live {
    fn hear(&mut self, hit: Hit) {
        let place = self.world.place(&hit);
        let mbps = self.settings.mbps(hit.bytes);
        place.into_iter().for_each(|place| self.volumes[place] += mbps);
        // A line dated far ahead must not stay the clock.
        self.periods.split_off(&(self.settings.period_of(hit.second) + WINDOW as i64));
        *self
            .periods
            .entry(self.settings.period_of(hit.second))
            .or_default()
            .entry(place)
            .or_default() += mbps;
        if self.periods.len() > WINDOW + 1 {
            self.periods.pop_first();
        }
    }

    fn map(&mut self) -> Result<Map, FileError> {
        let sets = read_sets(&self.sets, &self.world)?;
        let (clusters, groups) =
            self.clusters
                .get_or_insert_with(|| {
                    let clusters = Clusters::new(&self.world, &self.volumes, &self.settings);
                    let mut groups = Groups::default();
                    self.world.groups.iter().for_each(|(prefix, place)| {
                        groups.insert(prefix, clusters.of_place[place])
                    });
                    (clusters, groups.into())
                })
                .clone();
        let targets = sets.iter().map(|set| set.target.clone()).collect_vec();
        let mut expected = self.expected(&clusters);
        let elsewhere = expected.pop().unwrap_or(0.0);
        let last = if self.last.0 == targets { &self.last.1 } else { &Shares::new() };
        let shares =
            Cop::new(&sets, &clusters.stations, &self.settings).map(&expected, elsewhere, last);
        self.last = (targets.clone(), shares.clone());
        Ok(Map { targets, groups, shares })
    }
}
