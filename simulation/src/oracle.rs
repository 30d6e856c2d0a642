//! Every way to serve a request, by enumeration, with sums made afresh from what clients can see.

use std::collections::{BTreeMap, BTreeSet};

use cxp_engine::state::Fault;
use cxp_proto::v1::{self, Direction, maintenance::Subject, protection};

use crate::access::{Crossing, crossings};
use crate::client::{self, Watched, kbps_per_leg, leg_counts, terms, window};
use crate::ports::{handoffs, is_ethernet};
use crate::truth::{SECOND, Truth, rate, start_of};
use crate::tunnels::{capacity, inner_mtu};
use crate::world::World;

/// What one layout comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Totals {
    pub hops: usize,
    pub price: u64,
    /// Summed over the legs.
    pub latency: u64,
}

impl Totals {
    fn is_no_worse_than(&self, other: &Self) -> bool {
        self.hops <= other.hops && self.price <= other.price && self.latency <= other.latency
    }
}

#[derive(Clone)]
pub struct Question<'a> {
    pub request: v1::PathRequest,
    /// The reservation that is to be placed anew, whose own bookings it may use.
    pub own: Option<&'a Watched>,
    /// Its packets go on entering where they do.
    pub keeps_ingress: bool,
    /// The indexes of its legs that stay as they are.
    pub kept: Vec<usize>,
    /// New legs keep clear of the maintenance that starts by then, or after the reservation's present end.
    pub horizon: i64,
    /// It has only as many legs as it has now.
    pub keeps_vacancies: bool,
    /// Maintenance, faults, offers' windows and the limits of switches do not count.
    pub ignores_obstacles: bool,
    /// Only faults do not count. For a request that is not imminent, this is tried if nothing else will do.
    pub ignores_faults: bool,
    /// What others may still claim for after maintenance does not count. An oracle that counts it may
    /// miss a layout, and one that does not may find one too many.
    pub ignores_claims: bool,
    /// It may share with the reservations that it is to be diverse from.
    pub ignores_partners: bool,
    /// An exchange that is dead.
    pub without: Option<String>,
}

impl Question<'_> {
    pub fn new(request: &v1::PathRequest) -> Self {
        Self {
            request: request.clone(),
            own: None,
            keeps_ingress: false,
            kept: Vec::new(),
            horizon: i64::MAX,
            keeps_vacancies: false,
            ignores_obstacles: false,
            ignores_faults: false,
            ignores_claims: false,
            ignores_partners: false,
            without: None,
        }
    }
}

#[derive(Clone)]
struct Way<'a> {
    ingress: String,
    egress: String,
    /// The access ISPs at those two.
    isps: [Option<u32>; 2],
    hops: Vec<&'a v1::Pathlet>,
    latency: u64,
}

/// A leg to choose. Those of one direction, or of one tree, have the same `stream`.
struct Choice<'a> {
    stream: Direction,
    ways: Vec<Way<'a>>,
    /// It has the same ways as the one before, so their order does not matter.
    is_twin: bool,
}

pub fn is_affordable(request: &v1::PathRequest, totals: &Totals) -> bool {
    request.budget_micros.is_none_or(|budget| totals.price <= budget)
}

/// The bytes that a field `mtu` stands for.
pub fn mtu(field: Option<u32>) -> u32 {
    field.unwrap_or(1500)
}

/// What a pathlet must carry on top of a request's MTU.
pub fn overhead(request: &v1::PathRequest) -> u32 {
    let is_coded = matches!(
        request.protection.unwrap_or_default().kind(),
        protection::Kind::Duplicate | protection::Kind::Fec
    );
    match is_ethernet(request) {
        true if is_coded && leg_counts(request.protection).1 == 1 => 26 + 13,
        true => 26,
        false => 0,
    }
}

