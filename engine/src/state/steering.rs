//! What follows where an anchor tells an access ISP's router which flows to send it.

use std::collections::BTreeMap;

use cxp_proto::convert::Field;
use cxp_proto::v1::Hello;
use cxp_topology::{Asn, FlowMatch, IxpId};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use uuid::Uuid;

use super::{Change, Direction, Leg, Moment, Outcome, Reservation, Serial, Side, Stage, State};
use crate::stored::{Receipt, SetSteering, set_steering};

/// A plain route is no wider than the narrowest that the Internet carries, in IPv4 and IPv6.
const WIDEST_ROUTE: [u8; 2] = [24, 48];

/// An anchor cannot pass on others' packets, and so announces no route for a direction's own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SteeringFault {
    pub direction: Direction,
    pub ixp: IxpId,
    pub cause: String,
}

impl Reservation {
    fn steering_fault_at(&self, direction: Direction, ixp: &IxpId) -> Option<&str> {
        let mut faults = self.steering_faults.iter();
        faults.find(|it| (it.direction, &it.ixp) == (direction, ixp)).map(|it| it.cause.as_str())
    }

    /// Why the packets that a leg could carry take the Internet, if they do.
    pub fn steering_fault(&self, leg: &Leg) -> Option<&str> {
        let fault = self.steering_fault_at(leg.slot.direction, &leg.route.ingress.ixp);
        fault.filter(|_| leg.is_announced && leg.is_steered())
    }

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
    /// What to log of an anchor's word on the ingress rule with this label, unless that is known.
    pub fn steering_change(
        &self,
        ixp: &IxpId,
        (id, label): (Uuid, u32),
        fault: Option<&str>,
    ) -> Option<set_steering::Flow> {
        let reservation = self.reservations.find(id).ok().filter(|it| it.ended.is_none())?;
        let has_label = |direction: &Direction| {
            reservation.terminal(*direction, Side::Entry, ixp).is_some_and(|it| it.value() == label)
        };
        let direction = [Direction::Forward, Direction::Reverse].into_iter().find(has_label)?;
        (reservation.steering_fault_at(direction, ixp) != fault).then(|| set_steering::Flow {
            id: id.into(),
            reverse: direction == Direction::Reverse,
            fault: fault.unwrap_or_default().into(),
        })
    }

    pub(super) fn set_steering(&mut self, change: &SetSteering) -> Outcome {
        let ixp: IxpId = change.ixp.parse().field("ixp")?;
        for set_steering::Flow { id, reverse, fault } in &change.flows {
            let found = Uuid::from_slice(id).ok().and_then(|id| self.reservations.find(id).ok());
            let Some(serial) = found.map(|reservation| reservation.serial) else { continue };
            let direction = if *reverse { Direction::Reverse } else { Direction::Forward };
            self.edit(serial, |reservation, _| {
                let mut faults = reservation.steering_faults.to_vec();
                faults.retain(|it| (it.direction, &it.ixp) != (direction, &ixp));
                if !fault.is_empty() {
                    faults.push(SteeringFault {
                        direction,
                        ixp: ixp.clone(),
                        cause: fault.clone(),
                    });
                }
                reservation.steering_faults = faults.into();
            });
            self.record_for_owner(
                serial,
                if fault.is_empty() { "steer_path" } else { "unsteer_path" },
            );
        }
        Ok(Receipt::default())
    }

    /// Whether a leg's packets may come back to the ISP that steers them, which would steer them again.
    pub fn could_loop(&self, reservation: &Reservation, leg: &Leg) -> bool {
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
