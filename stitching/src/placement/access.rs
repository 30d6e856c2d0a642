//! The choice among gates that have a price, by branch and bound around the other searches.
//!
//! Those know nothing of such prices. So each is given some of the gates, and a budget less the least
//! that those can cost. Where the gates that it takes cost more, they are split in two, and each part
//! is a branch. Where both directions take access that has room for one, each branch keeps one off it.

use cxp_topology::{Asn, Gate, IxpKey, Latency, Money};

use super::{Cost, Layout, LegRequest, Service, Shape, multicast, place, plus};
use crate::{Network, Path, Sampler, Shortfall, effort};

/// How long the search goes on once it has a layout.
const POLISHING_STEPS: u64 = 2_000_000;

/// What each ISP's access at an exchange costs a service a month, for each way that it is used.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessPrices {
    prices: Vec<((IxpKey, Asn), Money)>,
    /// The access that only one direction can take: into the exchange with `true`, and otherwise out of it.
    pub narrow: Vec<(Gate, bool)>,
}

impl FromIterator<((IxpKey, Asn), Money)> for AccessPrices {
    fn from_iter<I: IntoIterator<Item = ((IxpKey, Asn), Money)>>(prices: I) -> Self {
        let mut prices: Vec<_> = prices.into_iter().filter(|it| it.1 > Money::default()).collect();
        prices.sort_unstable();
        prices.dedup_by_key(|(place, _)| *place);
        Self { prices, narrow: Vec::new() }
    }
}

impl AccessPrices {
    pub fn is_empty(&self) -> bool {
        self.prices.is_empty() && self.narrow.is_empty()
    }

    pub fn of(&self, gate: &Gate) -> Money {
        let find =
            |asn| self.prices.binary_search_by_key(&(gate.ixp, asn), |(place, _)| *place).ok();
        gate.asn.and_then(find).map_or(Money::default(), |index| self.prices[index].1)
    }

    /// Each ISP and exchange counts once.
    fn of_all(&self, gates: impl Iterator<Item = Gate>) -> Money {
        let mut gates: Vec<_> = gates.collect();
        gates.sort_unstable_by_key(|gate| (gate.ixp, gate.asn));
        gates.dedup_by_key(|gate| (gate.ixp, gate.asn));
        gates.iter().map(|gate| self.of(gate)).sum()
    }

    /// These gates, in groups of one price each.
    pub(crate) fn tiers(&self, gates: &[Gate]) -> Vec<(Money, Vec<Gate>)> {
        let mut prices: Vec<_> = gates.iter().map(|gate| self.of(gate)).collect();
        prices.sort_unstable();
        prices.dedup();
        let at = |price| gates.iter().copied().filter(|gate| self.of(gate) == price).collect();
        prices.into_iter().map(|price| (price, at(price))).collect()
    }
}

/// One end of one direction. The receivers of a tree share their ingress.
#[derive(Clone, Copy)]
struct End {
    direction: usize,
    is_source: bool,
}

impl End {
    fn gate_of(self, path: &Path) -> Gate {
        if self.is_source { path.ingress } else { path.egress }
    }

    fn gates(self, request: &LegRequest) -> &[Gate] {
        if self.is_source { &request.demand.sources } else { &request.demand.sinks }
    }
}

impl Service {
    /// What the gates of a layout and of the kept legs cost a month.
    pub(super) fn access_price(&self, layout: &Layout) -> Money {
        if self.access.is_empty() {
            return Money::default();
        }
        let first = |direction| self.first_leg(layout, direction);
        let legs = (0..self.directions.len()).filter_map(first);
        match self.shape {
            Shape::Paths(_) => {
                legs.flat_map(|leg| [&leg.ingress, &leg.egress]).map(|it| self.access.of(it)).sum()
            }
            Shape::Tree => plus(
                self.access.of_all(legs.clone().map(|leg| leg.ingress)),
                self.access.of_all(legs.map(|leg| leg.egress)),
            ),
        }
    }

    /// All the legs of a direction have its ends.
    fn first_leg<'a>(&'a self, layout: &'a Layout, direction: usize) -> Option<&'a Path> {
        self.directions[direction].kept.first().or_else(|| layout.get(direction)?.first())
    }

    fn ends(&self) -> Vec<End> {
        let has_legs = |index: &usize| {
            let request = &self.directions[*index];
            request.wanted + request.kept.len() > 0
        };
        let mut served: Vec<_> = (0..self.directions.len()).filter(has_legs).collect();
        // A tree's ingress is that of its kept legs.
        served.sort_by_key(|index| self.directions[*index].kept.is_empty());
        let sources = if self.shape == Shape::Tree { 1 } else { served.len() };
        let end = |is_source| move |&direction: &usize| End { direction, is_source };
        served.iter().take(sources).map(end(true)).chain(served.iter().map(end(false))).collect()
    }

    /// Receivers at one gate pay for it once.
    fn is_shared(&self, end: End) -> bool {
        self.shape == Shape::Tree && !end.is_source
    }

    /// The one gate that an end can have, if it has no choice.
    fn only_gate(&self, end: End) -> Option<Gate> {
        let request = &self.directions[end.direction];
        match (request.kept.first(), end.gates(request)) {
            (Some(kept), _) => Some(end.gate_of(kept)),
            (None, [only]) => Some(*only),
            (None, _) => None,
        }
    }

    fn least_price_at(&self, end: End) -> Money {
        let prices = end.gates(&self.directions[end.direction]).iter().map(|it| self.access.of(it));
        let only = self.only_gate(end).map(|gate| self.access.of(&gate));
        only.or_else(|| prices.min()).unwrap_or_default()
    }

