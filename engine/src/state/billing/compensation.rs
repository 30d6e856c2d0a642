//! An exchange's outage is the broker's fault. While it lasts, the pathlets into and out of that
//! exchange can earn nothing, so their ISPs go on being paid for the legs that it has displaced.

use cxp_topology::IxpId;

use super::Item;
use super::account::is_in_use;
use crate::state::{Reservation, Serial, State};

impl State {
    /// Called before the outage breaks a reservation's legs.
    pub(in crate::state) fn begin_compensation(&mut self, serial: Serial, ixp: &IxpId) {
        let reservation = &self.reservations.by_serial[&serial];
        let Some(account) = self.books.accounts.get_mut(&serial) else { return };
        let paid = reservation.legs.iter().filter(|leg| is_in_use(leg) && reservation.is_fed(leg));
        let here =
            Reservation::crossings(paid).filter(|(_, hop)| hop.from == *ixp || hop.to == *ixp);
        let items = here.filter_map(|(leg, hop)| reservation.item(leg, hop));
        account.compensated.extend(items.map(|item| (ixp.clone(), item)));
    }

    pub(in crate::state) fn end_compensation(&mut self, has_ended: impl Fn(&IxpId, &Item) -> bool) {
        let accounts = self.books.accounts_from(Serial::MIN);
        let concerned = accounts
            .filter(|(_, it)| it.compensated.iter().any(|(ixp, item)| has_ended(ixp, item)));
        for serial in concerned.map(|(serial, _)| serial).collect::<Vec<_>>() {
            let Some(account) = self.books.accounts.get_mut(&serial) else { continue };
            account.compensated.retain(|(ixp, item)| !has_ended(ixp, item));
            if let Some(reservation) = self.reservations.by_serial.get(&serial) {
                account.follow(reservation, self.books.commission_ppm, self.now.time);
            }
        }
    }
}
