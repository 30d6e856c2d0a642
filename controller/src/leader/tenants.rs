//! The reservations as a planner sees them: who is where, and who may be moved.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use cxp_engine::state::{Reservation, Serial, Slot, Stage, State, slots};
use cxp_stitching::reconfigure::{Tenant, Tenants};
use cxp_topology::{IxpKey, PathletKey};

use super::anchors::Anchors;

/// A newcomer has no serial yet, and goes by [`Serial::MAX`].
pub type TenantId = (Serial, Slot);

pub(super) struct Booked<'a> {
    state: &'a State,
    /// Those that a plan or this batch is already changing.
    busy: &'a BTreeSet<Serial>,
    /// The exchanges whose anchors are away.
    away: Vec<IxpKey>,
}

impl<'a> Booked<'a> {
    pub fn new(state: &'a State, anchors: &Anchors, busy: &'a BTreeSet<Serial>) -> Self {
        Self { state, busy, away: anchors.away(state) }
    }
}

impl Tenants for Booked<'_> {
    type Id = TenantId;

    fn on(&self, pathlet: PathletKey) -> Vec<TenantId> {
        let id = &self.state.topology()[pathlet].id;
        let users =
            self.state.index().users.under(pathlet).filter_map(|at| self.state.reservation(at));
        let legs = users.flat_map(|held| held.targets().map(|leg| (held.serial, leg)));
        let on_it = legs.filter(|(_, leg)| leg.route.pathlets.iter().any(|hop| hop.id == *id));
        on_it.map(|(serial, leg)| (serial, leg.slot)).collect()
    }

    fn movable(&self, (serial, slot): TenantId) -> Option<Tenant> {
        let held = self.state.reservation(serial).filter(|_| !self.busy.contains(&serial))?;
        let leg = held.movable_leg(slot)?;
        let mut demand = self.state.demand(&held.request, slot.direction).ok()?;
        let path = self.state.offers().path_of(&leg.route, &demand)?;
        // The client goes on sending to the same ingress.
        demand.sources = vec![path.ingress];
        let mut keys = leg.route.exchanges().flat_map(|id| self.state.topology().exchange_key(id));
        if !keys.any(|key| self.away.binary_search(&key).is_ok()) {
            // A move needs every anchor on the new path to confirm it.
            demand.avoid.exchanges.extend(&self.away);
        } else if leg.stage > Stage::Installing {
            return None;
        }
        Some(Tenant { demand, path })
    }
}

/// A copy of the movable tenants, to plan with while the state moves on.
#[derive(Default)]
pub(super) struct Census {
    pub tenants: BTreeMap<TenantId, Tenant>,
    users: HashMap<PathletKey, Vec<TenantId>>,
}

impl Census {
    pub fn of(booked: &Booked<'_>) -> Self {
        let mut census = Self::default();
        let stitched =
            |held: &&Reservation| held.targets().any(|leg| !leg.route.pathlets.is_empty());
        for held in booked.state.reservations().onwards_from(Serial::MIN).filter(stitched) {
            for id in slots(&held.request).map(|slot| (held.serial, slot)) {
                let Some(tenant) = booked.movable(id) else { continue };
                for &key in &tenant.path.pathlets {
                    census.users.entry(key).or_default().push(id);
                }
                census.tenants.insert(id, tenant);
            }
        }
        census
    }
}

impl Tenants for Census {
    type Id = TenantId;

    fn on(&self, pathlet: PathletKey) -> Vec<TenantId> {
        self.users.get(&pathlet).cloned().unwrap_or_default()
    }

    fn movable(&self, id: TenantId) -> Option<Tenant> {
        self.tenants.get(&id).cloned()
    }
}
