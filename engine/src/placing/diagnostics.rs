//! Why a service has no legs. Each cause that is named has been tried: without it, the service fits,
//! or meets the next cause.

use cxp_stitching::placement::{Layout, Objective, Service, Shape, place, place_some};
use cxp_stitching::{Avoid, Demand, Network, Refusal, Sampler, Shortfall, earliest_start, effort};
use cxp_topology::{
    Bandwidth, IxpKey, Latency, Money, Mtu, PathRequest, Protection, Timestamp, Window,
};

use super::diagnosis::{Diagnosis, Obstacle};
use super::faults::{FaultyPathlet, despite, faulty_pathlets};
use super::{Ingress, Problem, Purpose, Terms, crediting};
use crate::state::{Booking, directions};

/// How many later starts are tried for a refused request.
const MAX_STARTS: usize = 16;

/// The kinds of obstacle that are no lack of capacity.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Maintenance,
    Switches,
    Faults,
    OfferWindows,
}

#[derive(Clone)]
struct Closure {
    id: u64,
    window: Window,
    closed: Avoid,
    /// Only an extension runs into it, so it counts whatever the horizon.
    is_new: bool,
}

/// All that a diagnosis needs of the state.
#[derive(Clone)]
pub struct Diagnostics {
    request: PathRequest,
    purpose: Purpose,
    now: Timestamp,
    credit: Vec<Booking>,
    /// With no kept leg, no price limit, and none of the obstacles.
    bare: Service,
    /// Its demands, kept to the switches that can serve them.
    restricted: Vec<Demand>,
    closures: Vec<Closure>,
    horizon: Timestamp,
    /// The faults that count, and those that do not since the service is not imminent.
    faults: Vec<FaultyPathlet>,
    ignored_faults: Vec<FaultyPathlet>,
    max_price: Option<Money>,
    /// It is a repair of a reservation that carries nothing.
    has_failed: bool,
    /// Another ingress was left out.
    is_held_to_ingress: bool,
    /// A reason that is stored names no alternatives, since they soon go out of date.
    is_stored: bool,
    /// For the second of a pair.
    pub second: Option<Box<Diagnostics>>,
}

impl Diagnostics {
    pub fn new(terms: Terms<'_>, purpose: Purpose, problem: &Problem) -> Self {
        let Terms { context, request, reservation } = terms;
        let state = context.state;
        let mut bare = terms.service(problem.ingress, Timestamp::MIN, |_| false);
        bare.max_price = None;
        if purpose.may_share(terms) {
            bare.apart.clear();
        }
        let mut restricted = Vec::new();
        let mut is_held_to_ingress = false;
        for (direction, leg_request) in directions(request).zip(&mut bare.directions) {
            leg_request.demand = terms.bare_demand(direction, problem.ingress);
            let mut demand = leg_request.demand.clone();
            is_held_to_ingress |= problem.ingress == Ingress::Same
                && demand != terms.bare_demand(direction, Ingress::Any);
            terms.restrict(direction, &mut demand);
            restricted.push(demand);
        }
        let closures = context.maintenance().map(|work| Closure {
            id: work.announced.id,
            window: work.window,
            closed: work.closes(state.topology()),
            is_new: terms.is_new_to_it(work),
        });
        let (faults, ignored_faults) = match terms.is_imminent() {
            true => (faulty_pathlets(state), Vec::new()),
            false => (Vec::new(), faulty_pathlets(state)),
        };
        Self {
            request: request.clone(),
            purpose,
            now: context.now,
            credit: problem.credit.clone(),
            bare,
            restricted,
            closures: closures.collect(),
            horizon: problem.horizon,
            faults,
            ignored_faults,
            max_price: problem.max_price,
            has_failed: purpose == Purpose::Repair && reservation.is_some_and(|it| !it.can_serve()),
            is_held_to_ingress,
            second: None,
            is_stored: purpose != Purpose::Change
                && (reservation.is_some() || request.max_wait.is_some()),
        }
    }

    /// Leaves the network as it was. If the effort is spent, the diagnosis says less, and nothing false.
    pub fn run(&self, network: &mut Network) -> Diagnosis {
        crediting(network, &self.credit, |network| {
            despite(network, &self.ignored_faults, |network| self.diagnose(network))
        })
    }

    fn fits(&self, network: &Network) -> bool {
        let service =
            Service { max_price: self.max_price, ..self.service(self.request.window, &[]) };
        any_layout(network, &service).is_ok()
    }

