//! The pathlets of a topology, arranged for search, and the ledger of their capacity.
//!
//! Exchanges are few and parallel pathlets many, so nothing here is walked edge by edge. Each
//! ordered pair of exchanges has a `bundle` sorted by latency, and each size of request a `matrix`
//! of the bundles' fastest pathlets with room. `lanes` keeps both up to date at every booking.
//! `distances` has what no booking changes: how near any two exchanges could be.

mod account;
mod assumed;
mod bundle;
mod calendar;
mod distances;
mod lanes;
mod matrix;
mod mirror;
mod peak;
mod rate;
mod simd;

use std::collections::{BTreeMap, HashMap};
use std::sync::OnceLock;

use cxp_topology::{
    Asn, Bandwidth, Latency, Money, Mtu, PathletKey, RiskGroup, Tariff, Timestamp, Topology, Window,
};

pub(crate) use self::account::Account;
pub(crate) use self::bundle::{Bundle, Lane};
use self::distances::Distances;
pub(crate) use self::distances::Sense;
use self::matrix::CLASSES;
pub(crate) use self::matrix::{Matrix, Micros, UNREACHABLE, row_steps};
use self::mirror::Journal;
pub use self::mirror::Mirror;
use self::peak::Peak;
pub(crate) use self::rate::Rate;
pub(crate) use self::simd::{min_plus, vectorised};
use crate::{Demand, effort};

/// Where a pathlet's lane is.
#[derive(Clone, Copy, Debug, Default)]
struct Place {
    from: u32,
    to: u32,
    latency: Micros,
}

impl Place {
    /// No pathlet ends where it starts, so the default stands for one that is not there.
    fn is_taken(self) -> bool {
        self.from != self.to
    }
}

#[derive(Clone, Debug)]
pub struct Network {
    /// Both by pathlet key.
    accounts: Vec<Account>,
    places: Vec<Place>,
    /// Also by key, as far as the last pathlet that has ever had a price.
    tariffs: Vec<Tariff>,
    /// Also by key, as far as the last account that has ever depended on the time.
    peaks: Vec<Peak>,
    /// How many accounts depend on the time.
    timed_accounts: usize,
    /// Set while a search asks what would fit if every offer lasted for ever.
    ignores_terms: bool,
    journal: Journal,
    /// Indexes into `bundles`, by `from` and then `to`. A row ends with its last bundle.
    pairs: Vec<Vec<u32>>,
    bundles: Vec<Bundle>,
    /// The risk groups of the pathlets that have any, and the members of each.
    risks: HashMap<PathletKey, Box<[RiskGroup]>>,
    members: HashMap<RiskGroup, Vec<PathletKey>>,
    /// How many pathlets have each MTU. No count is zero.
    mtu_counts: BTreeMap<Mtu, usize>,
    /// Each is built when a request of its class first needs it.
    matrices: [OnceLock<Matrix>; CLASSES],
    /// The least rate of each pair. It is built when a search by price first needs it.
    rates: OnceLock<Matrix<Rate>>,
    /// By [`Sense`].
    distances: [OnceLock<Distances>; 2],
}

impl Default for Network {
    fn default() -> Self {
        Self {
            accounts: Vec::new(),
            places: Vec::new(),
            tariffs: Vec::new(),
            peaks: Vec::new(),
            timed_accounts: 0,
            ignores_terms: false,
            journal: Journal::default(),
            pairs: Vec::new(),
            bundles: vec![Bundle::default()],
            risks: HashMap::new(),
            members: HashMap::new(),
            mtu_counts: BTreeMap::new(),
            matrices: [const { OnceLock::new() }; CLASSES],
            rates: OnceLock::new(),
            distances: Default::default(),
        }
    }
}

impl Network {
    /// All of a topology, with nothing booked.
    pub fn new(topology: &Topology) -> Self {
        let mut network = Self::default();
        network.set_exchanges(topology.exchange_count());
        for (key, _) in topology.pathlets() {
            network.add(topology, key);
        }
        network
    }

    /// Follows the topology when it gains exchanges.
    pub fn set_exchanges(&mut self, count: usize) {
        if count > self.pairs.len() {
            self.pairs.resize_with(count, Vec::new);
            self.matrices = [const { OnceLock::new() }; CLASSES];
            self.rates = OnceLock::new();
            self.distances = Default::default();
        }
    }

    /// Follows the topology when it gains a pathlet.
    pub fn add(&mut self, topology: &Topology, key: PathletKey) {
        self.make_room_for(key);
        let pathlet = &topology[key];
        let (from, to) = topology.ends(key);
        let latency = pathlet.latency.micros() as Micros;
        let place = Place { from: from.index() as u32, to: to.index() as u32, latency };
        self.edit_account(key, |account| {
            account.offered = pathlet.capacity();
            account.term = (pathlet.window != Window::ALWAYS).then(|| pathlet.window.into());
        });
        let mtu = pathlet.payload_mtu();
        self.set_terms(key, place, pathlet.asn, mtu, &pathlet.tariff, &pathlet.risk_groups);
    }

