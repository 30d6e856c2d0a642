//! The requests that this leader has refused lately, which show where capacity is wanted.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use cxp_proto::Identity;
use cxp_topology::{PathRequest, Timestamp};

const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);
const MAX_EACH: usize = 2000;
/// Past this, the identity with the most loses its oldest.
const MAX_IN_ALL: usize = 10_000;
/// A request with more receivers and exclusions than this is not kept.
const MAX_ENTRIES: usize = 32;

#[derive(Clone, Default)]
pub struct Refusals(BTreeMap<Identity, VecDeque<(Timestamp, Arc<PathRequest>)>>);

impl Refusals {
    /// A request that is tried again counts once.
    pub fn record(&mut self, caller: &Identity, request: PathRequest, now: Timestamp) {
        let entries =
            request.receivers.len() + request.avoid_isps.len() + request.avoid_exchanges.len();
        if entries > MAX_ENTRIES {
            return;
        }
        let own = self.0.entry(caller.clone()).or_default();
        own.retain(|(_, earlier)| **earlier != request);
        own.push_back((now, request.into()));
        if own.len() > MAX_EACH {
            own.pop_front();
        }
        if self.0.values().map(VecDeque::len).sum::<usize>() > MAX_IN_ALL {
            self.0.values_mut().max_by_key(|own| own.len()).map(VecDeque::pop_front);
            self.0.retain(|_, own| !own.is_empty());
        }
    }

    /// Those whose windows have not begun and ended.
    pub(super) fn recent(&self, now: Timestamp) -> impl Iterator<Item = (&Identity, &PathRequest)> {
        let all = self.0.iter().flat_map(|(caller, own)| own.iter().map(move |it| (caller, it)));
        all.filter(move |(_, (at, request))| now.since(*at) < KEPT_FOR && request.window.end > now)
            .map(|(caller, (_, request))| (caller, &**request))
    }
}
