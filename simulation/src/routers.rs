//! Access ISPs' routers, which follow the anchors' announcements after a delay of their own. No packet
//! that they send to an anchor may be lost or come back, unless something has gone wrong by accident.

use std::collections::{BTreeMap, BTreeSet};

use cxp_anchor_agent::Attraction;
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{SetSteering, set_steering};
use cxp_proto::v1::{self, Direction, ReservationState, Rule};

use crate::client::{carries, id_of, is_flow, leg_counts, terms};
use crate::report::{Verdict, require};
use crate::truth::{SECOND, holds};
use crate::world::{Event, World, exchange_index};

/// The longest that a router takes to act on a message.
const CONVERGENCE: i64 = 3 * SECOND / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Means {
    FlowSpec,
    PlainRoutes,
}

/// A FlowSpec rule or, with no source, a plain route.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Advert {
    asn: u32,
    src: Option<String>,
    dst: String,
}

impl Advert {
    fn draws(&self, asn: u32, [src, dst]: &[String; 2]) -> bool {
        self.asn == asn && self.dst == *dst && self.src.as_ref().is_none_or(|it| it == src)
    }
}

/// Each ISP's session with the anchor of an exchange.
pub type Sessions = BTreeMap<(usize, u32), Means>;

#[derive(Default)]
pub struct Routers {
    pub sessions: Sessions,
    /// By exchange: what its anchor announces, what the routers act on, and when they will have caught up.
    told: BTreeMap<usize, BTreeSet<Advert>>,
    known: BTreeMap<usize, BTreeSet<Advert>>,
    caught_up: BTreeMap<usize, i64>,
    /// The source and destination of every flow that has been announced.
    flows: BTreeSet<[String; 2]>,
    /// Since all was last quiet, a switch has lost or refused rules, or an exchange has been given up.
    pub had_accident: bool,
    /// Since then, an ISP has begun to deliver to a prefix, which takes the routers time to learn.
    pub has_new_access: bool,
}

impl Routers {
    pub fn new(sessions: Sessions) -> Self {
        Self { sessions, ..Self::default() }
    }

    pub fn isps_at(&self, exchange: usize) -> Vec<u32> {
        self.sessions.keys().filter(|(at, _)| *at == exchange).map(|(_, asn)| *asn).collect()
    }

    /// Whether an ISP sends these packets to some anchor.
    pub fn divert(&self, asn: u32, flow: &[String; 2]) -> bool {
        self.known.values().flatten().any(|advert| advert.draws(asn, flow))
    }
}

pub fn is_unsteered(view: &v1::Reservation) -> bool {
    view.reason.contains("take the Internet")
}

fn addresses(request: &v1::PathRequest, direction: Direction) -> [String; 2] {
    match direction {
        Direction::Reverse => [request.dst.clone(), request.src.clone()],
        _ => [request.src.clone(), request.dst.clone()],
    }
}

fn takes(rule: &Rule, flow: &[String; 2]) -> bool {
    let own = rule.classifier.as_ref().and_then(|classifier| classifier.flow.as_ref());
    let prefixes = flow.each_ref().map(|address| format!("{address}/32"));
    own.is_some_and(|own| [&own.src_prefix, &own.dst_prefix] == prefixes.each_ref())
}

impl World {
    /// Called once an anchor's rules have changed.
    pub fn tell_routers(&mut self, exchange: usize) -> Verdict {
        let mut adverts = BTreeSet::new();
        for attraction in self.anchors[exchange].rules.values().filter_map(Attraction::of) {
            let asn = attraction.asn;
            let [src, dst] =
                [attraction.flow.src, attraction.flow.dst].map(|it| it.addr().to_string());
            self.routers.flows.insert([src.clone(), dst.clone()]);
            adverts.extend(match self.routers.sessions.get(&(exchange, asn)) {
                Some(Means::FlowSpec) if attraction.allows_flowspec() => {
                    Some(Advert { asn, src: Some(src), dst })
                }
                Some(Means::PlainRoutes) if attraction.allows_route() => {
                    Some(Advert { asn, src: None, dst })
                }
                _ => None,
            });
        }
        let old = self.routers.told.insert(exchange, adverts.clone()).unwrap_or_default();
        if old != adverts {
            let slowest = if self.rng.u8(..3) == 0 { CONVERGENCE } else { SECOND / 100 };
            let at = self.now + self.rng.i64(100..slowest);
            let caught_up = self.routers.caught_up.entry(exchange).or_default();
            *caught_up = at.max(*caught_up);
            let at = *caught_up;
            self.schedule(at, Event::Converge(exchange, adverts.clone()));
        }
        old.difference(&adverts).try_for_each(|withdrawn| self.check_withdrawal(withdrawn))
    }

    pub fn converge(&mut self, exchange: usize, adverts: BTreeSet<Advert>) -> Verdict {
        self.send_from_routers()?;
        self.note(format_args!("the routers at x{exchange} act on {adverts:?}"));
        self.routers.known.insert(exchange, adverts);
        self.send_from_routers()
    }

