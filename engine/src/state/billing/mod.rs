//! What invoices and payouts are worked out from. It outlives the reservations.
//!
//! Only a reservation that costs something has an account. `account` follows it through its life,
//! `usage` holds its traffic, `charges` turns both into money, and `records` stores them.
//! `compensation` keeps ISPs paid through the outage of an exchange.

mod account;
mod charges;
mod compensation;
mod records;
mod usage;

use std::collections::{BTreeMap, BTreeSet};

use cxp_proto::Identity;
use cxp_proto::convert::{Field, required};
use cxp_proto::v1::ChargedAccess;
use cxp_topology::{
    Asn, Bandwidth, Basis, Invalid, IxpId, Month, Pathlet, PathletId, Tariff, Timestamp,
};

pub use self::account::Account;
use super::{BySerial, Direction, Leg, Outcome, Reservation, Serial, Side, Slot, State};
use crate::stored::{Receipt, RecordUsage};

/// Besides the present one.
const MONTHS_KEPT: i8 = 3;
const WHOLE_PPM: u32 = 1_000_000;

/// What is paid for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    Pathlet(PathletId),
    /// An ISP's access into or out of an exchange.
    Access(IxpId, Side),
}

/// A pathlet that costs something, as one leg uses it, or access, as one direction does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub(super) subject: Subject,
    asn: Asn,
    pub tariff: Tariff,
    pub bandwidth: Bandwidth,
    reverse: bool,
    /// It carries one in this many of the bytes.
    pub(super) parts: u32,
}

impl Item {
    pub(super) fn is_for_any(&self, pathlets: &BTreeSet<PathletId>) -> bool {
        matches!(&self.subject, Subject::Pathlet(id) if pathlets.contains(id))
    }

    pub(super) fn is_used_by(&self, leg: &Leg) -> bool {
        match &self.subject {
            Subject::Pathlet(id) => leg.route.pathlets.iter().any(|hop| hop.id == *id),
            Subject::Access(ixp, way) => {
                let mut ends = leg.route.access_ends();
                ends.any(|(side, end, asn)| (side, &end.ixp, asn) == (*way, ixp, self.asn))
            }
        }
    }

    /// Its fields `pathlet_id` and `access`.
    fn subject_to_wire(&self) -> (String, Option<ChargedAccess>) {
        match &self.subject {
            Subject::Pathlet(id) => (id.to_string(), None),
            Subject::Access(ixp, side) => {
                let is_egress = *side == Side::Exit;
                let access =
                    ChargedAccess { asn: self.asn.number(), ixp: ixp.to_string(), is_egress };
                (String::new(), Some(access))
            }
        }
    }
}

impl Reservation {
    pub fn items<'a>(&'a self, legs: impl Iterator<Item = &'a Leg>) -> impl Iterator<Item = Item> {
        let legs: Vec<_> = legs.collect();
        let access = self.access_items(legs.iter().copied()).into_iter().map(|(item, _)| item);
        Self::crossings(legs.into_iter()).filter_map(|(leg, hop)| self.item(leg, hop)).chain(access)
    }

    /// The access of these legs that costs something, each with the slots that share it.
    pub(super) fn access_items<'a>(
        &self,
        legs: impl Iterator<Item = &'a Leg>,
    ) -> Vec<(Item, Vec<Slot>)> {
        let mut items = Vec::<(Item, Vec<Slot>)>::new();
        for leg in legs {
            let ends = leg.route.access_ends();
            for (side, end, asn) in ends.filter(|(_, end, _)| end.tariff != Tariff::default()) {
                let item = Item {
                    subject: Subject::Access(end.ixp.clone(), side),
                    asn,
                    tariff: end.tariff.clone(),
                    bandwidth: self.access_rate(leg),
                    reverse: leg.slot.direction == Direction::Reverse,
                    parts: 1,
                };
                let is_same = |it: &Item| {
                    (&it.subject, it.asn, it.reverse) == (&item.subject, asn, item.reverse)
                };
                match items.iter_mut().find(|(known, _)| is_same(known)) {
                    Some((_, slots)) => slots.push(leg.slot),
                    None => items.push((item, vec![leg.slot])),
                }
            }
        }
        items
    }

    /// `None` for a pathlet that is free.
    pub(super) fn item(&self, leg: &Leg, hop: &Pathlet) -> Option<Item> {
        (hop.tariff != Tariff::default()).then(|| Item {
            subject: Subject::Pathlet(hop.id.clone()),
            asn: hop.asn,
            tariff: hop.tariff.clone(),
            bandwidth: leg.bandwidth,
            reverse: leg.slot.direction == Direction::Reverse,
            parts: leg.retired.unwrap_or(self.request.protection).legs_needed(),
        })
    }

    /// Whether anyone's bill depends on its traffic.
    pub fn is_metered(&self) -> bool {
        let used = self.legs.iter().flat_map(|leg| &leg.route.pathlets).map(|hop| &hop.tariff);
        let agreed = self.agreed.iter().map(|item| &item.tariff);
        let ends = self.legs.iter().flat_map(|leg| leg.route.access_ends());
        used.chain(agreed)
            .chain(ends.map(|(_, end, _)| &end.tariff))
            .any(|tariff| tariff.basis() != Basis::Reserved)
    }
}

