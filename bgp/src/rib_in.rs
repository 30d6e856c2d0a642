//! The routes that one neighbour announces. Their reader gets a set of changes, and not a queue, so a
//! neighbour that flaps costs one entry for each prefix, however slow the reader is.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use ipnet::IpNet;

use crate::wire::{Family, Route};

struct Entry {
    route: Arc<Route>,
    /// It is from before a restart of the neighbour, which has not announced it again.
    is_stale: bool,
    /// The reader has had some route to this prefix.
    is_read: bool,
}

#[derive(Default)]
pub(crate) struct RibIn {
    entries: HashMap<IpNet, Entry>,
    changed: HashSet<IpNet>,
}

impl RibIn {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn route(&self, prefix: IpNet) -> Option<Arc<Route>> {
        self.entries.get(&prefix).map(|entry| entry.route.clone())
    }

    /// The reader has forgotten everything.
    pub fn start_over(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.is_read = false);
        self.changed = self.entries.keys().copied().collect();
    }

    pub fn announce(&mut self, prefix: IpNet, route: &Arc<Route>) {
        match self.entries.get_mut(&prefix) {
            Some(entry) => {
                entry.is_stale = false;
                if entry.route != *route {
                    entry.route = route.clone();
                    self.changed.insert(prefix);
                }
            }
            None => {
                // Only a withdrawal that the reader has yet to see leaves a change with no entry.
                let is_read = !self.changed.insert(prefix);
                self.entries
                    .insert(prefix, Entry { route: route.clone(), is_stale: false, is_read });
            }
        }
    }

    pub fn withdraw(&mut self, prefix: IpNet) {
        match self.entries.remove(&prefix) {
            Some(Entry { is_read: true, .. }) => _ = self.changed.insert(prefix),
            Some(_) => _ = self.changed.remove(&prefix),
            None => {}
        }
    }

    fn withdraw_if(&mut self, condition: impl Fn(Family, &Entry) -> bool) {
        let all = self.entries.iter();
        let gone = all.filter(|(prefix, entry)| condition(Family::of_prefix(**prefix), entry));
        let gone: Vec<_> = gone.map(|(prefix, _)| *prefix).collect();
        gone.into_iter().for_each(|prefix| self.withdraw(prefix));
    }

    /// The session is lost. Routes of the families that are kept become stale, unless they were already.
    pub fn lose_session(&mut self, is_kept: impl Fn(Family) -> bool) {
        self.withdraw_if(|family, entry| entry.is_stale || !is_kept(family));
        self.entries.values_mut().for_each(|entry| entry.is_stale = true);
    }

    pub fn drop_stale(&mut self, is_dropped: impl Fn(Family) -> bool) {
        self.withdraw_if(|family, entry| entry.is_stale && is_dropped(family));
    }

    /// `None` stands for a withdrawal.
    pub fn take_changes(&mut self, most: usize) -> Vec<(IpNet, Option<Arc<Route>>)> {
        let read = |prefix| {
            let route = self.entries.get_mut(&prefix).map(|entry| {
                entry.is_read = true;
                entry.route.clone()
            });
            (prefix, route)
        };
        self.changed.extract_if(|_| true).take(most).map(read).collect()
    }
}

#[test]
fn a_reader_ends_with_the_same_routes_and_a_stalled_one_costs_little() {
    for seed in 0..50 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rib = RibIn::default();
        let mut truth = HashMap::new();
        let mut read = HashMap::new();
        let mut take = |rib: &mut RibIn, most| {
            for (prefix, route) in rib.take_changes(most) {
                match route {
                    Some(route) => _ = read.insert(prefix, route),
                    None => assert!(read.remove(&prefix).is_some()),
                }
            }
            read.clone()
        };
        for _ in 0..500 {
            let prefix = IpNet::from(std::net::IpAddr::from([10, 0, 0, rng.u8(..20)]));
            let route = Arc::new(Route { origin: Some(rng.u32(..2)), ..Route::default() });
            if rng.bool() {
                rib.announce(prefix, &route);
                truth.insert(prefix, route);
            } else {
                rib.withdraw(prefix);
                truth.remove(&prefix);
            }
            let known = take(&mut rib, usize::from(rng.u8(..4) == 0));
            assert!(rib.changed.iter().all(|it| truth.contains_key(it) || known.contains_key(it)));
        }
        assert_eq!(take(&mut rib, usize::MAX), truth, "seed {seed}");
    }
}
