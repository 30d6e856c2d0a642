//! Finds each bidder's cheapest layout at a market's tolls, and the least that any can cost it.
//!
//! For one path in each direction that is exact. Other shapes get their layouts from the usual search,
//! with the tolls as prices, and their bound from single paths: every leg costs at least the cheapest
//! path, and a tree at least its dearest receiver's.

use cxp_topology::{Money, PathletKey};
use fastrand::Rng;

use super::board::{Board, Column};
use super::market::{Bidder, Market};
use super::{Goal, Member};
use crate::placement::{AccessPrices, Layout, Objective, Service, Shape, best_path, place};
use crate::pricing::Pricing;
use crate::sampler::fewest_hops::{self, at_one_exchange};
use crate::view::View;
use crate::{Demand, Network, Path, Sampler, effort};

/// For one search for a protected service or a tree.
const SEARCH_STEPS: u64 = 100_000;
/// Tolls become prices at this many millionths for the typical stake of one Mbit/s.
const MICROS_PER_STAKE: f64 = 1e9;

pub(super) struct Finder {
    rng: Rng,
    /// By key, what a Mbit/s costs any bidder at least, with no toll.
    floor_rates: Vec<f64>,
    /// By key, those and the tolls for some instants.
    rates: Vec<f64>,
    pricing: Pricing,
    /// The instants that `rates` are for. With `None` they are out of date.
    instants: Option<u8>,
    has_assumed_rates: bool,
}

/// Whether its cheapest layout is the cheapest path of each direction.
fn is_plain(service: &Service) -> bool {
    service.shape != Shape::Tree
        && service.apart.is_empty()
        && service.access.narrow.is_empty()
        && service.directions.iter().all(|direction| direction.wanted == 1)
}

/// No layout's gates cost less.
fn least_access_price(service: &Service) -> f64 {
    let least = |gates: &[_]| gates.iter().map(|gate| service.access.of(gate).micros()).min();
    let least = |gates| least(gates).unwrap_or_default() as f64;
    let demands = service.directions.iter().map(|direction| &direction.demand);
    let ends = demands.map(|demand| least(&demand.sources) + least(&demand.sinks));
    if service.shape == Shape::Tree { ends.fold(0.0, f64::max) } else { ends.sum() }
}

/// The least rate of each pathlet's tariff, over all sizes and all members' agreements and weights.
fn floor_rates(board: &Board<'_>) -> Vec<f64> {
    let weight = board.members.iter().map(|member| member.weight).fold(1.0, f64::min);
    let floor = |tariff: &cxp_topology::Tariff| {
        let (rate, steps, discount) = tariff.parts();
        let discounted = Some(discount).filter(|it| *it > Money::default());
        let least = steps.iter().map(|(_, rate)| *rate).chain(discounted).fold(rate, Ord::min);
        least.micros() as f64 * weight
    };
    let advertised = |key| board.network.tariff(PathletKey::new(key)).map_or(0.0, floor);
    let mut rates: Vec<_> = (0..board.network.keys()).map(advertised).collect();
    for (key, tariff) in board.members.iter().flat_map(|member| &member.service.agreed) {
        rates[key.index()] = rates[key.index()].min(floor(tariff));
    }
    rates
}

impl Finder {
    pub fn new(market: &Market, board: &Board<'_>) -> Self {
        let floor_rates = match market.goal {
            Goal::Restore | Goal::Admit => vec![0.0; market.open.keys()],
            Goal::Payout => floor_rates(board),
            Goal::Capacity => vec![1.0; market.open.keys()],
        };
        Self {
            rng: Rng::with_seed(1),
            floor_rates,
            rates: Vec::new(),
            pricing: Pricing::default(),
            instants: None,
            has_assumed_rates: false,
        }
    }