/// The pathlet of each copy that legs make of a packet. A tree makes one for as long as they go alike.
pub fn copies<'a>(legs: impl Iterator<Item = &'a v1::Leg>) -> Vec<&'a String> {
    let mut ways = BTreeSet::new();
    for leg in legs {
        ways.extend(
            (1..=leg.pathlet_ids.len())
                .map(|hops| (leg.direction, leg.index, &leg.pathlet_ids[..hops])),
        );
    }
    ways.into_iter().filter_map(|(.., way)| way.last()).collect()
}

/// The most that promises, each with its window, add up to at any instant of another.
pub fn peak(promises: &[((i64, i64), u64)], (start, end): (i64, i64)) -> u64 {
    let at = |instant| {
        let running = promises.iter().filter(|((from, to), _)| (*from..*to).contains(&instant));
        running.map(|(_, kbps)| kbps).sum()
    };
    let instants = promises.iter().map(|((from, _), _)| start.max(*from));
    instants.filter(|instant| *instant < end).map(at).max().unwrap_or(0)
}

impl World {
    /// What all but one reservation have booked.
    pub fn promises(&self, except: Option<&Watched>, with_claims: bool) -> Vec<&v1::Reservation> {
        let mut views = Vec::new();
        for (_, watched) in self.clients.open() {
            if except.is_none_or(|own| own.view.id != watched.view.id) {
                views.push(&watched.view);
                views.extend(watched.claims.iter().filter(|_| with_claims));
            }
        }
        views
    }

    /// The most that those have booked of each pathlet at any instant of a window.
    pub fn booked(
        &self,
        during: (i64, i64),
        except: Option<&Watched>,
        with_claims: bool,
    ) -> BTreeMap<&String, u64> {
        let mut promises = BTreeMap::<_, Vec<_>>::new();
        for view in self.promises(except, with_claims) {
            for id in copies(view.legs.iter()) {
                let promise = (window(terms(view)), kbps_per_leg(terms(view)));
                promises.entry(id).or_default().push(promise);
            }
        }
        promises.into_iter().map(|(id, on_it)| (id, peak(&on_it, during))).collect()
    }

    /// The layouts that meet all but the budget, leaving out those that another matches in every way.
    pub fn layouts(&self, question: &Question<'_>) -> Vec<Totals> {
        let request = &question.request;
        let sound = self.enumerate(question);
        // No history has a start between a minute and a day ahead.
        let is_imminent = window(request).0 < self.now + 86_400 * SECOND;
        if is_imminent || sound.iter().any(|totals| is_affordable(request, totals)) {
            return sound;
        }
        self.enumerate(&Question { ignores_faults: true, ..question.clone() })
    }

    fn enumerate(&self, question: &Question<'_>) -> Vec<Totals> {
        let request = &question.request;
        let booked = self.booked(window(request), question.own, !question.ignores_claims);
        let booked_access =
            self.booked_access(window(request), question.own, !question.ignores_claims);
        let oracle = Oracle { world: self, question, booked, booked_access };
        let own_legs = question.own.map_or(&[][..], |own| &own.view.legs);
        let mut ends = vec![(Direction::Forward, &request.src, &request.dst, "")];
        if request.bidirectional {
            ends.push((Direction::Reverse, &request.dst, &request.src, ""));
        }
        if !request.receivers.is_empty() {
            ends = request
                .receivers
                .iter()
                .map(|it| (Direction::Forward, &request.src, &it.dst, it.dst.as_str()))
                .collect();
        }
        let mut choices = Vec::new();
        for (stream, from, to, receiver) in ends {
            let present = own_legs
                .iter()
                .enumerate()
                .filter(|(_, leg)| leg.direction() == stream && leg.receiver == receiver);
            let mut wanted = if question.keeps_vacancies {
                present.clone().count()
            } else {
                leg_counts(request.protection).0
            };
            for (_, leg) in present.filter(|(index, _)| question.kept.contains(index)) {
                let hops = leg.pathlet_ids.iter().map(|id| &self.truth.pathlets[id]).collect();
                let way = Way {
                    ingress: leg.ingress_ixp.clone(),
                    egress: leg.egress_ixp.clone(),
                    isps: [leg.ingress_asn, leg.egress_asn],
                    hops,
                    latency: leg.latency_us,
                };
                choices.push(Choice { stream, ways: vec![way], is_twin: false });
                wanted -= 1;
            }
            let ingress =
                own_legs.iter().find(|leg| question.keeps_ingress && leg.direction() == stream);
            let mut ways = oracle.ways(from, to, stream);
            let enters = |way: &Way<'_>, leg: &v1::Leg| {
                (&leg.ingress_ixp, leg.ingress_asn) == (&way.ingress, way.isps[0])
            };
            ways.retain(|way| ingress.is_none_or(|leg| enters(way, leg)));
            let id = question.own.map(|own| own.view.id.as_str());
            let partners =
                if question.ignores_partners { Vec::new() } else { self.partners(request, id) };
            ways.retain(|way| {
                let ixps: Vec<_> = [&way.ingress]
                    .into_iter()
                    .chain(way.hops.iter().map(|hop| &hop.to_ixp))
                    .collect();
                !partners.iter().any(|partner| self.shares_with(&way.hops, &ixps, *partner))
            });
            ways.sort_by_key(|way| (way.hops.len(), way.latency));
            choices.extend((0..wanted).map(|index| Choice {
                stream,
                ways: ways.clone(),
                is_twin: index > 0,
            }));
        }
        let mut found = Vec::new();
        oracle.choose(&choices, &mut Vec::new(), 0, &mut found);
        found
    }
}

