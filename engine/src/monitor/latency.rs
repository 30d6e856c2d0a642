//! Delays that are each too small to be a fault, and together put a leg over its bound.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cxp_topology::{Latency, Pathlet, PathletId};

use crate::state::{Fault, State};

/// A delay below this cannot be told from the error of measuring.
pub(super) const NOISE: Latency = Latency::from_micros(500);
/// A leg may seem to be this much over its bound.
pub(super) const LEG_TOLERANCE: Latency = Latency::from_micros(1000);
/// A delay below this may be a difference between the anchors' clocks, and goes on no record.
pub(super) const BLAME_FROM: Latency = Latency::from_micros(2000);

/// By itself, a pathlet is slow when it is 5 ms or a tenth over, whichever is more.
pub(super) fn exceeds(measured: Latency, promised: Latency) -> bool {
    measured > promised + Latency::from_micros((promised.micros() / 10).max(5000))
}

/// What searches take its latency to be.
pub(super) fn assumed(state: &State, pathlet: &Pathlet) -> Latency {
    state.health().fault(&pathlet.id).map_or(pathlet.latency, Fault::latency)
}

/// Those of these late pathlets, given with their measured latencies, that are on a leg over its bound.
pub(super) fn too_late(state: &State, late: &BTreeMap<&PathletId, Latency>) -> BTreeSet<PathletId> {
    let keys = late.keys().filter_map(|id| state.topology().pathlet_key(id));
    let users: BTreeSet<_> = keys.flat_map(|key| state.index().users.under(key)).collect();
    let mut guilty = BTreeSet::new();
    for reservation in users.into_iter().filter_map(|serial| state.reservation(serial)) {
        for leg in reservation.targets() {
            let measured =
                |hop: &Arc<Pathlet>| late.get(&hop.id).copied().unwrap_or(assumed(state, hop));
            let access = leg.route.access().map(|access| access.latency);
            let total: Latency = leg.route.pathlets.iter().map(measured).chain(access).sum();
            if total > leg.slot.direction.max_latency(&reservation.request) + LEG_TOLERANCE {
                let hops = leg.route.pathlets.iter().map(|hop| &hop.id);
                guilty.extend(hops.filter(|id| late.contains_key(id)).cloned());
            }
        }
    }
    guilty
}
