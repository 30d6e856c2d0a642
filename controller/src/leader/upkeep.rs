//! The commands that nobody asks for: repairs, moves ahead of maintenance, and confirmations of what the anchors have done.
//!
//! All follow from comparing states, not from events, so a new leader misses nothing.

use std::collections::BTreeSet;

use cxp_engine::state::{Queue, Serial, State};
use cxp_engine::stored::Confirm;
use cxp_engine::stored::command::Kind;

use super::anchors::Anchors;
use super::draft::Draft;

/// Bounds on one batch, so that upkeep never holds up new requests for long.
const MAX_CONFIRMATIONS: usize = 2048;
const MAX_REPAIRS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Upkeep {
    /// Reservations for which some anchor has confirmed something.
    acknowledged: BTreeSet<Serial>,
    /// The next failed or waiting reservation to try in the pass under way.
    retry_from: Option<(Queue, Serial)>,
    /// The same for those in the way of maintenance.
    evacuate_from: Option<Serial>,
    /// The state's count of windfalls when the last pass began.
    windfalls: Option<u64>,
}

impl Upkeep {
    pub fn is_due(&self, state: &State) -> bool {
        let queued = |queue| state.index().queues.under(queue).next().is_some();
        !self.acknowledged.is_empty()
            || queued(Queue::Displaced)
            || ((queued(Queue::Failed)
                || queued(Queue::Waiting)
                || state.calendar().threatened_from(Serial::MIN).next().is_some())
                && (self.is_in_a_pass() || self.windfalls != Some(state.windfalls())))
    }

    fn is_in_a_pass(&self) -> bool {
        self.retry_from.is_some() || self.evacuate_from.is_some()
    }

    /// A repair went stale, so whatever failed deserves another try.
    pub fn retry_failed(&mut self) {
        self.windfalls = None;
    }

    pub fn confirmations(&mut self, state: &State, anchors: &Anchors) -> Vec<Kind> {
        for (exchange, versions) in anchors.take_acknowledgements() {
            let keys = (exchange, *versions.start())..=(exchange, *versions.end());
            self.acknowledged.extend(state.index().awaited.between(keys));
        }
        let mut commands = Vec::new();
        while commands.len() < MAX_CONFIRMATIONS
            && let Some(serial) = self.acknowledged.pop_first()
        {
            let Some(reservation) = state.reservation(serial) else { continue };
            let waiting = reservation.legs.iter().filter(|leg| leg.awaited().next().is_some());
            for leg in waiting.filter(|leg| anchors.missing(state, leg).is_empty()) {
                let (id, since) = (reservation.id.into(), leg.since.version);
                commands.push(Kind::Confirm(Confirm { id, leg: leg.id, since }));
            }
        }
        commands
    }

    /// These go before any new request, so that returning capacity mends guarantees first.
    pub fn repairs(&mut self, draft: &mut Draft<'_>) -> Vec<Kind> {
        let (queues, windfalls) = (&draft.state().index().queues, Some(draft.state().windfalls()));
        let mut due: Vec<_> = queues.under(Queue::Displaced).take(MAX_REPAIRS).collect();
        if !self.is_in_a_pass() && self.windfalls != windfalls {
            self.evacuate_from = Some(Serial::MIN);
            (self.retry_from, self.windfalls) = (Some((Queue::Failed, Serial::MIN)), windfalls);
        }
        if let Some(first) = self.retry_from {
            let mut failed = queues.onwards_from(first);
            due.extend(failed.by_ref().take(MAX_REPAIRS).map(|(_, serial)| serial));
            self.retry_from = failed.next();
        }
        let mut commands: Vec<_> =
            due.into_iter().filter_map(|serial| draft.repair(serial)).collect();
        if let Some(first) = self.evacuate_from {
            let due: Vec<_> =
                draft.state().calendar().threatened_from(first).take(MAX_REPAIRS + 1).collect();
            self.evacuate_from = due.get(MAX_REPAIRS).copied();
            commands.extend(
                due.into_iter().take(MAX_REPAIRS).filter_map(|serial| draft.evacuate(serial)),
            );
        }
        commands
    }
}
