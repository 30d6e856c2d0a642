//! What a reservation's legs hold of each pathlet. Legs that never carry two copies of a packet over
//! a pathlet share one booking there.

use std::collections::{BTreeMap, BTreeSet};

use cxp_topology::{Bandwidth, Pathlet, PathletId, Timestamp, Topology, Window};

use super::{AccessBooking, Direction, Leg, Reservation, slots, streams};

/// The windows of one reservation's holdings are equal or do not overlap.
pub type Holdings<'a> = BTreeMap<(&'a PathletId, Window), Bandwidth>;

fn merge<K: Ord>(
    into: &mut BTreeMap<K, Bandwidth>,
    more: impl IntoIterator<Item = (K, Bandwidth)>,
    combine: fn(Bandwidth, Bandwidth) -> Bandwidth,
) {
    for (key, bandwidth) in more {
        let booked = into.entry(key).or_default();
        *booked = combine(*booked, bandwidth);
    }
}

fn sum(a: Bandwidth, b: Bandwidth) -> Bandwidth {
    a + b
}

impl Reservation {
    /// Everything that it has booked.
    pub fn holdings(&self) -> Holdings<'_> {
        let mut total = Holdings::new();
        if self.legs.len() <= 1 {
            total = self.widest(|_| true);
        } else {
            for stream in streams(&self.request) {
                merge(&mut total, self.holdings_of(stream), sum);
            }
        }
        if self.interruption.is_some() {
            let suspended = self.suspended_legs().iter().map(|it| (&it.leg, it.until));
            merge(&mut total, self.copies(suspended), Ord::max);
        }
        total
    }

    /// What the legs of one of its [`streams`] hold. Retired legs and their successors take turns.
    pub fn holdings_of(&self, stream: Direction) -> Holdings<'_> {
        if self.request.is_tree() {
            let [mut present, retired] = [false, true].map(|is_retired| {
                let legs = self
                    .legs
                    .iter()
                    .filter(|leg| leg.is_booked() && leg.retired.is_some() == is_retired);
                self.copies(legs.map(|leg| (leg, self.booked_until(leg))))
            });
            merge(&mut present, retired, Ord::max);
            return present;
        }
        let mut booked = Holdings::new();
        for slot in slots(&self.request).filter(|slot| slot.direction == stream) {
            merge(&mut booked, self.widest(|leg| leg.slot == slot && leg.retired.is_none()), sum);
        }
        let retired = self.widest(|leg| leg.slot.direction == stream && leg.retired.is_some());
        merge(&mut booked, retired, Ord::max);
        booked
    }

    /// What these legs hold if all carry traffic, each until its time. A label on a pathlet is one
    /// copy of the packets, however many legs share it.
    fn copies<'a>(&self, legs: impl Iterator<Item = (&'a Leg, Timestamp)>) -> Holdings<'a> {
        let mut copies = BTreeMap::new();
        for (leg, until) in legs {
            for window in self.windows(until) {
                let hops =
                    leg.hops().map(|(hop, label)| (((&hop.id, window), label), leg.bandwidth));
                merge(&mut copies, hops, Ord::max);
            }
        }
        let mut booked = Holdings::new();
        merge(&mut booked, copies.into_iter().map(|((key, _), rate)| (key, rate)), sum);
        booked
    }

    /// What these legs hold, if they take turns with one stream of packets.
    pub fn widest(&self, chosen: impl Fn(&Leg) -> bool) -> Holdings<'_> {
        let mut booked = Holdings::new();
        for leg in self.legs.iter().filter(|leg| chosen(leg) && leg.is_booked()) {
            for window in self.windows(self.booked_until(leg)) {
                let hops = leg.route.pathlets.iter();
                merge(&mut booked, hops.map(|hop| ((&hop.id, window), leg.bandwidth)), Ord::max);
            }
        }
        booked
    }

    /// What it has booked of its access ISPs. The legs of a stream share that, as do a leg and its successor.
    pub fn access_holdings(
        &self,
        topology: &Topology,
        of_stream: impl Fn(Direction) -> bool,
    ) -> Vec<AccessBooking> {
        let booked = self.legs.iter().filter(|leg| leg.is_booked());
        let booked = booked.map(|leg| (leg, self.booked_until(leg)));
        let suspended = self.suspended_legs().iter().map(|it| (&it.leg, it.until));
        let mut holdings = BTreeMap::new();
        let legs = booked.chain(suspended);
        for (leg, until) in legs.filter(|(leg, _)| of_stream(leg.slot.direction.stream())) {
            for (side, end, asn) in leg.route.access_ends() {
                let Ok(exchange) = topology.exchange_key(&end.ixp) else { continue };
                let key = |window| ((exchange, asn, side), window, leg.slot.direction.stream());
                let rates = self.windows(until).map(|window| (key(window), self.access_rate(leg)));
                merge(&mut holdings, rates, Ord::max);
            }
        }
        holdings.into_iter().map(|((way, window, _), rate)| (way, rate, window)).collect()
    }

    /// What crosses the ends of a leg, which may itself carry only a part of each packet.
    pub(super) fn access_rate(&self, leg: &Leg) -> Bandwidth {
        let parts = leg.retired.unwrap_or(self.request.protection).legs_needed();
        Bandwidth::from_kbps(leg.bandwidth.kbps() * u64::from(parts)).min(self.request.bandwidth)
    }

    /// The pathlets of these legs, each once for every copy of a packet that crosses it.
    pub fn crossings<'a>(
        legs: impl Iterator<Item = &'a Leg>,
    ) -> impl Iterator<Item = (&'a Leg, &'a Pathlet)> {
        let mut seen = BTreeSet::new();
        let hops = legs.flat_map(|leg| leg.hops().map(move |(hop, label)| (leg, hop, label)));
        hops.filter(move |(leg, hop, label)| !leg.is_branch() || seen.insert((&hop.id, *label)))
            .map(|(leg, hop, _)| (leg, hop))
    }

    pub(super) fn booked_until(&self, leg: &Leg) -> Timestamp {
        match self.former_end {
            Some(end) if !leg.is_target() => end,
            _ => Timestamp::MAX,
        }
    }

    /// The reservation's window up to a time, cut wherever any of its bookings ends.
    fn windows(&self, until: Timestamp) -> impl Iterator<Item = Window> {
        let whole = self.request.window;
        let from = move |start| {
            let ends = self.suspended_legs().iter().map(|it| it.until).chain(self.former_end);
            Window { start, end: ends.filter(|end| *end > start).fold(whole.end, Ord::min) }
        };
        let next =
            move |window: &Window| (window.end < until.min(whole.end)).then(|| from(window.end));
        std::iter::successors(Some(from(whole.start)), next)
    }
}
