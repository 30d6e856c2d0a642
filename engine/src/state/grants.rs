//! What each identity has been granted, and the checks against that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cxp_proto::convert::Field;
use cxp_proto::{Identity, v1};
use cxp_topology::{Asn, Bandwidth, Invalid, PathRequest, Timestamp, parse_prefix};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::authority::{check_isp, steered_prefixes};
use super::{Actor, Bans, Outcome, Rejection, tenant};
use crate::stored::Receipt;

const DEFAULT_RESERVATIONS: u64 = 1000;
const DEFAULT_BANDWIDTH: Bandwidth = Bandwidth::from_kbps(100_000_000);
const MAX_ORIGINS: usize = 100_000;
/// Three years.
const DEFAULT_ADVANCE: Duration = Duration::from_secs(1096 * 86_400);

#[derive(Clone, Default)]
pub struct Rights {
    pub grant: v1::Grant,
    pub prefixes: Prefixes,
}

#[derive(Clone, Default)]
pub struct Prefixes(JointPrefixMap<IpNet, ()>);

impl Prefixes {
    pub fn parse(texts: &[String]) -> Result<Self, Invalid> {
        let mut prefixes = JointPrefixMap::new();
        for text in texts {
            prefixes.insert(parse_prefix(text).field("prefixes")?, ());
        }
        Ok(Self(prefixes))
    }

    /// Whether one of them is this prefix or holds it.
    pub fn cover(&self, prefix: IpNet) -> bool {
        self.0.get_lpm(&prefix).is_some()
    }

    pub fn cover_all_of(&self, other: &Self) -> bool {
        other.0.iter().all(|(prefix, ())| self.cover(prefix))
    }
}

/// In rising order.
fn checked_origins(identity: &str, asns: &[u32]) -> Result<Vec<u32>, Invalid> {
    if !matches!(identity.parse(), Ok(Identity::Isp(_))) && !asns.is_empty() {
        return Err(Invalid::new("origins", "only an ISP announces routes"));
    }
    if asns.len() > MAX_ORIGINS {
        return Err(Invalid::new("origins", format!("more than {MAX_ORIGINS} entries")));
    }
    asns.iter().try_for_each(|asn| Asn::new(*asn).map(drop)).field("origins")?;
    Ok(BTreeSet::from_iter(asns).into_iter().copied().collect())
}

#[derive(Clone, Default)]
pub struct Grants {
    pub(super) rights: BTreeMap<Identity, Rights>,
    pub(super) bans: Arc<Bans>,
}

impl Grants {
    pub fn rights(&self, identity: &Identity) -> Option<&Rights> {
        self.rights.get(identity)
    }

    pub(super) fn covers(&self, identity: &Identity, prefix: IpNet) -> bool {
        self.rights.get(identity).is_some_and(|rights| rights.prefixes.cover(prefix))
    }

    fn check_granted(&self, identity: &Identity, prefix: IpNet) -> Result<(), Rejection> {
        self.covers(identity, prefix)
            .then_some(())
            .ok_or_else(|| Rejection::Forbidden(format!("{prefix} is not granted to {identity}")))
    }

    /// One may steer only the traffic that comes from one's own prefixes.
    pub fn check_steering(&self, actor: Actor<'_>, request: &PathRequest) -> Result<(), Rejection> {
        let Some(identity) = tenant(actor) else { return Ok(()) };
        steered_prefixes(request).try_for_each(|prefix| self.check_granted(identity, prefix))
    }

    pub(super) fn check_quota(
        &self,
        identity: &Identity,
        reservations: u64,
        bandwidth: Bandwidth,
    ) -> Result<(), Rejection> {
        let grant = self.rights.get(identity).map(|rights| &rights.grant);
        let most = grant.and_then(|grant| grant.max_reservations).unwrap_or(DEFAULT_RESERVATIONS);
        let widest = grant
            .and_then(|grant| grant.max_bandwidth_kbps)
            .map_or(DEFAULT_BANDWIDTH, Bandwidth::from_kbps);
        if reservations > most || bandwidth > widest {
            return Err(Rejection::Exhausted(format!(
                "the quota of {identity} is {most} reservations and {widest} in all; this would make {reservations} and {bandwidth}"
            )));
        }
        Ok(())
    }

