//! Changes of grants, and what a tenant loses with a prefix.

use cxp_proto::convert::Field;
use cxp_proto::{Identity, v1};
use cxp_topology::{Access, Invalid};

use super::authority::steered_prefixes;
use super::grants::{Prefixes, Rights};
use super::{Leg, Outcome, Serial, State, Version};
use crate::stored::Receipt;

/// What a change of grant takes away.
#[derive(Default)]
pub struct Losses {
    /// The ISP's access pathlets that its old prefixes covered and its new ones do not.
    pub access: Vec<Access>,
    /// Its reservations for traffic from outside its new prefixes.
    pub ended: Vec<Serial>,
    /// The other reservations that use those access pathlets.
    pub displaced: Vec<Serial>,
}

impl State {
    /// Access pathlets that the RPKI may allow are left to the leader, who has the ROAs.
    pub fn losses(&self, change: &v1::SetGrantRequest) -> Result<Losses, Invalid> {
        let old = self.grants.tenant_grant(&change.identity.parse().field("identity")?)?;
        if change.prefixes.is_none() {
            return Ok(Losses::default());
        }
        self.losses_in_the_end(change, old.origin_asns, &|_, _| None)
    }

    /// With other origins too. `is_allowed` says whether an access pathlet from BGP stays, if that is known.
    pub fn losses_in_the_end(
        &self,
        change: &v1::SetGrantRequest,
        mut origin_asns: Vec<u32>,
        is_allowed: &dyn Fn(&Access, &Rights) -> Option<bool>,
    ) -> Result<Losses, Invalid> {
        let identity: Identity = change.identity.parse().field("identity")?;
        let grant = self.grants.tenant_grant(&identity)?;
        let texts = change.prefixes.as_ref().map_or(&grant.prefixes, |new| &new.prefixes);
        let prefixes = Prefixes::parse(texts)?;
        let Some(old) = self.grants.rights.get(&identity) else { return Ok(Losses::default()) };
        origin_asns.sort_unstable();
        let keeps_all = prefixes.cover_all_of(&old.prefixes)
            && grant.origin_asns.iter().all(|asn| origin_asns.binary_search(asn).is_ok());
        let new = Rights { prefixes, grant: v1::Grant { origin_asns, ..grant } };
        let is_lost = |access: &Access| match self.offers.is_learned(access) {
            true => !is_allowed(access, &new).unwrap_or(!new.grant.origin_asns.is_empty()),
            false => old.prefixes.cover(access.prefix),
        };
        let mut losses = self.uncovered(&identity, &new.prefixes, (!keeps_all).then_some(&is_lost));
        if change.prefixes.is_none() {
            losses.ended.clear();
        }
        Ok(losses)
    }

    /// What an identity holds outside its present prefixes. An operator may have advertised it, or
    /// cluster version 1 may have left it behind.
    pub fn outside_grant(&self, identity: &str) -> Result<Losses, Invalid> {
        let identity: Identity = identity.parse().field("identity")?;
        let granted = Prefixes::parse(&self.grants.tenant_grant(&identity)?.prefixes)?;
        Ok(self.uncovered(&identity, &granted, Some(&|access| !self.offers.is_learned(access))))
    }

    /// What `new` does not cover. Of the access pathlets, only those count that `counts` chooses.
    fn uncovered(
        &self,
        identity: &Identity,
        new: &Prefixes,
        counts: Option<&dyn Fn(&Access) -> bool>,
    ) -> Losses {
        let mut losses = Losses::default();
        let is_lost = |access: &Access| {
            *identity == Identity::Isp(access.asn)
                && !new.cover(access.prefix)
                && counts.is_some_and(|counts| counts(access))
        };
        if matches!(identity, Identity::Isp(_)) && counts.is_some() {
            losses.access = self.offers.topology.access_after(None).filter(is_lost).collect();
        }
        let uses_lost_access = |leg: &Leg| leg.is_booked() && leg.route.access().any(is_lost);
        for reservation in self.reservations.open() {
            let is_own = reservation.owner.as_ref() == Some(identity);
            if is_own && !steered_prefixes(&reservation.request).all(|prefix| new.cover(prefix)) {
                losses.ended.push(reservation.serial);
            } else if !losses.access.is_empty() && reservation.legs.iter().any(uses_lost_access) {
                losses.displaced.push(reservation.serial);
            }
        }
        losses
    }

    /// Absent limits keep their value. The time of a revocation is set only by a revocation.
    pub(super) fn set_grant(&mut self, change: &v1::SetGrantRequest) -> Outcome {
        let identity: Identity = change.identity.parse().field("identity")?;
        let old = self.grants.tenant_grant(&identity)?;
        let losses = match self.version {
            Version::V1 => Losses::default(),
            _ => self.losses(change)?,
        };
        self.grants.put_grant(v1::Grant {
            prefixes: change.prefixes.clone().map_or(old.prefixes, |new| new.prefixes),
            max_reservations: change.max_reservations.or(old.max_reservations),
            max_bandwidth_kbps: change.max_bandwidth_kbps.or(old.max_bandwidth_kbps),
            ..old
        })?;
        self.take_away(&identity, losses);
        Ok(Receipt::default())
    }

    fn take_away(&mut self, identity: &Identity, losses: Losses) {
        let cause = format!("its source is no longer granted to {identity}");
        for serial in losses.ended {
            self.end_because(serial, &cause);
        }
        if !losses.access.is_empty() {
            for access in &losses.access {
                self.offers.remove_access(access.prefix, access.asn, &access.ixp);
            }
            self.reassess(&losses.displaced, "its access ISP is no longer granted the prefix");
            self.follow_access(&losses.access);
        }
    }
}
