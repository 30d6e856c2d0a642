//! ISPs' hand-offs. Where an exchange has ports, each must be on a port of its own ISP, and the whole
//! bandwidth of a pathlet is booked there for as long as it is on offer.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU16;

use cxp_proto::Identity;
use cxp_topology::{Access, Asn, Bandwidth, Handoff, Invalid, IxpId, Pathlet, PathletKey, Window};

use super::Port;
use super::usage::{Use, User};
use crate::state::{Rejection, State};

/// An exchange, and the number of a port there.
type Place = (IxpId, u32);

fn place(ixp: &IxpId, handoff: Handoff) -> Place {
    (ixp.clone(), handoff.port.get())
}

/// The offers that name a hand-off, whether or not a port is known there. It is not stored.
#[derive(Clone, Default)]
pub(in crate::state) struct Handoffs {
    pathlets: BTreeMap<Place, BTreeSet<PathletKey>>,
    /// How many access pathlets each ISP has on each VLAN.
    access: BTreeMap<Place, BTreeMap<(Asn, Option<NonZeroU16>), usize>>,
}

/// What the earlier items of a bulk write would take.
#[derive(Default)]
pub(in crate::state) struct Offered(BTreeMap<Place, Vec<Use>>);

/// The ends that name a hand-off: the field, the exchange, the hand-off, and what it takes.
fn ends(pathlet: &Pathlet) -> impl Iterator<Item = (&'static str, &IxpId, Handoff, Use)> {
    let ends = [
        ("from_handoff", &pathlet.from, pathlet.from_handoff, [Bandwidth::ZERO, pathlet.bandwidth]),
        ("to_handoff", &pathlet.to, pathlet.to_handoff, [pathlet.bandwidth, Bandwidth::ZERO]),
    ];
    ends.into_iter().filter_map(|(field, ixp, handoff, bandwidth)| {
        let handoff = handoff?;
        let user = User::Offer(pathlet.asn);
        Some((
            field,
            ixp,
            handoff,
            Use { user, vlan: handoff.vlan, window: pathlet.window, bandwidth },
        ))
    })
}

/// An access pathlet has no bandwidth, and so takes only its VLAN.
fn access_use(asn: Asn, vlan: Option<NonZeroU16>) -> Use {
    Use { user: User::Offer(asn), vlan, window: Window::ALWAYS, bandwidth: [Bandwidth::ZERO; 2] }
}

impl Handoffs {
    pub fn add_pathlet(&mut self, key: PathletKey, pathlet: &Pathlet) {
        for (_, ixp, handoff, _) in ends(pathlet) {
            self.pathlets.entry(place(ixp, handoff)).or_default().insert(key);
        }
    }

    pub fn remove_pathlet(&mut self, key: PathletKey, pathlet: &Pathlet) {
        for (_, ixp, handoff, _) in ends(pathlet) {
            let place = place(ixp, handoff);
            let Some(keys) = self.pathlets.get_mut(&place) else { continue };
            keys.remove(&key);
            if keys.is_empty() {
                self.pathlets.remove(&place);
            }
        }
    }

    pub fn add_access(&mut self, access: &Access) {
        let Some(handoff) = access.handoff else { return };
        let counts = self.access.entry(place(&access.ixp, handoff)).or_default();
        *counts.entry((access.asn, handoff.vlan)).or_default() += 1;
    }

    pub fn remove_access(&mut self, access: &Access) {
        let Some(handoff) = access.handoff else { return };
        let place = place(&access.ixp, handoff);
        let Some(counts) = self.access.get_mut(&place) else { return };
        counts.entry((access.asn, handoff.vlan)).and_modify(|count| *count -= 1);
        counts.retain(|_, count| *count > 0);
        if counts.is_empty() {
            self.access.remove(&place);
        }
    }
}

impl State {
    pub(super) fn handoff_uses(
        &self,
        port: &Port,
        except: Option<PathletKey>,
    ) -> impl Iterator<Item = Use> {
        let Handoffs { pathlets, access } = &self.offers.handoffs;
        let here = place(&port.ixp, port.handoff(None));
        let keys =
            pathlets.get(&here).into_iter().flatten().filter(move |key| Some(**key) != except);
        let transit = keys.flat_map(|key| ends(&self.offers.topology[*key]));
        let transit = transit.filter(|(_, ixp, ..)| **ixp == port.ixp).map(|(.., taken)| taken);
        let access = access.get(&here).into_iter().flat_map(BTreeMap::keys);
        transit.chain(access.map(|&(asn, vlan)| access_use(asn, vlan)))
    }

    /// The port of a new hand-off, or `None` if its exchange has no ports.
    fn own_port(
        &self,
        field: &'static str,
        asn: Asn,
        ixp: &IxpId,
        handoff: Handoff,
    ) -> Result<Option<&Port>, Invalid> {
        match self.ports.at(ixp, handoff) {
            Some(port) if port.owner == Identity::Isp(asn) => Ok(Some(port)),
            None if !self.ports.has_any_at(ixp) => Ok(None),
            _ => Err(Invalid::new(field, format!("{asn} has no port {} at {ixp}", handoff.port))),
        }
    }

    /// Checks a pathlet that is new, or the new terms of the one with this key.
    pub(in crate::state) fn check_handoffs(
        &self,
        pathlet: &Pathlet,
        key: Option<PathletKey>,
        earlier: &mut Offered,
    ) -> Result<(), Rejection> {
        for (field, ixp, handoff, new) in ends(pathlet) {
            let mut old_ends = key.into_iter().flat_map(|key| ends(&self.offers.topology[key]));
            // A hand-off from before its exchange had ports may stay.
            let port = match old_ends.any(|(named, _, old, _)| (named, old) == (field, handoff)) {
                true => self.ports.at(ixp, handoff),
                false => self.own_port(field, pathlet.asn, ixp, handoff)?,
            };
            let Some(port) = port else { continue };
            let earlier = earlier.0.entry(place(ixp, handoff)).or_default();
            let others = self.circuit_uses(port).chain(self.handoff_uses(port, key));
            let others: Vec<_> = others.chain(earlier.iter().copied()).collect();
            port.check_room(&others, new, field, self.now.time)?;
            earlier.push(new);
        }
        Ok(())
    }

    /// Checks an access pathlet that is new or has new terms.
    pub(in crate::state) fn check_access_handoff(&self, access: &Access) -> Result<(), Rejection> {
        let Some(handoff) = access.handoff else { return Ok(()) };
        if self.offers.current(access).is_some_and(|old| old.handoff == access.handoff) {
            return Ok(());
        }
        let Some(port) = self.own_port("handoff", access.asn, &access.ixp, handoff)? else {
            return Ok(());
        };
        let circuits: Vec<_> = self.circuit_uses(port).collect();
        port.check_room(&circuits, access_use(access.asn, handoff.vlan), "handoff", self.now.time)
    }
}