    pub(super) fn check_access_offer(
        &self,
        actor: Actor<'_>,
        access: &v1::Access,
    ) -> Result<(), Rejection> {
        check_isp(actor, access.asn)?;
        tenant(actor).map_or(Ok(()), |isp| {
            self.check_granted(isp, parse_prefix(&access.prefix).field("prefix")?)
        })
    }

    pub(super) fn limit(
        &self,
        identity: &Identity,
        pick: fn(&v1::Grant) -> Option<u64>,
    ) -> Option<u64> {
        self.rights.get(identity).and_then(|rights| pick(&rights.grant))
    }

    pub(super) fn set_limits(&mut self, change: &v1::SetLimitsRequest) -> Outcome {
        let old = self.tenant_grant(&change.identity.parse().field("identity")?)?;
        let origin_asns = match &change.origins {
            Some(origins) => checked_origins(&change.identity, &origins.asns)?,
            None => old.origin_asns,
        };
        self.put_grant(v1::Grant {
            origin_asns,
            max_access: change.max_access.or(old.max_access),
            max_billing_lines: change.max_billing_lines.or(old.max_billing_lines),
            max_advance_us: change.max_advance_us.or(old.max_advance_us),
            ..old
        })?;
        Ok(Receipt::default())
    }

    /// A booking costs nothing until it starts, yet stands in the way of every request with no end.
    pub fn check_advance(
        &self,
        actor: Actor<'_>,
        request: &PathRequest,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        let Some(identity) = tenant(actor) else { return Ok(()) };
        let limit = self.limit(identity, |grant| grant.max_advance_us);
        let latest = now + limit.map_or(DEFAULT_ADVANCE, Duration::from_micros);
        if request.window.start > latest {
            let problem = format!("{identity} may book only what starts by {latest}");
            return Err(Invalid::new("start_unix_us", problem).into());
        }
        Ok(())
    }

    pub fn all(&self) -> impl Iterator<Item = v1::Grant> {
        self.rights.values().map(|rights| rights.grant.clone())
    }

    fn grant_of(&self, identity: &Identity) -> v1::Grant {
        let stored = self.rights.get(identity).map(|rights| rights.grant.clone());
        stored.unwrap_or_else(|| v1::Grant { identity: identity.to_string(), ..Default::default() })
    }

    pub(super) fn tenant_grant(&self, identity: &Identity) -> Result<v1::Grant, Invalid> {
        if !matches!(identity, Identity::Isp(_) | Identity::Client(_)) {
            return Err(Invalid::new("identity", "only ISPs and clients have grants"));
        }
        Ok(self.grant_of(identity))
    }

    pub(super) fn revoke(&mut self, identity: &str, now: Timestamp) -> Outcome {
        let identity: Identity = identity.parse().field("identity")?;
        self.put_grant(v1::Grant {
            revoked_unix_us: Some(now.micros()),
            ..self.grant_of(&identity)
        })?;
        self.bans_mut().revoke_postdated(&identity, now);
        Ok(Receipt::default())
    }

    pub(super) fn put_grant(&mut self, grant: v1::Grant) -> Result<(), Invalid> {
        let identity: Identity = grant.identity.parse().field("identity")?;
        let prefixes = Prefixes::parse(&grant.prefixes)?;
        if let Some(micros) = grant.revoked_unix_us {
            self.bans_mut().set_revoked_at(identity.clone(), Timestamp::from_micros(micros));
        }
        self.rights.insert(identity, Rights { grant, prefixes });
        Ok(())
    }

    pub(super) fn bans_mut(&mut self) -> &mut Bans {
        Arc::make_mut(&mut self.bans)
    }
}
