//! The price that a client has agreed, and how a change of terms moves it.

use std::collections::BTreeMap;

use cxp_topology::{Bandwidth, Money, PathRequest, Protection};

use super::billing::{Item, Subject};
use super::{Leg, Reservation, Side, Slot, Version, asks_no_more, directions, slots};

/// One part of a price, and the slots that it was agreed for. It is owed for as long as any of them is
/// wanted, wherever their legs have moved. With no slots, it is always owed.
type Share = (Item, Vec<Slot>);

fn price_of<'a>(shares: impl IntoIterator<Item = &'a Share>) -> Money {
    shares.into_iter().map(|(item, _)| item.tariff.price(item.bandwidth)).sum()
}

/// Whether new terms buy the same as the old, if the end is left aside.
fn buys_the_same(old: &PathRequest, new: &PathRequest) -> bool {
    (old.bandwidth, old.protection, old.diversity) == (new.bandwidth, new.protection, new.diversity)
        && new.mtu <= old.mtu
        && directions(old).eq(directions(new))
        && directions(old).all(|way| way.max_latency(old) <= way.max_latency(new))
}

impl Reservation {
    /// What its legs cost the broker a month. Repairs make that differ from its price.
    pub fn payout(&self) -> Money {
        let hops = Self::crossings(self.targets());
        let access = price_of(&self.access_items(self.targets()));
        hops.map(|(leg, hop)| hop.tariff.price(leg.bandwidth)).chain([access]).sum()
    }

    /// Whether it is whole, on legs that cost more than its client pays.
    pub fn is_on_dear_detour(&self) -> bool {
        self.failure.is_none() && self.price.is_some_and(|price| self.payout() > price)
    }

    /// Sets the price after a command that has placed legs. `before` is absent for a new reservation.
    pub(super) fn settle_price(&mut self, before: Option<&Self>, version: Version) {
        if !self.has_had_a_path() {
            return;
        }
        let present = || self.shares_of(self.targets());
        let shares = match before.filter(|before| before.price.is_some()) {
            None => present(),
            Some(before) if self.keeps_price_of(before, version) => return,
            Some(_) if version == Version::V1 => present(),
            Some(before) => {
                let offers =
                    self.is_whole().then(present).into_iter().chain(self.carried_over(before));
                offers.min_by_key(|shares| price_of(shares)).unwrap_or_else(present)
            }
        };
        self.price = Some(price_of(&shares));
        let (items, slots): (Vec<_>, Vec<_>) = shares.into_iter().unzip();
        self.agreed = items.into();
        let can_drop_slots = self.request.is_tree() || self.request.protection != Protection::None;
        self.agreed_slots = match version >= Version::V2 && can_drop_slots {
            true => slots.into(),
            false => Box::default(),
        };
    }

    /// Whether its price is within its budget, as it is unless a change has just lowered that.
    pub fn is_within_budget(&self) -> bool {
        self.request.budget.is_none_or(|budget| self.price <= Some(budget))
    }

    fn keeps_price_of(&self, before: &Self, version: Version) -> bool {
        let has_lowered_budget =
            self.request.budget != before.request.budget && !self.is_within_budget();
        buys_the_same(&before.request, &self.request)
            && !has_lowered_budget
            && (version == Version::V1 || !self.moved_to_last_longer(before))
    }

    /// Otherwise a short booking of cheap pathlets could be extended over dear ones.
    fn moved_to_last_longer(&self, before: &Self) -> bool {
        let has_moved = || {
            self.targets()
                .any(|leg| before.target(leg.slot).is_none_or(|old| old.route != leg.route))
        };
        self.request.window.end > before.request.window.end && has_moved()
    }

    /// Whether the receivers that it had have moved to dearer branches. Otherwise a newcomer with a tight
    /// bound could get a faster trunk at the broker's expense.
    fn has_dearer_old_branches(&self, before: &Self) -> bool {
        let is_sound = |old: &&Leg| old.is_branch() && !old.broken;
        let pairs =
            before.targets().filter(is_sound).filter_map(|old| Some((old, self.target(old.slot)?)));
        let (old, new): (Vec<_>, Vec<_>) = pairs.unzip();
        price_of(&self.shares_of(new.into_iter())) > price_of(&before.shares_of(old.into_iter()))
    }

