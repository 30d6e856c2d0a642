//! Goes through the reservations that wait for an overdue anchor, so that they can be placed elsewhere.

use std::time::Duration;

use cxp_topology::IxpKey;

use crate::anchors::AnchorTable;
use crate::state::{Serial, State};

/// A pass is followed by a pause of this long for each reservation in it. Many may wait for good, such as
/// where an exchange has never had an anchor.
const PAUSE_EACH: Duration = Duration::from_micros(200);

type Cursor = ((IxpKey, u64), Serial);

fn start_of(exchange: usize) -> Cursor {
    ((IxpKey::new(exchange), 0), Serial::MIN)
}

#[derive(Default)]
pub(super) struct Detours {
    cursor: Option<Cursor>,
    visited: u32,
    /// The state's count of opportunities when the last pass began. `None` calls for another.
    opportunities: Option<u64>,
    paused_until: Duration,
}

impl Detours {
    pub fn is_under_way(&self) -> bool {
        self.cursor.is_some()
    }

    pub fn retry(&mut self) {
        self.opportunities = None;
    }

    pub fn begin_if_due(&mut self, state: &State, anchors: &AnchorTable, now: Duration) {
        let is_due = self.opportunities != Some(state.opportunities()) && self.paused_until <= now;
        if is_due && self.cursor.is_none() {
            self.opportunities = Some(state.opportunities());
            let has_anchor = || anchors.exchanges().any(|it| anchors.confirmed(it).is_some());
            let is_any_overdue = anchors.exchanges().any(|it| anchors.is_overdue(it));
            self.cursor = (is_any_overdue && has_anchor()).then_some(start_of(0));
        }
    }

    pub fn next(&mut self, state: &State, anchors: &AnchorTable, now: Duration) -> Option<Serial> {
        let mut cursor = self.cursor.take()?;
        while let Some((awaited @ (exchange, _), serial)) =
            state.index().awaited.onwards_from(cursor).next()
        {
            if anchors.is_overdue(exchange) {
                self.cursor = Some((awaited, Serial(serial.0 + 1)));
                self.visited += 1;
                return Some(serial);
            }
            cursor = start_of(exchange.index() + 1);
        }
        self.paused_until = now + PAUSE_EACH * std::mem::take(&mut self.visited);
        None
    }
}