    fn diagnose(&self, network: &mut Network) -> Diagnosis {
        if let Some(second) = &self.second
            && self.fits(network)
        {
            if !second.fits(network) {
                let mut diagnosis = second.diagnose(network);
                diagnosis.refusal.earliest_start = None;
                return Diagnosis { is_of_second: true, ..diagnosis };
            }
            let mtu = self.request.mtu;
            let with_mtu = match network.has_mtu_below(self.request.mtu_per_leg()) {
                true => format!(" with an MTU of {mtu}"),
                false => String::new(),
            };
            let reason = format!("each has a path{with_mtu}, and no two of those are diverse");
            return Refusal::because(reason).into();
        }
        let mut diagnosis = self.cause(network);
        if network.has_mtu_below(self.request.mtu_per_leg()) {
            diagnosis = self.examine_mtu(diagnosis, network);
        }
        if effort::is_spent() {
            diagnosis =
                Refusal::because("no paths that are free meet all its conditions".into()).into();
        } else if self.purpose == Purpose::Request && !self.is_stored && self.second.is_none() {
            diagnosis.refusal.earliest_start = self.earliest_start(network);
        }
        Diagnosis { is_held_to_ingress: self.is_held_to_ingress, ..diagnosis }
    }

    fn cause(&self, network: &mut Network) -> Diagnosis {
        self.over_price(network).map_or_else(|| self.lack(network), Diagnosis::from)
    }

    /// Adds whether the MTU has a part in a diagnosis and, for a new request, the largest that fits.
    fn examine_mtu(&self, diagnosis: Diagnosis, network: &mut Network) -> Diagnosis {
        let mut service = self.service(self.request.window, &[]);
        service.max_price = self.max_price;
        let mut fits = |mtu| {
            service.directions.iter_mut().for_each(|request| request.demand.avoid.set_mtu(mtu));
            any_layout(network, &service).is_ok()
        };
        if fits(self.request.mtu_per_leg()) {
            return diagnosis;
        }
        let mut largest_mtu = None;
        let smaller_fits = if self.purpose == Purpose::Request && !self.is_stored {
            largest_mtu = network.largest_mtu_below(self.request.mtu_per_leg(), fits);
            largest_mtu.is_some()
        } else {
            fits(Mtu::MIN)
        };
        let depends_on_mtu = smaller_fits || self.with_smallest_mtu().cause(network) != diagnosis;
        Diagnosis { depends_on_mtu, largest_mtu, ..diagnosis }
    }

    /// The same question with an MTU that every pathlet has.
    fn with_smallest_mtu(&self) -> Self {
        let mut relaxed = self.clone();
        let bare = relaxed.bare.directions.iter_mut().map(|request| &mut request.demand);
        bare.chain(&mut relaxed.restricted).for_each(|demand| demand.avoid.set_mtu(Mtu::MIN));
        relaxed
    }

    fn closures_in(&self, window: Window) -> impl Iterator<Item = &Closure> {
        self.closures.iter().filter(move |it| {
            (it.is_new || it.window.start <= self.horizon) && it.window.overlaps(window)
        })
    }

    /// The service in a window, with all obstacles in place but these.
    fn service(&self, window: Window, ignored: &[Kind]) -> Service {
        let mut service = self.bare.clone();
        for (request, restricted) in service.directions.iter_mut().zip(&self.restricted) {
            if !ignored.contains(&Kind::Switches) {
                request.demand = restricted.clone();
            }
            request.demand.window = window;
            if !ignored.contains(&Kind::Maintenance) {
                for closure in self.closures_in(window) {
                    request.demand.avoid.add(&closure.closed);
                }
            }
            effort::spend(20 + self.closures.len());
        }
        service
    }

    fn over_price(&self, network: &Network) -> Option<Refusal> {
        let limit = self.max_price?;
        let cheapest =
            Service { objective: Objective::CHEAPEST, ..self.service(self.request.window, &[]) };
        let needed = self.request.protection.legs_needed() as usize;
        // With no leg left, it is the cap that keeps it from having at least some.
        let some_legs = || self.has_failed.then(|| place_some(network, &cheapest, needed))?;
        let whole = any_layout(network, &cheapest).ok();
        let is_whole = whole.is_some();
        let price = cheapest.price(network, &whole.or_else(some_legs)?);
        if price <= limit && !is_whole {
            return None;
        }
        Some(match self.purpose {
            _ if price <= limit => {
                Refusal::because("its last move is still waiting for anchors".into())
            }
            Purpose::Request if self.is_stored => {
                Refusal::because("no path is within the budget".into())
            }
            Purpose::Request | Purpose::Change => Refusal::over_budget(price),
            _ => Refusal::because(
                "every other way costs more than the operator pays for a repair".into(),
            ),
        })
    }

