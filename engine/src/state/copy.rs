//! Copies of the state, to study or to try things on while the log goes on.

use std::collections::BTreeSet;

use cxp_stitching::Network;
use cxp_topology::PathletKey;

use super::footprint::Footprint;
use super::{Books, Calendar, Health, Moment, Reservation, Reservations, Serial, State};

/// The stored parts of a state but its history and receipts. It shares them with the original, so it is
/// quick to take, however large they are.
#[derive(Clone)]
pub struct Frozen(pub(super) State);

/// What a copy can go back to after faults and their repairs.
pub struct Checkpoint {
    now: Moment,
    health: Health,
    calendar: Calendar,
    reservations: Reservations,
}

impl Checkpoint {
    pub fn reservation(&self, serial: Serial) -> Option<&Reservation> {
        self.reservations.by_serial.get(&serial)
    }
}

impl State {
    pub fn freeze(&self) -> Frozen {
        Frozen(Self {
            version: self.version,
            now: self.now,
            offers: self.offers.without_ledger(),
            anchors: self.anchors.clone(),
            ports: self.ports.clone(),
            health: self.health.clone(),
            calendar: self.calendar.clone(),
            reservations: self.reservations.without_index(),
            grants: self.grants.clone(),
            tokens: self.tokens.clone(),
            books: self.books.clone(),
            ..Self::default()
        })
    }

    /// Takes the ledger out of a copy that is of no further use.
    pub(crate) fn take_network(&mut self) -> Network {
        std::mem::take(&mut self.offers.network)
    }

    pub(crate) fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            now: self.now,
            health: self.health.clone(),
            calendar: self.calendar.clone(),
            reservations: self.reservations.without_index(),
        }
    }

    /// Puts back the reservations that have changed, and the pathlets whose health has. The log index
    /// goes on counting.
    pub(crate) fn roll_back(
        &mut self,
        checkpoint: &Checkpoint,
        changed: &BTreeSet<Serial>,
        pathlets: &[PathletKey],
    ) {
        for &key in pathlets {
            self.offers.restate(key);
            if let Some(fault) = checkpoint.health.fault(&self.offers.topology[key].id) {
                self.offers
                    .follow_topology(|network, _| network.assume_latency(key, fault.latency()));
            }
        }
        // One may have taken a label that another is to get back.
        changed.iter().for_each(|serial| self.take_out(*serial));
        for reservation in changed.iter().filter_map(|it| checkpoint.reservations.by_serial.get(it))
        {
            self.reservations.by_serial.insert(reservation.serial, reservation.clone());
            self.file(reservation.serial);
        }
        self.now.time = checkpoint.now.time;
        self.health.clone_from(&checkpoint.health);
        self.calendar.clone_from(&checkpoint.calendar);
        self.reservations.overlapping.clone_from(&checkpoint.reservations.overlapping);
        self.books.accounts = Default::default();
        self.history = Default::default();
        self.changes.clear();
    }

    /// Removes a reservation and all that it holds, as if it had never been.
    pub(crate) fn take_out(&mut self, serial: Serial) {
        let Some(reservation) = self.reservations.by_serial.remove(&serial) else { return };
        self.reservations.serials.remove(&reservation.id);
        self.reservations.directory.remove(&reservation);
        self.swap(
            serial,
            &Footprint::of(&reservation, &self.offers.topology),
            &Footprint::default(),
        );
    }

    /// Enters a reservation in the ledger and the index.
    fn file(&mut self, serial: Serial) {
        let reservation = &self.reservations.by_serial[&serial];
        let footprint = Footprint::of(reservation, &self.offers.topology);
        self.reservations.serials.insert(reservation.id, serial);
        self.reservations.directory.add(reservation);
        self.swap(serial, &Footprint::default(), &footprint);
        self.changes.clear();
    }
}

impl Frozen {
    /// A state that decides and applies as the original does, and has no past: no history, receipts or
    /// accounts. This takes a few microseconds for each reservation.
    pub fn thaw(self) -> State {
        let mut state = self.with_vacant_ledger();
        let reservations = state.reservations.by_serial.clone();
        reservations.values().for_each(|reservation| state.file(reservation.serial));
        state
    }

    /// The same in half the time and memory, for finding legs and admitting. It does not know who is on
    /// which pathlet or switch, so it must be told of no fault.
    pub fn thaw_for_planning(self) -> State {
        let mut state = self.with_vacant_ledger();
        let Reservations { by_serial, serials, directory, index, .. } = &mut state.reservations;
        for reservation in by_serial.values().filter(|it| it.ended.is_none() || !it.legs.is_empty())
        {
            let whole = Footprint::of(reservation, &state.offers.topology);
            for (key, bandwidth, window) in whole.bookings {
                state.offers.network.book(&[key], bandwidth, window);
            }
            let Footprint {
                access, claims, circuit_ends, named, usage, queue, undeleted_legs, ..
            } = whole;
            let part = Footprint {
                access,
                claims,
                circuit_ends,
                named,
                usage,
                queue,
                undeleted_legs,
                ..Footprint::default()
            };
            index.replace(reservation.serial, &Footprint::default(), &part);
            serials.insert(reservation.id, reservation.serial);
            directory.add(reservation);
        }
        state
    }

    fn with_vacant_ledger(self) -> State {
        let Self(mut state) = self;
        state.offers.network = Network::clone(&state.offers.vacant);
        state.books = Books { accounts: Default::default(), ..state.books };
        state
    }
}
