//! A request's terms as a search sees them, beside the legs that its reservation already has.

use std::collections::BTreeMap;

use cxp_stitching::placement::{AccessPrices, LegRequest, Objective, Service, Shape};
use cxp_stitching::{Avoid, Demand, Path};
use cxp_topology::{
    Diversity, Endpoint, Gate, Invalid, Money, PathRequest, PathletKey, Tariff, Timestamp,
};

use super::Context;
use crate::state::{
    Booking, Direction, End, Leg, Maintenance, Reservation, Restriction, Route, Side, directions,
};

/// Where a new leg may enter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ingress {
    /// Where its client sends today. Another ingress means a change in the client's own network.
    Same,
    Any,
}

#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub context: Context<'a>,
    /// For a change, the new terms.
    pub request: &'a PathRequest,
    pub reservation: Option<&'a Reservation>,
}

impl<'a> Terms<'a> {
    pub fn of(context: Context<'a>, reservation: &'a Reservation) -> Self {
        Self { context, request: &reservation.request, reservation: Some(reservation) }
    }

    /// The legs that a direction is on, or moving to.
    pub fn targets(self, direction: Direction) -> impl Iterator<Item = &'a Leg> {
        let legs = self.reservation.into_iter().flat_map(|reservation| &reservation.legs);
        legs.filter(move |leg| leg.is_target() && leg.slot.direction == direction)
    }

    /// Those of them that the terms have a slot for. Where that is fewer, they are the cheapest of the sound ones.
    pub fn retained(self, direction: Direction) -> Vec<&'a Leg> {
        let mut legs: Vec<_> = self.targets(direction).collect();
        let wanted = self.request.protection.legs() as usize;
        if legs.len() > wanted {
            let health = self.context.state.health();
            let bound = direction.max_latency(self.request);
            legs.sort_by_cached_key(|leg| {
                (
                    health.obstruction(&leg.route, bound, self.request.mtu).is_some(),
                    leg.price(),
                    leg.slot,
                )
            });
            legs.truncate(wanted);
        }
        legs
    }

    /// The ends of its present and recent legs that are still on offer, those in use first. They
    /// stay open to it when a longer prefix has taken over for new requests.
    fn standing_ends(self, direction: Direction, side: Side) -> impl Iterator<Item = End> + 'a {
        let legs = self.reservation.into_iter().flat_map(|reservation| {
            let in_use = reservation.legs.iter().filter(|leg| leg.is_target());
            let suspended = reservation.suspended_legs().iter().map(|suspended| &suspended.leg);
            in_use.chain(reservation.legs.iter().rev()).chain(suspended)
        });
        let own = legs.filter(move |leg| side.owner(leg.slot.direction) == side.owner(direction));
        own.filter_map(move |leg| {
            let end = if side == Side::Entry { &leg.route.ingress } else { &leg.route.egress };
            let Some(access) = &end.access else { return Some(end.clone()) };
            let access = self.context.state.offers().current(access)?;
            Some(End { access: Some(access), ..end.clone() })
        })
    }

    fn endpoint(self, direction: Direction, side: Side) -> &'a Endpoint {
        let (source, destination) = direction.endpoints(self.request);
        if side == Side::Entry { source } else { destination }
    }

    /// In the order of their exchanges. There are none if no access prefix covers the endpoint.
    fn gates(self, direction: Direction, side: Side) -> Vec<Gate> {
        let state = self.context.state;
        let mut gates =
            state.topology().gates(self.endpoint(direction, side)).unwrap_or_default().into_owned();
        if let Some(handoff) = state.port_handoff(self.request, direction, side) {
            gates.iter_mut().for_each(|gate| gate.handoff = Some(handoff));
        }
        for gate in
            self.standing_ends(direction, side).filter_map(|end| state.offers().gate_of(&end))
        {
            if !gates.contains(&gate) {
                gates.insert(gates.partition_point(|other| other.ixp <= gate.ixp), gate);
            }
        }
        gates
    }

    /// Fails if an endpoint reaches no exchange.
    pub fn check_endpoints(self, direction: Direction) -> Result<(), Invalid> {
        for side in [Side::Entry, Side::Exit] {
            if self.standing_ends(direction, side).next().is_none() {
                let gates = self.context.state.topology().gates(self.endpoint(direction, side));
                gates.map_err(|bad| bad.at(if side == Side::Entry { "src" } else { "dst" }))?;
            }
        }
        Ok(())
    }

    fn keep_ingress(self, direction: Direction, sources: &mut Vec<Gate>) {
        let state = self.context.state;
        let present = self.standing_ends(direction, Side::Entry).next();
        if let Some(gate) = present.and_then(|end| state.offers().gate_of(&end)) {
            // The same ISP may have a longer prefix there, which is the same way in for the client.
            return sources.retain(|source| (source.ixp, source.asn) == (gate.ixp, gate.asn));
        }
        let terminals = self.reservation.into_iter().flat_map(|reservation| &reservation.terminals);
        let mut entries =
            terminals.filter(|at| (at.side, at.direction) == (Side::Entry, direction.stream()));
        if let Some(last) = entries.next_back() {
            sources.retain(|source| state.topology()[source.ixp].id == last.ixp);
        }
    }

    /// What one direction asks, as if every switch could do everything and nothing had maintenance.
    pub fn bare_demand(self, direction: Direction, ingress: Ingress) -> Demand {
        let request = self.request;
        let topology = self.context.state.topology();
        let mut sources = self.gates(direction, Side::Entry);
        if ingress == Ingress::Same {
            self.keep_ingress(direction, &mut sources);
        }
        let exchanges =
            request.avoid_exchanges.iter().flat_map(|id| topology.exchange_key(id)).collect();
        let mut avoid = Avoid { isps: request.avoid_isps.clone(), exchanges, pathlets: Vec::new() };
        avoid.set_mtu(request.mtu_per_leg());
        Demand {
            sources,
            sinks: self.gates(direction, Side::Exit),
            bandwidth: request.bandwidth_per_leg(),
            max_latency: direction.max_latency(request),
            window: request.window,
            max_hops: request.max_hops,
            avoid,
        }
    }

    pub fn is_imminent(self) -> bool {
        self.context.state.is_imminent(self.request, self.context.now)
    }

    /// Keeps a demand to the switches and access that can serve it when it starts, and says what that leaves out.
    pub fn restrict(self, direction: Direction, demand: &mut Demand) -> Vec<Restriction> {
        let state = self.context.state;
        let mut barred = state.keep_to_able_switches(demand, self.request);
        barred.extend(state.keep_to_free_access(demand, self.request, direction, self.reservation));
        if self.is_imminent() {
            barred.extend(state.keep_clear_of_outages(demand, self.request.mtu));
        }
        barred
    }

    /// What one direction asks, kept to the switches that can serve it, and clear of the maintenance in its window
    /// that starts by `horizon`. An extension keeps clear of all maintenance that it would run into, as
    /// a new request does: otherwise the broker would pay for the move.
    pub fn demand(self, direction: Direction, ingress: Ingress, horizon: Timestamp) -> Demand {
        let state = self.context.state;
        let mut demand = self.bare_demand(direction, ingress);
        self.restrict(direction, &mut demand);
        for work in self.context.maintenance() {
            if (work.has_begun(horizon) || self.is_new_to_it(work))
                && work.window.overlaps(demand.window)
            {
                demand.avoid.add(&work.closes(state.topology()));
            }
        }
        demand
    }

    /// Whether there is a reservation, and this maintenance lies outside its present window.
    pub fn is_new_to_it(self, work: &Maintenance) -> bool {
        self.reservation.is_some_and(|it| !work.window.overlaps(it.request.window))
    }

    /// The start of the first maintenance that a route is in the way of, or the end of time.
    pub fn first_closure(self, route: &Route) -> Timestamp {
        let stopping = self.context.maintenance().filter(|work| work.stops(route, self.request));
        stopping.map(|work| work.window.start).fold(Timestamp::MAX, Ord::min)
    }

    /// The horizons to try for a reservation that has had a path. One until the next maintenance
    /// is better than none.
    pub fn horizons(self) -> Vec<Timestamp> {
        let now = self.context.now;
        let has_later = self
            .context
            .maintenance()
            .any(|work| !work.has_begun(now) && work.window.overlaps(self.request.window));
        if has_later { vec![Timestamp::MAX, now] } else { vec![now] }
    }

    /// A search for every leg, by the client's own objective and budget, with these legs kept.
    pub fn service(
        self,
        ingress: Ingress,
        horizon: Timestamp,
        keeps: impl Fn(&Leg) -> bool,
    ) -> Service {
        let request = self.request;
        let offers = self.context.state.offers();
        let legs = request.protection.legs() as usize;
        let leg_request = |direction| {
            let kept = self.retained(direction).into_iter().filter(|leg| keeps(leg));
            let kept: Vec<_> = kept.filter_map(|leg| offers.path_of(&leg.route)).collect();
            let occupied = match self.reservation {
                Some(reservation) if request.bidirectional => {
                    self.context.state.bookings(reservation.holdings_of(direction))
                }
                _ => Vec::new(),
            };
            LegRequest {
                demand: self.demand(direction, ingress, horizon),
                wanted: legs - kept.len(),
                kept,
                occupied: occupied
                    .into_iter()
                    .map(|(key, bandwidth, _)| (key, bandwidth))
                    .collect(),
            }
        };
        let gamma = request.gamma.or(request.budget.map(|_| Money::default()));
        let mut service = Service {
            shape: if request.is_tree() { Shape::Tree } else { Shape::Paths(request.diversity) },
            directions: directions(request).map(leg_request).collect(),
            objective: gamma.map_or(Objective::FewestHops, |gamma| Objective::Price { gamma }),
            max_price: request.budget,
            agreed: self.agreed_tariffs(),
            apart: Vec::new(),
            access: AccessPrices::default(),
        };
        service.access = self.access_prices(service.directions.iter().map(|it| &it.demand));
        service.access.narrow = self.narrow_access();
        for (partner, diversity) in self.partners() {
            for path in partner.targets().filter_map(|leg| offers.path_of(&leg.route)) {
                service.keep_apart_from(self.context.state.network(), &path, diversity);
            }
        }
        service
    }

    /// The access that both directions could take in one sense, and that has room for only one.
    pub fn narrow_access(self) -> Vec<(Gate, bool)> {
        let state = self.context.state;
        if !self.request.bidirectional || !state.offers().has_access_terms() {
            return Vec::new();
        }
        let holdings = |it: &Reservation| it.access_holdings(state.topology(), |_| true);
        let credit = self.reservation.map(holdings).unwrap_or_default();
        let far = self.gates(Direction::Forward, Side::Exit);
        let mut shared = self.gates(Direction::Forward, Side::Entry);
        shared.retain(|gate| far.iter().any(|it| (it.ixp, it.asn) == (gate.ixp, gate.asn)));
        let both = self.request.bandwidth + self.request.bandwidth;
        let is_narrow = |(gate, is_ingress): &(Gate, bool)| {
            let side = if *is_ingress { Side::Entry } else { Side::Exit };
            state.free_access(gate, side, self.request.window, &credit).is_some_and(|it| it < both)
        };
        shared
            .into_iter()
            .flat_map(|gate| [(gate, true), (gate, false)])
            .filter(is_narrow)
            .collect()
    }

    /// What the gates of these demands would cost it, with those that it has at their agreed tariffs.
    pub fn access_prices<'d>(self, demands: impl Iterator<Item = &'d Demand>) -> AccessPrices {
        let state = self.context.state;
        if !state.offers().has_access_terms() && self.reservation.is_none() {
            return AccessPrices::default();
        }
        let price = |gate: &Gate| {
            let ixp = &state.topology()[gate.ixp].id;
            let asn = gate.asn?;
            let agreed = self.reservation.and_then(|it| it.agreed_access_tariff(ixp, asn));
            let tariff = agreed.or_else(|| Some(&state.offers().access_terms(ixp, asn)?.tariff))?;
            Some(((gate.ixp, asn), tariff.price(self.request.bandwidth)))
        };
        demands.flat_map(|it| it.sources.iter().chain(&it.sinks)).filter_map(price).collect()
    }

    /// The reservations that it is to be diverse from.
    pub fn partners(self) -> impl Iterator<Item = (&'a Reservation, Diversity)> {
        self.context.state.partners(self.request, self.reservation.map(|it| it.id))
    }

    /// Those that differ from today's offers, in the order of their keys.
    pub fn agreed_tariffs(self) -> Vec<(PathletKey, Tariff)> {
        let topology = self.context.state.topology();
        let mut agreed = BTreeMap::new();
        for (id, tariff) in self.reservation.into_iter().flat_map(Reservation::agreed_tariffs) {
            if let Some(key) = topology.pathlet_key(id) {
                agreed.entry(key).or_insert(tariff);
            }
        }
        agreed.retain(|key, tariff| topology[*key].tariff != **tariff);
        agreed.into_iter().map(|(key, tariff)| (key, tariff.clone())).collect()
    }

    /// What the reservation has booked, which its new legs may use again.
    pub fn credit(self) -> Vec<Booking> {
        self.reservation.map(|it| self.context.state.bookings(it.holdings())).unwrap_or_default()
    }

    /// Spells out a path that a search has found for one direction, unless a part of it is gone.
    pub fn route_of(self, direction: Direction, path: &Path) -> Option<Route> {
        let state = self.context.state;
        let end = |side, gate: &Gate| {
            let mut standing = self.standing_ends(direction, side);
            standing.find(|end| state.offers().gate_of(end) == Some(*gate)).unwrap_or_else(|| End {
                ixp: state.topology()[gate.ixp].id.clone(),
                access: state.topology().access_behind(self.endpoint(direction, side), gate),
                port: state.port_handoff(self.request, direction, side),
                // The state machine fills it in.
                tariff: Tariff::default(),
            })
        };
        let pathlet = |&key: &PathletKey| {
            state.network().contains(key).then(|| state.topology().shared(key).clone())
        };
        Some(Route {
            ingress: end(Side::Entry, &path.ingress),
            pathlets: path.pathlets.iter().map(pathlet).collect::<Option<_>>()?,
            egress: end(Side::Exit, &path.egress),
        })
    }
}
