//! Access pathlets that come from BGP. The leader has judged them, since replicas' ROAs may differ.

use std::collections::BTreeSet;
use std::ops::Bound;

use cxp_proto::convert::{Field, prefix_from_bytes};
use cxp_topology::{Access, Asn, Invalid, IxpId, Latency};
use ipnet::IpNet;

use super::{AccessPoint, access_id, describe};
use crate::state::{Offers, Outcome, Rejection, Serial, State};
use crate::stored::{LearnAccess, Receipt, learn_access};

impl Offers {
    pub fn is_learned(&self, access: &Access) -> bool {
        let learned = self.access.learned.get(&(access.ixp.clone(), access.asn));
        learned.is_some_and(|prefixes| prefixes.contains(&access.prefix))
    }

    pub fn learned_count(&self, point: &AccessPoint) -> usize {
        self.access.learned.get(point).map_or(0, BTreeSet::len)
    }

    /// In order, from the one after `last`.
    pub fn learned_after(
        &self,
        point: &AccessPoint,
        last: Option<IpNet>,
    ) -> impl Iterator<Item = IpNet> + use<'_> {
        let range = (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        self.access.learned.get(point).into_iter().flat_map(move |all| all.range(range)).copied()
    }

    pub(in crate::state) fn set_learned(&mut self, access: &Access, is_learned: bool) {
        let point = (access.ixp.clone(), access.asn);
        if is_learned {
            self.access.learned.entry(point).or_default().insert(access.prefix);
        } else if let Some(prefixes) = self.access.learned.get_mut(&point) {
            prefixes.remove(&access.prefix);
        }
    }
}

impl State {
    pub(in crate::state) fn learn_access(&mut self, change: &LearnAccess) -> Outcome {
        let ixp: IxpId = change.ixp.parse().field("ixp")?;
        let asn = Asn::new(change.asn).field("asn")?;
        if self.offers.access_terms(&ixp, asn).is_none_or(|terms| terms.bgp_latency.is_none()) {
            let problem = format!("the announcements of {asn} at {ixp} are no longer wanted");
            return Err(Rejection::Precondition(problem));
        }
        let access = |route: &learn_access::Route| -> Result<Access, Invalid> {
            let prefix = prefix_from_bytes(&route.prefix).field("prefix")?;
            let latency = Latency::checked(route.latency_us.into()).field("latency_us")?;
            Ok(Access { prefix, asn, ixp: ixp.clone(), latency, handoff: None })
        };
        let mut announced: Vec<_> =
            change.announced.iter().map(access).collect::<Result<_, _>>()?;
        let withdrawn = change.withdrawn.iter().map(|bytes| prefix_from_bytes(bytes));
        let withdrawn: Vec<_> = withdrawn.collect::<Result<_, _>>().field("withdrawn")?;

        let mut users = self.unlearn(&(ixp, asn), withdrawn);
        let mut room = self.room_for_access(asn);
        let mut changed = Vec::new();
        announced.retain(|access| match self.offers.current(access) {
            Some(old) if self.offers.is_learned(&old) => {
                changed.push(old);
                true
            }
            Some(_) => false,
            None => room.checked_sub(1).map(|left| room = left).is_some(),
        });
        for access in &announced {
            self.offers.add_access(access)?;
            self.offers.set_learned(access, true);
        }
        let slowed = self.users_of_access(&changed);
        if !slowed.is_empty() {
            self.reassess(&slowed, "an access pathlet changed");
        }
        users.extend(slowed);
        self.follow_access(&announced);
        let serials = self.displaced_among(&users).serials;
        let changed = (change.announced.len() + change.withdrawn.len()) as u64;
        Ok(Receipt { changed, serials, ..Receipt::default() })
    }

    /// Withdraws those of these prefixes that came from BGP, and returns their users.
    pub(super) fn unlearn(
        &mut self,
        (ixp, asn): &AccessPoint,
        prefixes: Vec<IpNet>,
    ) -> Vec<Serial> {
        let present =
            prefixes.into_iter().filter_map(|it| self.offers.topology.access(it, *asn, ixp));
        let removed: Vec<_> = present.filter(|access| self.offers.is_learned(access)).collect();
        for access in &removed {
            self.offers.remove_access(access.prefix, *asn, ixp);
        }
        let users = self.users_of_access(&removed);
        for &serial in &users {
            let legs = &self.reservations.by_serial[&serial].legs;
            let used = legs.iter().filter(|leg| leg.is_booked()).flat_map(|it| it.route.access());
            let lost = used.into_iter().find(|it| self.offers.current(it).is_none()).map(access_id);
            if let Some(lost) = lost {
                self.reassess(&[serial], &format!("the {} was withdrawn", describe(&lost)));
            }
        }
        self.follow_access(&removed);
        users
    }
}