    fn lack(&self, network: &mut Network) -> Diagnosis {
        let service = self.service(self.request.window, &[]);
        let sampler = &mut Sampler::default();
        let lacking =
            service.directions.iter().position(|it| sampler.find(network, &it.demand).is_none());
        let mut diagnosis = Diagnosis::from(match lacking {
            Some(index) => {
                self.lack_of_a_path(network, &service, &service.directions[index].demand)
            }
            None => self.lack_of_a_combination(network, &service),
        });
        diagnosis.direction = lacking.and_then(|index| directions(&self.request).nth(index));
        diagnosis.obstacles = self.obstacles(network, |_| {});
        diagnosis.are_enough = !diagnosis.obstacles.is_empty();
        let Refusal { fastest, widest, compromise, .. } = diagnosis.refusal;
        if !diagnosis.are_enough
            && !self.is_stored
            && fastest.is_none()
            && widest.is_none()
            && compromise.is_none()
        {
            // It must not seem that nothing is free, when what is free is closed.
            diagnosis.obstacles = self.obstacles(network, |demand| {
                demand.bandwidth = Bandwidth::from_kbps(1);
                demand.max_latency = Latency::MAX;
            });
            if !diagnosis.obstacles.is_empty()
                && let Some(index) = lacking
            {
                diagnosis.refusal =
                    Refusal::without_alternatives(&service.directions[index].demand);
            }
        }
        diagnosis
    }

    /// An alternative for one leg is named only if it would do for all.
    fn lack_of_a_path(&self, network: &Network, service: &Service, demand: &Demand) -> Refusal {
        if self.is_stored || self.request.protection.legs_needed() > 1 {
            return Refusal::without_alternatives(demand);
        }
        let mut refusal = Refusal::keeping_mtu(network, demand);
        // The demand also avoids what has maintenance, which is not the client's to give up.
        let mut own_terms = self.bare.directions.iter().map(|request| &request.demand.avoid);
        refusal.fits_without_avoiding &= own_terms.any(|avoid| *avoid == demand.avoid);
        if self.request.protection == Protection::None
            && service.directions.len() == 1
            && service.apart.is_empty()
        {
            return refusal;
        }
        let fits = |relax: &dyn Fn(&mut Demand)| {
            let mut relaxed = service.clone();
            relaxed.directions.iter_mut().for_each(|request| relax(&mut request.demand));
            any_layout(network, &relaxed).is_ok()
        };
        let all_hold = refusal
            .fastest
            .is_none_or(|bound| fits(&|it| it.max_latency = it.max_latency.max(bound)))
            && refusal.widest.is_none_or(|bandwidth| fits(&|it| it.bandwidth = bandwidth))
            && refusal.fewest_hops.is_none_or(|hops| fits(&|it| it.max_hops = Some(hops)))
            && (!refusal.fits_without_avoiding || fits(&|it| it.avoid = it.avoid.only_mtu()))
            && refusal.compromise.is_none();
        if all_hold { refusal } else { Refusal::without_alternatives(demand) }
    }

    /// Every direction has a path by itself.
    fn lack_of_a_combination(&self, network: &Network, service: &Service) -> Refusal {
        if self.max_price.is_none() && any_layout(network, service).is_ok() {
            return Refusal::because("its last move is still waiting for anchors".into());
        }
        let sharing = &Service { apart: Vec::new(), ..service.clone() };
        if !service.apart.is_empty() && any_layout(network, sharing).is_ok() {
            return Refusal::because("every path that fits shares something with a reservation that it is to be diverse from".into());
        }
        let service = sharing;
        if service.shape == Shape::Tree {
            return Refusal::because("no one ingress has a path to every receiver".into());
        }
        let protection = self.request.protection;
        let legs = protection.legs() as usize;
        for (request, way) in service.directions.iter().zip(["", "on the way back, "]) {
            let fits = |wanted: &usize| {
                let mut alone = Service { directions: vec![request.clone()], ..service.clone() };
                alone.directions[0].wanted = *wanted;
                any_layout(network, &alone).is_ok()
            };
            let most = 1 + (2..=legs).take_while(fits).count();
            if most < legs {
                let Demand { bandwidth, max_latency, .. } = request.demand;
                let within = max_latency.as_clause();
                return Refusal::because(format!(
                    "{way}{protection} needs {legs} disjoint paths with {bandwidth} free{within}; there is room for {most}"
                ));
            }
        }
        Refusal::because(
            "the two directions need the same pathlets, which have room for only one".into(),
        )
    }

