//! What access ISPs offer.
//!
//! - `pathlets`: those advertised by hand. `learned`: those that come from BGP. `delays`: those that are slow.
//! - `terms`: what holds for all of an ISP's at one exchange. `load`: what is booked there.

mod delays;
mod learned;
mod load;
mod pathlets;
mod terms;

use std::collections::{BTreeMap, BTreeSet};

use cxp_topology::{Access, Asn, Invalid, IxpId, Latency};
use ipnet::IpNet;

pub use self::load::{AccessBooking, AccessLoad};
pub use self::terms::AccessTerms;
use super::{Change, Offers, Serial, State};

/// One ISP at one exchange.
pub type AccessPoint = (IxpId, Asn);
/// What identifies an access pathlet.
pub type AccessId = (IpNet, Asn, IxpId);

pub fn access_id(access: &Access) -> AccessId {
    (access.prefix, access.asn, access.ixp.clone())
}

fn describe((prefix, asn, ixp): &AccessId) -> String {
    format!("access of {prefix} to {ixp} by {asn}")
}

/// What the topology does not hold of access pathlets.
#[derive(Clone, Default)]
pub(super) struct AccessOffers {
    /// None is the default.
    terms: BTreeMap<AccessPoint, AccessTerms>,
    learned: BTreeMap<AccessPoint, BTreeSet<IpNet>>,
    /// The advertised latency of those that are slower. The topology has the measured one, so that every
    /// search and check goes by that.
    slow: BTreeMap<AccessId, Latency>,
}

impl Offers {
    /// Adds an access pathlet as it is advertised, or changes its terms.
    pub(super) fn add_access(&mut self, access: &Access) -> Result<(), Invalid> {
        let old = self.current(access);
        let mut latency = access.latency;
        if let Some(old) = &old
            && self.access.slow.remove(&access_id(access)).is_some()
            && old.latency > latency
        {
            self.access.slow.insert(access_id(access), latency);
            latency = old.latency;
        }
        self.topology.put_access(&Access { latency, ..access.clone() })?;
        match old {
            Some(old) => self.handoffs.remove_access(&old),
            None => *self.access_counts.entry(access.asn).or_default() += 1,
        }
        self.handoffs.add_access(access);
        Ok(())
    }

    pub(super) fn remove_access(&mut self, prefix: IpNet, asn: Asn, ixp: &IxpId) -> Option<Access> {
        let removed = self.topology.remove_access(prefix, asn, ixp)?;
        self.access_counts.entry(asn).and_modify(|count| *count -= 1);
        self.handoffs.remove_access(&removed);
        self.access.slow.remove(&access_id(&removed));
        self.set_learned(&removed, false);
        Some(removed)
    }

    /// Takes away all access at an exchange, and its terms. Returns the access pathlets.
    pub(super) fn remove_all_access_at(&mut self, ixp: &IxpId) -> Vec<Access> {
        let here: Vec<_> = self.topology.access_after(None).filter(|it| it.ixp == *ixp).collect();
        for access in &here {
            self.remove_access(access.prefix, access.asn, ixp);
        }
        self.access.terms.retain(|(at, _), _| at != ixp);
        self.access.learned.retain(|(at, _), _| at != ixp);
        here
    }

    /// The same access pathlet on its present terms, unless it has been withdrawn.
    pub fn current(&self, access: &Access) -> Option<Access> {
        self.topology.access(access.prefix, access.asn, &access.ixp)
    }

    /// A present access pathlet, with the latency that its ISP has named.
    pub fn as_advertised(&self, access: Access) -> Access {
        let advertised = self.access.slow.get(&access_id(&access));
        Access { latency: advertised.copied().unwrap_or(access.latency), ..access }
    }
}

impl State {
    /// The reservations with a leg over one of these access pathlets.
    fn users_of_access(&self, all: &[Access]) -> Vec<Serial> {
        let isps: BTreeSet<_> = all.iter().map(|access| access.asn).collect();
        let index = &self.reservations.index.access_users;
        let candidates: BTreeSet<_> = isps.into_iter().flat_map(|asn| index.under(asn)).collect();
        if candidates.is_empty() {
            return Vec::new();
        }
        let ids: BTreeSet<_> = all.iter().map(|it| (it.prefix, it.asn, &it.ixp)).collect();
        let is_one = |it: &Access| ids.contains(&(it.prefix, it.asn, &it.ixp));
        let uses_one = |serial: &Serial| {
            self.reservations.by_serial[serial]
                .legs
                .iter()
                .any(|leg| leg.route.access().any(is_one))
        };
        candidates.into_iter().filter(uses_one).collect()
    }

    /// Tells the anchors whose plain routes or reflectors may depend on these access pathlets.
    pub(super) fn follow_access(&mut self, all: &[Access]) {
        let mut prefixes = BTreeMap::<_, Vec<_>>::new();
        let mut points = BTreeSet::new();
        for run in all.chunk_by(|a, b| (a.asn, &a.ixp) == (b.asn, &b.ixp)) {
            prefixes.entry(run[0].asn).or_default().extend(run.iter().map(|it| it.prefix));
            points.insert((&run[0].ixp, run[0].asn));
        }
        for (asn, prefixes) in prefixes {
            self.review_routes(asn, prefixes.into_iter());
        }
        for (ixp, asn) in points {
            if self.offers.access_terms(ixp, asn).is_some_and(|it| !it.reflectors.is_empty()) {
                self.tell_anchor(ixp);
            }
        }
    }

    fn tell_anchor(&mut self, ixp: &IxpId) {
        let exchanges = self.offers.topology.exchange_key(ixp).into_iter().collect();
        self.changes.push(Change { serial: None, exchanges });
    }
}
