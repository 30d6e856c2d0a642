//! What each identity may do. The gate has already matched its role to the call.

use cxp_proto::convert::Field;
use cxp_proto::{Identity, v1};
use cxp_topology::{Asn, Bandwidth, Invalid, PathRequest, parse_prefix};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use uuid::Uuid;

use super::{Direction, Rejection, Reservation, State, directions};
use crate::stored::command::Kind;

const DEFAULT_RESERVATIONS: u64 = 1000;
const DEFAULT_BANDWIDTH: Bandwidth = Bandwidth::from_kbps(100_000_000);
const MAX_PATHLETS_PER_ISP: usize = 250_000;

/// `None` is the controller itself.
pub type Actor<'a> = Option<&'a Identity>;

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

/// The sources of the traffic that a request steers. A circuit has none.
pub(super) fn steered_prefixes(request: &PathRequest) -> impl Iterator<Item = IpNet> {
    let source = |direction: Direction| {
        let address = direction.endpoints(request).0.address();
        direction.flow(request).map(|flow| flow.src).or(address.map(IpNet::from))
    };
    directions(request).filter_map(source)
}

/// The identity, unless it is one that nothing is hidden from or denied to.
pub fn tenant(actor: Actor<'_>) -> Actor<'_> {
    actor.filter(|identity| !matches!(identity, Identity::Operator(_)))
}

/// Whether the actor may see and change what this ISP offers.
pub fn acts_for(actor: Actor<'_>, asn: u32) -> bool {
    tenant(actor).is_none_or(|it| matches!(it, Identity::Isp(own) if own.number() == asn))
}

/// An identity as it is stored. The controller itself is empty.
pub(super) fn stored_identity(
    text: &str,
    field: &'static str,
) -> Result<Option<Identity>, Invalid> {
    (!text.is_empty()).then(|| text.parse().field(field)).transpose()
}

impl Reservation {
    pub fn is_visible_to(&self, actor: Actor<'_>) -> bool {
        tenant(actor).is_none_or(|identity| self.owner.as_ref() == Some(identity))
    }
}

impl State {
    /// Another's reservation looks just like one that does not exist.
    pub fn find_for(&self, actor: Actor<'_>, id: Uuid) -> Result<&Reservation, Rejection> {
        let own = self.find(id).ok().filter(|held| held.is_visible_to(actor));
        own.ok_or_else(|| Rejection::NotFound(format!("there is no reservation {id}")))
    }

    fn check_granted(&self, identity: &Identity, prefix: IpNet) -> Result<(), Rejection> {
        let granted = self.rights.get(identity).is_some_and(|rights| rights.prefixes.cover(prefix));
        granted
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

    pub(super) fn check_isp(actor: Actor<'_>, asn: u32) -> Result<(), Rejection> {
        match actor.filter(|_| !acts_for(actor, asn)) {
            Some(identity) => {
                Err(Rejection::Forbidden(format!("{identity} cannot act for another ISP")))
            }
            None => Ok(()),
        }
    }

    pub(super) fn check_access_offer(
        &self,
        actor: Actor<'_>,
        access: &v1::Access,
    ) -> Result<(), Rejection> {
        Self::check_isp(actor, access.asn)?;
        tenant(actor).map_or(Ok(()), |isp| {
            self.check_granted(isp, parse_prefix(&access.prefix).field("prefix")?)
        })
    }

    pub(super) fn check_pathlet_count(&self, asn: Asn, more: usize) -> Result<(), Rejection> {
        if self.pathlet_counts.get(&asn).copied().unwrap_or_default() + more > MAX_PATHLETS_PER_ISP
        {
            return Err(Rejection::Exhausted(format!(
                "{asn} would have more than {MAX_PATHLETS_PER_ISP} pathlets"
            )));
        }
        Ok(())
    }

    /// The checks of a command that depend on who sent it.
    pub(super) fn authorize(&self, actor: Actor<'_>, command: &Kind) -> Result<(), Rejection> {
        if tenant(actor).is_none() {
            return Ok(());
        }
        let owns_pathlet =
            |id| Self::check_isp(actor, self.topology[self.pathlet_key(id)?].asn.number());
        let owns_reservation =
            |id| self.find_for(actor, Uuid::from_slice(id).unwrap_or_default()).map(drop);
        match command {
            Kind::AddPathlets(add) => {
                add.pathlets.iter().try_for_each(|it| Self::check_isp(actor, it.asn))
            }
            Kind::PutAccess(put) => {
                put.access.iter().try_for_each(|it| self.check_access_offer(actor, it))
            }
            Kind::UpdatePathlet(v1::UpdatePathletRequest { id, .. })
            | Kind::WithdrawPathlet(id) => owns_pathlet(id),
            Kind::WithdrawAccess(which) => Self::check_isp(actor, which.asn),
            Kind::Admit(admit) => {
                admit.request.iter().try_for_each(|it| self.check_steering(actor, &it.try_into()?))
            }
            Kind::Reroute(reroute) => owns_reservation(&reroute.id),
            Kind::Release(id) | Kind::Commit(id) => owns_reservation(id),
            // These check for themselves.
            Kind::AnnounceMaintenance(_) | Kind::CancelMaintenance(_) => Ok(()),
            Kind::RegisterAnchor(hello) if matches!(actor, Some(Identity::Anchor(ixp)) if ixp.as_str() == hello.ixp) => {
                Ok(())
            }
            _ => Err(Rejection::Forbidden("only an operator can do that".into())),
        }
    }
}
