//! What a round may do with a reservation.

use std::collections::BTreeMap;

use cxp_stitching::placement::{Layout, Objective, Service};
use cxp_stitching::reoptimise::LimitedGate;
use cxp_topology::{Money, Protection, Timestamp};

use super::{Ingress, Terms};
use crate::state::{Consent, Reservation, Side, Stage, Version, directions};

impl Terms<'_> {
    /// The legs that it is on, for each of its directions.
    pub fn layout(self) -> Option<Layout> {
        let offers = self.context.state.offers();
        let legs =
            |direction| self.targets(direction).map(|leg| offers.path_of(&leg.route)).collect();
        directions(self.request).map(legs).collect()
    }

    /// Whether a round may ever move or place it, as things stand.
    fn is_open_to_rounds(self, reservation: &Reservation) -> bool {
        let state = self.context.state;
        let is_single = !self.request.is_tree() && self.request.protection == Protection::None;
        if reservation.ended.is_some()
            || reservation.consent == Consent::Awaited
            || (!is_single && state.version() < Version::V2)
        {
            return false;
        }
        // Rules that are in use can be replaced only by anchors that answer.
        let is_stuck = reservation.targets().any(|leg| {
            let mut exchanges = leg.route.exchanges();
            leg.stage > Stage::Installing
                && !exchanges.all(|it| self.context.anchors.is_synced(state, it))
        });
        match &reservation.failure {
            // It is for the reconciler to try first.
            Some(failure) => failure.refusal.is_some() && !is_stuck,
            None => !self.request.pinned && state.fault_ahead(reservation).is_none() && !is_stuck,
        }
    }

    /// The gates of its service whose access has a capacity, each once.
    pub fn limited_gates(self, service: &Service) -> Vec<LimitedGate> {
        let state = self.context.state;
        if !state.offers().has_access_terms() {
            return Vec::new();
        }
        let mut limited = BTreeMap::new();
        for demand in service.directions.iter().map(|direction| &direction.demand) {
            let sources = demand.sources.iter().map(|gate| (gate, Side::Entry));
            for (gate, side) in sources.chain(demand.sinks.iter().map(|gate| (gate, Side::Exit))) {
                let free = state.free_access(gate, side, self.request.window, &[]);
                let Some((asn, free)) = gate.asn.zip(free) else { continue };
                let is_ingress = side == Side::Entry;
                let gate = LimitedGate {
                    ixp: gate.ixp,
                    asn,
                    is_ingress,
                    needed: self.request.bandwidth,
                    free,
                };
                limited.insert((gate.ixp, asn, side), gate);
            }
        }
        limited.into_values().collect()
    }

    /// All the layouts that a round may put it on. `None` if it must stay as it is.
    pub fn service_for_round(self) -> Option<Service> {
        let context = self.context;
        let reservation = self.reservation.filter(|it| self.is_open_to_rounds(it))?;
        let is_lacking = reservation.failure.is_some();
        let is_repair = is_lacking && reservation.has_had_a_path();
        let ingress = if reservation.can_serve() { Ingress::Same } else { Ingress::Any };
        let horizon = if is_repair { context.now } else { Timestamp::MAX };
        let mut service = self.service(ingress, horizon, |_| false);
        if reservation.has_had_a_path() {
            service.objective = Objective::CHEAPEST;
            service.max_price = context.settings.repair_cap(reservation);
        }
        let mut exchanges = reservation.targets().flat_map(|leg| leg.route.exchanges());
        let has_live_anchors = exchanges.all(|ixp| context.anchors.is_synced(context.state, ixp));
        for (direction, request) in directions(self.request).zip(&mut service.directions) {
            let demand = &mut request.demand;
            // The planner keeps count of what its moves hold meanwhile.
            request.occupied.clear();
            // Even a booking that is not imminent is moved only to what is sound.
            context.state.keep_clear_of_outages(demand, self.request.mtu);
            if has_live_anchors {
                context.keep_to_live_anchors(demand);
            }
            if !is_lacking && self.request.gamma > Some(Money::default()) {
                // Its client has paid for the speed that it has.
                let latencies = self
                    .targets(direction)
                    .map(|leg| context.state.health().real_latency(&leg.route));
                demand.max_latency = latencies.fold(demand.max_latency, Ord::min);
            }
        }
        Some(service)
    }
}
