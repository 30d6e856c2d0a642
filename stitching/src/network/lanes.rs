//! Finds a pathlet's lane, and keeps the bundles and the tables that are derived from them up to date.

use cxp_topology::{Bandwidth, PathletKey};

use super::distances::Distances;
use super::matrix::{classes_within, floor_of};
use super::mirror::Edit;
use super::{Bundle, Lane, Matrix, Network, Place, Rate, Sense, UNREACHABLE};

const NO_BUNDLE: u32 = 0;

impl Network {
    pub(super) fn lane(&self, key: PathletKey) -> &Lane {
        let Place { from, to, latency } = self.places[key.index()];
        let bundle = self.bundle(from as usize, to as usize);
        &bundle.lanes[bundle.position(key, latency)]
    }

    pub(crate) fn bundles(&self) -> &[Bundle] {
        &self.bundles
    }

    /// Empty where no pathlet joins the two.
    pub(crate) fn bundle(&self, from: usize, to: usize) -> &Bundle {
        &self.bundles[self.pairs[from].get(to).copied().unwrap_or(NO_BUNDLE) as usize]
    }

    /// Lower bounds on the latency of each hop for a request of this size.
    pub(crate) fn matrix(&self, size: Bandwidth) -> &Matrix {
        let class = classes_within(size).saturating_sub(1);
        self.matrices[class].get_or_init(|| {
            let mut matrix = Matrix::new(self.exchanges(), UNREACHABLE);
            let floor = floor_of(class);
            for (from, to, bundle) in self.joined_pairs() {
                matrix.set(from, to, bundle.fastest_with(floor));
            }
            matrix
        })
    }

    pub(crate) fn rates(&self) -> &Matrix<Rate> {
        self.rates.get_or_init(|| {
            let mut rates = Matrix::new(self.exchanges(), Rate::MAX);
            self.joined_pairs().for_each(|(from, to, it)| rates.set(from, to, it.least_rate()));
            rates
        })
    }

    pub(crate) fn distances(&self, sense: Sense) -> &Distances {
        self.distances[sense as usize].get_or_init(|| {
            let hops = self.joined_pairs().map(|(from, to, bundle)| {
                (sense.ends(from, to), bundle.fastest_with(Bandwidth::ZERO))
            });
            Distances::new(self.exchanges(), hops)
        })
    }

    fn joined_pairs(&self) -> impl Iterator<Item = (usize, usize, &Bundle)> {
        self.pairs.iter().enumerate().flat_map(move |(from, row)| {
            let joined = row.iter().enumerate().filter(|(_, bundle)| **bundle != NO_BUNDLE);
            joined.map(move |(to, &bundle)| (from, to, &self.bundles[bundle as usize]))
        })
    }

    /// Brings a pathlet's lane up to date with its account.
    pub(super) fn follow_account(&mut self, key: PathletKey) {
        self.journal.record(key, Edit::Bookings);
        let place = self.places[key.index()];
        let account = &self.accounts[key.index()];
        let bundle = self.pairs[place.from as usize][place.to as usize];
        let before = self.bundles[bundle as usize].follow(key, place.latency, account);
        self.refresh(place, before, account.free_at_best());
    }

    pub(super) fn insert_lane(&mut self, lane: Lane) {
        self.journal.record(lane.key, Edit::Terms);
        let place = self.places[lane.key.index()];
        self.bundle_mut(place).insert(lane);
        for sense in [Sense::Forward, Sense::Backward] {
            if let Some(distances) = self.distances[sense as usize].get_mut() {
                distances
                    .add_hop(sense.ends(place.from as usize, place.to as usize), place.latency);
            }
        }
        self.refresh(place, Bandwidth::ZERO, lane.room);
        self.refresh_rate(place);
    }

    pub(super) fn remove_lane(&mut self, key: PathletKey) -> Lane {
        self.journal.record(key, Edit::Terms);
        let place = self.places[key.index()];
        let lane = self.bundle_mut(place).remove(key, place.latency);
        self.refresh(place, lane.room, Bandwidth::ZERO);
        self.refresh_rate(place);
        lane
    }

    fn refresh_rate(&mut self, place: Place) {
        let from = place.from as usize;
        let to = place.to as usize;
        if let Some(rates) = self.rates.get_mut() {
            rates.set(from, to, self.bundles[self.pairs[from][to] as usize].least_rate());
        }
    }

    fn bundle_mut(&mut self, place: Place) -> &mut Bundle {
        let row = &mut self.pairs[place.from as usize];
        let to = place.to as usize;
        if row.len() <= to {
            row.resize(to + 1, NO_BUNDLE);
        }
        if row[to] == NO_BUNDLE {
            row[to] = self.bundles.len() as u32;
            self.bundles.push(Bundle::default());
        }
        &mut self.bundles[row[to] as usize]
    }

    /// Brings a pair's cell up to date in the classes that a lane began or ceased to serve.
    fn refresh(&mut self, place: Place, before: Bandwidth, after: Bandwidth) {
        let from = place.from as usize;
        let to = place.to as usize;
        let bundle = &self.bundles[self.pairs[from][to] as usize];
        for class in classes_within(before.min(after))..classes_within(before.max(after)) {
            if let Some(matrix) = self.matrices[class].get_mut()
                && place.latency <= matrix.get(from, to)
            {
                matrix.set(from, to, bundle.fastest_with(floor_of(class)));
            }
        }
    }
}
