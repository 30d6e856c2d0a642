//! One pathlet's page of the ledger.

use cxp_topology::{Bandwidth, Window};

use super::calendar::Calendar;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Account {
    pub offered: Bandwidth,
    /// Booked with no start and no end. Most bookings are, and they never touch the calendar.
    standing: Bandwidth,
    timed: Calendar,
}

impl Account {
    /// The most that is booked at any instant of the window.
    pub fn booked(&self, window: Window) -> Bandwidth {
        self.standing + self.timed.peak(window)
    }

    pub fn free(&self, window: Window) -> Bandwidth {
        self.offered.saturating_sub(self.booked(window))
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
