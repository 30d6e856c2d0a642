//! The paths that one direction of a reservation lacks, and how they are chosen.

use cxp_engine::state::{
    Booking, Direction, Leg, Reservation, Route, Serial, Slot, State, crediting, slots,
};
use cxp_stitching::{
    Demand, Network, Path, Quote, Refusal, Sampler, Shortfall, find_disjoint, pareto_front,
};
use cxp_topology::{Diversity, Gate, Invalid, Money, PathRequest, Protection, Timestamp};

pub(super) struct Opening {
    pub slot: Slot,
    /// What the slot already holds, which its new path may use again.
    pub held: Vec<Booking>,
    /// The path that it is on, which is best if it still does.
    pub present: Option<Path>,
}

pub(super) struct Need {
    pub direction: Direction,
    /// The reservation, if it is a tree that stands already.
    pub tree: Option<Serial>,
    pub demand: Demand,
    /// For one that has had a path: the demand without the maintenance that is still to come. A path
    /// until then is better than none.
    pub fallback: Option<Demand>,
    /// The demand before maintenance and switches that cannot serve it were left out, and why they were.
    unrestricted: Demand,
    restrictions: Vec<String>,
    pub openings: Vec<Opening>,
    /// The legs that are not in question.
    kept: Vec<Path>,
    /// Where its client sends today. Another ingress means a change in the client's own network.
    ingress: Option<Gate>,
    protection: Protection,
    diversity: Diversity,
    /// Set where the path is chosen by its price: what a millisecond is worth.
    pub gamma: Option<Money>,
    /// A repair takes as many legs as it can get.
    pub is_repair: bool,
    /// All its legs are replaced at one stroke, so each new one may use what any old one holds.
    is_reprotection: bool,
}

impl Need {
    /// For all of a direction's slots or, in a repair, for the vacant ones.
    pub fn new(
        state: &State,
        request: &PathRequest,
        direction: Direction,
        held: Option<&Reservation>,
        is_repair: bool,
    ) -> Result<Self, Invalid> {
        let unrestricted = state.offers().bare_demand(request, direction)?;
        let (mut demand, mut openings, mut kept) = (unrestricted.clone(), Vec::new(), Vec::new());
        let restrictions = state.restrict(&mut demand, request);
        let mut fallback = held.filter(|held| held.has_had_a_path()).map(|_| demand.clone());
        fallback.iter_mut().for_each(|lenient| state.avoid_maintenance(lenient, state.now().time));
        state.avoid_maintenance(&mut demand, Timestamp::MAX);
        let fallback = fallback.filter(|lenient| *lenient != demand);
        let is_reprotection =
            held.is_some_and(|held| held.request.protection != request.protection);
        let mut routes: Vec<&Route> = Vec::new();
        for slot in slots(request).filter(|slot| slot.direction == direction) {
            // New terms may ask for more diversity than the present legs have.
            let is_apart = |leg: &&Leg| {
                routes.iter().all(|other| other.protects(&leg.route, request.diversity))
            };
            let target = held.and_then(|held| held.target(slot)).filter(is_apart);
            routes.extend(target.map(|leg| &leg.route));
            let present = target.and_then(|leg| state.offers().path_of(&leg.route, &unrestricted));
            if is_repair && target.is_some() {
                let elsewhere = || {
                    Invalid::new("src", "its endpoints now reach other exchanges than its legs do")
                };
                kept.push(present.ok_or_else(elsewhere)?);
            } else {
                let takes_turns = |leg: &Leg| match is_reprotection {
                    true => leg.slot.direction == direction,
                    false => leg.slot == slot && leg.retired.is_none(),
                };
                let held = held.map(|held| state.bookings(held.widest(takes_turns)));
                openings.push(Opening { slot, held: held.unwrap_or_default(), present });
            }
        }
        let latest =
            held.and_then(|held| held.legs.iter().rfind(|leg| leg.slot.direction == direction));
        let ingress =
            latest.and_then(|leg| state.offers().gate_of(&leg.route.ingress, &demand.sources));
        let PathRequest { protection, diversity, budget, gamma, .. } = *request;
        // Later paths are at the broker's expense.
        let is_first = held.is_none_or(|held| !held.has_had_a_path());
        let gamma = gamma
            .or(budget.map(|_| Money::default()))
            .filter(|_| is_first && protection == Protection::None && !request.is_tree());
        Ok(Self {
            direction,
            tree: held.filter(|_| request.is_tree()).map(|held| held.serial),
            demand,
            fallback,
            unrestricted,
            restrictions,
            openings,
            kept,
            ingress,
            protection,
            diversity,
            gamma,
            is_repair,
            is_reprotection,
        })
    }

    /// The path with the least price + γ × latency within the budget, or else the cheapest.
    pub fn choose_by_price(
        &self,
        state: &State,
        gamma: Money,
        budget: Option<Money>,
    ) -> Option<Vec<(&Opening, Path)>> {
        let front = pareto_front(state.topology(), state.network(), &self.demand);
        let thousandths = |quote: &&Quote| {
            let latency = quote.path.latency(state.network()).micros();
            u128::from(quote.price.micros()) * 1000
                + u128::from(gamma.micros()) * u128::from(latency)
        };
        let affordable =
            front.iter().filter(|quote| budget.is_none_or(|budget| quote.price <= budget));
        let best = affordable.min_by_key(thousandths).or(front.last())?;
        Some(vec![(self.openings.first()?, best.path.clone())])
    }

