//! Which anchors are connected to this leader, and what each has confirmed.

use std::time::Duration;

use cxp_topology::{IxpId, IxpKey};

use crate::state::{Leg, Stage, State};

/// One connection. Its times count from the start of the leader's term.
#[derive(Clone, Copy, Debug)]
pub struct Contact {
    pub connected: Duration,
    pub last_heard: Duration,
    /// The latest log index whose rules it has confirmed over this connection.
    pub confirmed: Option<u64>,
}

/// By exchange key.
#[derive(Clone, Debug, Default)]
pub struct AnchorTable(Vec<Option<Contact>>);

impl AnchorTable {
    /// Replaces any earlier connection of the exchange.
    pub fn connect(&mut self, exchange: IxpKey, now: Duration) {
        if self.0.len() <= exchange.index() {
            self.0.resize(exchange.index() + 1, None);
        }
        self.0[exchange.index()] =
            Some(Contact { connected: now, last_heard: now, confirmed: None });
    }

    pub fn disconnect(&mut self, exchange: IxpKey) {
        self.0.get_mut(exchange.index()).map(Option::take);
    }

    pub fn hear(&mut self, exchange: IxpKey, now: Duration) {
        if let Some(Some(contact)) = self.0.get_mut(exchange.index()) {
            contact.last_heard = now;
        }
    }

    pub fn confirm(&mut self, exchange: IxpKey, version: u64) {
        if let Some(Some(contact)) = self.0.get_mut(exchange.index()) {
            contact.confirmed = contact.confirmed.max(Some(version));
        }
    }

    pub fn contact(&self, exchange: IxpKey) -> Option<Contact> {
        *self.0.get(exchange.index())?
    }

    pub fn confirmed(&self, exchange: IxpKey) -> Option<u64> {
        self.contact(exchange)?.confirmed
    }

    /// The exchanges that have ever connected, and perhaps others.
    pub(crate) fn exchanges(&self) -> impl Iterator<Item = IxpKey> + use<> {
        (0..self.0.len()).map(IxpKey::new)
    }

    fn confirmed_at(&self, state: &State, ixp: &IxpId) -> Option<u64> {
        self.confirmed(state.topology().exchange_key(ixp).ok()?)
    }

    /// Whether an exchange's anchor is connected and has confirmed a full set of rules.
    pub fn is_synced(&self, state: &State, ixp: &IxpId) -> bool {
        self.confirmed_at(state, ixp).is_some()
    }

    /// The exchanges for which that is not so, in order.
    pub fn away(&self, state: &State) -> Vec<IxpKey> {
        let exchanges = (0..state.topology().exchange_count()).map(IxpKey::new);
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
}
