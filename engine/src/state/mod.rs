//! The replicated state machine.
//!
//! The log holds decisions, never "run the algorithm". Each replica checks a decision again and
//! applies or refuses it, so neither a stale leader nor a fault in a sampler can overbook.
//!
//! - `reservation`, `slot`, `leg`: the records, and their life cycle.
//! - `offers`, `bookings`: the commands of ISPs and of clients. `placement` checks a chosen path,
//!   and `amendment` a change of terms.
//! - `holdings`, `footprint`, `index`, `claims`: what reservations hold, and who holds what.
//! - `health`: the faults that anchors have found.
//! - `maintenance`: the outages that have been announced.
//! - `authority`, `grants`, `limits`, `bans`: what each identity may do. `history`: what it has done.
//! - `billing`: what clients owe and ISPs have earned.
//! - `receipts`: recognising a repeated write. `fair_queue` holds those and the history.
//! - `version`: which commands the cluster has. `rewind`: setting its time back.
//! - `rules`: what each switch should hold.
//! - `audit`: every invariant, checked from scratch.
//! - `snapshot`, `records`: the state as bytes.

mod amendment;
mod audit;
mod authority;
mod bans;
mod billing;
mod bookings;
mod claims;
mod fair_queue;
mod footprint;
mod grants;
mod health;
mod history;
mod holdings;
mod index;
mod leg;
mod limits;
mod maintenance;
mod offers;
mod placement;
mod receipts;
mod records;
mod reservation;
mod rewind;
mod rules;
mod slot;
mod snapshot;
mod version;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use cxp_proto::Identity;
pub use cxp_proto::Rejection;
use cxp_proto::v1::{Compliance, Event, Hello};
use cxp_stitching::Network;
use cxp_topology::{Asn, IxpId, IxpKey, Label, PathletId, Timestamp, Topology};
use uuid::Uuid;

pub use self::authority::{Actor, acts_for, tenant};
use self::authority::{Rights, stored_identity};
pub use self::bans::{Bans, MAX_POSTDATED};
pub use self::billing::Books;
use self::fair_queue::FairQueue;
use self::footprint::Footprint;
pub use self::footprint::{Booking, Queue, crediting};
pub use self::grants::Losses;
pub use self::health::Fault;
use self::index::Index;
pub use self::leg::{Leg, Moment, Route, Stage};
pub use self::maintenance::Maintenance;
use self::receipts::Receipts;
pub use self::reservation::{Reservation, Serial, Side};
pub use self::slot::{Direction, Slot, directions, slots, streams};
use self::version::Version;
pub use self::{history::MAX_EVENTS, limits::MAX_UNDELETED_LEGS, receipts::MAX_RECEIPTS};
use crate::stored::command::Kind;
use crate::stored::{Batch, Command, KeptReceipt, Receipt, Ticket};

/// How many ended reservations are remembered for each owner. In version 1, for all together.
pub const MAX_ENDED: usize = 50_000;

pub type Outcome = Result<Receipt, Rejection>;

/// A reservation whose state or rules may have changed, and the exchanges that this concerns.
#[derive(Clone, Debug)]
pub struct Change {
    pub serial: Serial,
    pub exchanges: Vec<IxpKey>,
}

#[derive(Clone, Default)]
pub struct State {
    version: Version,
    now: Moment,
    topology: Topology,
    anchors: BTreeMap<IxpId, Hello>,
    /// Each with the time that it began.
    faults: BTreeMap<PathletId, (Fault, Timestamp)>,
    compliance: BTreeMap<Asn, Compliance>,
    /// Switches that have rejected a rule: until when, and why.
    shunned: BTreeMap<IxpId, (Timestamp, String)>,
    /// By exchange key. Labels are handed out in a circle, so a freed one rests as long as it can.
    next_labels: Vec<Label>,
    reservations: BTreeMap<Serial, Reservation>,
    next_serial: Serial,
    receipts: Receipts,
    rights: BTreeMap<Identity, Rights>,
    bans: Arc<Bans>,
    events: FairQueue<Event>,
    maintenance: BTreeMap<u64, Maintenance>,
    last_maintenance: u64,
    books: Books,

    // The rest follows from the above, or is local to this replica.
    serials: HashMap<Uuid, Serial>,
    pathlet_counts: HashMap<Asn, usize>,
    access_counts: HashMap<Asn, usize>,
    /// The offers whose start is still to come.
    openings: BTreeSet<(Timestamp, PathletId)>,
    /// The reservations with a leg in the way of maintenance.
    threatened: BTreeSet<Serial>,
    network: Network,
    /// The same pathlets with nothing booked.
    vacant: Arc<Network>,
    index: Index,
    changes: Vec<Change>,
    windfalls: u64,
    offers: u64,
}

