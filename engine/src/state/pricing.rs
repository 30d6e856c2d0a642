//! The price that a client has agreed, and how a change of terms moves it.

use cxp_topology::{Bandwidth, Money, PathRequest, PathletId};

use super::billing::Item;
use super::{Reservation, Version, asks_no_more, directions};

fn price_of(items: &[Item]) -> Money {
    items.iter().map(|item| item.tariff.price(item.bandwidth)).sum()
}

/// Whether new terms buy the same as the old, if the end is left aside.
fn buys_the_same(old: &PathRequest, new: &PathRequest) -> bool {
    (old.bandwidth, old.protection, old.diversity) == (new.bandwidth, new.protection, new.diversity)
        && directions(old).eq(directions(new))
        && directions(old).all(|way| way.max_latency(old) <= way.max_latency(new))
}

impl Reservation {
    /// What its legs cost the broker a month. Repairs make that differ from its price.
    pub fn payout(&self) -> Money {
        Self::crossings(self.targets()).map(|(leg, hop)| hop.tariff.price(leg.bandwidth)).sum()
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
        let present = || self.items(self.targets()).collect::<Box<[_]>>();
        let agreed = match before.filter(|before| before.price.is_some()) {
            None => present(),
            Some(before)
                if buys_the_same(&before.request, &self.request)
                    && (version == Version::V1 || !self.moved_to_last_longer(before)) =>
            {
                return;
            }
            Some(_) if version == Version::V1 => present(),
            Some(before) => {
                let offers =
                    self.is_whole().then(present).into_iter().chain(self.carried_over(before));
                offers.min_by_key(|items| price_of(items)).unwrap_or_else(present)
            }
        };
        self.price = Some(price_of(&agreed));
        self.agreed = agreed;
    }

    /// Otherwise a short booking of cheap pathlets could be extended over dear ones.
    fn moved_to_last_longer(&self, before: &Self) -> bool {
        let has_moved = || {
            self.targets()
                .any(|leg| before.target(leg.slot).is_none_or(|old| old.route != leg.route))
        };
        self.request.window.end > before.request.window.end && has_moved()
    }

    fn crosses(&self, pathlet: &PathletId) -> bool {
        self.targets().flat_map(|leg| &leg.route.pathlets).any(|hop| hop.id == *pathlet)
    }

    /// The old agreement, scaled down, less the pathlets of dropped legs, plus what new receivers add.
    /// `None` if the new terms ask for
    /// more in any other way.
    fn carried_over(&self, before: &Self) -> Option<Box<[Item]>> {
        let was_there = |key| before.request.receiver(key).is_some();
        let mut without_newcomers = self.request.clone();
        without_newcomers.receivers.retain(|receiver| was_there(receiver.key()));
        let has_no_old_receiver = self.request.is_tree() && !without_newcomers.is_tree();
        if has_no_old_receiver
            || self.moved_to_last_longer(before)
            || !asks_no_more(&before.request, &without_newcomers)
        {
            return None;
        }
        let mut items = before.agreed.to_vec();
        if self.request.protection != before.request.protection
            || !directions(&before.request).eq(directions(&self.request))
        {
            items.retain(|item| !before.crosses(&item.pathlet) || self.crosses(&item.pathlet));
        }
        for item in &mut items {
            let share = self.request.bandwidth.kbps().div_ceil(item.parts.max(1).into());
            item.bandwidth = item.bandwidth.min(Bandwidth::from_kbps(share));
        }
        let (old, new): (Vec<_>, Vec<_>) = self.targets().partition(|leg| {
            leg.slot
                .direction
                .receiver(&self.request)
                .is_none_or(|receiver| was_there(receiver.key()))
        });
        let shared = self.items(old.iter().copied()).count();
        items.extend(self.items(old.into_iter().chain(new)).skip(shared));
        Some(items.into())
    }
}
