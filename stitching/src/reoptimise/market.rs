//! The tolls for one goal.
//!
//! At any tolls, what the members pay on their cheapest layouts, less what the pathlets would earn if
//! full, is a lower bound on the goal's score. Only a few instants have tolls, which weakens the bound
//! for windows and leaves it true.

use std::rc::Rc;

use cxp_topology::{PathletKey, Window};

use super::Goal;
use super::board::{Board, Column};
use super::columns::Finder;
use crate::tolls::{Tolls, busiest_instant, spread};
use crate::{Network, effort};

/// Temperatures are in units of what is typically at stake for a member.
const HOTTEST: f64 = 0.15;
const WARM: f64 = 0.04;
const COLDEST: f64 = 0.002;
/// Each pass adjusts the tolls several times and then looks for new layouts.
const COLD_PASSES: usize = 40;
const WARM_PASSES: usize = 20;
const ADJUSTMENTS: usize = 20;
const COLUMNS_KEPT: usize = 16;
const MAX_INSTANTS: usize = 8;
/// A large network gets fewer instants.
const MAX_RESOURCES: usize = 2_000_000;

pub(super) struct Bidder {
    pub member: usize,
    pub mbps: f64,
    /// A bit for each of the market's instants that its window covers.
    pub instants: u8,
    /// Each with its cost to the goal. Cheapest first, with the tolls.
    pub columns: Vec<(f64, Rc<Column>)>,
    /// What it costs to stay without a layout. It is infinite for one that has one.
    pub outside: f64,
    /// No layout costs less with no tolls, where that is known.
    pub floor: Option<f64>,
}

pub(super) struct Market {
    pub goal: Goal,
    /// The network without the bidders' bookings.
    pub open: Network,
    /// Those with the same instants are together.
    pub bidders: Vec<Bidder>,
    /// For each member, its place among the bidders.
    places: Vec<Option<usize>>,
    tolls: Tolls,
    /// The typical cost of a Mbit/s. Goals that place members have none.
    rate: Option<f64>,
    is_warm: bool,
}

/// Instants that between them lie in as many of the windows as they can.
fn choose_instants(mut windows: Vec<Window>, most: usize) -> Vec<Window> {
    let mut instants = Vec::new();
    while !windows.is_empty() && instants.len() < most {
        effort::spend(10 * windows.len());
        let instant = busiest_instant(windows.iter().copied());
        windows.retain(|window| !window.overlaps(instant));
        instants.push(instant);
    }
    instants
}

impl Market {
    pub fn new(board: &Board<'_>, goal: Goal, warm: &[(PathletKey, f64)]) -> Self {
        let mut open = board.network.clone();
        effort::spend(5 * open.keys());
        let members: Vec<_> =
            (0..board.members.len()).filter(|member| board.takes_part(goal, *member)).collect();
        let windows = members.iter().map(|member| board.demand(*member).window).collect();
        let most = (MAX_RESOURCES / open.keys().max(1)).clamp(1, MAX_INSTANTS);
        let instants = choose_instants(windows, most);
        let mut bidders = Vec::new();
        for &member in &members {
            let demand = board.demand(member);
            let present = board.present(member);
            open.release(&present.crossings, demand.bandwidth, demand.window);
            let covered =
                instants.iter().enumerate().filter(|(_, at)| demand.window.overlaps(**at));
            let cost = board.cost(goal, member, present);
            bidders.push(Bidder {
                member,
                mbps: demand.bandwidth.mbps(),
                instants: covered.map(|(index, _)| 1 << index).sum(),
                columns: if present.is_whole { vec![(cost, present.clone())] } else { Vec::new() },
                outside: if present.is_whole { f64::INFINITY } else { cost },
                floor: (present.is_whole && cost == 0.0).then_some(0.0),
            });
        }
        effort::spend(50 * bidders.len());
        bidders.sort_by_key(|bidder| bidder.instants);
        let mut places = vec![None; board.members.len()];
        bidders.iter().enumerate().for_each(|(place, it)| places[it.member] = Some(place));

        let mut tolls = Tolls::new(&open, &instants, members.iter().map(|it| board.demand(*it)));
        for &(key, toll) in warm.iter().filter(|(key, _)| open.contains(*key)) {
            for instant in 0..instants.len() {
                tolls.set(instant * open.keys() + key.index(), toll / instants.len() as f64);
            }
        }
        let mbps: f64 = bidders.iter().map(|bidder| bidder.mbps).sum();
        let rate = (!goal.places_members()).then(|| board.total(goal) / mbps.max(1e-3));
        Self { goal, open, bidders, places, tolls, rate, is_warm: !warm.is_empty() }
    }

    pub fn bidder(&self, member: usize) -> Option<&Bidder> {
        Some(&self.bidders[self.places[member]?])
    }

    /// What is typically at stake for a bidder of this size.
    pub fn stake(&self, mbps: f64) -> f64 {
        self.rate.map_or(1.0, |rate| rate * mbps)
    }