    /// No layout's gates cost less.
    fn least_access_price(&self) -> Money {
        let (shared, own): (Vec<_>, Vec<_>) =
            self.ends().into_iter().partition(|end| self.is_shared(*end));
        let forced = shared.into_iter().filter_map(|end| self.only_gate(end));
        plus(self.access.of_all(forced), own.into_iter().map(|end| self.least_price_at(end)).sum())
    }

    /// The same service with free gates, and what is left of its budget after `spent`.
    fn with_access_paid(&self, spent: Money) -> Option<Self> {
        let left = |limit: Money| limit.micros().checked_sub(spent.micros());
        let max_price = match self.max_price {
            Some(limit) => Some(Money::from_micros(left(limit)?)),
            None => None,
        };
        Some(Self { max_price, access: AccessPrices::default(), ..self.clone() })
    }

    fn with_gates(&self, end: End, is_kept: impl Fn(&Gate) -> bool) -> Self {
        let mut service = self.clone();
        for (direction, request) in service.directions.iter_mut().enumerate() {
            if end.is_source && (direction == end.direction || self.shape == Shape::Tree) {
                request.demand.sources.retain(&is_kept);
            } else if direction == end.direction {
                request.demand.sinks.retain(&is_kept);
            }
        }
        service
    }

    /// Two services that between them have every layout of this one. The last has this layout, with a
    /// tighter bound on its price.
    fn split(&self, layout: &Layout) -> Option<[Self; 2]> {
        self.ends().into_iter().filter(|end| self.only_gate(*end).is_none()).find_map(|end| {
            let taken = end.gate_of(self.first_leg(layout, end.direction)?);
            let price = self.access.of(&taken);
            let is_shared = self.is_shared(end);
            let counted = if is_shared { Money::default() } else { self.least_price_at(end) };
            let is_like_it = |gate: &Gate| {
                if is_shared { *gate == taken } else { self.access.of(gate) >= price }
            };
            let others = || self.with_gates(end, |gate| !is_like_it(gate));
            (price > counted).then(|| [others(), self.with_gates(end, is_like_it)])
        })
    }

    /// If both directions of a layout take narrow access, the services in which one does not.
    fn part_directions(&self, layout: &Layout) -> Option<Vec<Self>> {
        self.access.narrow.iter().find_map(|&(narrow, is_source)| {
            let is_it = |gate: &Gate| (gate.ixp, gate.asn) == (narrow.ixp, narrow.asn);
            let takes_it = |end: &End| {
                self.first_leg(layout, end.direction).is_some_and(|leg| is_it(&end.gate_of(leg)))
            };
            let ends = (0..self.directions.len()).map(|direction| End { direction, is_source });
            let takers: Vec<_> = ends.filter(takes_it).collect();
            let without = |end| self.with_gates(end, |gate| !is_it(gate));
            (takers.len() > 1).then(|| takers.into_iter().map(without).collect())
        })
    }

    /// Without the gates' prices, and the latency of the kept legs.
    fn transit_cost(&self, network: &Network, layout: &Layout) -> Cost {
        let delay = |path: &Path| self.objective.cost(0, Money::default(), path.latency(network));
        let hops = self.crossings(layout).len();
        let delays: Cost = layout.iter().flatten().map(delay).sum();
        self.objective.cost(hops, self.price(network, layout), Latency::ZERO) + delays
    }
}

struct Search<'a> {
    network: &'a Network,
    sampler: &'a mut Sampler,
    open: Vec<Service>,
    best: Option<(Cost, Layout)>,
    has_given_up: bool,
}

pub(super) fn search(
    network: &Network,
    service: &Service,
    sampler: &mut Sampler,
) -> Result<Layout, Shortfall> {
    let open = vec![service.clone()];
    let mut search = Search { network, sampler, open, best: None, has_given_up: false };
    while search.best.is_none() && search.visit() {}
    effort::within(POLISHING_STEPS, || while search.visit() {});
    match search.best {
        Some((_, layout)) => Ok(layout),
        None if search.has_given_up => Err(Shortfall::GaveUp),
        None => Err(Shortfall::after_search()),
    }
}

impl Search<'_> {
    /// Takes one service off the stack, and says whether to go on.
    fn visit(&mut self) -> bool {
        let Some(service) = self.open.pop().filter(|_| !effort::is_spent()) else { return false };
        effort::spend(100 * service.directions.len());
        let least = service.least_access_price();
        let Some(transit) = service.with_access_paid(least) else { return true };
        let found = place(self.network, &transit, self.sampler);
        self.has_given_up |= matches!(found, Err(Shortfall::GaveUp));
        let Ok(layout) = found else { return true };
        if let Some(branches) = service.part_directions(&layout) {
            self.open.extend(branches);
            return true;
        }
        let transit_cost = transit.transit_cost(self.network, &layout);
        let cost_with = |price| transit_cost + service.objective.cost(0, price, Latency::ZERO);
        let beats_best = |cost| self.best.as_ref().is_none_or(|(best, _)| cost < *best);
        let price = service.access_price(&layout);
        if price > least && beats_best(cost_with(least)) {
            self.open.extend(service.split(&layout).into_iter().flatten());
        }
        if beats_best(cost_with(price)) && service.can_afford(service.price(self.network, &layout))
        {
            self.best = Some((cost_with(price), layout));
        }
        true
    }
}

/// Legs for as many receivers of a tree as grafting reaches, and the budget pays for.
pub(super) fn search_some_receivers(network: &Network, service: &Service) -> Layout {
    let spent = service.access_price(&Layout::new());
    let Some(transit) = service.with_access_paid(spent) else { return Layout::new() };
    let mut layout = multicast::search_some(network, &transit);
    while !service.can_afford(service.price(network, &layout))
        && let Some(last) = layout.iter_mut().rfind(|paths| !paths.is_empty())
    {
        last.clear();
    }
    layout
}
