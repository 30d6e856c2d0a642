//! The decisions of the batch that is being put together, on top of the applied state.

use std::collections::{BTreeMap, BTreeSet};

use cxp_proto::Identity;
use cxp_stitching::{Mirror, Network};
use cxp_topology::Bandwidth;

use crate::placing::{Context, Terms};
use crate::state::{Booking, Rejection, Reservation, Serial, tenant};
use crate::stored::Reroute;

#[derive(Clone, Copy)]
enum Entry {
    Booked(Booking),
    Released(Booking),
}

/// Books its decisions on the engine's own copy of the network, and undoes them when it is dropped.
/// Only the log changes the state.
pub struct TentativeBatch<'a> {
    pub context: Context<'a>,
    mirror: &'a mut Mirror,
    /// The copy is brought up to date when it is first needed, so that bulk writes do not wait for it.
    is_up_to_date: bool,
    entries: Vec<Entry>,
    /// The reservations that this batch changes. Each is changed once at most.
    touched: BTreeSet<Serial>,
    /// The reservations and bandwidth that it adds to each tenant's.
    usage: BTreeMap<Identity, (u64, Bandwidth)>,
}

impl<'a> TentativeBatch<'a> {
    pub fn new(context: Context<'a>, mirror: &'a mut Mirror) -> Self {
        Self {
            context,
            mirror,
            is_up_to_date: false,
            entries: Vec::new(),
            touched: BTreeSet::new(),
            usage: BTreeMap::new(),
        }
    }

    /// Whoever changes it must put it back as it was.
    pub fn network(&mut self) -> &mut Network {
        if !std::mem::replace(&mut self.is_up_to_date, true) {
            self.mirror.follow(self.context.state.network());
        }
        &mut self.mirror.network
    }

    pub fn touched(&self) -> &BTreeSet<Serial> {
        &self.touched
    }

    pub fn touch(&mut self, serial: Serial) {
        self.touched.insert(serial);
    }

    /// Whether this batch changes a reservation that these terms are to be diverse from, or has placed
    /// legs beside it. The state does not show that yet, so they must wait for the next.
    pub fn has_unsettled_partner(&self, terms: Terms<'_>) -> bool {
        terms.partners().any(|(partner, _)| self.touched.contains(&partner.serial))
    }

    /// Keeps them where they are for the rest of the batch.
    pub fn touch_partners(&mut self, terms: Terms<'_>) {
        self.touched.extend(terms.partners().map(|(partner, _)| partner.serial));
    }

    pub fn check_quota(
        &self,
        tenant: &Identity,
        reservations: u64,
        bandwidth: Bandwidth,
    ) -> Result<(), Rejection> {
        let (count, total) = self.usage.get(tenant).copied().unwrap_or_default();
        self.context.state.check_quota(tenant, count + reservations, total + bandwidth)
    }

    pub fn count_usage(
        &mut self,
        owner: Option<&Identity>,
        reservations: u64,
        bandwidth: Bandwidth,
    ) {
        if let Some(tenant) = tenant(owner) {
            let usage = self.usage.entry(tenant.clone()).or_default();
            *usage = (usage.0 + reservations, usage.1 + bandwidth);
        }
    }

    /// Books capacity even where there is none, and says whether there was.
    pub fn claim(&mut self, bookings: impl IntoIterator<Item = Booking>) -> bool {
        let mut fits = true;
        for booking @ (key, bandwidth, window) in bookings {
            let network = self.network();
            fits &= network.free(key, window) >= bandwidth;
            network.book(&[key], bandwidth, window);
            self.entries.push(Entry::Booked(booking));
        }
        fits
    }

    pub fn release(&mut self, bookings: &[Booking]) {
        for &booking @ (key, bandwidth, window) in bookings {
            self.network().release(&[key], bandwidth, window);
            self.entries.push(Entry::Released(booking));
        }
    }

    /// Books all of these or none.
    pub fn book(&mut self, bookings: impl IntoIterator<Item = Booking>) -> Result<(), Rejection> {
        self.exchange(&[], bookings)
    }

    fn exchange(
        &mut self,
        old: &[Booking],
        new: impl IntoIterator<Item = Booking>,
    ) -> Result<(), Rejection> {
        let mark = self.mark();
        self.release(old);
        if !self.claim(new) {
            self.undo(mark);
            return Err(Rejection::Stale("its path is no longer free".into()));
        }
        Ok(())
    }

    /// Tries a command as the replicas will, and books the difference that it makes.
    pub fn reroute(
        &mut self,
        reservation: &Reservation,
        command: &Reroute,
    ) -> Result<(), Rejection> {
        let state = self.context.state;
        let after = state.preview(command)?;
        let mut old = state.bookings(reservation.holdings());
        let mut new = state.bookings(after.holdings());
        // What stays is not asked for again: a round's claim may have taken more than was free there.
        new.retain(|booking| {
            let kept = old.iter().position(|it| it == booking);
            kept.map(|index| old.swap_remove(index)).is_none()
        });
        self.exchange(&old, new)?;
        let growth = after.request.bandwidth.saturating_sub(reservation.request.bandwidth);
        self.count_usage(reservation.owner.as_ref(), 0, growth);
        self.touch(reservation.serial);
        Ok(())
    }

    /// A point that [`Self::undo`] can go back to.
    pub fn mark(&self) -> usize {
        self.entries.len()
    }

    pub fn undo(&mut self, mark: usize) {
        for entry in self.entries.drain(mark..).rev() {
            match entry {
                Entry::Booked((key, bandwidth, window)) => {
                    self.mirror.network.release(&[key], bandwidth, window)
                }
                Entry::Released((key, bandwidth, window)) => {
                    self.mirror.network.book(&[key], bandwidth, window)
                }
            }
        }
    }
}

impl Drop for TentativeBatch<'_> {
    fn drop(&mut self) {
        self.undo(0);
    }
}