    fn resources(&self, instants: u8, key: PathletKey) -> impl Iterator<Item = usize> + use<> {
        let keys = self.open.keys();
        let covered =
            (0..u8::BITS - instants.leading_zeros()).filter(move |at| instants >> at & 1 == 1);
        covered.map(move |instant| instant as usize * keys + key.index())
    }

    /// For each Mbit/s that stays on a pathlet at these instants.
    pub fn toll(&self, instants: u8, key: PathletKey) -> f64 {
        self.resources(instants, key).map(|resource| self.tolls.all()[resource]).sum()
    }

    pub fn toll_on(&self, bidder: &Bidder, column: &Column) -> f64 {
        effort::spend(1);
        bidder.mbps
            * column.crossings.iter().map(|key| self.toll(bidder.instants, *key)).sum::<f64>()
    }

    /// Its columns, each with its cost and its tolls together.
    pub fn offers<'a>(&'a self, bidder: &'a Bidder) -> impl Iterator<Item = (f64, &'a Rc<Column>)> {
        bidder.columns.iter().map(|(cost, column)| (cost + self.toll_on(bidder, column), column))
    }

    pub fn least_cost(&self, bidder: &Bidder) -> f64 {
        self.offers(bidder).map(|(cost, _)| cost).fold(f64::INFINITY, f64::min)
    }

    /// Finds good tolls, and returns the best bound that it met on the way.
    pub fn settle(&mut self, board: &Board<'_>) -> f64 {
        let mut finder = Finder::new(self, board);
        let score = board.total(self.goal);
        let budget = effort::left();
        let mut bound = finder.find_floors(self, board);
        let (hottest, passes) =
            if self.is_warm { (WARM, WARM_PASSES) } else { (HOTTEST, COLD_PASSES) };
        if self.is_warm {
            // Tolls that no layout but the present one bids against would be adjusted away.
            bound = bound.max(finder.add_columns(self, board, 0.0) - self.tolls.earnings());
            finder.add_columns(self, board, 2.0 * hottest);
        }
        for pass in 1..=passes {
            if effort::is_spent() || self.tighten(bound) >= score * (1.0 - 1e-9) {
                break;
            }
            // Cools by the effort where that is the tighter limit.
            let spent = 1.0 - effort::left() as f64 / budget as f64;
            let progress = (pass as f64 / passes as f64).max(spent * 1.25).min(1.0);
            let temperature = hottest * (COLDEST / hottest).powf(progress);
            for _ in 0..ADJUSTMENTS {
                self.adjust_tolls(temperature);
            }
            if self.goal.places_members() {
                self.tolls.level(&self.open);
            }
            // Without noise, all bidders would add the same one of many like pathlets.
            let is_exact = progress == 1.0 || pass % 4 == 0;
            let least =
                finder.add_columns(self, board, if is_exact { 0.0 } else { 2.0 * temperature });
            if is_exact {
                bound = bound.max(least - self.tolls.earnings());
            }
            self.sort_columns();
            if progress == 1.0 {
                break;
            }
        }
        self.sort_columns();
        self.tighten(bound)
    }

    /// Members are placed whole.
    fn tighten(&self, bound: f64) -> f64 {
        if self.goal.places_members() { (bound - 1e-6).ceil().abs() } else { bound }
    }

    fn adjust_tolls(&mut self, temperature: f64) {
        let mut shares = Vec::new();
        for bidder in &self.bidders {
            shares.clear();
            shares.extend(self.offers(bidder).map(|(cost, _)| cost));
            let stake = self.stake(bidder.mbps);
            spread(&mut shares, bidder.outside, temperature * stake);
            effort::spend(2 + shares.len());
            for ((_, column), share) in bidder.columns.iter().zip(&shares).filter(|it| *it.1 > 0.0)
            {
                for key in &column.crossings {
                    for resource in self.resources(bidder.instants, *key) {
                        self.tolls.add_load(resource, bidder.mbps * share, bidder.mbps / stake);
                    }
                }
            }
        }
        let rate = self.rate;
        self.tolls.adjust(temperature, |mbps| rate.map_or(mbps, f64::recip));
    }

    fn sort_columns(&mut self) {
        for index in 0..self.bidders.len() {
            let mut columns = std::mem::take(&mut self.bidders[index].columns);
            let bidder = &self.bidders[index];
            // Costs are never negative, so their bits sort as they do.
            columns.sort_by_cached_key(|(cost, column)| {
                ((cost + self.toll_on(bidder, column)).to_bits(), column.crossings.len())
            });
            columns.truncate(COLUMNS_KEPT);
            self.bidders[index].columns = columns;
        }
    }

    /// Summed over the instants.
    pub fn tolls_by_pathlet(&self) -> Vec<(PathletKey, f64)> {
        let mut sums = std::collections::BTreeMap::<_, f64>::new();
        for (resource, toll) in self.tolls.positive() {
            *sums.entry(PathletKey::new(resource % self.open.keys())).or_default() += toll;
        }
        sums.into_iter().collect()
    }
}
