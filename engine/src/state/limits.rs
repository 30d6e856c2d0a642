//! What one tenant may take of the things that all share, besides its quota of reservations.

use std::collections::HashSet;

use cxp_proto::Identity;
use cxp_topology::{Access, Asn, Bandwidth, Tariff};

use super::{Actor, Rejection, State, Version, tenant};
use crate::stored::command::Kind;
use crate::stored::{Admit, AdmitAll, AdmitPair, Placement, placement};

const DEFAULT_ACCESS: u64 = 1_000_000;
const DEFAULT_BILLING_LINES: u64 = 500_000;
/// A leg keeps its labels until its anchors have deleted its rules, which one that is away cannot.
pub const MAX_UNDELETED_LEGS: u64 = 50_000;

impl State {
    /// Whether a tenant may add this many reservations and this much bandwidth to what it has.
    pub fn check_quota(
        &self,
        tenant: &Identity,
        reservations: u64,
        bandwidth: Bandwidth,
    ) -> Result<(), Rejection> {
        let (count, total) = self.reservations.index.usage.get(tenant).copied().unwrap_or_default();
        self.grants.check_quota(tenant, count + reservations, total + bandwidth)
    }

    pub fn max_access(&self, isp: &Identity) -> u64 {
        self.grants.limit(isp, |grant| grant.max_access).unwrap_or(DEFAULT_ACCESS)
    }

    /// How many more access pathlets an ISP may have.
    pub fn room_for_access(&self, asn: Asn) -> usize {
        let count = self.offers.access_counts.get(&asn).copied().unwrap_or_default();
        (self.max_access(&Identity::Isp(asn)) as usize).saturating_sub(count)
    }

    /// What an ISP already has past its limit stays, and may be changed.
    pub(super) fn check_access_count(
        &self,
        actor: Actor<'_>,
        asn: Asn,
        added: usize,
    ) -> Result<(), Rejection> {
        let Some(identity) = tenant(actor) else { return Ok(()) };
        let limit = self.max_access(identity);
        let count = self.offers.access_counts.get(&asn).copied().unwrap_or_default() + added;
        if added > 0 && count as u64 > limit {
            let problem =
                format!("that is over the limit of {identity} on access pathlets, {limit}");
            return Err(Rejection::Exhausted(problem));
        }
        Ok(())
    }

    fn check_billing_lines(&self, identity: &Identity) -> Result<(), Rejection> {
        let limit = self.grants.limit(identity, |grant| grant.max_billing_lines);
        let limit = limit.unwrap_or(DEFAULT_BILLING_LINES);
        if self.books.lines_added_by(identity) >= limit {
            return Err(Rejection::Exhausted(format!(
                "{identity} has reached its limit on billing lines this month, {limit}; an operator can raise it"
            )));
        }
        Ok(())
    }

    fn check_placements(
        &self,
        identity: &Identity,
        placements: &[Placement],
    ) -> Result<(), Rejection> {
        let undeleted =
            self.reservations.index.undeleted_legs.get(identity).copied().unwrap_or_default();
        if undeleted >= MAX_UNDELETED_LEGS && !placements.is_empty() {
            return Err(Rejection::Exhausted(format!(
                "{undeleted} former legs of {identity} still wait for anchors to delete their rules"
            )));
        }
        let ids = placements.iter().flat_map(|placement| &placement.pathlet_ids);
        let mut pathlets = ids.filter_map(|id| self.offers.topology.pathlet(&id.parse().ok()?));
        let mut ends = placements.iter().flat_map(|it| it.ingress.iter().chain(&it.egress));
        let terms = |end: &placement::End| {
            self.offers.access_terms(&end.ixp.parse().ok()?, Asn::new(end.asn).ok()?)
        };
        if pathlets.any(|pathlet| pathlet.tariff != Tariff::default())
            || ends.any(|end| terms(end).is_some_and(|it| it.tariff != Tariff::default()))
        {
            self.check_billing_lines(identity)?;
        }
        Ok(())
    }

    /// The limits that a new reservation must keep to.
    pub fn check_admission(&self, actor: Actor<'_>, admit: &Admit) -> Result<(), Rejection> {
        if self.version == Version::V1 {
            return Ok(());
        }
        let Some(identity) = tenant(actor) else { return Ok(()) };
        let Some(request) = &admit.request else { return Ok(()) };
        if request.start_unix_us.is_some() {
            self.grants.check_advance(actor, &request.try_into()?, self.now.time)?;
        }
        // A request that waits gets its legs later, and their price is not known yet.
        if admit.refusal.is_some() {
            self.check_billing_lines(identity)?;
        }
        self.check_placements(identity, &admit.placements)
    }

    /// Releasing and withdrawing are always allowed.
    pub fn check_limits(&self, actor: Actor<'_>, command: &Kind) -> Result<(), Rejection> {
        if self.version == Version::V1 {
            return Ok(());
        }
        let Some(identity) = tenant(actor) else { return Ok(()) };
        match command {
            Kind::Admit(admit) => self.check_admission(actor, admit),
            Kind::AdmitPair(AdmitPair { members }) | Kind::AdmitAll(AdmitAll { members }) => {
                members.iter().try_for_each(|admit| self.check_admission(actor, admit))
            }
            Kind::Reroute(reroute) => self.check_placements(identity, &reroute.placements),
            Kind::PutAccess(put) => {
                self.check_billing_lines(identity)?;
                let offers = put.access.iter().filter_map(|wire| Access::try_from(wire).ok());
                let new = offers.filter(|access| self.offers.current(access).is_none());
                let new: HashSet<_> = new.map(|access| (access.prefix, access.ixp)).collect();
                match identity {
                    Identity::Isp(asn) => self.check_access_count(actor, *asn, new.len()),
                    _ => Ok(()),
                }
            }
            Kind::SetAccessTerms(change) if change.capacity_kbps.is_some() => {
                self.check_billing_lines(identity)
            }
            Kind::AddPathlets(_)
            | Kind::UpdatePathlet(_)
            | Kind::AnnounceMaintenance(_)
            | Kind::ChangeMaintenance(_) => self.check_billing_lines(identity),
            _ => Ok(()),
        }
    }
}
