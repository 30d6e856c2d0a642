//! Which anchors are connected to this leader, whether they can install rules, and what each has confirmed.
//!
//! All times count from the start of the leader's term.

use std::time::Duration;

use cxp_topology::{IxpId, IxpKey};

use crate::state::{Leg, Stage, State};

/// An anchor that leaves an update unconfirmed for this long counts as away, and so does one of
/// version 2 that says nothing. Once one has been away for this long, legs stop waiting for it.
const PATIENCE: Duration = Duration::from_secs(2);

/// One connection.
#[derive(Clone, Copy, Debug)]
pub struct Contact {
    pub connected: Duration,
    pub last_heard: Duration,
    /// What the anchor has declared.
    pub version: u32,
    /// The latest log index whose rules it has confirmed over this connection.
    confirmed: Option<u64>,
    /// When the update was sent that it has yet to confirm.
    awaited_since: Option<Duration>,
    is_stalled: bool,
    pub switch_is_away: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    contact: Option<Contact>,
    /// When its anchor last spoke while it had its switch.
    last_seen: Duration,
    /// When it was last known to have all its rules, or to be getting them in time.
    last_synced: Duration,
    is_overdue: bool,
}

/// By exchange key.
#[derive(Clone, Debug, Default)]
pub struct AnchorTable(Vec<Entry>);

impl AnchorTable {
    fn cover(&mut self, exchanges: usize) {
        if self.0.len() < exchanges {
            self.0.resize(exchanges, Entry::default());
        }
    }

    fn contact_mut(&mut self, exchange: IxpKey) -> Option<&mut Contact> {
        self.0.get_mut(exchange.index())?.contact.as_mut()
    }

    /// Replaces any earlier connection of the exchange.
    pub fn connect(&mut self, exchange: IxpKey, version: u32, now: Duration) {
        self.cover(exchange.index() + 1);
        let entry = &mut self.0[exchange.index()];
        entry.last_seen = now;
        entry.contact = Some(Contact {
            connected: now,
            last_heard: now,
            version,
            confirmed: None,
            awaited_since: None,
            is_stalled: false,
            switch_is_away: false,
        });
    }

    pub fn disconnect(&mut self, exchange: IxpKey, now: Duration) {
        let was_synced = self.confirmed(exchange).is_some();
        let Some(entry) = self.0.get_mut(exchange.index()) else { return };
        entry.contact = None;
        if was_synced {
            entry.last_synced = now;
        }
    }

    /// Notes a report of measurements. Says whether the anchor has just lost or regained its switch.
    pub fn hear(&mut self, exchange: IxpKey, switch_is_away: bool, now: Duration) -> bool {
        let Some(contact) = self.contact_mut(exchange) else { return false };
        contact.last_heard = now;
        let was_away = std::mem::replace(&mut contact.switch_is_away, switch_is_away);
        if !switch_is_away {
            self.0[exchange.index()].last_seen = now;
        }
        was_away != switch_is_away
    }

    /// Notes that an update has been sent.
    pub fn await_confirmation(&mut self, exchange: IxpKey, now: Duration) {
        if let Some(contact) = self.contact_mut(exchange) {
            contact.awaited_since = Some(now);
        }
    }

    pub fn confirm(&mut self, exchange: IxpKey, version: u64, now: Duration) {
        let Some(contact) = self.contact_mut(exchange) else { return };
        contact.confirmed = contact.confirmed.max(Some(version));
        contact.awaited_since = None;
        contact.is_stalled = false;
        contact.last_heard = now;
        let entry = &mut self.0[exchange.index()];
        entry.last_synced = now;
        entry.is_overdue = false;
    }

    /// The leader itself has stood still for this long, which counts against no anchor.
    pub fn excuse(&mut self, pause: Duration, now: Duration) {
        let shift = |time: &mut Duration| *time = now.min(*time + pause);
        for entry in &mut self.0 {
            shift(&mut entry.last_seen);
            shift(&mut entry.last_synced);
            if let Some(contact) = &mut entry.contact {
                shift(&mut contact.last_heard);
                contact.awaited_since.iter_mut().for_each(shift);
            }
        }
    }

