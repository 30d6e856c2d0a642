//! What to search for, for each reason to place legs.

use cxp_stitching::placement::{Objective, Service};
use cxp_topology::{Diversity, IxpKey, Money, Timestamp};

use super::faults::{FaultyPathlet, faulty_pathlets};
use super::{Context, Ingress, Terms};
use crate::state::{Booking, Direction, Leg, Reservation, asks_no_more, directions};

/// How many windows of maintenance one evacuation looks past. The next looks further.
const MAX_HORIZONS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// The first legs of a new or a waiting request.
    Request,
    /// Legs that meet new terms.
    Change,
    /// Legs in place of lost ones.
    Repair,
    /// A move out of the way of maintenance.
    Evacuation,
    /// A move back from a detour that costs more than the client pays.
    Return,
    /// Legs in place of those that an anchor has not confirmed in time.
    Detour,
    /// A move off what it shares with a reservation that it is to be diverse from.
    Separation,
}

impl Purpose {
    /// Whether a way that shares something with a partner will do, where there is no other.
    pub(super) fn may_share(self, terms: Terms<'_>) -> bool {
        match self {
            Self::Repair | Self::Detour | Self::Evacuation => true,
            Self::Change => {
                terms.reservation.is_some_and(|it| terms.context.state.overlap(it).is_some())
            }
            _ => false,
        }
    }

    /// Whether anyone is told when no legs are found. Otherwise the reservation stays as it is.
    pub fn is_reported(self) -> bool {
        matches!(self, Self::Request | Self::Change | Self::Repair)
    }
}

/// What an attempt settles for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// Every leg that is wanted.
    All,
    /// The same, and a kept leg that does not meet the terms is replaced too.
    AllThatMust,
    /// Any legs that leave each direction at least this many.
    Some(usize),
    /// A new path for any kept leg that crosses what is to be avoided, while the others stay.
    EachAlone,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attempt {
    /// What each of the service's directions stands for.
    pub directions: Vec<Direction>,
    pub service: Service,
    pub goal: Goal,
    /// It may take what is faulty now, since the reservation is not imminent.
    pub ignores_faults: bool,
    /// The second of a pair, which is to be diverse from this one. Its paths follow this one's.
    pub second: Option<Box<(Attempt, Diversity)>>,
}

impl Attempt {
    fn places_legs(&self) -> bool {
        self.goal == Goal::AllThatMust || self.service.directions.iter().any(|it| it.wanted > 0)
    }

