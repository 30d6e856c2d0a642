//! The reservations as a planner of moves sees them: who is where, and where each may go.

use std::collections::BTreeSet;

use cxp_stitching::reconfigure::{PriceLimit, Tenant, Tenants};
use cxp_topology::{IxpKey, Money, PathletKey, Timestamp};

use crate::placing::{Context, Ingress, Terms};
use crate::state::{Booking, Serial, Slot, Stage};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LegId {
    Of(Serial, Slot),
    /// A direction, by its index, of the call that room is being made for.
    Newcomer(usize),
}

/// Reads the state as it is.
pub struct MovableLegs<'a> {
    context: Context<'a>,
    /// The reservations that a plan or this batch is already changing.
    busy: &'a BTreeSet<Serial>,
    /// The exchanges whose anchors are away, in order.
    away: Vec<IxpKey>,
    pub newcomer: PriceLimit,
    /// What the newcomer has booked already. It may use that again, but holds it until the others have moved.
    pub credit: &'a [Booking],
}

impl<'a> MovableLegs<'a> {
    pub fn new(context: Context<'a>, busy: &'a BTreeSet<Serial>) -> Self {
        Self {
            context,
            busy,
            away: context.anchors.away(context.state),
            newcomer: PriceLimit::default(),
            credit: &[],
        }
    }
}

impl Tenants for MovableLegs<'_> {
    type Id = LegId;

    fn on(&self, pathlet: PathletKey) -> Vec<LegId> {
        let state = self.context.state;
        let id = &state.topology()[pathlet].id;
        let users =
            state.index().users.under(pathlet).filter_map(|serial| state.reservation(serial));
        let legs = users.flat_map(|user| user.targets().map(|leg| (user.serial, leg)));
        let on_it = legs.filter(|(_, leg)| leg.route.pathlets.iter().any(|hop| hop.id == *id));
        let ids: Vec<_> = on_it.map(|(serial, leg)| LegId::Of(serial, leg.slot)).collect();
        cxp_stitching::effort::spend(10 * ids.len());
        ids
    }

    fn movable(&self, id: LegId) -> Option<Tenant> {
        let state = self.context.state;
        let LegId::Of(serial, slot) = id else { return None };
        let reservation = state
            .reservation(serial)
            .filter(|it| it.failure.is_none() && !self.busy.contains(&serial))?;
        let leg = reservation.movable_leg(slot)?;
        if state.fault_ahead(reservation).is_some()
            || state.partners_of(reservation).next().is_some()
        {
            return None;
        }
        let path = state.offers().path_of(&leg.route)?;
        let terms = Terms::of(self.context, reservation);
        let mut demand = terms.demand(slot.direction, Ingress::Same, Timestamp::MAX);
        demand.sources.retain(|gate| *gate == path.ingress);
        let access = terms.access_prices(std::iter::once(&demand));
        demand.sinks.retain(|gate| access.of(gate) <= access.of(&path.egress));
        // Even a booking that is not imminent is moved only to what is sound.
        state.keep_clear_of_outages(&mut demand, reservation.request.mtu);
        if reservation.request.gamma > Some(Money::default()) {
            // Its client has paid for the speed that it has.
            demand.max_latency = state.health().real_latency(&leg.route);
        }
        let is_full = |key: &PathletKey| {
            !path.pathlets.contains(key)
                && state.network().free(*key, demand.window) < demand.bandwidth
        };
        let held: Vec<_> = self.credit.iter().map(|(key, ..)| *key).filter(is_full).collect();
        demand.avoid.pathlets.extend(held);
        let mut exchanges = leg.route.exchanges().flat_map(|id| state.topology().exchange_key(id));
        if !exchanges.any(|key| self.away.binary_search(&key).is_ok()) {
            // A move needs every anchor on the new path to confirm it.
            demand.avoid.exchanges.extend(&self.away);
        } else if leg.stage > Stage::Installing {
            return None;
        }
        Some(Tenant { demand, path })
    }

    /// A move never raises what a leg costs.
    fn price_limit(&self, id: LegId) -> PriceLimit {
        let LegId::Of(serial, slot) = id else { return self.newcomer.clone() };
        let Some(reservation) = self.context.state.reservation(serial) else {
            return PriceLimit::default();
        };
        let max_price = reservation.target(slot).map(|leg| leg.price());
        PriceLimit { max_price, agreed: Terms::of(self.context, reservation).agreed_tariffs() }
    }
}