    /// Finds what each bidder would pay with no tolls, and returns the sum. It must go first, while the
    /// market's network still has its tariffs. It takes half of the effort
    /// at most, and those that it does not reach then count for nothing.
    pub fn find_floors(&mut self, market: &mut Market, board: &Board<'_>) -> f64 {
        effort::within(effort::left() / 2, || {
            for index in 0..market.bidders.len() {
                if market.bidders[index].floor.is_none() && !effort::is_spent() {
                    market.bidders[index].floor = self.price(market, board, index, 0, 0.0);
                }
            }
        });
        market.bidders.iter().filter_map(|bidder| bidder.floor).sum()
    }

    /// With no noise, returns the least that all bidders together can pay.
    pub fn add_columns(&mut self, market: &mut Market, board: &Board<'_>, noise: f64) -> f64 {
        self.instants = None;
        let mut total = 0.0;
        for index in 0..market.bidders.len() {
            let bidder = &market.bidders[index];
            let Some(floor) = bidder.floor else { continue };
            let noise = noise * market.stake(bidder.mbps);
            let least = market.least_cost(bidder).min(bidder.outside);
            // One that pays next to nothing in tolls gains little from more layouts.
            let is_content = bidder.instants == 0 || least <= floor + noise / 16.0;
            let proved = match is_content || effort::is_spent() {
                true => None,
                false => self.price(market, board, index, bidder.instants, noise),
            };
            total += proved.unwrap_or(floor).max(floor);
        }
        total
    }

    fn use_instants(&mut self, market: &Market, instants: u8) {
        if self.instants.replace(instants) == Some(instants) {
            return;
        }
        let floors = self.floor_rates.iter().enumerate();
        self.rates.clear();
        self.rates
            .extend(floors.map(|(key, floor)| floor + market.toll(instants, PathletKey::new(key))));
        self.pricing.set_prices(&market.open, &self.rates);
        self.has_assumed_rates = false;
    }

    /// Adds a bidder's cheapest layout to its columns. With no noise, the result is the least that it
    /// can pay at the tolls of these instants. There is none if the effort ran out.
    fn price(
        &mut self,
        market: &mut Market,
        board: &Board<'_>,
        index: usize,
        instants: u8,
        noise: f64,
    ) -> Option<f64> {
        if instants != 0 {
            self.use_instants(market, instants);
        }
        let bidder = &market.bidders[index];
        let member = bidder.member;
        let service = &board.members[member].service;
        let tolled = |(cost, column): &(f64, std::rc::Rc<Column>)| {
            if instants == 0 { *cost } else { cost + market.toll_on(bidder, column) }
        };
        let known = bidder.columns.iter().map(tolled).fold(bidder.outside, f64::min);
        let mut costs = Vec::new();
        let mut layout = Layout::new();
        for direction in &service.directions {
            let demand = &direction.demand;
            let found = match instants {
                0 => untolled_path(market, board, member, demand),
                _ => self.cheapest_path(market, board, bidder, demand, known + noise, noise),
            };
            costs.push(direction.wanted as f64 * found.as_ref().map_or(known, |(cost, _)| *cost));
            layout.push(found.into_iter().map(|(_, path)| path).collect());
        }
        let is_proved = !effort::is_spent();
        let transit: f64 = match service.shape {
            Shape::Tree => costs.into_iter().fold(0.0, f64::max),
            Shape::Paths(_) => costs.into_iter().sum(),
        };
        let access = match market.goal {
            Goal::Payout => least_access_price(service) * board.members[member].weight,
            _ => 0.0,
        };
        let least = known.min(transit + access);
        if transit + access < known + noise {
            let layout = match (is_plain(service), instants) {
                (true, _) => Some(layout),
                (false, 0) => search(&market.open, &untolled(market.goal, service)),
                (false, _) => self.cheapest_layout(market, service),
            };
            layout.into_iter().for_each(|layout| add_column(market, board, index, layout));
        }
        is_proved.then_some(least)
    }

