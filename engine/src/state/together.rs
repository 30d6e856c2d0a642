//! Reservations that are booked by one command: all of them, or none.

use cxp_proto::Identity;
use cxp_topology::PathRequest;

use super::{Port, Rejection, Serial, State};
use crate::stored::{Admit, Receipt};

impl State {
    /// Each is checked with those before it in place. If one is refused, all that they did is undone, and
    /// the error has its index.
    pub(super) fn admit_together(
        &mut self,
        members: &[Admit],
        owner: Option<Identity>,
    ) -> Result<Receipt, (usize, Rejection)> {
        // A circuit uses up a key of the port at its far end.
        let far_ports: Vec<_> = members.iter().filter_map(|admit| self.far_port(admit)).collect();
        let next_labels = self.reservations.next_labels.clone();
        let lines = owner.as_ref().and_then(|owner| self.books.lines_added.get(owner).copied());
        let next_serial = self.reservations.next_serial;

        let mut receipt = Receipt::default();
        let admitted = members.iter().enumerate().try_for_each(|(index, admit)| {
            let own = self.admit(admit, owner.clone()).map_err(|rejection| (index, rejection))?;
            receipt.serials.extend(own.serials);
            Ok(())
        });
        let Err(refused) = admitted else { return Ok(receipt) };
        receipt.serials.into_iter().rev().for_each(|serial| self.unstore(Serial(serial)));
        self.reservations.next_serial = next_serial;
        self.reservations.next_labels = next_labels;
        far_ports.into_iter().for_each(|port| self.ports.insert(port));
        if let Some(owner) = owner {
            self.books.lines_added.remove(&owner);
            self.books.lines_added.extend(lines.map(|lines| (owner, lines)));
        }
        Err(refused)
    }

    fn far_port(&self, admit: &Admit) -> Option<Port> {
        let wire = admit.request.as_ref().filter(|request| !request.to_port.is_empty())?;
        self.ports.get(&PathRequest::try_from(wire).ok()?.ethernet?.to.port).cloned()
    }

    /// Takes out a reservation that this very command has stored.
    fn unstore(&mut self, serial: Serial) {
        let partners = self.reservation(serial).into_iter().flat_map(|it| self.partners_of(it));
        let partners: Vec<_> = partners.map(|(partner, _)| partner.serial).collect();
        self.take_out(serial);
        self.reservations.overlapping.remove(&serial);
        self.books.forget(serial);
        self.review_threat(serial);
        partners.into_iter().for_each(|partner| self.review_partners(partner));
    }
}
