//! The one way to choose legs, for every shape of service and every reason to place it.
//!
//! - `path`: the best single path, which the other two build on.
//! - `legs`: one or two directions, each with one leg or several disjoint ones.
//! - `multicast`: a tree. `subsets`: the exact search for a new one with few receivers.
//! - `access`: the choice among gates that have a price, around any of those.
//! - `pair`: services that are diverse from each other.
//!
//! The problems are NP-hard, so each search keeps the best layout that it has found and stops when
//! its [`effort`] is spent. Whether it has proved that there is none is part of its answer.

mod access;
mod legs;
mod multicast;
mod pair;
mod path;
mod subsets;

use cxp_topology::{
    Asn, Bandwidth, Diversity, IxpKey, Latency, Money, PathletKey, RiskGroup, Tariff,
};

pub use self::access::AccessPrices;
pub(crate) use self::legs::search as search_legs;
pub use self::pair::place_pair;
pub(crate) use self::path::best_path;
use crate::network::Micros;
use crate::view::View;
use crate::{Demand, Network, Path, Sampler, Shortfall, effort};

/// All that a request, a change or a repair asks of the network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    pub shape: Shape,
    /// Forward and perhaps back, or one for each receiver of a tree.
    pub directions: Vec<LegRequest>,
    pub objective: Objective,
    /// The most that all legs together may cost a month, the kept ones included.
    pub max_price: Option<Money>,
    /// The tariffs that it has agreed, in the order of their keys.
    pub agreed: Vec<(PathletKey, Tariff)>,
    /// What no new leg may use, since a service that it is diverse from does. A tree has none.
    pub apart: Vec<Resource>,
    pub access: AccessPrices,
}

/// What two legs of a direction, or two diverse services, cannot both use.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    RiskGroup(RiskGroup),
    /// As a carrier between exchanges, not as access.
    Isp(Asn),
    Transit(IxpKey),
    /// Parallel pathlets that differ in nothing that matters here. Each has room for one leg.
    Pathlets(Vec<PathletKey>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// The legs of a direction have the same ends, and share no pathlet or risk group.
    Paths(Diversity),
    /// The legs have one ingress, and share the pathlets over which they go the same way from it.
    Tree,
}

/// The legs of one direction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LegRequest {
    pub demand: Demand,
    /// Legs that stay where they are, whatever the demand avoids. They must not be booked in the
    /// network that is searched.
    pub kept: Vec<Path>,
    /// How many more to find.
    pub wanted: usize,
    /// What its present legs go on using until they have been replaced. The opposite direction
    /// cannot count on it.
    pub occupied: Vec<(PathletKey, Bandwidth)>,
}

/// What is least in the best layout, summed over its legs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objective {
    /// The hops, and then the price.
    FewestHops,
    /// The price + γ × milliseconds, and then the hops.
    Price { gamma: Money },
}

/// The new paths of each direction.
pub type Layout = Vec<Vec<Path>>;

/// An objective's value. Its two criteria are packed so that costs can be added.
type Cost = u128;

impl Objective {
    pub const CHEAPEST: Self = Self::Price { gamma: Money::from_micros(0) };

    fn cost(self, hops: usize, price: Money, latency: Latency) -> Cost {
        let price = Cost::from(price.micros());
        match self {
            Self::FewestHops => ((hops as Cost) << 96) + price,
            Self::Price { gamma } => {
                let delay = Cost::from(gamma.micros()) * Cost::from(latency.micros());
                ((price * 1000 + delay) << 24) + hops as Cost
            }
        }
    }

    /// Of hops and a latency that have no price.
    fn delay_cost(self, hops: usize, latency: Micros) -> Cost {
        self.cost(hops, Money::default(), Latency::from_micros(latency as u32))
    }

    /// How long a search goes on looking for a better layout, once it has one.
    fn polishing_steps(self) -> u64 {
        match self {
            Self::FewestHops => 100_000,
            Self::Price { .. } => 2_000_000,
        }
    }
}

impl Shape {
    /// What these legs book, as a pathlet for each copy of the packets on it.
    pub fn crossings<'a>(self, paths: impl Iterator<Item = &'a Path>) -> Vec<PathletKey> {
        match self {
            Self::Paths(_) => paths.flat_map(|path| &path.pathlets).copied().collect(),
            Self::Tree => multicast::crossings(paths),
        }
    }
}

impl LegRequest {
    pub fn new(demand: Demand, wanted: usize) -> Self {
        Self { demand, kept: Vec::new(), wanted, occupied: Vec::new() }
    }

