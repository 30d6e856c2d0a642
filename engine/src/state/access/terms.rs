//! What holds for all the access pathlets of one ISP at one exchange.

use std::net::{IpAddr, SocketAddr};
use std::ops::Bound;

use cxp_proto::convert::Field;
use cxp_proto::{Identity, v1};
use cxp_topology::{
    Access, Asn, BadValue, Bandwidth, Invalid, IxpId, Latency, Tariff, Timestamp, Window,
};

use super::{AccessBooking, AccessPoint};
use crate::state::{Leg, Offers, Outcome, Rejection, Serial, Side, State};

const MAX_REFLECTORS: usize = 16;
const STAMP_PORT: u16 = 862;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessTerms {
    /// For what enters paths, and again for what leaves them.
    pub capacity: Option<Bandwidth>,
    pub tariff: Tariff,
    /// With it, announcements become access pathlets.
    pub bgp_latency: Option<Latency>,
    pub reflectors: Vec<SocketAddr>,
}

fn reflectors(texts: &[String]) -> Result<Vec<SocketAddr>, BadValue> {
    if texts.len() > MAX_REFLECTORS {
        return Err(BadValue::new(format!("more than {MAX_REFLECTORS} entries")));
    }
    let read = |text: &String| {
        let with_port = || text.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, STAMP_PORT));
        let address = text.parse::<SocketAddr>().or_else(|_| with_port()).ok();
        let is_one_host = |it: &SocketAddr| {
            it.port() != 0 && !it.ip().is_multicast() && !it.ip().is_unspecified()
        };
        let address = address.filter(is_one_host).map(|it| SocketAddr::new(it.ip(), it.port()));
        address.ok_or_else(|| BadValue::new("each is one host, as IP or IP:PORT"))
    };
    let mut addresses: Vec<_> = texts.iter().map(read).collect::<Result<_, _>>()?;
    addresses.sort_unstable();
    addresses.dedup();
    Ok(addresses)
}

impl AccessTerms {
    fn changed_by(mut self, change: &v1::SetAccessTermsRequest) -> Result<Self, Invalid> {
        if change.unlimited && change.capacity_kbps.is_some() {
            return Err(Invalid::new("unlimited", "a capacity is given too"));
        }
        if change.no_bgp && change.bgp_latency_us.is_some() {
            return Err(Invalid::new("no_bgp", "a latency for announcements is given too"));
        }
        if change.unlimited || change.capacity_kbps.is_some() {
            let capacity = change.capacity_kbps.map(Bandwidth::checked);
            self.capacity = capacity.transpose().field("capacity_kbps")?;
        }
        if change.no_bgp || change.bgp_latency_us.is_some() {
            let latency = change.bgp_latency_us.map(Latency::checked);
            self.bgp_latency = latency.transpose().field("bgp_latency_us")?;
        }
        if let Some(tariff) = &change.tariff {
            self.tariff = tariff.try_into().field("tariff")?;
        }
        if let Some(new) = &change.reflectors {
            self.reflectors = reflectors(&new.addresses).field("reflectors")?;
        }
        Ok(self)
    }

    pub fn to_wire(&self, (ixp, asn): &AccessPoint) -> v1::AccessTerms {
        v1::AccessTerms {
            asn: asn.number(),
            ixp: ixp.to_string(),
            capacity_kbps: self.capacity.map(Bandwidth::kbps),
            tariff: (self.tariff != Tariff::default()).then(|| (&self.tariff).into()),
            bgp_latency_us: self.bgp_latency.map(|latency| latency.micros().into()),
            reflectors: self.reflectors.iter().map(ToString::to_string).collect(),
        }
    }
}

impl Offers {
    pub fn access_terms(&self, ixp: &IxpId, asn: Asn) -> Option<&AccessTerms> {
        self.access.terms.get(&(ixp.clone(), asn))
    }

    pub fn has_access_terms(&self) -> bool {
        !self.access.terms.is_empty()
    }

