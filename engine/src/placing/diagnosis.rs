//! The causes of a refusal, and their words.

use cxp_stitching::Refusal;
use cxp_topology::{IxpKey, Mtu, PathRequest, PathletKey, Timestamp};

use super::{Ingress, Terms};
use crate::state::{Direction, State, directions};

const MAX_OBSTACLES_NAMED: usize = 3;

/// Something in a service's way that is no lack of capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    Maintenance(u64),
    /// Whatever is wrong at an exchange. It may be nothing.
    Switch(IxpKey),
    Fault(PathletKey),
    /// It is on offer at other times, or its anchors cannot use it.
    OfferWindow(PathletKey),
}

/// A refusal whose obstacles have yet to be named.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnosis {
    pub(super) refusal: Refusal,
    pub(super) direction: Option<Direction>,
    pub(super) obstacles: Vec<Obstacle>,
    /// Without the obstacles it would fit as it is. Otherwise only less would.
    pub(super) are_enough: bool,
    pub(super) is_held_to_ingress: bool,
    /// With a smaller MTU it would fit, or meet another cause.
    pub(super) depends_on_mtu: bool,
    pub(super) largest_mtu: Option<Mtu>,
    /// It is about the second request of a pair.
    pub is_of_second: bool,
}

impl From<Refusal> for Diagnosis {
    fn from(refusal: Refusal) -> Self {
        Self {
            refusal,
            direction: None,
            obstacles: Vec::new(),
            are_enough: false,
            is_held_to_ingress: false,
            depends_on_mtu: false,
            largest_mtu: None,
            is_of_second: false,
        }
    }
}

impl Diagnosis {
    /// Puts it in words. An obstacle that has gone since the search is left out.
    pub fn into_refusal(self, terms: Terms<'_>) -> Refusal {
        let Terms { context, request, .. } = terms;
        let earliest_start =
            self.refusal.earliest_start.filter(|start| has_as_much_access_from(*start, terms));
        let mut refusal = self.refusal;
        refusal.earliest_start = None;
        if let Some(Err(uncovered)) =
            self.direction.map(|direction| terms.check_endpoints(direction))
        {
            refusal = Refusal::because(uncovered.problem);
        }
        let mut named: Vec<_> =
            self.obstacles.iter().filter_map(|it| it.describe(context.state, terms)).collect();
        if named.len() > MAX_OBSTACLES_NAMED {
            named.truncate(MAX_OBSTACLES_NAMED);
            named.push("and there are more such causes".into());
        }
        if self.are_enough && !named.is_empty() {
            refusal = refusal.caused_by(named.join("; "));
        } else if !named.is_empty() {
            refusal = Refusal::because(format!("{refusal}; besides, {}", named.join("; ")));
        }
        if self.is_held_to_ingress {
            refusal = refusal.prefixed("at its present ingress");
        }
        refusal = match self.direction {
            Some(Direction::Reverse) if !self.are_enough => refusal.on_the_way_back(),
            Some(branch @ Direction::Branch(_)) => {
                refusal.for_receiver(branch.endpoints(request).1)
            }
            _ => refusal,
        };
        if self.is_of_second {
            refusal = refusal.prefixed("for the second");
        }
        if self.depends_on_mtu {
            if request.overhead() > 0 {
                let needed = request.mtu_per_leg();
                refusal =
                    refusal.prefixed(&format!("for which Ethernet needs {needed} of each pathlet"));
            }
            let largest = self.largest_mtu.map(|mtu| mtu.bytes() - request.overhead());
            refusal =
                refusal.naming_mtu(request.mtu, largest.and_then(|bytes| Mtu::new(bytes).ok()));
        }
        refusal.earliest_start = earliest_start;
        refusal
    }
}

/// The search for a later start has gone by the access that is free in the request's own window.
fn has_as_much_access_from(start: Timestamp, terms: Terms<'_>) -> bool {
    let later =
        PathRequest { window: terms.request.window.moved_to(start), ..terms.request.clone() };
    directions(terms.request).all(|direction| {
        let mut demand = terms.bare_demand(direction, Ingress::Any);
        terms.restrict(direction, &mut demand);
        let state = terms.context.state;
        state.keep_to_free_access(&mut demand, &later, direction, terms.reservation).is_empty()
    })
}

impl Obstacle {
    fn describe(self, state: &State, terms: Terms<'_>) -> Option<String> {
        let pathlet = |key| state.network().contains(key).then(|| &state.topology()[key]);
        match self {
            Self::Maintenance(id) => {
                let work = state.calendar().maintenance_from(id).next()?;
                (work.announced.id == id).then(|| work.to_string())
            }
            Self::Switch(exchange) => {
                let mut reasons = Vec::new();
                for direction in directions(terms.request) {
                    let barred =
                        terms.restrict(direction, &mut terms.bare_demand(direction, Ingress::Any));
                    let here = barred.into_iter().filter(|(at, _)| *at == exchange);
                    reasons.extend(here.map(|(_, reason)| reason));
                }
                reasons.sort_unstable();
                reasons.dedup();
                (!reasons.is_empty()).then(|| reasons.join("; "))
            }
            Self::Fault(key) => {
                let id = &pathlet(key)?.id;
                state.health().describe(id)
            }
            Self::OfferWindow(key) => {
                let pathlet = pathlet(key)?;
                if let Some(mismatch) = state.mismatch(pathlet) {
                    return Some(mismatch);
                }
                let (start, end) = pathlet.window.bounds();
                let start = start.map(|start| format!(" from {start}")).unwrap_or_default();
                let end = end.map(|end| format!(" until {end}")).unwrap_or_default();
                Some(format!("pathlet {} is on offer only{start}{end}", pathlet.id))
            }
        }
    }
}
