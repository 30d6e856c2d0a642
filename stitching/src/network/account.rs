//! One pathlet's page of the ledger.

use cxp_topology::{Bandwidth, Timestamp, Window};

use super::calendar::Calendar;
use super::peak::Peak;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Account {
    pub offered: Bandwidth,
    /// Booked with no start and no end. Most bookings are, and they never touch the calendar.
    standing: Bandwidth,
    timed: Calendar,
    /// When it is on offer, if not always.
    pub term: Option<Box<Window>>,
}

impl Account {
    /// The most that is booked at any instant of the window.
    pub fn booked(&self, window: Window) -> Bandwidth {
        self.standing + self.timed.peak(window)
    }

    pub fn free(&self, window: Window) -> Bandwidth {
        match self.term().covers(window) {
            true => self.offered.saturating_sub(self.booked(window)),
            false => Bandwidth::ZERO,
        }
    }

    /// The first start, from the window's own on, at which a booking of its length would fit.
    pub fn next_fit(&self, window: Window, bandwidth: Bandwidth) -> Option<Timestamp> {
        let room = self.free_at_best();
        let term = self.term();
        let offered = (room >= bandwidth).then(|| window.moved_to(window.start.max(term.start)))?;
        let fit = self.timed.first_lull(offered, room.saturating_sub(bandwidth))?;
        term.covers(fit).then_some(fit.start)
    }

    pub(super) fn peak(&self) -> Peak {
        let (level, spans) = self.timed.highest();
        Peak::new(spans, self.free_at_best().saturating_sub(level))
    }

    /// Whether what is free depends on the time.
    pub fn is_timed(&self) -> bool {
        self.term.is_some() || !self.timed.is_empty()
    }

    fn term(&self) -> Window {
        self.term.as_deref().copied().unwrap_or(Window::ALWAYS)
    }

    /// At least what is free in any window.
    pub fn free_at_best(&self) -> Bandwidth {
        self.offered.saturating_sub(self.standing)
    }

    pub fn adjust(&mut self, window: Window, change: impl Fn(Bandwidth) -> Bandwidth) {
        if window == Window::ALWAYS {
            self.standing = change(self.standing);
        } else {
            self.timed.adjust(window, change);
        }
    }
}
