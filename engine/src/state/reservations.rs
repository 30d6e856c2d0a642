//! All reservations, and the ways to find them.

use std::collections::BTreeSet;

use cxp_topology::{Invalid, Label, PathRequest};
use uuid::Uuid;

use super::claims::Claim;
use super::directory::Directory;
use super::index::Index;
use super::{Actor, BySerial, Rejection, Reservation, Serial};

#[derive(Clone, Default)]
pub struct Reservations {
    pub(super) by_serial: BySerial<Reservation>,
    pub(super) next_serial: Serial,
    /// By exchange key. Labels are handed out in a circle, so a freed one rests as long as it can.
    pub(super) next_labels: Vec<Label>,

    // The rest is not stored.
    pub(super) serials: foldhash::HashMap<Uuid, Serial>,
    pub(super) directory: Directory,
    pub(super) index: Index,
    /// Those that share something with a reservation that they are to be diverse from.
    pub(super) overlapping: BTreeSet<Serial>,
}

impl Reservations {
    /// A copy in which none can be looked up but by its serial.
    pub(super) fn without_index(&self) -> Self {
        Self {
            by_serial: self.by_serial.clone(),
            next_serial: self.next_serial,
            next_labels: self.next_labels.clone(),
            overlapping: self.overlapping.clone(),
            ..Self::default()
        }
    }

    /// Oldest first.
    pub fn onwards_from(&self, first: Serial) -> impl DoubleEndedIterator<Item = &Reservation> {
        self.by_serial.onwards_from(first).map(|(_, reservation)| reservation)
    }

    pub fn first_overlapping_from(&self, first: Serial) -> Option<Serial> {
        self.overlapping.range(first..).next().copied()
    }

    pub fn open(&self) -> impl Iterator<Item = &Reservation> {
        self.by_serial.values().filter(|reservation| reservation.ended.is_none())
    }

    pub fn find(&self, id: Uuid) -> Result<&Reservation, Rejection> {
        let found = self.serials.get(&id).and_then(|serial| self.by_serial.get(serial));
        found.ok_or_else(|| Rejection::NotFound(format!("there is no reservation {id}")))
    }

    /// Another's reservation looks just like one that does not exist.
    pub fn find_for(&self, actor: Actor<'_>, id: Uuid) -> Result<&Reservation, Rejection> {
        let own = self.find(id).ok().filter(|reservation| reservation.is_visible_to(actor));
        own.ok_or_else(|| Rejection::NotFound(format!("there is no reservation {id}")))
    }

    /// A reservation that has not ended.
    pub fn find_open(&self, id: Uuid) -> Result<&Reservation, Rejection> {
        let open = Some(self.find(id)?).filter(|reservation| reservation.ended.is_none());
        open.ok_or_else(|| Rejection::Precondition(format!("reservation {id} has ended")))
    }

    pub(super) fn check_claims(
        &self,
        request: &PathRequest,
        claimant: Serial,
        owner: Actor<'_>,
    ) -> Result<(), Rejection> {
        for claim in Claim::of(request) {
            if let Some(rival) = self.index.claims.rival(&claim, claimant) {
                let rival = &self.by_serial[&rival];
                let problem = match rival.is_visible_to(owner) {
                    true => format!("{} overlaps the flow of reservation {}", claim.flow, rival.id),
                    false => {
                        format!("{} overlaps the flow of another tenant's reservation", claim.flow)
                    }
                };
                return Err(Rejection::Taken(Invalid::new("flow", problem)));
            }
        }
        Ok(())
    }
}