#[derive(Clone, Default)]
pub struct Books {
    pub commission_ppm: u32,
    pub(super) accounts: BySerial<Account>,
    /// The lines that each tenant has added this month.
    pub(super) lines_added: BTreeMap<Identity, u64>,
    /// Local to this replica, so only its growth means anything.
    pub(super) outages_begun: u64,
}

impl Books {
    /// The start of the oldest month that can still be billed.
    pub fn horizon(now: Timestamp) -> Timestamp {
        Month::of(now).shifted(-MONTHS_KEPT).window().start
    }

    pub fn accounts_from(&self, first: Serial) -> impl Iterator<Item = (Serial, &Account)> {
        self.accounts.onwards_from(first)
    }

    /// Called after every change of a reservation.
    pub(super) fn follow(&mut self, reservation: &Reservation, now: Timestamp) {
        if self.accounts.get(&reservation.serial).is_none()
            && let Some(account) = Account::open(reservation, now)
        {
            self.accounts.insert(reservation.serial, account);
        }
        if let Some(account) = self.accounts.get_mut(&reservation.serial) {
            let outages = account.outages.len();
            account.follow(reservation, self.commission_ppm, now);
            self.outages_begun += (account.outages.len() - outages) as u64;
        }
    }

    pub(super) fn lines_added_by(&self, identity: &Identity) -> u64 {
        self.lines_added.get(identity).copied().unwrap_or_default()
    }

    pub(super) fn count_lines(&mut self, tenant: Option<&Identity>, lines: u64) {
        if let Some(identity) = tenant
            && lines > 0
        {
            *self.lines_added.entry(identity.clone()).or_default() += lines;
        }
    }

    pub(super) fn forget(&mut self, serial: Serial) {
        self.accounts.remove(&serial);
    }

    pub(super) fn rewind(&mut self, now: Timestamp) {
        self.accounts.retain(|_, account| {
            account.rewind(now);
            true
        });
    }

    pub(super) fn forget_old(&mut self, before: Timestamp, now: Timestamp) {
        if Month::of(before) != Month::of(now) {
            self.lines_added.clear();
            let horizon = Self::horizon(now);
            self.accounts.retain(|_, account| account.forget_before(horizon));
        }
    }
}

impl State {
    pub fn books(&self) -> &Books {
        &self.books
    }

    pub(super) fn set_commission(&mut self, ppm: u32) -> Outcome {
        if ppm > WHOLE_PPM {
            return Err(Invalid::new("commission_ppm", "the commission is over 100%").into());
        }
        self.books.commission_ppm = ppm;
        Ok(Receipt::default())
    }

    /// An anchor is believed only about the reservations that enter at its own exchange.
    pub(super) fn record_usage(&mut self, usage: &RecordUsage) -> Outcome {
        let ixp: IxpId = usage.ixp.parse().field("ixp")?;
        let report = required(usage.report.as_ref(), "report")?;
        for sample in &report.samples {
            let id = sample.reservation_id.parse().unwrap_or_default();
            let Ok(reservation) = self.reservations.find(id) else { continue };
            let entry = reservation.terminals.iter().find(|at| {
                (at.side, &at.ixp, at.label.value()) == (Side::Entry, &ixp, sample.label)
            });
            let serial = reservation.serial;
            let stream = entry.map(|entry| entry.direction);
            if let Some((account, stream)) = self.books.accounts.get_mut(&serial).zip(stream) {
                let served = account.served_until(self.now.time);
                account.usage.record(
                    (&ixp, report.run),
                    sample,
                    stream == Direction::Reverse,
                    served,
                );
            }
        }
        Ok(Receipt::default())
    }
}