    /// Searches as if a pathlet were on offer at other times, or with `None` at none, until the next
    /// [`Self::update`].
    #[doc(hidden)]
    pub fn assume_term(&mut self, key: PathletKey, term: Option<Window>) {
        let term = term.unwrap_or(Window { start: Timestamp::MIN, end: Timestamp::MIN });
        self.edit_account(key, |account| {
            account.term = (term != Window::ALWAYS).then(|| term.into())
        });
        self.follow_account(key);
    }

    fn make_room_for(&mut self, key: PathletKey) {
        if self.accounts.len() <= key.index() {
            self.accounts.resize_with(key.index() + 1, Account::default);
            self.places.resize(key.index() + 1, Place::default());
        }
    }

    /// Gives a pathlet that has an account, and no lane yet, its lane, tariff and risk groups.
    fn set_terms(
        &mut self,
        key: PathletKey,
        place: Place,
        asn: Asn,
        mtu: Mtu,
        tariff: &Tariff,
        risks: &[RiskGroup],
    ) {
        self.places[key.index()] = place;
        let account = &self.accounts[key.index()];
        let room = account.free_at_best();
        let is_timed = account.is_timed();
        let rate = Rate::least_of(tariff, account.offered);
        self.insert_lane(Lane { key, latency: place.latency, asn, mtu, rate, room, is_timed });
        *self.mtu_counts.entry(mtu).or_default() += 1;
        if *tariff != Tariff::default() && self.tariffs.len() <= key.index() {
            self.tariffs.resize(key.index() + 1, Tariff::default());
        }
        if let Some(listed) = self.tariffs.get_mut(key.index()) {
            *listed = tariff.clone();
        }
        for group in risks {
            self.members.entry(group.clone()).or_default().push(key);
            self.risks.entry(key).or_insert_with(|| risks.into());
        }
    }

    fn edit_account(&mut self, key: PathletKey, edit: impl FnOnce(&mut Account)) {
        let account = &mut self.accounts[key.index()];
        self.timed_accounts -= usize::from(account.is_timed());
        edit(account);
        self.timed_accounts += usize::from(account.is_timed());
        if account.is_timed() && self.peaks.len() <= key.index() {
            self.peaks.resize(key.index() + 1, Peak::default());
        }
        if let Some(peak) = self.peaks.get_mut(key.index()) {
            *peak = account.peak();
        }
    }

    /// Whether any offer or booking has a start or an end.
    #[doc(hidden)]
    pub fn depends_on_time(&self) -> bool {
        self.timed_accounts > 0
    }

    /// With `true`, searches take every pathlet to be on offer at all times.
    #[doc(hidden)]
    pub fn ignore_terms(&mut self, ignores_terms: bool) {
        self.ignores_terms = ignores_terms;
    }

    /// What a pathlet costs a month. `agreed`, in the order of its keys, overrides the offers.
    #[doc(hidden)]
    pub fn price(
        &self,
        key: PathletKey,
        bandwidth: Bandwidth,
        agreed: &[(PathletKey, Tariff)],
    ) -> Money {
        let tariff = match agreed.binary_search_by_key(&key, |(key, _)| *key) {
            Ok(index) => Some(&agreed[index].1),
            Err(_) => self.tariffs.get(key.index()),
        };
        let Some(tariff) = tariff else { return Money::default() };
        // A discount takes a logarithm.
        effort::spend(if tariff.parts().2 == Money::default() { 2 } else { 20 });
        tariff.price(bandwidth)
    }

    /// Whether any pathlet may have a price.
    pub(crate) fn has_prices(&self) -> bool {
        !self.tariffs.is_empty()
    }

    /// Searches with another latency than the advertised one, until the next [`Self::update`].
    /// Above [`Latency::MAX`], no path takes the pathlet.
    pub fn assume_latency(&mut self, key: PathletKey, latency: Latency) {
        let lane = self.remove_lane(key);
        let latency = latency.micros().min(Latency::MAX.micros() + 1) as Micros;
        self.places[key.index()].latency = latency;
        self.insert_lane(Lane { latency, ..lane });
    }

    /// Follows the topology when a pathlet's terms change. Its bookings stay.
    pub fn update(&mut self, topology: &Topology, key: PathletKey) {
        self.forget_terms(key);
        self.add(topology, key);
    }

    /// Follows the topology when it loses a pathlet, and forgets any bookings on it.
    pub fn remove(&mut self, key: PathletKey) {
        self.forget_terms(key);
        self.edit_account(key, |account| *account = Account::default());
        self.places[key.index()] = Place::default();
    }

    /// Whether a pathlet with this key is on offer.
    #[doc(hidden)]
    pub fn contains(&self, key: PathletKey) -> bool {
        self.places.get(key.index()).is_some_and(|place| place.is_taken())
    }

    pub fn offered(&self, key: PathletKey) -> Bandwidth {
        self.accounts[key.index()].offered
    }

    /// The most that is booked at any instant of the window.
    pub fn booked(&self, key: PathletKey, window: Window) -> Bandwidth {
        self.accounts[key.index()].booked(window)
    }