    /// Finds the anchors that have stalled or are overdue, and says whether any have changed. Call it a
    /// few times a second.
    pub fn review(&mut self, state: &State, now: Duration) -> bool {
        self.cover(state.topology().exchange_count());
        let mut has_changed = false;
        for entry in &mut self.0 {
            let before = (entry.is_overdue, entry.confirmed());
            if let Some(contact) = &mut entry.contact {
                let is_late = contact.awaited_since.is_some_and(|since| since + PATIENCE <= now);
                let is_mute = contact.version >= 2 && contact.last_heard + PATIENCE <= now;
                contact.is_stalled = is_late || is_mute;
            }
            if entry.confirmed().is_some() {
                let awaited_since = entry.contact.and_then(|contact| contact.awaited_since);
                entry.last_synced = awaited_since.unwrap_or(now);
            }
            entry.is_overdue = entry.confirmed().is_none() && entry.last_synced + PATIENCE <= now;
            has_changed |= before != (entry.is_overdue, entry.confirmed());
        }
        has_changed
    }

    pub fn contact(&self, exchange: IxpKey) -> Option<Contact> {
        self.0.get(exchange.index())?.contact
    }

    /// When an exchange's anchor last spoke while it had its switch.
    pub(crate) fn last_seen(&self, exchange: IxpKey) -> Duration {
        self.0.get(exchange.index()).map_or(Duration::ZERO, |entry| entry.last_seen)
    }

    /// The latest log index whose rules its anchor has confirmed. `None` while it cannot install rules.
    pub fn confirmed(&self, exchange: IxpKey) -> Option<u64> {
        self.0.get(exchange.index())?.confirmed()
    }

    /// Whether it has been away for so long that legs should stop waiting for it.
    pub(crate) fn is_overdue(&self, exchange: IxpKey) -> bool {
        self.0.get(exchange.index()).is_some_and(|entry| entry.is_overdue)
    }

    /// The exchanges that have ever connected, and perhaps others.
    pub(crate) fn exchanges(&self) -> impl Iterator<Item = IxpKey> + use<> {
        (0..self.0.len()).map(IxpKey::new)
    }

    fn confirmed_at(&self, state: &State, ixp: &IxpId) -> Option<u64> {
        self.confirmed(state.topology().exchange_key(ixp).ok()?)
    }

    /// Whether an exchange's anchor is connected, has confirmed a full set of rules, and can install more.
    pub fn is_synced(&self, state: &State, ixp: &IxpId) -> bool {
        self.confirmed_at(state, ixp).is_some()
    }

    /// The exchanges for which that is not so, in order.
    pub fn away(&self, state: &State) -> Vec<IxpKey> {
        let exchanges = state.topology().keyed_exchanges().map(|(key, _)| key);
        exchanges.filter(|exchange| self.confirmed(*exchange).is_none()).collect()
    }

    /// The exchanges that have yet to confirm a leg's present stage.
    pub fn missing<'a>(&self, state: &State, leg: &'a Leg) -> impl Iterator<Item = &'a IxpId> {
        leg.awaited().filter(move |ixp| {
            // An anchor that has never connected has nothing to delete.
            let is_concerned = leg.stage != Stage::Removing || state.anchor(ixp).is_some();
            is_concerned && self.confirmed_at(state, ixp) < Some(leg.since.version)
        })
    }

    /// Whether a leg cannot come into use, because an anchor that it needs is overdue.
    pub(crate) fn holds_up(&self, state: &State, leg: &Leg) -> bool {
        let is_overdue = |ixp: &IxpId| {
            state.topology().exchange_key(ixp).is_ok_and(|exchange| self.is_overdue(exchange))
        };
        match leg.stage {
            Stage::Installing => leg.route.exchanges().any(is_overdue),
            Stage::Steering => leg.awaited().any(is_overdue),
            _ => false,
        }
    }
}

impl Entry {
    fn confirmed(&self) -> Option<u64> {
        self.contact.filter(|contact| !contact.is_stalled && !contact.switch_is_away)?.confirmed
    }
}