    fn avoid(&mut self, exchanges: &[IxpKey]) {
        for request in &mut self.service.directions {
            request.demand.avoid.exchanges.extend(exchanges);
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// In the order of preference.
    pub attempts: Vec<Attempt>,
    /// What the reservation has booked, and may use again.
    pub credit: Vec<Booking>,
    /// The loosest search for every leg, which is the one to explain if all fail.
    pub ingress: Ingress,
    pub horizon: Timestamp,
    pub max_price: Option<Money>,
    /// Empty unless an attempt ignores faults.
    faulty: Vec<FaultyPathlet>,
}

impl Problem {
    pub fn ignored_by(&self, attempt: &Attempt) -> &[FaultyPathlet] {
        if attempt.ignores_faults { &self.faulty } else { &[] }
    }

    pub fn new(terms: Terms<'_>, purpose: Purpose) -> Self {
        let problem = Self {
            attempts: Vec::new(),
            credit: terms.credit(),
            ingress: Ingress::Any,
            horizon: Timestamp::MAX,
            max_price: terms.request.budget,
            faulty: Vec::new(),
        };
        let mut builder = Builder { terms, problem };
        match (purpose, terms.reservation.filter(|reservation| reservation.has_had_a_path())) {
            (Purpose::Request, _) | (_, None) => {
                builder.add(terms.service(Ingress::Any, Timestamp::MAX, no_leg), Goal::All)
            }
            (purpose, Some(reservation)) => {
                // Packets that are sent to one ingress are lost if it changes.
                if reservation.has_begun(terms.context.now) && reservation.can_serve() {
                    builder.problem.ingress = Ingress::Same;
                }
                builder.problem.horizon = terms.context.now;
                match purpose {
                    Purpose::Change => builder.change(reservation),
                    Purpose::Evacuation => builder.evacuation(reservation),
                    Purpose::Return => builder.way_back(reservation),
                    Purpose::Detour => builder.detour(reservation),
                    Purpose::Separation => builder.separation(reservation),
                    _ => builder.repair(reservation),
                }
                if purpose.may_share(terms) {
                    builder.put_service_before_diversity();
                }
            }
        }
        if !terms.is_imminent() && !terms.context.state.health().is_sound() {
            builder.prefer_sound_ways(purpose);
        }
        if purpose.is_reported() {
            builder.prefer_live_anchors();
        }
        builder.problem
    }

    /// Two new requests with the same window, searched together.
    pub fn pair(first: Terms<'_>, second: Terms<'_>) -> Self {
        let diversity =
            second.request.diverse_from.as_ref().map(|it| it.diversity).unwrap_or_default();
        let mut problem = Self::new(first, Purpose::Request);
        let seconds = Self::new(second, Purpose::Request).attempts;
        for attempt in std::mem::take(&mut problem.attempts) {
            for second in seconds.iter().filter(|it| it.ignores_faults == attempt.ignores_faults) {
                let second = Some(Box::new((second.clone(), diversity)));
                problem.attempts.push(Attempt { second, ..attempt.clone() });
            }
        }
        problem
    }
}

fn no_leg(_: &Leg) -> bool {
    false
}

fn every_leg(_: &Leg) -> bool {
    true
}

struct Builder<'a> {
    terms: Terms<'a>,
    problem: Problem,
}

impl Builder<'_> {
    fn add(&mut self, mut service: Service, goal: Goal) {
        let has_legs =
            service.directions.iter().map(|request| request.wanted + request.kept.len() > 0);
        let directions = directions(self.terms.request).zip(has_legs);
        let directions =
            directions.filter_map(|(direction, has_legs)| has_legs.then_some(direction)).collect();
        service.directions.retain(|request| request.wanted + request.kept.len() > 0);
        let attempt = Attempt { directions, service, goal, ignores_faults: false, second: None };
        if !attempt.directions.is_empty() && !self.problem.attempts.contains(&attempt) {
            self.problem.attempts.push(attempt);
        }
    }

    /// Follows each attempt by one that may share with its partners. It is moved off them when it can be.
    fn put_service_before_diversity(&mut self) {
        for attempt in std::mem::take(&mut self.problem.attempts) {
            let mut sharing = attempt.clone();
            let was_apart = !std::mem::take(&mut sharing.service.apart).is_empty();
            self.problem.attempts.push(attempt);
            self.problem.attempts.extend(was_apart.then_some(sharing));
        }
    }

    /// A reservation that is not imminent may take what is faulty now. Each attempt is made without that first.
    fn prefer_sound_ways(&mut self, purpose: Purpose) {
        let state = self.terms.context.state;
        self.problem.faulty = faulty_pathlets(state);
        for attempt in std::mem::take(&mut self.problem.attempts) {
            // A change that its present legs can meet must not move them at the client's expense.
            if purpose == Purpose::Change
                && attempt.service.directions.iter().all(|it| it.wanted == 0)
            {
                self.problem.attempts.push(Attempt {
                    goal: Goal::All,
                    ignores_faults: true,
                    ..attempt.clone()
                });
            }
            let mut sound = attempt.clone();
            for request in &mut sound.service.directions {
                state.keep_clear_of_outages(&mut request.demand, self.terms.request.mtu);
            }
            self.problem.attempts.push(sound);
            // These moves can wait for a sound way.
            if !matches!(purpose, Purpose::Return | Purpose::Separation) {
                self.problem.attempts.push(Attempt { ignores_faults: true, ..attempt });
            }
        }
    }

    /// Makes every attempt first without the exchanges whose anchors cannot install rules. Only if all
    /// those fail does a leg wait for one.
    fn prefer_live_anchors(&mut self) {
        let context = self.terms.context;
        let has_live_ends = |attempt: &Attempt| {
            attempt.service.directions.iter().all(|it| context.has_live_ends(&it.demand))
        };
        let attempts = &mut self.problem.attempts;
        if self.terms.request.window.start > context.now || !attempts.iter().any(has_live_ends) {
            return;
        }
        let away = context.anchors.away(context.state);
        if away.is_empty() {
            return;
        }
        let mut preferred = attempts.clone();
        for attempt in preferred.iter_mut().filter(|attempt| attempt.places_legs()) {
            attempt.avoid(&away);
        }
        attempts.splice(..0, preferred);
    }

