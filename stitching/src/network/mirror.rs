//! A copy of a network that catches up with it by what has changed.

use std::collections::VecDeque;

use cxp_topology::PathletKey;

use super::{Network, Place};

/// A mirror that is further behind than this is copied anew.
const JOURNAL_LENGTH: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Edit {
    Terms,
    Bookings,
}

/// The latest changes of a network, and how many there have ever been.
#[derive(Clone, Debug, Default)]
pub(super) struct Journal {
    recent: VecDeque<(PathletKey, Edit)>,
    count: u64,
}

impl Journal {
    pub fn record(&mut self, key: PathletKey, edit: Edit) {
        if self.recent.len() == JOURNAL_LENGTH {
            self.recent.pop_front();
        }
        self.recent.push_back((key, edit));
        self.count += 1;
    }
}

/// A network to try things on. It must always follow the same original, and whoever changes it must
/// undo that before it next does.
#[derive(Default)]
pub struct Mirror {
    pub network: Network,
    /// How many of the original's changes it has. `None` before the first copy.
    followed: Option<u64>,
}

impl Mirror {
    pub fn follow(&mut self, original: &Network) {
        let Journal { recent, count } = &original.journal;
        let missed = self.followed.replace(*count).map(|followed| (count - followed) as usize);
        let Some(first) = missed.and_then(|missed| recent.len().checked_sub(missed)) else {
            // The old copy is freed first, so that there are never two.
            self.network = Network::default();
            self.network = original.clone();
            return;
        };
        self.network.set_exchanges(original.exchanges());
        let mut edits: Vec<_> = recent.range(first..).copied().collect();
        edits.sort_unstable();
        edits.dedup_by_key(|(key, _)| *key);
        for (key, edit) in edits {
            self.network.copy_pathlet(original, key, edit);
        }
    }
}

impl Network {
    fn copy_pathlet(&mut self, original: &Self, key: PathletKey, edit: Edit) {
        self.make_room_for(key);
        self.edit_account(key, |account| account.clone_from(&original.accounts[key.index()]));
        if edit == Edit::Bookings {
            return self.follow_account(key);
        }
        if self.places[key.index()].is_taken() {
            self.forget_terms(key);
            self.places[key.index()] = Place::default();
        }
        let place = original.places[key.index()];
        if place.is_taken() {
            let tariff = original.tariffs.get(key.index()).cloned().unwrap_or_default();
            let lane = original.lane(key);
            self.set_terms(key, place, lane.asn, lane.mtu, &tariff, original.risk_groups(key));
        }
    }
}