    fn kept_still_suit(&self, network: &Network) -> bool {
        if self.kept.is_empty() {
            return true;
        }
        let terms = Demand { avoid: self.demand.avoid.only_mtu(), ..self.demand.clone() };
        self.kept.iter().all(|path| {
            terms.sources.contains(&path.ingress)
                && terms.sinks.contains(&path.egress)
                && path.suits(network, &terms)
        })
    }
}

impl Service {
    /// What a layout and the kept legs book, as a pathlet for each copy of the packets on it.
    pub fn crossings(&self, layout: &Layout) -> Vec<PathletKey> {
        let kept = self.directions.iter().flat_map(|direction| &direction.kept);
        self.shape.crossings(kept.chain(layout.iter().flatten()))
    }

    /// What a layout and the kept legs cost a month.
    pub fn price(&self, network: &Network, layout: &Layout) -> Money {
        let price = |key| network.price(key, self.bandwidth(), &self.agreed);
        let transit = self.crossings(layout).into_iter().map(price).sum();
        plus(transit, self.access_price(layout))
    }

    /// Of each leg.
    pub fn bandwidth(&self) -> Bandwidth {
        self.directions.first().map_or(Bandwidth::ZERO, |direction| direction.demand.bandwidth)
    }

    /// Adds a layout's paths to the kept legs.
    pub fn keep(&mut self, layout: &Layout) {
        for (direction, paths) in self.directions.iter_mut().zip(layout) {
            direction.kept.extend(paths.iter().cloned());
            direction.wanted -= paths.len();
        }
    }

    fn view<'a>(&'a self, network: &'a Network, demand: &'a Demand) -> View<'a> {
        let mut view = View::new(network, demand);
        view.agreed = &self.agreed;
        view
    }

    fn can_afford(&self, price: Money) -> bool {
        self.max_price.is_none_or(|limit| price <= limit)
    }
}

/// The best layout found with all the legs that are wanted. The sampler has a say only where that is
/// a single path.
pub fn place(
    network: &Network,
    service: &Service,
    sampler: &mut Sampler,
) -> Result<Layout, Shortfall> {
    if !service.access.is_empty() {
        return access::search(network, service, sampler);
    }
    if !service.directions.iter().all(|direction| direction.kept_still_suit(network)) {
        return Err(Shortfall::Proved);
    }
    let layout = match (service.shape, &service.directions[..]) {
        (Shape::Tree, _) => return multicast::search(network, service),
        (Shape::Paths(_), [only])
            if only.wanted == 1 && only.kept.is_empty() && service.apart.is_empty() =>
        {
            let first = sampler.find(network, &only.demand);
            let best = first.and_then(|first| path::improve(network, service, &only.demand, first));
            best.map(|path| vec![vec![path]])
        }
        (Shape::Paths(diversity), _) if legs::kept_go_together(network, service, diversity) => {
            legs::search(network, service, diversity)
        }
        (Shape::Paths(_), _) => None,
    };
    layout.ok_or_else(Shortfall::after_search)
}

/// As many of the wanted legs as are found, if each direction then has `needed`. A tree needs just
/// one receiver. Returns `None` unless that adds a leg.
pub fn place_some(network: &Network, service: &Service, needed: usize) -> Option<Layout> {
    let layout = match service.shape {
        Shape::Tree => access::search_some_receivers(network, service),
        Shape::Paths(_) => some_legs(network, service, needed)?,
    };
    layout.iter().any(|paths| !paths.is_empty()).then_some(layout)
}

fn some_legs(network: &Network, service: &Service, needed: usize) -> Option<Layout> {
    let sampler = &mut Sampler::default();
    let mut growing = service.clone();
    for direction in &mut growing.directions {
        direction.wanted = needed.saturating_sub(direction.kept.len());
    }
    let mut layout = place(network, &growing, sampler).ok()?;
    growing.keep(&layout);
    for (index, direction) in service.directions.iter().enumerate() {
        while layout[index].len() < direction.wanted && !effort::is_spent() {
            growing.directions[index].wanted = 1;
            let Ok(mut more) = place(network, &growing, sampler) else { break };
            growing.keep(&more);
            layout[index].append(&mut more[index]);
        }
        growing.directions[index].wanted = 0;
    }
    Some(layout)
}

fn plus(a: Money, b: Money) -> Money {
    [a, b].into_iter().sum()
}
