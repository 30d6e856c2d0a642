//! What a reservation's legs hold of each pathlet. Legs that never carry two copies of a packet over
//! a pathlet share one booking there.

use std::collections::BTreeMap;

use cxp_topology::{Bandwidth, Pathlet, PathletId, Window};

use super::{Leg, Reservation, slots, streams};

pub type Holdings<'a> = BTreeMap<(&'a PathletId, Window), Bandwidth>;

fn merge<K: Ord>(
    into: &mut BTreeMap<K, Bandwidth>,
    more: impl IntoIterator<Item = (K, Bandwidth)>,
    combine: fn(Bandwidth, Bandwidth) -> Bandwidth,
) {
    for (key, bandwidth) in more {
        let held = into.entry(key).or_default();
        *held = combine(*held, bandwidth);
    }
}

fn sum(a: Bandwidth, b: Bandwidth) -> Bandwidth {
    a + b
}

impl Reservation {
    /// Everything that it has booked.
    pub fn holdings(&self) -> Holdings<'_> {
        if self.legs.len() <= 1 {
            return self.widest(|_| true);
        }
        let mut total = Holdings::new();
        if self.request.is_tree() {
            // A label on a pathlet is one copy of the stream.
            let mut copies = BTreeMap::new();
            for leg in self.legs.iter().filter(|leg| leg.is_booked()) {
                let hops = leg.route.pathlets.iter().zip(&leg.labels);
                let held = hops.flat_map(|(hop, label)| {
                    self.windows(leg).map(move |window| (((&hop.id, window), label), leg.bandwidth))
                });
                merge(&mut copies, held, Ord::max);
            }
            merge(&mut total, copies.into_iter().map(|((key, _), rate)| (key, rate)), sum);
            return total;
        }
        for direction in streams(&self.request) {
            let mut held = Holdings::new();
            for slot in slots(&self.request).filter(|slot| slot.direction == direction) {
                merge(&mut held, self.widest(|leg| leg.slot == slot && leg.retired.is_none()), sum);
            }
            let retired =
                self.widest(|leg| leg.slot.direction == direction && leg.retired.is_some());
            merge(&mut held, retired, Ord::max);
            merge(&mut total, held, sum);
        }
        total
    }

    /// What these legs hold, if they take turns with one stream of packets.
    pub fn widest(&self, chosen: impl Fn(&Leg) -> bool) -> Holdings<'_> {
        let mut held = Holdings::new();
        for leg in self.legs.iter().filter(|leg| chosen(leg) && leg.is_booked()) {
            for window in self.windows(leg) {
                let hops = leg.route.pathlets.iter();
                merge(&mut held, hops.map(|hop| ((&hop.id, window), leg.bandwidth)), Ord::max);
            }
        }
        held
    }

    /// The pathlets of these legs, each once for every copy of a packet that crosses it.
    pub fn crossings<'a>(
        legs: impl Iterator<Item = &'a Leg>,
    ) -> impl Iterator<Item = (&'a Leg, &'a Pathlet)> {
        let mut seen = std::collections::BTreeSet::new();
        let hops = legs.flat_map(|leg| {
            leg.route.pathlets.iter().zip(&leg.labels).map(move |(hop, label)| (leg, hop, label))
        });
        hops.filter(move |(leg, hop, label)| !leg.is_branch() || seen.insert((&hop.id, *label)))
            .map(|(leg, hop, _)| (leg, hop))
    }

    /// The reservation's window, cut in two at its former end.
    fn windows(&self, leg: &Leg) -> impl Iterator<Item = Window> + use<> {
        let whole = self.request.window;
        let cut = self.former_end.filter(|end| *end < whole.end);
        let extension = cut.filter(|_| leg.is_target()).map(|start| Window { start, ..whole });
        std::iter::once(Window { end: cut.unwrap_or(whole.end), ..whole }).chain(extension)
    }
}