    /// The most that can still be booked throughout the window.
    pub fn free(&self, key: PathletKey, window: Window) -> Bandwidth {
        let account = &self.accounts[key.index()];
        if self.ignores_terms {
            return account.offered.saturating_sub(account.booked(window));
        }
        account.free(window)
    }

    /// The first time after the window's start at which any pathlet gains room for such a booking.
    pub fn next_opening(&self, window: Window, bandwidth: Bandwidth) -> Option<Timestamp> {
        effort::spend(self.accounts.len());
        let fits = self.accounts.iter().filter_map(|account| account.next_fit(window, bandwidth));
        fits.filter(|start| *start > window.start).min()
    }

    pub(crate) fn next_fit(&self, key: PathletKey, demand: &Demand) -> Option<Timestamp> {
        self.accounts[key.index()].next_fit(demand.window, demand.bandwidth)
    }

    /// A quick lower bound on [`Self::next_fit`], later than the demand's start. `None` says nothing.
    #[inline]
    pub(crate) fn blocked_until(&self, key: PathletKey, demand: &Demand) -> Option<Timestamp> {
        self.peaks.get(key.index())?.blocks_until(demand.window, demand.bandwidth)
    }

    pub fn is_overbooked(&self, key: PathletKey, window: Window) -> bool {
        self.booked(key, window) > self.offered(key)
    }

    /// Whether another network has the same offer and the same bookings on a pathlet.
    pub fn agrees_with(&self, other: &Self, key: PathletKey) -> bool {
        self.accounts.get(key.index()) == other.accounts.get(key.index())
    }

    /// Records a booking. Whether it fits is the caller's question: see [`Self::free`].
    pub fn book(&mut self, pathlets: &[PathletKey], bandwidth: Bandwidth, window: Window) {
        for &key in pathlets {
            self.adjust(key, window, |booked| booked + bandwidth);
        }
    }

    /// Undoes a booking.
    pub fn release(&mut self, pathlets: &[PathletKey], bandwidth: Bandwidth, window: Window) {
        for &key in pathlets {
            self.adjust(key, window, |booked| booked.saturating_sub(bandwidth));
        }
    }

    #[doc(hidden)]
    pub fn exchanges(&self) -> usize {
        self.pairs.len()
    }

    /// One more than the highest pathlet key.
    pub(crate) fn keys(&self) -> usize {
        self.accounts.len()
    }

    pub(crate) fn latency(&self, key: PathletKey) -> Latency {
        Latency::from_micros(self.places[key.index()].latency as u32)
    }

    #[doc(hidden)]
    pub fn ends(&self, key: PathletKey) -> (usize, usize) {
        let Place { from, to, .. } = self.places[key.index()];
        (from as usize, to as usize)
    }

    pub(crate) fn asn(&self, key: PathletKey) -> Asn {
        self.lane(key).asn
    }

    pub(crate) fn mtu(&self, key: PathletKey) -> Mtu {
        self.lane(key).mtu
    }

    /// Whether a pathlet has at least this MTU. It is looked up only if some pathlet has less.
    pub(crate) fn carries(&self, key: PathletKey, mtu: Mtu) -> bool {
        !self.has_mtu_below(mtu) || self.mtu(key) >= mtu
    }

    /// Whether a demand with this MTU is kept off any pathlet.
    #[doc(hidden)]
    pub fn has_mtu_below(&self, mtu: Mtu) -> bool {
        self.mtu_counts.first_key_value().is_some_and(|(least, _)| *least < mtu)
    }

    /// The largest of the pathlets' MTUs that is below `limit` and `fits`. Whatever fits at one MTU
    /// must fit at every smaller one. It asks `fits` 15 times at most.
    #[doc(hidden)]
    pub fn largest_mtu_below(&self, limit: Mtu, mut fits: impl FnMut(Mtu) -> bool) -> Option<Mtu> {
        let smaller: Vec<_> = self.mtu_counts.range(..limit).map(|(mtu, _)| *mtu).collect();
        effort::spend(smaller.len());
        let (&least, others) = smaller.split_first()?;
        if !fits(least) {
            return None;
        }
        Some(smaller[others.partition_point(|mtu| fits(*mtu))])
    }

    pub(crate) fn risk_groups(&self, key: PathletKey) -> &[RiskGroup] {
        self.risks.get(&key).map_or(&[], |groups| groups)
    }

    pub(crate) fn members_of(&self, group: &RiskGroup) -> &[PathletKey] {
        self.members.get(group).map_or(&[], Vec::as_slice)
    }

    fn adjust(&mut self, key: PathletKey, window: Window, change: impl Fn(Bandwidth) -> Bandwidth) {
        self.edit_account(key, |account| account.adjust(window, change));
        self.follow_account(key);
    }

    fn forget_terms(&mut self, key: PathletKey) {
        let mtu = self.remove_lane(key).mtu;
        let count = self.mtu_counts.entry(mtu).or_default();
        *count -= 1;
        if *count == 0 {
            self.mtu_counts.remove(&mtu);
        }
        for group in self.risks.remove(&key).unwrap_or_default() {
            let members = self.members.entry(group.clone()).or_default();
            members.retain(|member| *member != key);
            if members.is_empty() {
                self.members.remove(&group);
            }
        }
    }
}
