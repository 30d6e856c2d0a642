//! What a reservation keeps while it lacks a leg, from cluster version 2.

use std::collections::{BTreeMap, BTreeSet};

use cxp_topology::{Asn, IxpId, Pathlet, PathletId, Tariff, Timestamp};

use super::{AccessPoint, Leg, Reservation, slots};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interruption {
    /// The tariffs of the pathlets that it was on. A repair that stays on one pays no other.
    pub tariffs: BTreeMap<PathletId, Tariff>,
    /// The same for its access.
    pub access_tariffs: BTreeMap<AccessPoint, Tariff>,
    /// Its legs as they were when maintenance began. They have no rules, but go on booking their
    /// capacity, so that the reservation can return to them afterwards.
    pub suspended: Vec<SuspendedLeg>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SuspendedLeg {
    pub leg: Leg,
    /// The reservation's end at the time. An extension does not lengthen the booking.
    pub until: Timestamp,
}

impl Interruption {
    pub(super) fn concerns(&self, pathlets: &BTreeSet<PathletId>) -> bool {
        let mut suspended = self.suspended.iter().flat_map(|it| &it.leg.route.pathlets);
        self.tariffs.keys().any(|id| pathlets.contains(id))
            || suspended.any(|hop| pathlets.contains(&hop.id))
    }
}

impl Reservation {
    pub fn suspended_legs(&self) -> &[SuspendedLeg] {
        self.interruption.as_ref().map_or(&[], |interruption| &interruption.suspended)
    }

    /// The tariff of each pathlet that it is on, or was on before it lost a leg. The first entry
    /// for a pathlet counts.
    pub fn agreed_tariffs(&self) -> impl Iterator<Item = (&PathletId, &Tariff)> {
        let booked = self.legs.iter().rev().filter(|leg| leg.is_booked());
        let in_use = booked.flat_map(|leg| &leg.route.pathlets).map(|hop| (&hop.id, &hop.tariff));
        in_use.chain(self.interruption.iter().flat_map(|interruption| &interruption.tariffs))
    }

    /// The tariff of an ISP's access at an exchange, if it uses that or did before it lost a leg.
    pub fn agreed_access_tariff(&self, ixp: &IxpId, asn: Asn) -> Option<&Tariff> {
        let booked = self.legs.iter().rev().filter(|leg| leg.is_booked());
        let mut ends = booked.flat_map(|leg| leg.route.access_ends());
        let in_use = ends.find(|(_, end, by)| (&end.ixp, *by) == (ixp, asn));
        let former = || self.interruption.as_ref()?.access_tariffs.get(&(ixp.clone(), asn));
        in_use.map(|(_, end, _)| &end.tariff).or_else(former)
    }

    /// Called before it loses legs.
    pub(super) fn remember_tariffs(&mut self) {
        let hops = self.targets().flat_map(|leg| &leg.route.pathlets);
        let tariffs: Vec<_> = hops.map(|hop| (hop.id.clone(), hop.tariff.clone())).collect();
        let ends = self.targets().flat_map(|leg| leg.route.access_ends());
        let access: Vec<_> =
            ends.map(|(_, end, asn)| ((end.ixp.clone(), asn), end.tariff.clone())).collect();
        let interruption = self.interruption.get_or_insert_default();
        interruption.tariffs.extend(tariffs);
        interruption.access_tariffs.extend(access);
    }

    /// Called before maintenance breaks its legs. It never books more than it does already.
    pub(super) fn suspend(&mut self) {
        let until = self.request.window.end;
        let mut suspended: Vec<_> =
            self.targets().map(|leg| SuspendedLeg { leg: leg.clone(), until }).collect();
        let shares_no_booking = |earlier: &Leg| {
            let mut hops = self.targets().flat_map(Leg::hops);
            hops.all(|(hop, label)| {
                earlier.hops().all(|(old, old_label)| {
                    old.id != hop.id || (earlier.is_branch() && old_label == label)
                })
            })
        };
        let still_needed = |earlier: &&SuspendedLeg| {
            self.target(earlier.leg.slot).is_none() && shares_no_booking(&earlier.leg)
        };
        suspended.extend(self.suspended_legs().iter().filter(still_needed).cloned());
        self.interruption.get_or_insert_default().suspended = suspended;
    }

    /// Gives up the suspended legs over these pathlets.
    pub(super) fn drop_suspended(&mut self, is_lost: impl Fn(&Pathlet, &SuspendedLeg) -> bool) {
        if let Some(interruption) = &mut self.interruption {
            interruption
                .suspended
                .retain(|it| !it.leg.route.pathlets.iter().any(|hop| is_lost(hop, it)));
        }
    }

    /// Gives up every suspended leg, also one that stays within an exchange and so has no pathlet.
    pub(super) fn drop_all_suspended(&mut self) {
        self.drop_suspended_legs(|_| true);
    }

    pub(super) fn drop_suspended_legs(&mut self, is_lost: impl Fn(&Leg) -> bool) {
        if let Some(interruption) = &mut self.interruption {
            interruption.suspended.retain(|it| !is_lost(&it.leg));
        }
    }

    /// Holds the suspended legs to new terms, where those ask for less.
    pub(super) fn trim_suspended(&mut self) {
        let Some(interruption) = &mut self.interruption else { return };
        interruption.suspended.retain(|it| slots(&self.request).any(|slot| slot == it.leg.slot));
        for SuspendedLeg { leg, until } in &mut interruption.suspended {
            leg.bandwidth = leg.bandwidth.min(self.request.bandwidth_per_leg());
            *until = self.request.window.end.min(*until);
        }
    }
}
