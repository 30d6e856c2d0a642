//! How much of each bundle of pathlets is booked just now.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_engine::state::State;
use cxp_topology::{Asn, Timestamp, Window};
use parking_lot::Mutex;

use crate::console::survey_response::Bundle;

/// Counting holds up writes, so a count is used for this many times as long as it took.
const REUSE: u32 = 100;

type Count = (Instant, Arc<[Bundle]>);

/// The latest count for each ISP, and for all together.
#[derive(Default)]
pub struct PathletCounts(Mutex<HashMap<Option<Asn>, Count>>);

impl PathletCounts {
    /// The faulty first, then the busiest, then the widest.
    pub fn bundles(&self, state: &State, isp: Option<Asn>, now: Timestamp) -> Arc<[Bundle]> {
        let mut counts = self.0.lock();
        counts.retain(|_, (stale, _)| Instant::now() < *stale);
        let count = || {
            let started = Instant::now();
            let bundles = count(state, isp, now);
            (started + started.elapsed() * REUSE, bundles.into())
        };
        counts.entry(isp).or_insert_with(count).1.clone()
    }
}

fn count(state: &State, isp: Option<Asn>, start: Timestamp) -> Vec<Bundle> {
    let topology = state.topology();
    let now = Window { start, end: start + Duration::from_micros(1) };
    let mut bundles = HashMap::<_, Bundle>::new();
    for (key, pathlet) in topology
        .pathlets()
        .filter(|(_, it)| it.window.covers(now) && isp.is_none_or(|isp| isp == it.asn))
    {
        let (from, to) = topology.ends(key);
        let [a, b] = [from.min(to), from.max(to)].map(|key| key.index() as u32);
        let bundle = bundles.entry((a, b)).or_insert(Bundle { a, b, ..Bundle::default() });
        bundle.pathlets += 1;
        bundle.faulty += u32::from(state.health().fault(&pathlet.id).is_some());
        bundle.offered_kbps += pathlet.capacity().kbps();
        bundle.booked_kbps += state.network().booked(key, now).kbps();
    }
    let mut bundles: Vec<_> = bundles.into_values().collect();
    bundles.sort_unstable_by_key(|it| {
        Reverse((it.faulty, it.booked_kbps, it.offered_kbps, it.a, it.b))
    });
    bundles
}