impl State {
    /// Applies the log entry with this index.
    pub fn apply(&mut self, version: u64, batch: &Batch) -> Vec<Outcome> {
        let time = self.now.time.max(Timestamp::from_micros(batch.now_unix_us));
        let before = std::mem::replace(&mut self.now, Moment { version, time }).time;
        while let Some((_, serial)) = self.index.timers.first().filter(|(due, _)| *due <= time) {
            let is_open = |state: &Self| state.reservations[&serial].ended.is_none();
            let was_open = is_open(self);
            self.edit(serial, Reservation::tick);
            if was_open && !is_open(self) {
                self.record_for_owner(serial, "expire_path");
            }
        }
        self.forgive_switches();
        self.open_offers();
        self.follow_maintenance(before);
        let outcomes = batch.commands.iter().map(|command| self.execute_once(command)).collect();
        // A command may have set the time back.
        let time = self.now.time;
        self.receipts.forget_old(time, self.version);
        self.books.forget_old(before, time);
        while let Some(oldest) = self.index.archive.excess(self.version) {
            self.forget(oldest);
        }
        outcomes
    }

    fn execute_once(&mut self, command: &Command) -> Outcome {
        if let Some(outcome) = command.ticket.as_ref().and_then(|ticket| self.recall(ticket)) {
            return outcome;
        }
        let receipt = self.execute(command)?;
        self.record(command, &receipt);
        let (ticket, at_unix_us) = (command.ticket.clone(), self.now.time.micros());
        self.receipts
            .keep(KeptReceipt { ticket, at_unix_us, receipt: Some(receipt.clone()) }, self.version);
        Ok(receipt)
    }

    fn execute(&mut self, command: &Command) -> Outcome {
        let actor = stored_identity(&command.actor, "actor")?;
        let Some(kind) = &command.kind else {
            return Err(Rejection::Precondition("the command is empty".into()));
        };
        self.check_version(kind)?;
        self.authorize(actor.as_ref(), kind)?;
        if self.version == Version::V1 {
            return self.carry_out(kind, actor);
        }
        self.check_limits(actor.as_ref(), kind)?;
        // An ISP's change adds to the books of the reservations that it disturbs.
        let isp = actor.clone().filter(|actor| matches!(actor, Identity::Isp(_)));
        let disturbed = |state: &Self| state.books.outages_begun + state.threatened.len() as u64;
        let before = disturbed(self);
        let receipt = self.carry_out(kind, actor)?;
        self.books.count_lines(isp.as_ref(), disturbed(self).saturating_sub(before));
        Ok(receipt)
    }

    fn carry_out(&mut self, command: &Kind, actor: Option<Identity>) -> Outcome {
        match command {
            Kind::PutExchanges(put) => self.put_exchanges(&put.exchanges),
            Kind::AddPathlets(add) => self.add_pathlets(&add.pathlets),
            Kind::UpdatePathlet(update) => self.update_pathlet(update),
            Kind::WithdrawPathlet(id) => self.withdraw_pathlet(id),
            Kind::PutAccess(put) => self.put_access(&put.access),
            Kind::WithdrawAccess(withdrawal) => self.withdraw_access(withdrawal),
            Kind::RegisterAnchor(hello) => self.register_anchor(hello),
            Kind::SetHealth(health) => self.set_health(health),
            Kind::Reject(reject) => self.reject(reject),
            Kind::AnnounceMaintenance(wire) => self.announce(wire, actor.as_ref()),
            Kind::CancelMaintenance(id) => self.cancel_maintenance(*id, actor.as_ref()),
            Kind::Admit(admit) => self.admit(admit, actor),
            Kind::SetGrant(change) => self.set_grant(change),
            Kind::Revoke(identity) => self.revoke(identity),
            Kind::SetCommissionPpm(ppm) => self.set_commission(*ppm),
            Kind::RecordUsage(usage) => self.record_usage(usage),
            Kind::Note(_) => Ok(Receipt::default()),
            Kind::Reroute(reroute) => self.reroute(reroute),
            Kind::Abandon(abandon) => self.abandon(abandon),
            Kind::Confirm(confirm) => self.confirm(confirm),
            Kind::Commit(id) => self.commit(id),
            Kind::Release(id) => self.release(id),
            Kind::RaiseVersion(version) => self.raise_version(*version),
            Kind::SetLimits(change) => self.set_limits(change),
            Kind::RewindToUnixUs(micros) => self.rewind(*micros),
            Kind::NoteCertificate(certificate) => self.note_certificate(certificate),
        }
    }

    pub fn now(&self) -> Moment {
        self.now
    }

