//! Reservations that are to be diverse from each other. The leader keeps them so while it can. Whether
//! they are is read from their legs, so it cannot be out of date.

use cxp_proto::Identity;
use cxp_topology::{Diversity, Invalid, IxpId, PathRequest};
use uuid::Uuid;

use super::{Actor, Outcome, Rejection, Reservation, Route, Serial, State, tenant};
use crate::stored::AdmitPair;

/// How many reservations may name the same one.
const MAX_NAMING: usize = 8;

/// The fields in which the second of a pair differs from the first, with their names there.
const FIELDS_OF_SECOND: [(&str, &str); 6] = [
    ("name", "second.name"),
    ("src", "second.src"),
    ("dst", "second.dst"),
    ("from_port", "second.from_port"),
    ("to_port", "second.to_port"),
    ("port_key", "second.port_key"),
];

/// Says that a rejection is about the second request of a pair. `lead` goes before the problem.
pub fn of_second(rejection: Rejection, lead: &str) -> Rejection {
    let led = |problem| format!("{lead}, {problem}");
    let renamed = |Invalid { field, problem }| {
        let own = FIELDS_OF_SECOND.iter().find(|(first, _)| *first == field);
        Invalid::new(own.map_or(field, |(_, second)| second), led(problem))
    };
    match rejection {
        Rejection::Invalid(invalid) => Rejection::Invalid(renamed(invalid)),
        Rejection::Taken(invalid) => Rejection::Taken(renamed(invalid)),
        Rejection::Forbidden(problem) => Rejection::Forbidden(led(problem)),
        Rejection::Exhausted(problem) => Rejection::Exhausted(led(problem)),
        other => other,
    }
}

impl Route {
    fn is_an_end(&self, ixp: &IxpId) -> bool {
        self.ingress.ixp == *ixp || self.egress.ixp == *ixp
    }

    /// Names something that two routes of diverse reservations both use, and must not.
    pub fn shared_with(&self, other: &Self, diversity: Diversity) -> Option<String> {
        for own in &self.pathlets {
            for theirs in &other.pathlets {
                if own.id == theirs.id {
                    return Some(format!("pathlet {}", own.id));
                }
                if let Some(group) =
                    own.risk_groups.iter().find(|it| theirs.risk_groups.contains(it))
                {
                    return Some(format!("risk group {group}"));
                }
                if diversity.isps && own.asn == theirs.asn {
                    return Some(own.asn.to_string());
                }
            }
        }
        if !diversity.exchanges {
            return None;
        }
        let mut common = self.exchanges().filter(|ixp| other.exchanges().any(|it| it == *ixp));
        let crossed = common.find(|ixp| !(self.is_an_end(ixp) && other.is_an_end(ixp)))?;
        Some(format!("exchange {crossed}"))
    }
}

impl State {
    /// The open reservation that a request names, and those that name the one with this id.
    pub fn partners<'a>(
        &'a self,
        request: &PathRequest,
        id: Option<Uuid>,
    ) -> impl Iterator<Item = (&'a Reservation, Diversity)> + use<'a> {
        let named = request.diverse_from.as_deref().and_then(|it| {
            Some((self.reservations.find(Uuid::from_u128(it.id)).ok()?, it.diversity))
        });
        let naming =
            id.into_iter().flat_map(|id| self.reservations.index.naming.under(id.as_u128()));
        let naming = naming.filter_map(|serial| {
            let partner = self.reservation(serial)?;
            Some((partner, partner.request.diverse_from.as_ref()?.diversity))
        });
        named.into_iter().filter(|(partner, _)| partner.ended.is_none()).chain(naming)
    }

    pub fn partners_of<'a>(
        &'a self,
        reservation: &Reservation,
    ) -> impl Iterator<Item = (&'a Reservation, Diversity)> + use<'a> {
        self.partners(&reservation.request, Some(reservation.id))
    }

    /// A partner with which a route of this reservation shares something, and what that is.
    pub fn overlap_of(&self, reservation: &Reservation, route: &Route) -> Option<(Uuid, String)> {
        self.partners_of(reservation).find_map(|(partner, diversity)| {
            let shared =
                partner.targets().find_map(|leg| route.shared_with(&leg.route, diversity))?;
            Some((partner.id, shared))
        })
    }

    /// The same for any of its legs.
    pub fn overlap(&self, reservation: &Reservation) -> Option<(Uuid, String)> {
        self.partners_of(reservation).next()?;
        reservation.targets().find_map(|leg| self.overlap_of(reservation, &leg.route))
    }

    /// After any change of a reservation, which may change what it and its partners share.
    pub(super) fn review_partners(&mut self, serial: Serial) {
        let Some(reservation) = self.reservation(serial) else { return };
        let partners: Vec<_> = self.partners_of(reservation).map(|(it, _)| it.serial).collect();
        for serial in partners.iter().copied().chain([serial]) {
            if self.overlap(&self.reservations.by_serial[&serial]).is_some() {
                self.reservations.overlapping.insert(serial);
            } else {
                self.reservations.overlapping.remove(&serial);
            }
        }
        self.tell_watchers(partners);
    }

    /// Checks the reservation that a new request names.
    pub(super) fn check_partner(
        &self,
        request: &PathRequest,
        owner: Actor<'_>,
    ) -> Result<(), Rejection> {
        let Some(named) = &request.diverse_from else { return Ok(()) };
        let id = Uuid::from_u128(named.id);
        let partner = self.reservations.find_for(owner, id)?;
        let problem = if tenant(partner.owner.as_ref()) != tenant(owner) {
            "has another owner"
        } else if partner.ended.is_some() {
            "has ended"
        } else if partner.request.is_tree() {
            "is a multicast tree"
        } else if self.reservations.index.naming.under(named.id).count() >= MAX_NAMING {
            let problem = format!("{MAX_NAMING} reservations are diverse from {id} already");
            return Err(Rejection::Exhausted(problem));
        } else {
            return Ok(());
        };
        Err(Invalid::new("diverse_from", format!("reservation {id} {problem}")).into())
    }

    pub(super) fn admit_pair(&mut self, pair: &AdmitPair, owner: Option<Identity>) -> Outcome {
        let [first, _] = &pair.members[..] else {
            return Err(Invalid::new("members", "a pair has two").into());
        };
        let first_id = Uuid::from_slice(&first.id).unwrap_or_default().to_string();
        self.admit_together(&pair.members, owner).map_err(|refused| match refused {
            (0, rejection) => rejection,
            (_, Rejection::Taken(Invalid { field: "flow", problem })) if problem.ends_with(&first_id) => {
                let problem = "the flows of a pair must not overlap; give the second another source or destination";
                Rejection::Taken(Invalid::new("flow", problem))
            }
            (_, rejection) => of_second(rejection, "for the second, with the first booked"),
        })
    }
}
