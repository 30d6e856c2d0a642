//! The footprints of all reservations, turned inside out for look-up. Never stored.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{BuildHasher, Hash};
use std::ops::RangeInclusive;

use cxp_proto::Identity;
use cxp_topology::{Asn, Bandwidth, IxpKey, Label, PathletKey, PortId, Timestamp};
use foldhash::quality::FixedState;

use super::access::AccessLoad;
use super::claims::Claims;
use super::footprint::{Footprint, Queue};
use super::reservation::Serial;
use super::{MAX_ENDED, Version};

/// Reservations filed under keys.
#[derive(Clone, Debug, Hash)]
pub struct Filed<K>(BTreeSet<(K, Serial)>);

impl<K> Default for Filed<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Copy + Ord> Filed<K> {
    /// Oldest first.
    pub fn under(&self, key: K) -> impl DoubleEndedIterator<Item = Serial> + Clone {
        self.between(key..=key)
    }

    pub fn between(
        &self,
        keys: RangeInclusive<K>,
    ) -> impl DoubleEndedIterator<Item = Serial> + Clone {
        let (first, last) = keys.into_inner();
        self.0.range((first, Serial::MIN)..=(last, Serial::MAX)).map(|(_, serial)| *serial)
    }

    pub fn onwards_from(&self, first: (K, Serial)) -> impl Iterator<Item = (K, Serial)> {
        self.0.range(first..).copied()
    }

    pub fn first(&self) -> Option<(K, Serial)> {
        self.0.first().copied()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    fn refile<I: Iterator<Item = K> + Clone>(&mut self, serial: Serial, old: I, new: I) {
        if !old.clone().eq(new.clone()) {
            for key in old {
                self.0.remove(&(key, serial));
            }
            self.0.extend(new.map(|key| (key, serial)));
        }
    }
}

/// The reservations that have ended, by when.
#[derive(Clone, Default, Hash)]
pub struct Archive {
    all: Filed<Timestamp>,
    /// No entry is empty.
    by_owner: BTreeMap<Option<Identity>, Filed<Timestamp>>,
    /// The owners that have more than are remembered.
    overfull: BTreeSet<Option<Identity>>,
}

impl Archive {
    /// The next reservation to forget, while there are too many.
    pub fn excess(&self, version: Version) -> Option<Serial> {
        let crowded = match version {
            Version::V1 if self.all.len() > MAX_ENDED => &self.all,
            Version::V1 => return None,
            _ => self.by_owner.get(self.overfull.first()?)?,
        };
        crowded.first().map(|(_, oldest)| oldest)
    }