    /// The cheapest path that costs less than `ceiling`, and its cost without the noise.
    fn cheapest_path(
        &mut self,
        market: &Market,
        board: &Board<'_>,
        bidder: &Bidder,
        demand: &Demand,
        ceiling: f64,
        noise: f64,
    ) -> Option<(f64, Path)> {
        if let Some(path) = at_one_exchange(&View::new(&market.open, demand)) {
            return Some((0.0, path));
        }
        let member = &board.members[bidder.member];
        let limit = board.price_limit(market.goal, bidder.member);
        let surcharge = |key: PathletKey| {
            let price = board.network.price(key, demand.bandwidth, &member.service.agreed);
            if limit.is_some_and(|limit| price > limit) {
                return f64::INFINITY;
            }
            let cost = price.micros() as f64;
            match (market.goal, limit) {
                (Goal::Payout, _) => {
                    (cost * member.weight - bidder.mbps * self.floor_rates[key.index()]).max(0.0)
                }
                // The search cannot keep to a limit on the whole price, so it leans towards cheap pathlets.
                (_, Some(limit)) => noise * cost / limit.micros().max(1) as f64,
                (_, None) => 0.0,
            }
        };
        let noisy = |key| surcharge(key) + noise * self.rng.f64();
        let path = self.pricing.cheapest(&market.open, demand, bidder.mbps, ceiling, noisy)?;
        let hop = |key: &PathletKey| bidder.mbps * self.rates[key.index()] + surcharge(*key);
        Some((path.pathlets.iter().map(hop).sum(), path))
    }

    fn cheapest_layout(&mut self, market: &mut Market, service: &Service) -> Option<Layout> {
        if !std::mem::replace(&mut self.has_assumed_rates, true) {
            effort::spend(2 * self.rates.len());
            let scale = MICROS_PER_STAKE / market.stake(1.0);
            let rates = self.rates.iter().map(|rate| Money::from_micros((rate * scale) as u64));
            market.open.assume_rates(rates);
        }
        let mut access = AccessPrices::default();
        access.narrow.clone_from(&service.access.narrow);
        let tolled = Service {
            objective: Objective::CHEAPEST,
            max_price: None,
            agreed: Vec::new(),
            access,
            ..service.clone()
        };
        search(&market.open, &tolled)
    }
}

/// The cheapest path with no tolls, and its cost. The searches that requests use are quicker at that.
fn untolled_path(
    market: &Market,
    board: &Board<'_>,
    member: usize,
    demand: &Demand,
) -> Option<(f64, Path)> {
    let Member { service, weight, .. } = &board.members[member];
    let mut view = View::new(&market.open, demand);
    view.agreed = &service.agreed;
    let path = match market.goal {
        Goal::Payout => best_path(&view, Objective::CHEAPEST, None)?,
        _ => fewest_hops::find(&view)?,
    };
    let cost = match market.goal {
        Goal::Restore | Goal::Admit => 0.0,
        Goal::Payout => view.price_of(&path).micros() as f64 * weight,
        Goal::Capacity => demand.bandwidth.mbps() * path.pathlets.len() as f64,
    };
    Some((cost, path))
}

fn untolled(goal: Goal, service: &Service) -> Service {
    let objective = if goal == Goal::Payout { Objective::CHEAPEST } else { Objective::FewestHops };
    Service { objective, ..service.clone() }
}

fn search(network: &Network, service: &Service) -> Option<Layout> {
    let steps = SEARCH_STEPS + 2 * network.exchanges().pow(2) as u64;
    effort::within(steps, || place(network, service, &mut Sampler::default()).ok()).result
}

fn add_column(market: &mut Market, board: &Board<'_>, index: usize, layout: Layout) {
    let goal = market.goal;
    let bidder = &mut market.bidders[index];
    if bidder.columns.iter().any(|(_, column)| column.layout == layout) {
        return;
    }
    let column = Column::new(&board.network, &board.members[bidder.member].service, layout);
    let limit = board.price_limit(goal, bidder.member);
    if column.is_whole && limit.is_none_or(|limit| column.price <= limit) {
        bidder.columns.push((board.cost(goal, bidder.member, &column), column));
    }
}