    /// In order, from the one after `last`.
    pub fn access_terms_after(
        &self,
        last: Option<AccessPoint>,
    ) -> impl Iterator<Item = (&AccessPoint, &AccessTerms)> {
        self.access.terms.range((last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    pub fn access_terms_at(&self, ixp: &IxpId) -> impl Iterator<Item = (Asn, &AccessTerms)> {
        let lowest = Asn::new(1).into_iter();
        let onwards = lowest.flat_map(|asn| self.access.terms.range((ixp.clone(), asn)..));
        onwards.take_while(move |((at, _), _)| at == ixp).map(|((_, asn), terms)| (*asn, terms))
    }

    /// The access pathlet that a reflector stands for.
    pub fn access_behind_reflector(&self, ixp: &IxpId, asn: Asn, at: IpAddr) -> Option<Access> {
        self.topology
            .access_overlapping(at.into())
            .filter(|it| (&it.ixp, it.asn) == (ixp, asn))
            .last()
    }

    pub(in crate::state) fn restore_access_terms(
        &mut self,
        stored: v1::AccessTerms,
    ) -> Result<(), Invalid> {
        let v1::AccessTerms { asn, ixp, capacity_kbps, tariff, bgp_latency_us, reflectors } =
            stored;
        let point = (ixp.parse().field("ixp")?, Asn::new(asn).field("asn")?);
        let terms = AccessTerms::default().changed_by(&v1::SetAccessTermsRequest {
            capacity_kbps,
            tariff,
            bgp_latency_us,
            reflectors: Some(v1::set_access_terms_request::Reflectors { addresses: reflectors }),
            ..Default::default()
        })?;
        self.access.terms.insert(point, terms);
        Ok(())
    }
}

impl State {
    /// The terms that a change would give.
    pub fn changed_access_terms(
        &self,
        change: &v1::SetAccessTermsRequest,
    ) -> Result<(AccessPoint, AccessTerms), Rejection> {
        let ixp: IxpId = change.ixp.parse().field("ixp")?;
        self.offers.topology.exchange_key(&ixp).field("ixp")?;
        let asn = Asn::new(change.asn).field("asn")?;
        let old = self.offers.access_terms(&ixp, asn).cloned().unwrap_or_default();
        let new = old.clone().changed_by(change)?;
        let is_own = |at: IpAddr| {
            self.grants.covers(&Identity::Isp(asn), at.into())
                || self.offers.access_behind_reflector(&ixp, asn, at).is_some()
        };
        let mut added = new.reflectors.iter().filter(|it| !old.reflectors.contains(it));
        if let Some(stranger) = added.find(|it| !is_own(it.ip())) {
            let problem = format!("{} is not within the prefixes of {asn}", stranger.ip());
            return Err(Invalid::new("reflectors", problem).into());
        }
        Ok(((ixp, asn), new))
    }

    pub(in crate::state) fn set_access_terms(
        &mut self,
        change: &v1::SetAccessTermsRequest,
    ) -> Outcome {
        let (point, terms) = self.changed_access_terms(change)?;
        let mut users = Vec::new();
        if terms.bgp_latency.is_none() {
            let learned = self.offers.learned_after(&point, None).collect();
            users = self.unlearn(&point, learned);
            self.offers.access.learned.remove(&point);
        }
        if let Some(capacity) = terms.capacity {
            users.extend(self.shed_access_load(&point, capacity));
        }
        self.tell_anchor(&point.0);
        self.revision += 1;
        match terms == AccessTerms::default() {
            true => self.offers.access.terms.remove(&point),
            false => self.offers.access.terms.insert(point, terms),
        };
        users.sort_unstable();
        users.dedup();
        Ok(self.displaced_among(&users))
    }

    /// The newest reservations give way first, and only those that add to the excess.
    fn shed_access_load(&mut self, (ixp, asn): &AccessPoint, capacity: Bandwidth) -> Vec<Serial> {
        let Ok(exchange) = self.offers.topology.exchange_key(ixp) else { return Vec::new() };
        let cause = format!("the access of {asn} at {ixp} shrank to {capacity}");
        let mut displaced = Vec::new();
        for side in [Side::Entry, Side::Exit] {
            let is_over = |state: &Self, window| {
                let load = &state.reservations.index.access_load;
                load.peak((exchange, *asn, side), window, &[], &[]) > capacity
            };
            let uses = |leg: &Leg| {
                leg.route
                    .access_ends()
                    .any(|(way, end, by)| (way, &end.ixp, by) == (side, ixp, *asn))
            };
            let users: Vec<_> = self.reservations.index.access_users.under(*asn).rev().collect();
            for serial in users {
                if !is_over(self, Window::ALWAYS) {
                    break;
                }
                let reservation = &self.reservations.by_serial[&serial];
                let suspended = reservation.suspended_legs().iter().map(|it| &it.leg);
                let mut legs =
                    reservation.legs.iter().filter(|leg| leg.is_booked()).chain(suspended);
                if legs.any(uses) && is_over(self, reservation.request.window) {
                    self.edit(serial, |reservation, now| {
                        reservation.break_legs(uses, &cause, now);
                        reservation.drop_suspended_legs(uses);
                    });
                    displaced.push(serial);
                }
            }
        }
        displaced
    }

    /// Whether one reservation's new bookings of access fit in place of its old ones.
    pub(in crate::state) fn check_access_load(
        &self,
        old: &[AccessBooking],
        new: &[AccessBooking],
    ) -> Result<(), Rejection> {
        let count = |all: &[AccessBooking], booking| all.iter().filter(|it| *it == booking).count();
        let added = new.iter().filter(|it| count(new, *it) > count(old, *it));
        for &(way @ (exchange, asn, _), bandwidth, window) in added {
            let ixp = &self.offers.topology[exchange].id;
            let capacity = self.offers.access_terms(ixp, asn).and_then(|terms| terms.capacity);
            let load = &self.reservations.index.access_load;
            if capacity.is_some_and(|capacity| load.peak(way, window, old, new) > capacity) {
                let problem =
                    format!("the access of {asn} at {ixp} no longer has {bandwidth} free");
                return Err(Rejection::Stale(problem));
            }
        }
        Ok(())
    }

    /// The most that is booked at any time to come, into the exchange and out of it.
    pub fn booked_access(&self, (ixp, asn): &AccessPoint) -> [Bandwidth; 2] {
        let Ok(exchange) = self.offers.topology.exchange_key(ixp) else {
            return Default::default();
        };
        let to_come = Window { start: self.now.time, end: Timestamp::MAX };
        let load = &self.reservations.index.access_load;
        [Side::Entry, Side::Exit].map(|side| load.peak((exchange, *asn, side), to_come, &[], &[]))
    }

    pub(in crate::state) fn audit_access(&self) -> impl Iterator<Item = String> {
        let is_overbooked = |(point, terms): &(&AccessPoint, &AccessTerms)| {
            terms.capacity.is_some_and(|most| self.booked_access(point).iter().any(|it| *it > most))
        };
        let overbooked = self.offers.access.terms.iter().filter(is_overbooked);
        overbooked.map(|((ixp, asn), _)| format!("the access of {asn} at {ixp} is overbooked"))
    }
}