struct Oracle<'a> {
    world: &'a World,
    question: &'a Question<'a>,
    booked: BTreeMap<&'a String, u64>,
    booked_access: BTreeMap<Crossing, u64>,
}

impl<'a> Oracle<'a> {
    fn closures(&self) -> impl Iterator<Item = &v1::Maintenance> {
        let (start, end) = window(&self.question.request);
        let counts = move |work: &&v1::Maintenance| {
            let old_end = self.question.own.map_or(i64::MAX, |own| window(terms(&own.view)).1);
            !self.question.ignores_obstacles
                && (start_of(work) <= self.question.horizon || start_of(work) >= old_end)
                && start_of(work) < end
                && start < work.end_unix_us
        };
        self.world.truth.maintenance.values().filter(counts)
    }

    fn is_open(&self, exchange: &String, is_an_end: bool) -> bool {
        let truth = &self.world.truth;
        let kind = self.question.request.protection.unwrap_or_default().kind();
        let must_code =
            is_an_end && matches!(kind, protection::Kind::Duplicate | protection::Kind::Fec);
        let is_unfit = (truth.quarantined.contains_key(exchange) && !self.question.ignores_faults)
            || (must_code && truth.plain_switch.as_ref() == Some(exchange));
        (self.question.ignores_obstacles || !is_unfit)
            && self.question.without.as_ref() != Some(exchange)
            && self.closures().all(|work| work.subject != Some(Subject::Ixp(exchange.clone())))
    }

    /// What the product takes a pathlet's latency to be. `None` if the request cannot use it.
    fn latency(&self, pathlet: &v1::Pathlet) -> Option<u64> {
        let request = &self.question.request;
        if request.avoid_asns.contains(&pathlet.asn)
            || inner_mtu(pathlet) < mtu(request.mtu) + overhead(request)
        {
            return None;
        }
        if self.question.ignores_obstacles {
            return Some(pathlet.latency_us);
        }
        let is_offered = pathlet.end_unix_us.is_none_or(|end| window(request).1 <= end);
        if !is_offered
            || !self.world.truth.is_joined(pathlet)
            || !self.is_open(&pathlet.to_ixp, false)
            || self.closures().any(|work| Truth::stops(work, pathlet))
        {
            return None;
        }
        match self.world.cluster.state.health().fault(&pathlet.id.parse().ok()?) {
            _ if self.question.ignores_faults => Some(pathlet.latency_us),
            None => Some(pathlet.latency_us),
            Some(Fault::Slow(latency)) => Some(latency.micros().into()),
            Some(_) => None,
        }
    }

