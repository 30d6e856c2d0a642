//! What follows where an anchor tells an access ISP's router which flows to send it.

use std::collections::BTreeMap;

use cxp_proto::v1::Hello;
use cxp_topology::{Asn, FlowMatch, IxpId};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::{Change, Leg, Moment, Reservation, Serial, Stage, State};

/// A plain route is no wider than the narrowest that the Internet carries, in IPv4 and IPv6.
const WIDEST_ROUTE: [u8; 2] = [24, 48];

impl Reservation {
    /// The packets that its access ISP must bring to a leg's ingress. A tree's come by multicast routing.
    pub fn steered_flow(&self, leg: &Leg) -> Option<(Asn, FlowMatch)> {
        let asn = leg.route.ingress.access.as_ref().filter(|_| !leg.is_branch())?.asn;
        Some((asn, leg.slot.direction.flow(&self.request)?))
    }

    pub(super) fn note_announcements(&mut self, anchors: &BTreeMap<IxpId, Hello>, now: Moment) {
        for index in 0..self.legs.len() {
            let leg = &self.legs[index];
            let ingress = &leg.route.ingress.ixp;
            let is_told = self.steered_flow(leg).is_some_and(|(asn, _)| {
                let steered = anchors.get(ingress).map(|hello| &hello.steered_asns);
                steered.is_some_and(|asns| asns.binary_search(&asn.number()).is_ok())
            });
            let takes_its_rule = |other: &Leg| {
                other.is_steered()
                    && other.slot.direction == leg.slot.direction
                    && other.route.ingress.ixp == *ingress
            };
            let is_fed = !leg.is_leaving()
                || (leg.takes_stragglers() && !self.legs.iter().any(takes_its_rule));
            let leg = &mut self.legs[index];
            if leg.takes_stragglers() && !(is_told && is_fed) {
                leg.give_up_stragglers(now);
            }
            leg.is_announced = is_told && is_fed;
        }
    }
}

impl State {
    /// Whether a leg's packets may come back to the ISP that steers them, which would steer them again.
    pub(super) fn could_loop(&self, reservation: &Reservation, leg: &Leg) -> bool {
        let (Some((asn, flow)), Some(egress)) =
            (reservation.steered_flow(leg), &leg.route.egress.access)
        else {
            return false;
        };
        let mut overlapping = self.offers.topology.access_overlapping(flow.dst);
        egress.asn == asn
            || overlapping.any(|it| it.asn == asn && egress.prefix.contains(&it.prefix))
    }

    /// Why a plain route must not draw a leg's packets, if it must not. Such a route takes all that the
    /// ISP has for the destination, and the anchor passes the rest on to the Internet.
    pub fn route_problem(&self, reservation: &Reservation, leg: &Leg) -> Option<String> {
        let (asn, FlowMatch { dst, .. }) = reservation.steered_flow(leg)?;
        let widest = WIDEST_ROUTE[usize::from(dst.addr().is_ipv6())];
        if self.could_loop(reservation, leg) {
            Some(format!("{asn} itself delivers to {dst}, so packets could loop"))
        } else if leg.route.egress.access.as_ref().is_none_or(|it| !it.prefix.contains(&dst)) {
            Some(format!("{dst} is not within an access prefix at the egress"))
        } else if dst.prefix_len() < widest {
            Some(format!("{dst} is wider than /{widest}, and would draw too much"))
        } else if self.offers.has_tunnel_into(asn, dst) {
            Some(format!("{asn} carries a pathlet's tunnel to {dst}"))
        } else {
            None
        }
    }

    /// For those of an ISP's flows whose [`Self::route_problem`] may have changed with these prefixes.
    pub(super) fn review_routes(&mut self, asn: Asn, prefixes: impl Iterator<Item = IpNet>) {
        let users = self.reservations.index.access_users.under(asn);
        if users.clone().next().is_none() {
            return;
        }
        let changed: JointPrefixMap<IpNet, ()> = prefixes.map(|prefix| (prefix, ())).collect();
        for serial in users {
            let reservation = &self.reservations.by_serial[&serial];
            let is_concerned = |leg: &&Leg| {
                reservation.steered_flow(leg).is_some_and(|(by, FlowMatch { dst, .. })| {
                    let overlaps = || {
                        changed.get_lpm(&dst).is_some() || changed.children(&dst).next().is_some()
                    };
                    by == asn && overlaps()
                })
            };
            let ingresses = reservation.legs.iter().filter(is_concerned);
            let key = |leg: &Leg| self.offers.topology.exchange_key(&leg.route.ingress.ixp);
            let exchanges: Vec<_> = ingresses.flat_map(key).collect();
            if !exchanges.is_empty() {
                self.changes.push(Change { serial: Some(serial), exchanges });
            }
        }
    }

    /// A switch cannot have two rules for one packet. So a reservation that has ended gives up its
    /// stragglers to one that now gets its ingress rule.
    pub(super) fn take_over_stragglers(&mut self, serial: Serial) {
        if self.reservations.index.lingering.first().is_none() {
            return;
        }
        let reservation = &self.reservations.by_serial[&serial];
        let steering = reservation.legs.iter().filter(|leg| leg.stage == Stage::Steering);
        let mut superseded = Vec::new();
        for leg in steering {
            let ingress = &leg.route.ingress.ixp;
            let Some(flow) = leg.slot.direction.flow(&reservation.request) else { continue };
            let Ok(exchange) = self.offers.topology.exchange_key(ingress) else { continue };
            for other in self.reservations.index.lingering.under(exchange) {
                let former = &self.reservations.by_serial[&other];
                let is_in_the_way = |old: &&Leg| {
                    old.takes_stragglers()
                        && old.route.ingress.ixp == *ingress
                        && former.steered_flow(old).is_some_and(|(_, it)| it.overlaps(&flow))
                };
                superseded
                    .extend(former.legs.iter().filter(is_in_the_way).map(|it| (other, it.id)));
            }
        }
        for (other, id) in superseded {
            self.edit(other, |former, now| {
                let old = former.legs.iter_mut().filter(|leg| leg.id == id);
                old.for_each(|leg| leg.give_up_stragglers(now));
            });
        }
    }
}