    /// The obstacles on a layout that ignores as few kinds of them as it can.
    fn obstacles(&self, network: &mut Network, relax: impl Fn(&mut Demand)) -> Vec<Obstacle> {
        let window = self.request.window;
        let is_restricted =
            self.bare.directions.iter().zip(&self.restricted).any(|(bare, it)| bare.demand != *it);
        let kinds = [
            (Kind::Maintenance, self.closures_in(window).next().is_some()),
            (Kind::Switches, is_restricted),
            (Kind::Faults, !self.faults.is_empty()),
            (Kind::OfferWindows, network.depends_on_time()),
        ];
        let present: Vec<_> =
            kinds.into_iter().filter_map(|(kind, is_present)| is_present.then_some(kind)).collect();
        let mut ignored = present.clone();
        let Some(mut layout) = self.layout_ignoring(network, &ignored, &relax) else {
            return Vec::new();
        };
        for kind in present {
            let fewer: Vec<_> = ignored.iter().copied().filter(|other| *other != kind).collect();
            if let Some(other) = self.layout_ignoring(network, &fewer, &relax) {
                layout = other;
                ignored = fewer;
            }
        }
        let mut obstacles = Vec::new();
        for path in layout.iter().flatten() {
            let closures = self.closures_in(window).filter(|it| it.closed.excludes(network, path));
            obstacles.extend(
                closures.map(|closure| (Kind::Maintenance, Obstacle::Maintenance(closure.id))),
            );
            obstacles.push((Kind::Switches, Obstacle::Switch(path.ingress.ixp)));
            for &key in &path.pathlets {
                obstacles
                    .push((Kind::Switches, Obstacle::Switch(IxpKey::new(network.ends(key).1))));
                if self.faults.iter().any(|faulty| faulty.key == key) {
                    obstacles.push((Kind::Faults, Obstacle::Fault(key)));
                }
                if network.free(key, window) == Bandwidth::ZERO {
                    obstacles.push((Kind::OfferWindows, Obstacle::OfferWindow(key)));
                }
            }
        }
        let mut distinct = Vec::new();
        for (kind, obstacle) in obstacles {
            if ignored.contains(&kind) && !distinct.contains(&obstacle) {
                distinct.push(obstacle);
            }
        }
        distinct
    }

    fn layout_ignoring(
        &self,
        network: &mut Network,
        ignored: &[Kind],
        relax: impl Fn(&mut Demand),
    ) -> Option<Layout> {
        if ignored.is_empty() {
            return None;
        }
        let mut service = self.service(self.request.window, ignored);
        service.directions.iter_mut().for_each(|request| relax(&mut request.demand));
        let faults = if ignored.contains(&Kind::Faults) { &self.faults[..] } else { &[] };
        network.ignore_terms(ignored.contains(&Kind::OfferWindows));
        let layout = despite(network, faults, |network| any_layout(network, &service));
        network.ignore_terms(false);
        layout.ok()
    }

    /// The first later start at which the request would fit, for as long as it asked.
    fn earliest_start(&self, network: &Network) -> Option<Timestamp> {
        if !network.depends_on_time() && self.closures.is_empty() {
            return None;
        }
        let mut window = self.request.window;
        window.start = window.start.max(self.now);
        let mut service = self.service(window, &[]);
        for _ in 0..MAX_STARTS {
            // A single path in each direction is the least that it takes.
            let starts =
                service.directions.iter().map(|request| earliest_start(network, &request.demand));
            let freed = match starts.collect::<Option<Vec<_>>>().into_iter().flatten().max() {
                Some(start) if start == window.start => {
                    network.next_opening(window, service.bandwidth())
                }
                later => later,
            };
            let reopenings = self.closures_in(window).map(|closure| closure.window.end);
            window = window.moved_to(freed.into_iter().chain(reopenings).min()?);
            service = Service { max_price: self.max_price, ..self.service(window, &[]) };
            if any_layout(network, &service).is_ok() {
                return Some(window.start);
            }
        }
        None
    }
}

fn any_layout(network: &Network, service: &Service) -> Result<Layout, Shortfall> {
    place(network, service, &mut Sampler::default())
}