    /// Every loop-free path that meets the request by itself, capacity aside.
    fn ways(&self, from: &str, to: &str, stream: Direction) -> Vec<Way<'a>> {
        let truth = &self.world.truth;
        let request = &self.question.request;
        let usable: Vec<_> =
            truth.pathlets.values().filter_map(|it| Some((it, self.latency(it)?))).collect();
        let ports = handoffs(request, stream);
        let mtu = request.mtu.unwrap_or(1500);
        let ignores_ports = self.question.ignores_obstacles || self.question.ignores_faults;
        let mut exits = truth.gates(to, ports.map(|it| it[1]), mtu, ignores_ports);
        exits.retain(|(exchange, ..)| self.is_open(exchange, true));
        let entries = truth
            .gates(from, ports.map(|it| it[0]), mtu, ignores_ports)
            .into_iter()
            .filter(|(exchange, ..)| self.is_open(exchange, true));
        let mut open: Vec<_> = entries
            .map(|(at, latency, isp)| Way {
                ingress: at.clone(),
                egress: at,
                isps: [isp, None],
                hops: Vec::new(),
                latency,
            })
            .collect();
        let mut ways = Vec::new();
        while let Some(way) = open.pop() {
            for (_, latency, isp) in exits.iter().filter(|(exchange, ..)| *exchange == way.egress) {
                let isps = [way.isps[0], *isp];
                ways.push(Way { latency: way.latency + latency, isps, ..way.clone() });
            }
            for &(pathlet, latency) in usable.iter().filter(|(it, _)| it.from_ixp == way.egress) {
                if way.hops.iter().all(|hop| hop.from_ixp != pathlet.to_ixp) {
                    let hops = [&way.hops[..], &[pathlet]].concat();
                    open.push(Way {
                        ingress: way.ingress.clone(),
                        egress: pathlet.to_ixp.clone(),
                        isps: way.isps,
                        hops,
                        latency: way.latency + latency,
                    });
                }
            }
        }
        ways.retain(|way| {
            way.latency <= crate::client::bound_to(request, to)
                && request.max_hops.is_none_or(|most| way.hops.len() <= most as usize)
        });
        ways
    }

    fn go_together(&self, a: &Way<'_>, b: &Way<'_>) -> bool {
        let request = &self.question.request;
        if !request.receivers.is_empty() {
            return a.ingress == b.ingress;
        }
        let v1::Protection { disjoint_isps, disjoint_ixps, .. } =
            request.protection.unwrap_or_default();
        let share = |p: &v1::Pathlet, q: &v1::Pathlet| {
            p.id == q.id
                || p.risk_groups.iter().any(|group| q.risk_groups.contains(group))
                || (disjoint_isps && p.asn == q.asn)
                || (disjoint_ixps && p.to_ixp == q.to_ixp && p.to_ixp != a.egress)
        };
        (&a.ingress, &a.egress, a.isps) == (&b.ingress, &b.egress, b.isps)
            && !a.hops.iter().any(|p| b.hops.iter().any(|q| share(p, q)))
    }

    /// What the legs' access costs. `None` if it has no room for them.
    fn access_price(&self, legs: &[(Direction, &Way<'a>)]) -> Option<u64> {
        let kbps = self.question.request.bandwidth_kbps;
        let mut crossed = BTreeSet::<(Direction, Crossing)>::new();
        for (stream, way) in legs {
            let ends = [(&way.ingress, false), (&way.egress, true)].into_iter().zip(way.isps);
            crossed.extend(ends.filter_map(|((ixp, is_exit), isp)| {
                Some((*stream, ((ixp.clone(), isp?), is_exit)))
            }));
        }
        let mut price = 0;
        for (_, crossing) in &crossed {
            let terms = self.world.truth.terms_at(&crossing.0);
            let load = |stream| {
                let is_new = crossed.contains(&(stream, crossing.clone()));
                // Each direction's present legs carry packets until their successors do.
                let own =
                    self.question.own.into_iter().filter(|_| self.question.request.bidirectional);
                let views = own.flat_map(|own| [&own.view].into_iter().chain(&own.claims));
                let holds = |view: &&v1::Reservation| {
                    crossings(view.legs.iter()).contains(&(stream, crossing.clone()))
                };
                let old = views.filter(holds).map(|view| client::terms(view).bandwidth_kbps).max();
                (kbps * u64::from(is_new)).max(old.unwrap_or(0))
            };
            let own = load(Direction::Forward) + load(Direction::Reverse);
            let others = self.booked_access.get(crossing).copied().unwrap_or(0);
            if terms.kbps.is_some_and(|most| others + own > most) {
                return None;
            }
            let rate = if self.question.own.is_some() { terms.highest_rate } else { terms.rate };
            price += rate * kbps / 1000;
        }
        Some(price)
    }

    /// `None` if the legs do not fit together.
    fn totals(&self, legs: &[(Direction, &Way<'a>)]) -> Option<Totals> {
        let request = &self.question.request;
        let kbps = kbps_per_leg(request);
        let mut crossed = Vec::<(Direction, &v1::Pathlet)>::new();
        for (index, (stream, way)) in legs.iter().enumerate() {
            let alike = |other: &Way<'_>| {
                way.hops.iter().zip(&other.hops).take_while(|(a, b)| a.id == b.id).count()
            };
            let trunks = if request.receivers.is_empty() { &[] } else { &legs[..index] };
            let shared = trunks.iter().map(|(_, other)| alike(other)).max();
            crossed.extend(way.hops[shared.unwrap_or(0)..].iter().map(|hop| (*stream, *hop)));
        }
        let mut price = self.access_price(legs)?;
        for (_, pathlet) in &crossed {
            let load = |stream| {
                let new = crossed
                    .iter()
                    .filter(|(of, hop)| *of == stream && hop.id == pathlet.id)
                    .count() as u64
                    * kbps;
                // Each direction's present legs carry packets until their successors do.
                let uses_it = |leg: &v1::Leg| {
                    leg.direction() == stream && leg.pathlet_ids.contains(&pathlet.id)
                };
                let old = self
                    .question
                    .own
                    .filter(|own| request.bidirectional && own.view.legs.iter().any(uses_it));
                new.max(old.map_or(0, |own| kbps_per_leg(terms(&own.view))))
            };
            let others = self.booked.get(&pathlet.id).copied().unwrap_or(0);
            if others + load(Direction::Forward) + load(Direction::Reverse) > capacity(pathlet) {
                return None;
            }
            // Where it is not certain which tariff holds, the higher is taken.
            let highest = self.question.own.and_then(|own| own.highest.get(&pathlet.id));
            price += rate(pathlet).max(highest.copied().unwrap_or(0)) * kbps / 1000;
        }
        Some(Totals {
            hops: crossed.len(),
            price,
            latency: legs.iter().map(|(_, way)| way.latency).sum(),
        })
    }

    fn choose<'c>(
        &self,
        choices: &'c [Choice<'a>],
        legs: &mut Vec<(Direction, &'c Way<'a>)>,
        last: usize,
        found: &mut Vec<Totals>,
    ) {
        let Some(totals) = self.totals(legs) else { return };
        // More legs lower none of the sums. Without this, a large tree takes minutes and gigabytes.
        let fastest = |choice: &Choice<'_>| choice.ways.iter().map(|way| way.latency).min();
        let Some(ahead) = choices[legs.len()..].iter().map(fastest).sum::<Option<u64>>() else {
            return;
        };
        let at_best = Totals { latency: totals.latency + ahead, ..totals };
        if found.iter().any(|known| known.is_no_worse_than(&at_best)) {
            return;
        }
        let Some(choice) = choices.get(legs.len()) else {
            found.retain(|known| !totals.is_no_worse_than(known));
            return found.push(totals);
        };
        for (index, way) in
            choice.ways.iter().enumerate().skip(if choice.is_twin { last } else { 0 })
        {
            if legs
                .iter()
                .all(|(stream, other)| *stream != choice.stream || self.go_together(way, other))
            {
                legs.push((choice.stream, way));
                self.choose(choices, legs, index, found);
                legs.pop();
            }
        }
    }
}