    fn set(&mut self, serial: Serial, (owner, at): &(Option<Identity>, Timestamp), is_filed: bool) {
        let own = self.by_owner.entry(owner.clone()).or_default();
        for Filed(filed) in [&mut self.all, &mut *own] {
            if is_filed {
                filed.insert((*at, serial));
            } else {
                filed.remove(&(*at, serial));
            }
        }
        let count = own.len();
        if count > MAX_ENDED {
            self.overfull.insert(owner.clone());
        } else {
            self.overfull.remove(owner);
        }
        if count == 0 {
            self.by_owner.remove(owner);
        }
    }
}

#[derive(Clone, Default)]
pub struct Index {
    pub users: Filed<PathletKey>,
    pub exchanges: Filed<IxpKey>,
    pub access_users: Filed<Asn>,
    pub access_load: AccessLoad,
    pub lingering: Filed<IxpKey>,
    pub awaited: Filed<(IxpKey, u64)>,
    pub queues: Filed<Queue>,
    pub timers: Filed<Timestamp>,
    /// By the id of the reservation that they are to be diverse from.
    pub naming: Filed<u128>,
    pub archive: Archive,
    pub labels: foldhash::HashSet<(IxpKey, Label)>,
    pub claims: Claims,
    /// For each port, its circuits and whether it is their `to`. No entry is empty.
    pub circuits: BTreeMap<PortId, BTreeSet<(Serial, bool)>>,
    /// How many reservations each owner has, and their bandwidth.
    pub usage: HashMap<Identity, (u64, Bandwidth)>,
    pub undeleted_legs: HashMap<Identity, u64>,
}

impl Index {
    pub fn replace(&mut self, serial: Serial, old: &Footprint, new: &Footprint) {
        let [before, after] =
            [old, new].map(|print| print.bookings.iter().map(|booking| booking.0));
        self.users.refile(serial, before, after);
        self.exchanges.refile(serial, old.exchanges.iter().copied(), new.exchanges.iter().copied());
        let [before, after] = [old, new].map(|print| print.access_isps.iter().copied());
        self.access_users.refile(serial, before, after);
        self.access_load.replace(&old.access, &new.access);
        self.lingering.refile(serial, old.lingering.iter().copied(), new.lingering.iter().copied());
        self.awaited.refile(serial, old.awaited.iter().copied(), new.awaited.iter().copied());
        self.queues.refile(serial, old.queue.into_iter(), new.queue.into_iter());
        self.timers.refile(serial, old.timer.into_iter(), new.timer.into_iter());
        self.naming.refile(serial, old.named.into_iter(), new.named.into_iter());
        if old.archived != new.archived {
            old.archived.iter().for_each(|entry| self.archive.set(serial, entry, false));
            new.archived.iter().for_each(|entry| self.archive.set(serial, entry, true));
        }
        if let Some((owner, legs)) = &old.undeleted_legs
            && let Some(total) = self.undeleted_legs.get_mut(owner)
        {
            *total -= legs;
            if *total == 0 {
                self.undeleted_legs.remove(owner);
            }
        }
        if let Some((owner, legs)) = &new.undeleted_legs {
            *self.undeleted_legs.entry(owner.clone()).or_default() += legs;
        }
        if old.labels != new.labels {
            old.labels.iter().for_each(|label| _ = self.labels.remove(label));
            self.labels.extend(&new.labels);
        }
        if old.usage != new.usage {
            if let Some((owner, bandwidth)) = &old.usage {
                self.usage.entry(owner.clone()).and_modify(|(count, total)| {
                    (*count, *total) = (*count - 1, total.saturating_sub(*bandwidth))
                });
            }
            if let Some((owner, bandwidth)) = &new.usage {
                let (count, total) = self.usage.entry(owner.clone()).or_default();
                *count += 1;
                *total = *total + *bandwidth;
            }
        }
        if old.circuit_ends != new.circuit_ends {
            for (port, is_far) in &old.circuit_ends {
                let listed = self.circuits.entry(port.clone()).or_default();
                listed.remove(&(serial, *is_far));
                if listed.is_empty() {
                    self.circuits.remove(port);
                }
            }
            for (port, is_far) in &new.circuit_ends {
                self.circuits.entry(port.clone()).or_default().insert((serial, *is_far));
            }
        }
        if old.claims != new.claims {
            old.claims.iter().for_each(|claim| self.claims.remove(serial, claim));
            new.claims.iter().for_each(|claim| self.claims.insert(serial, claim.clone()));
        }
    }

    /// Equal for two indexes of one process that file the same reservations under the same keys.
    pub fn digest(&self) -> u64 {
        fn of_set(set: impl Iterator<Item = impl Hash>) -> u64 {
            set.map(|entry| FixedState::default().hash_one(entry)).fold(0, u64::wrapping_add)
        }
        let unordered = [
            of_set(self.labels.iter()),
            of_set(self.undeleted_legs.iter()),
            of_set(self.usage.iter().filter(|(_, (count, _))| *count > 0)),
        ];
        let filed =
            (&self.users, &self.exchanges, &self.awaited, &self.queues, &self.timers, &self.naming);
        let access = (&self.access_users, &self.access_load, &self.lingering);
        FixedState::default().hash_one((filed, access, &self.archive, &self.circuits, unordered))
    }
}