    /// A path for each opening, or in a repair for some. Leaves the network as it was.
    pub fn choose(
        &self,
        network: &mut Network,
        sampler: &mut Sampler,
    ) -> Option<Vec<(&Opening, Path)>> {
        self.demands().find_map(|demand| {
            // A path that was chosen alone may be in the way of every second one.
            let can_start_over =
                self.openings.len() > 1 && self.openings.iter().any(|it| it.present.is_some());
            self.choose_for(demand, network, sampler, true).or_else(|| {
                can_start_over.then(|| self.choose_for(demand, network, sampler, false))?
            })
        })
    }

    /// By preference.
    pub fn demands(&self) -> impl Iterator<Item = &Demand> {
        std::iter::once(&self.demand).chain(&self.fallback)
    }

    /// What a search for these openings may count on.
    fn credit<'a>(&self, open: &[&'a Opening]) -> &'a [Booking] {
        match open {
            // With several to move, one slot's credit could end up spent on another's path.
            [first, rest @ ..] if rest.is_empty() || self.is_reprotection => &first.held,
            _ => &[],
        }
    }

    fn choose_for(
        &self,
        demand: &Demand,
        network: &mut Network,
        sampler: &mut Sampler,
        stays_put: bool,
    ) -> Option<Vec<(&Opening, Path)>> {
        let (mut chosen, mut open) = (Vec::new(), Vec::new());
        for opening in &self.openings {
            let suits = |path: &Path| {
                crediting(network, &opening.held, |network| path.suits(network, demand))
            };
            match opening.present.clone().filter(|_| stays_put).filter(suits) {
                Some(path) => chosen.push((opening, path)),
                None => open.push(opening),
            }
        }
        let kept: Vec<_> =
            self.kept.iter().chain(chosen.iter().map(|(_, path)| path)).cloned().collect();
        let credit = self.credit(&open);
        let enough = (self.protection.legs_needed() as usize).saturating_sub(kept.len()).max(1);
        let mut counts = (if self.is_repair { enough } else { open.len() }..=open.len()).rev();
        let paths = crediting(network, credit, |network| {
            counts.find_map(|count| self.find(demand, network, sampler, count, &kept))
        })?;
        chosen.extend(open.into_iter().zip(paths));
        Some(chosen)
    }

    fn find(
        &self,
        demand: &Demand,
        network: &Network,
        sampler: &mut Sampler,
        count: usize,
        kept: &[Path],
    ) -> Option<Vec<Path>> {
        let mut find = |demand: &Demand| match self.protection {
            _ if count == 0 => Some(Vec::new()),
            Protection::None => sampler.find(network, demand).map(|path| vec![path]),
            _ => find_disjoint(network, demand, count, kept, self.diversity).ok(),
        };
        let same_ingress = self.ingress.filter(|_| demand.sources.len() > 1 && kept.is_empty());
        same_ingress
            .and_then(|gate| find(&Demand { sources: vec![gate], ..demand.clone() }))
            .or_else(|| find(demand))
    }

    /// Why [`Self::choose`] found nothing.
    pub fn explain(&self, request: &PathRequest, state: &State, network: &mut Network) -> Refusal {
        let credit = self.credit(&self.openings.iter().collect::<Vec<_>>());
        let refusal = crediting(network, credit, |network| {
            let any_path = |demand| Sampler::default().find(network, demand);
            match (
                any_path(&self.unrestricted),
                any_path(self.fallback.as_ref().unwrap_or(&self.demand)),
            ) {
                (None, _) => Refusal::of(network, &self.unrestricted),
                (Some(barred), None) => {
                    let route = state.offers().route_of(&barred, request, self.direction);
                    let closures = state
                        .calendar()
                        .maintenance_on(&route, request)
                        .map(ToString::to_string)
                        .take(1);
                    Refusal::because(
                        closures.chain(self.restrictions.clone()).collect::<Vec<_>>().join("; "),
                    )
                }
                (_, Some(_)) if request.is_tree() => {
                    Refusal::because("there is no path from the tree's ingress".into())
                }
                (_, Some(_)) => self.explain_shortfall(network),
            }
        });
        match self.direction {
            Direction::Forward => refusal,
            Direction::Reverse => refusal.on_the_way_back(),
            Direction::Branch(_) => refusal.for_receiver(self.direction.endpoints(request).1),
        }
    }

    fn explain_shortfall(&self, network: &Network) -> Refusal {
        let search =
            |count| find_disjoint(network, &self.demand, count, &self.kept, self.diversity);
        let most = self.kept.len()
            + (1..self.openings.len()).take_while(|&count| search(count).is_ok()).count();
        let certainty = if search(self.openings.len()) == Err(Shortfall::GaveUp) {
            "a bounded search found"
        } else {
            "there is room for"
        };
        let (Demand { bandwidth, max_latency, .. }, legs) = (&self.demand, self.protection.legs());
        Refusal::because(format!(
            "{} needs {legs} disjoint paths with {bandwidth} free within {max_latency}; {certainty} {most}",
            self.protection
        ))
    }
}