    /// By preference.
    fn ingresses(&self) -> &'static [Ingress] {
        match self.problem.ingress {
            Ingress::Same => &[Ingress::Same],
            Ingress::Any => &[Ingress::Same, Ingress::Any],
        }
    }

    /// Leaves vacant the slots that are, except in the directions that `fills`.
    fn leave_vacancies(&self, service: &mut Service, fills: impl Fn(Direction) -> bool) {
        for (direction, request) in directions(self.terms.request).zip(&mut service.directions) {
            if !fills(direction) {
                request.wanted = self.terms.targets(direction).count() - request.kept.len();
            }
        }
    }

    /// The broker pays for legs that the client did not ask for, so it takes the cheapest, up to its cap.
    fn at_brokers_expense(&mut self, mut service: Service, reservation: &Reservation) -> Service {
        self.problem.max_price = self.terms.context.settings.repair_cap(reservation);
        service.objective = Objective::CHEAPEST;
        service.max_price = self.problem.max_price;
        service
    }

    /// The same for a move that can wait, and so keeps to the anchors that can confirm it.
    fn planned_move(&mut self, service: Service, reservation: &Reservation) -> Service {
        let mut service = self.at_brokers_expense(service, reservation);
        self.leave_vacancies(&mut service, |_| false);
        let context = self.terms.context;
        let mut exchanges = reservation.targets().flat_map(|leg| leg.route.exchanges());
        if reservation.has_begun(context.now)
            && exchanges.all(|ixp| context.anchors.is_synced(context.state, ixp))
        {
            let away = context.anchors.away(context.state);
            service
                .directions
                .iter_mut()
                .for_each(|request| request.demand.avoid.exchanges.extend(&away));
        }
        service
    }

    fn change(&mut self, reservation: &Reservation) {
        let terms = self.terms;
        let old = &reservation.request;
        let mut without_newcomers = terms.request.clone();
        without_newcomers.receivers.retain(|receiver| old.receiver(receiver.key()).is_some());
        let is_newcomer = |direction| directions(old).all(|known| known != direction);
        let adds_nothing_to_its_legs =
            without_newcomers.is_tree() == old.is_tree() && asks_no_more(old, &without_newcomers);
        let runs_into_maintenance = |leg: &Leg| {
            let mut works = terms.context.maintenance();
            works.any(|work| work.stops(&leg.route, terms.request) && !work.stops(&leg.route, old))
        };
        // A degraded reservation may always be extended on the legs that it has.
        let must_move = reservation.is_whole() && reservation.targets().any(runs_into_maintenance);
        let has_legs_to_pay_for =
            reservation.can_serve() || directions(terms.request).any(is_newcomer);
        let is_affordable =
            terms.request.budget.is_none_or(|budget| reservation.price <= Some(budget));
        let keeps_price =
            adds_nothing_to_its_legs && has_legs_to_pay_for && is_affordable && !must_move;
        let horizons = terms.horizons();
        if keeps_price {
            // An extension or a newcomer takes the legs as they are, and pays only for what it adds.
            let price = reservation.price.unwrap_or_default().micros();
            let limit = |budget: Money| {
                Money::from_micros(
                    reservation
                        .payout()
                        .micros()
                        .saturating_add(budget.micros().saturating_sub(price)),
                )
            };
            for &horizon in &horizons {
                let mut service = terms.service(Ingress::Same, horizon, every_leg);
                self.leave_vacancies(&mut service, is_newcomer);
                service.max_price = service.max_price.map(limit);
                self.add(service, Goal::All);
            }
        }
        // Staying on a dear detour would make the client pay for the broker's repair.
        let may_stay = !must_move && (!reservation.is_on_dear_detour() || old.pinned);
        for &ingress in self.ingresses() {
            if may_stay {
                for &horizon in horizons.iter() {
                    self.add(terms.service(ingress, horizon, every_leg), Goal::AllThatMust);
                }
            }
            for &horizon in &horizons {
                self.add(terms.service(ingress, horizon, no_leg), Goal::All);
            }
        }
    }

    fn repair(&mut self, reservation: &Reservation) {
        let terms = self.terms;
        let horizons = terms.horizons();
        for &ingress in self.ingresses() {
            for keeps in [every_leg, no_leg] {
                for &horizon in &horizons {
                    let service = self
                        .at_brokers_expense(terms.service(ingress, horizon, keeps), reservation);
                    self.add(service, Goal::All);
                }
            }
        }
        if terms.request.protection.legs() == 1 && terms.request.receivers.len() <= 1 {
            return;
        }
        let starts_over =
            (!reservation.can_serve()).then_some((Ingress::Any, no_leg as fn(&Leg) -> bool));
        let as_it_is =
            self.ingresses().iter().map(|ingress| (*ingress, every_leg as fn(&Leg) -> bool));
        for (ingress, keeps) in as_it_is.chain(starts_over) {
            let service = self
                .at_brokers_expense(terms.service(ingress, terms.context.now, keeps), reservation);
            self.add(service, Goal::Some(terms.request.protection.legs_needed() as usize));
        }
    }

    /// Each attempt puts off the first closure of some leg, and brings no earlier one forward. So
    /// evacuations end, with every leg clear for as long as it can be.
    fn evacuation(&mut self, reservation: &Reservation) {
        let terms = self.terms;
        let mut horizons: Vec<_> =
            reservation.targets().map(|leg| terms.first_closure(&leg.route)).collect();
        horizons.retain(|closure| *closure < Timestamp::MAX);
        horizons.sort_unstable();
        horizons.dedup();
        horizons.truncate(MAX_HORIZONS);
        horizons.extend(horizons.first().map(|_| Timestamp::MAX));
        horizons.reverse();
        for &ingress in self.ingresses() {
            for &horizon in &horizons {
                let is_clear = |leg: &Leg| {
                    let closure = terms.first_closure(&leg.route);
                    closure == Timestamp::MAX || closure > horizon
                };
                for keeps in [&is_clear as &dyn Fn(&Leg) -> bool, &no_leg] {
                    let service =
                        self.planned_move(terms.service(ingress, horizon, keeps), reservation);
                    self.add(service, Goal::All);
                }
            }
        }
        if reservation.targets().count() <= 1 || terms.context.supposed.is_some() {
            return;
        }
        for horizon in horizons {
            let service =
                self.planned_move(terms.service(Ingress::Same, horizon, every_leg), reservation);
            self.add(service, Goal::EachAlone);
        }
    }

    fn detour(&mut self, reservation: &Reservation) {
        let terms = self.terms;
        let Context { state, anchors, .. } = terms.context;
        if reservation.is_new {
            self.problem.ingress = Ingress::Any;
        }
        let is_sound = |leg: &Leg| !anchors.holds_up(state, leg);
        for &ingress in self.ingresses() {
            for keeps in [&is_sound as &dyn Fn(&Leg) -> bool, &no_leg] {
                for horizon in terms.horizons() {
                    let mut service = self
                        .at_brokers_expense(terms.service(ingress, horizon, keeps), reservation);
                    self.leave_vacancies(&mut service, |_| false);
                    self.add(service, Goal::All);
                }
            }
        }
        let away = anchors.away(state);
        self.problem.attempts.iter_mut().for_each(|attempt| attempt.avoid(&away));
    }

    fn separation(&mut self, reservation: &Reservation) {
        let terms = self.terms;
        let is_apart =
            |leg: &Leg| terms.context.state.overlap_of(reservation, &leg.route).is_none();
        for keeps in [&is_apart as &dyn Fn(&Leg) -> bool, &no_leg] {
            let service = terms.service(Ingress::Same, Timestamp::MAX, keeps);
            let service = self.planned_move(service, reservation);
            self.add(service, Goal::All);
        }
    }

    fn way_back(&mut self, reservation: &Reservation) {
        let service = self.terms.service(Ingress::Same, Timestamp::MAX, no_leg);
        let mut service = self.planned_move(service, reservation);
        service.max_price =
            Some(Money::from_micros(reservation.payout().micros().saturating_sub(1)));
        self.add(service, Goal::All);
    }
}