    /// When an entry is next needed just to move the clock on.
    pub fn next_event(&self) -> Option<Timestamp> {
        let pardons = self.shunned.values().map(|(until, _)| *until);
        let opening = self.openings.first().map(|(due, _)| *due);
        let timer = self.index.timers.first().map(|(due, _)| due);
        pardons.chain(opening).chain(timer).chain(self.next_maintenance_event()).min()
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    pub fn vacant(&self) -> &Arc<Network> {
        &self.vacant
    }

    /// For the leader's trial bookings, which it must undo before it lets go of the state.
    pub fn network_mut(&mut self) -> &mut Network {
        &mut self.network
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn anchor(&self, ixp: &IxpId) -> Option<&Hello> {
        self.anchors.get(ixp)
    }

    pub fn reservation(&self, serial: Serial) -> Option<&Reservation> {
        self.reservations.get(&serial)
    }

    /// Oldest first.
    pub fn reservations_from(
        &self,
        first: Serial,
    ) -> impl DoubleEndedIterator<Item = &Reservation> {
        self.reservations.range(first..).map(|(_, reservation)| reservation)
    }

    pub fn open_reservations(&self) -> impl Iterator<Item = &Reservation> {
        self.reservations.values().filter(|held| held.ended.is_none())
    }

    pub fn find(&self, id: Uuid) -> Result<&Reservation, Rejection> {
        let found = self.serials.get(&id).and_then(|serial| self.reservations.get(serial));
        found.ok_or_else(|| Rejection::NotFound(format!("there is no reservation {id}")))
    }

    pub fn recall(&self, ticket: &Ticket) -> Option<Outcome> {
        self.receipts.recall(ticket)
    }

    /// A count that grows whenever a request that was refused might now fit.
    pub fn windfalls(&self) -> u64 {
        self.windfalls
    }

    /// A count that grows whenever a pathlet or access pathlet is changed or withdrawn.
    pub fn offers(&self) -> u64 {
        self.offers
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    /// Changes a reservation in a way that needs nothing that it does not already hold.
    fn edit(&mut self, serial: Serial, change: impl FnOnce(&mut Reservation, Moment)) {
        let Some(reservation) = self.reservations.get_mut(&serial) else { return };
        let old = Footprint::of(reservation, &self.topology);
        change(reservation, self.now);
        reservation.tidy(|ixp| !self.anchors.contains_key(ixp));
        self.books.follow(reservation, self.now.time);
        let new = Footprint::of(reservation, &self.topology);
        self.swap(serial, &old, &new);
        self.review_threat(serial);
    }

    /// Stores a new reservation, or a new version of one, if all that it needs is free.
    fn store(&mut self, mut reservation: Reservation) -> Result<(), Rejection> {
        reservation.tidy(|ixp| !self.anchors.contains_key(ixp));
        let serial = reservation.serial;
        let old = self.reservations.get(&serial).map(|old| Footprint::of(old, &self.topology));
        let (old, new) = (old.unwrap_or_default(), Footprint::of(&reservation, &self.topology));
        let lacking = crediting(&mut self.network, &old.bookings, |network| {
            new.bookings
                .iter()
                .find(|&&(key, bandwidth, window)| network.free(key, window) < bandwidth)
        });
        if let Some(&(key, bandwidth, _)) = lacking {
            let pathlet = &self.topology[key].id;
            return Err(Rejection::Stale(format!("{pathlet} no longer has {bandwidth} free")));
        }
        if let Some((owner, bandwidth)) = new.usage.as_ref().filter(|_| new.usage > old.usage) {
            let (count, total) = self.index.usage.get(owner).copied().unwrap_or_default();
            let own = old.usage.as_ref().map(|(_, bandwidth)| *bandwidth);
            self.check_quota(
                owner,
                count + u64::from(own.is_none()),
                total.saturating_sub(own.unwrap_or_default()) + *bandwidth,
            )?;
        }
        self.books.follow(&reservation, self.now.time);
        self.insert(reservation, &old, &new);
        Ok(())
    }

    fn insert(&mut self, reservation: Reservation, old: &Footprint, new: &Footprint) {
        let serial = reservation.serial;
        self.swap(serial, old, new);
        self.serials.insert(reservation.id, serial);
        self.reservations.insert(serial, reservation);
        self.review_threat(serial);
    }

    fn forget(&mut self, serial: Serial) {
        if let Some(reservation) = self.reservations.remove(&serial) {
            self.serials.remove(&reservation.id);
            let old = Footprint::of(&reservation, &self.topology);
            self.index.replace(serial, &old, &Footprint::default());
        }
    }

    /// The only place where the ledger and the index follow a reservation.
    fn swap(&mut self, serial: Serial, old: &Footprint, new: &Footprint) {
        if old.bookings != new.bookings {
            for &(key, bandwidth, window) in &old.bookings {
                self.network.release(&[key], bandwidth, window);
            }
            for &(key, bandwidth, window) in &new.bookings {
                self.network.book(&[key], bandwidth, window);
            }
            self.windfalls += u64::from(!old.bookings.is_empty());
        }
        self.index.replace(serial, old, new);
        let exchanges = old.exchanges.iter().chain(&new.exchanges).copied().collect();
        self.changes.push(Change { serial, exchanges });
    }
}
