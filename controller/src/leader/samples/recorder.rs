//! Which reservations are recorded.
//!
//! Each place belongs to one identity, and only that identity's calls or the reservation's end can free
//! it. An identity gets another place while it has less than 1/128 of those that are free, as with the
//! dynamic thresholds of a switch's buffer. So the first get 64 each, and room is left for hundreds more.

use std::collections::{BTreeMap, HashMap, VecDeque};

use cxp_engine::state::Serial;
use cxp_proto::Identity;
use cxp_topology::Timestamp;

use super::series::{Reading, Series};

/// A series takes 16 kB, so all of them take 130 MB.
const MAX_SERIES: usize = 8192;
const SHARES: usize = 128;

struct Place {
    holder: Identity,
    series: Series,
}

#[derive(Default)]
pub struct Recorder {
    places: BTreeMap<Serial, Place>,
    /// Each identity's reservations, the one that it would miss least first. No entry is empty.
    by_holder: HashMap<Identity, VecDeque<Serial>>,
}

impl Recorder {
    /// Records a reservation that no one has asked to see, if its owner may have another place.
    pub(super) fn offer(&mut self, serial: Serial, owner: &Identity) {
        if !self.places.contains_key(&serial) && self.has_room_for(owner) {
            self.start(serial, owner);
        }
    }

    /// A reservation's series. If it has none, it gets a new place of the reader's, or else the place of
    /// the reservation that the reader has not looked at for longest.
    pub(super) fn view(&mut self, serial: Serial, reader: &Identity) -> Option<&Series> {
        if !self.places.contains_key(&serial) {
            if !self.has_room_for(reader) {
                let least_wanted = *self.by_holder.get(reader)?.front()?;
                self.forget(least_wanted);
            }
            self.start(serial, reader);
        }
        if let Some(own) = self.by_holder.get_mut(reader)
            && let Some(position) = own.iter().position(|it| *it == serial)
        {
            own.remove(position);
            own.push_back(serial);
        }
        self.places.get(&serial).map(|place| &place.series)
    }

    pub(super) fn record(&mut self, serial: Serial, now: Timestamp, reading: Reading) {
        if let Some(place) = self.places.get_mut(&serial) {
            place.series.record(now, reading);
        }
    }

    pub(super) fn forget(&mut self, serial: Serial) {
        let Some(place) = self.places.remove(&serial) else { return };
        let Some(own) = self.by_holder.get_mut(&place.holder) else { return };
        own.retain(|it| *it != serial);
        if own.is_empty() {
            self.by_holder.remove(&place.holder);
        }
    }

    pub(super) fn serials(&self) -> Vec<Serial> {
        self.places.keys().copied().collect()
    }

    fn has_room_for(&self, identity: &Identity) -> bool {
        let own = self.by_holder.get(identity).map_or(0, VecDeque::len);
        own * SHARES < MAX_SERIES - self.places.len()
    }

    fn start(&mut self, serial: Serial, holder: &Identity) {
        self.places.insert(serial, Place { holder: holder.clone(), series: Series::default() });
        self.by_holder.entry(holder.clone()).or_default().push_front(serial);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(number: u64) -> Identity {
        format!("client:c{number}").parse().unwrap()
    }

    #[test]
    fn a_tenant_that_views_many_reservations_replaces_only_its_own() {
        let mut recorder = Recorder::default();
        recorder.offer(Serial(0), &client(0));
        for serial in 2..10_000 {
            assert!(recorder.view(Serial(1), &client(1)).is_some());
            assert!(recorder.view(Serial(serial), &client(1)).is_some());
        }
        let expected: Vec<_> = [0, 1].into_iter().chain(9937..10_000).map(Serial).collect();
        assert_eq!(recorder.serials(), expected);
    }

    #[test]
    fn a_million_reservations_stay_within_the_bound_and_leave_room_for_late_tenants() {
        let mut recorder = Recorder::default();
        for tenant in 0..1000 {
            let owner = client(tenant);
            (0..1000).for_each(|own| recorder.offer(Serial(1000 * tenant + own), &owner));
        }
        assert_eq!(recorder.places.len(), MAX_SERIES);
        assert!((0..600).all(|tenant| recorder.by_holder.contains_key(&client(tenant))));

        assert!(recorder.view(Serial(999_000), &client(999)).is_none());
        recorder.forget(Serial(0));
        assert!(recorder.view(Serial(999_000), &client(999)).is_some());
        assert_eq!(recorder.places.len(), MAX_SERIES);
    }
}