    /// Sends a packet of each flow along each announcement that a router could choose for it.
    pub fn send_from_routers(&mut self) -> Verdict {
        if self.routers.had_accident {
            return Ok(());
        }
        let mut entries = Vec::new();
        for (&exchange, adverts) in &self.routers.known {
            for advert in adverts {
                self.check_bypass(advert)?;
                for flow in self.routers.flows.iter().filter(|it| advert.draws(advert.asn, it)) {
                    let rule = self.anchors[exchange].rules.values().find(|it| takes(it, flow));
                    let entry = rule.filter(|it| it.input.iter().any(|it| it.asn == advert.asn));
                    // A switch has one rule for a flow, so an ISP that has lost it to another gets no grace.
                    let has_other_isp = rule.is_some() && self.is_disturbed;
                    let is_excused = has_other_isp || self.lacks_parts(flow);
                    // An anchor that announces plain routes passes the rest on to the Internet.
                    require!(
                        8,
                        entry.is_some() || is_excused || advert.src.is_none(),
                        "x{exchange} is a black hole for {advert:?}"
                    );
                    entries.extend(entry.map(|rule| (exchange, flow.clone(), rule.clone())));
                }
            }
        }
        for (exchange, flow, entry) in entries {
            self.send_drawn(exchange, flow, entry);
        }
        Ok(())
    }

    /// A coded path that a fault has left with too few legs loses its packets, with or without a rule.
    fn lacks_parts(&self, flow: &[String; 2]) -> bool {
        let mut views = self.clients.open().map(|(_, watched)| &watched.view);
        self.is_disturbed
            && views.any(|view| {
                let request = terms(view);
                view.state() == ReservationState::Pending
                    && leg_counts(request.protection).1 > 1
                    && flow.contains(&request.src)
            })
    }

    /// An anchor finds that it cannot pass on others' packets for a reservation's destination, or can again.
    pub fn toggle_steering(&self, of: usize) -> Option<Kind> {
        let view = &self.clients.reservations.get(&of)?.view;
        let leg = view.legs.first()?;
        let fault = if is_unsteered(view) { "" } else { "its anchor forwards nothing" };
        let reverse = leg.direction() == Direction::Reverse;
        let flows = vec![set_steering::Flow { id: id_of(of).into(), reverse, fault: fault.into() }];
        Some(Kind::SetSteering(SetSteering { ixp: leg.ingress_ixp.clone(), flows }))
    }

    /// What a plain route draws by the way goes over the Internet, which must not hand it to that ISP again.
    fn check_bypass(&self, advert: &Advert) -> Verdict {
        let deliverers = self.truth.longest_access(&advert.dst);
        require!(
            14,
            advert.src.is_some()
                || self.routers.has_new_access
                || deliverers.iter().all(|access| access.asn != advert.asn),
            "others' packets loop, by {advert:?}"
        );
        Ok(())
    }

    /// Each flow that is certain to be announced, with its ISP and its ingress.
    fn steered_flows(&self) -> Vec<(u32, [String; 2], usize)> {
        let mut steered = Vec::new();
        for (_, watched) in self.clients.open().filter(|(_, it)| carries(&it.view)) {
            let request = terms(&watched.view);
            for leg in watched.view.legs.iter().filter(|_| is_flow(request)) {
                let exchange = exchange_index(&leg.ingress_ixp);
                let flow = addresses(request, leg.direction());
                let asn = leg.ingress_asn.unwrap_or_default();
                let delivers = |it: &v1::Access| it.asn == asn && holds(&it.prefix, &flow[1]);
                if request.receivers.is_empty()
                    && self.routers.sessions.contains_key(&(exchange, asn))
                    && !self.truth.access.iter().any(delivers)
                {
                    steered.push((asn, flow, exchange));
                }
            }
        }
        steered
    }

    /// A flow that moves to another ingress is announced there first.
    fn check_withdrawal(&self, withdrawn: &Advert) -> Verdict {
        if self.routers.had_accident || self.routers.has_new_access {
            return Ok(());
        }
        for (asn, flow, _) in self.steered_flows() {
            let is_announced = self.routers.told.values().flatten().any(|it| it.draws(asn, &flow));
            require!(
                8,
                is_announced || !withdrawn.draws(asn, &flow),
                "{withdrawn:?} is withdrawn while its reservation stands"
            );
        }
        Ok(())
    }

    /// Once all is quiet. What has no path has no rules, and so is not announced.
    pub fn check_steering(&mut self) -> Verdict {
        for (asn, flow, exchange) in self.steered_flows() {
            let mut adverts = self.routers.known.get(&exchange).into_iter().flatten();
            require!(
                1,
                adverts.any(|advert| advert.draws(asn, &flow)),
                "AS{asn} does not send {flow:?} to x{exchange}"
            );
        }
        self.routers.had_accident = false;
        self.routers.has_new_access = false;
        self.send_from_routers()
    }
}