    /// What these legs cost, in their order. Branches that go the same way have one share.
    fn shares_of<'a>(&self, legs: impl Iterator<Item = &'a Leg>) -> Vec<Share> {
        let mut shares = Vec::<Share>::new();
        let mut trunks = BTreeMap::new();
        let legs: Vec<_> = legs.collect();
        for &leg in &legs {
            for (hop, label) in leg.hops() {
                let Some(item) = self.item(leg, hop) else { continue };
                let mut index = shares.len();
                if leg.is_branch() {
                    index = *trunks.entry((&hop.id, label)).or_insert(index);
                }
                match shares.get_mut(index) {
                    Some((_, slots)) => slots.push(leg.slot),
                    None => shares.push((item, vec![leg.slot])),
                }
            }
        }
        shares.extend(self.access_items(legs.into_iter()));
        shares
    }

    /// The old agreement for the slots that remain, scaled down, plus what new receivers add.
    /// `None` if the new terms ask for more in any other way.
    fn carried_over(&self, before: &Self) -> Option<Vec<Share>> {
        let was_there = |key| before.request.receiver(key).is_some();
        let mut without_newcomers = self.request.clone();
        without_newcomers.receivers.retain(|receiver| was_there(receiver.key()));
        let has_no_old_receiver = self.request.is_tree() && !without_newcomers.is_tree();
        let has_newcomers = without_newcomers.receivers.len() < self.request.receivers.len();
        if has_no_old_receiver
            || (has_newcomers && self.has_dearer_old_branches(before))
            || self.moved_to_last_longer(before)
            || !asks_no_more(&before.request, &without_newcomers)
        {
            return None;
        }
        let mut shares = self.remaining_shares(before);
        for (item, _) in &mut shares {
            let part = self.request.bandwidth.kbps().div_ceil(item.parts.max(1).into());
            item.bandwidth = item.bandwidth.min(Bandwidth::from_kbps(part));
        }
        self.add_newcomers(before, &mut shares);
        Some(shares)
    }

    /// The old shares, less those of receivers that have left. With fewer legs to a direction, the
    /// cheapest ones remain.
    fn remaining_shares(&self, before: &Self) -> Vec<Share> {
        let old_slots = before.agreed_slots.iter().cloned().chain(std::iter::repeat(Vec::new()));
        let mut shares: Vec<Share> = before.agreed.iter().cloned().zip(old_slots).collect();
        let mut successors = BTreeMap::new();
        for direction in directions(&self.request) {
            let is_its = |slot: &Slot| slot.direction == direction;
            let mut old: Vec<_> = slots(&before.request).filter(is_its).collect();
            old.sort_by_cached_key(|slot| {
                price_of(shares.iter().filter(|(_, slots)| slots.contains(slot)))
            });
            old.truncate(self.request.protection.legs() as usize);
            old.sort_unstable();
            successors.extend(old.into_iter().zip(slots(&self.request).filter(is_its)));
        }
        shares.retain_mut(|(_, slots)| {
            let is_always_owed = slots.is_empty();
            *slots = slots.iter().filter_map(|slot| successors.get(slot)).copied().collect();
            is_always_owed || !slots.is_empty()
        });
        shares
    }

    /// A new receiver pays for the pathlets that it adds. It also takes on the shares of the trunk that
    /// it starts on, so that those are still owed when the older receivers have left.
    fn add_newcomers(&self, before: &Self, shares: &mut Vec<Share>) {
        let is_old = |slot: &Slot| directions(&before.request).any(|way| way == slot.direction);
        let (old, new): (Vec<_>, Vec<_>) = self.targets().partition(|leg| is_old(&leg.slot));
        for newcomer in &new {
            let trunks: Vec<_> = old
                .iter()
                .copied()
                .filter(|leg| leg.route.shared_hops(&newcomer.route) > 0)
                .collect();
            for (item, slots) in shares.iter_mut() {
                // A trunk that has moved off a pathlet is still paid for by that pathlet's share.
                let pays_for = |trunk: &&Leg| {
                    slots.contains(&trunk.slot)
                        && (item.is_used_by(newcomer) || !item.is_used_by(trunk))
                };
                let shares_it = match item.subject {
                    Subject::Pathlet(_) => trunks.iter().any(pays_for),
                    Subject::Access(_, Side::Entry) => true,
                    Subject::Access(_, Side::Exit) => item.is_used_by(newcomer),
                };
                if shares_it {
                    slots.push(newcomer.slot);
                }
            }
        }
        let present = self.shares_of(old.into_iter().chain(new));
        shares.extend(present.into_iter().filter(|(_, slots)| !slots.iter().any(is_old)));
    }
}
