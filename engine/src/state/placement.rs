//! From a sampler's path to a logged placement, and from a placement to a checked route.

use std::sync::Arc;

use cxp_stitching::Path;
use cxp_topology::{
    Access, Asn, Endpoint, Gate, IxpId, PathRequest, Pathlet, PathletId, Tariff, Window,
    parse_prefix,
};

use super::leg::End;
use super::{Direction, Offers, Rejection, Route, Slot};
use crate::stored::{Placement, placement};

/// It is copied only if its tariff differs.
pub(super) fn at_tariff(pathlet: &Arc<Pathlet>, tariff: &Tariff) -> Arc<Pathlet> {
    if pathlet.tariff == *tariff {
        return pathlet.clone();
    }
    Pathlet { tariff: tariff.clone(), ..Pathlet::clone(pathlet) }.into()
}

impl Route {
    pub fn placement(&self, slot: Slot) -> Placement {
        let end = |end: &End| {
            let access = end.access.as_ref().map(|at| (at.prefix.to_string(), at.asn.number()));
            let (prefix, asn) = access.unwrap_or_default();
            Some(placement::End { ixp: end.ixp.to_string(), prefix, asn })
        };
        Placement {
            slot: Some(slot.into()),
            ingress: end(&self.ingress),
            pathlet_ids: self.pathlets.iter().map(|pathlet| pathlet.id.to_string()).collect(),
            egress: end(&self.egress),
        }
    }

    pub fn is_offered_in(&self, window: Window) -> bool {
        self.pathlets.iter().all(|pathlet| pathlet.window.covers(window))
    }

    /// The first of the request's conditions that the route fails, capacity aside.
    pub fn fault(&self, request: &PathRequest, direction: Direction) -> Option<&'static str> {
        let serves = |end: &End, endpoint: &Endpoint| match (endpoint, &end.access) {
            (Endpoint::Exchange(id), None) => *id == end.ixp,
            (Endpoint::Address(at), Some(way)) => way.prefix.contains(at) && way.ixp == end.ixp,
            _ => false,
        };
        let (src, dst) = direction.endpoints(request);
        let joined = self.exchanges().zip(&self.pathlets).all(|(at, pathlet)| *at == pathlet.from);
        let mut isps = self.access().map(|way| way.asn).chain(self.pathlets.iter().map(|p| p.asn));
        let is_revisited =
            |(hop, id): (usize, &IxpId)| self.exchanges().take(hop).any(|it| it == id);
        let conditions = [
            (serves(&self.ingress, src) && serves(&self.egress, dst), "misses an endpoint"),
            (joined && self.exchanges().last() == Some(&self.egress.ixp), "is not connected"),
            (!self.exchanges().enumerate().any(is_revisited), "has a loop"),
            (self.latency() <= direction.max_latency(request), "is over its latency bound"),
            (self.carries(request.mtu_per_leg()), "has too small an MTU"),
            (self.is_offered_in(request.window), "is not on offer throughout"),
            (
                request.max_hops.is_none_or(|most| self.pathlets.len() <= most as usize),
                "is too long",
            ),
            (!isps.any(|asn| request.avoid_isps.contains(&asn)), "uses an avoided ISP"),
            (
                !self.exchanges().any(|id| request.avoid_exchanges.contains(id)),
                "uses an avoided exchange",
            ),
        ];
        conditions.into_iter().find(|(holds, _)| !holds).map(|(_, fault)| fault)
    }
}

impl Offers {
    /// How a search sees the end of a route.
    pub fn gate_of(&self, end: &End) -> Option<Gate> {
        let gate = Gate::at(self.topology.exchange_key(&end.ixp).ok()?);
        let Some(Access { asn, latency, handoff, .. }) = end.access else {
            return Some(Gate { handoff: end.port, ..gate });
        };
        Some(Gate { asn: Some(asn), latency, handoff, ..gate })
    }

    /// How a search sees a route, unless one of its pathlets has been withdrawn.
    pub fn path_of(&self, route: &Route) -> Option<Path> {
        let keys = route.pathlets.iter().map(|pathlet| self.topology.pathlet_key(&pathlet.id));
        Some(Path {
            ingress: self.gate_of(&route.ingress)?,
            pathlets: keys.collect::<Option<_>>()?,
            egress: self.gate_of(&route.egress)?,
        })
    }

    /// Looks up the names in a placement. The ports of an Ethernet circuit are left to the caller.
    pub fn resolve(&self, placement: &Placement) -> Result<Route, Rejection> {
        let end = |end: &placement::End| {
            let ixp = end.ixp.parse().ok().filter(|id| self.topology.exchange(id).is_some())?;
            let access = match end.prefix.as_str() {
                "" => None,
                text => Some(self.topology.access(
                    parse_prefix(text).ok()?,
                    Asn::new(end.asn).ok()?,
                    &ixp,
                )?),
            };
            let terms = access.as_ref().and_then(|it| self.access_terms(&ixp, it.asn));
            let tariff = terms.map(|terms| terms.tariff.clone()).unwrap_or_default();
            Some(End { ixp, access, port: None, tariff })
        };
        let pathlet = |id: &String| self.usable(&id.parse().ok()?).cloned();
        let route = || {
            Some(Route {
                ingress: end(placement.ingress.as_ref()?)?,
                pathlets: placement.pathlet_ids.iter().map(pathlet).collect::<Option<_>>()?,
                egress: end(placement.egress.as_ref()?)?,
            })
        };
        let compact = |mut route: Route| {
            route.pathlets.shrink_to_fit();
            route
        };
        route()
            .map(compact)
            .ok_or_else(|| Rejection::Stale("part of the path has been withdrawn".into()))
    }

    /// Has a route that was read from a snapshot share the records that it is equal to.
    pub(super) fn share_pathlets(&self, route: &mut Route) {
        for hop in &mut route.pathlets {
            if let Some(offer) = self.usable(&hop.id).filter(|offer| *offer == hop) {
                *hop = offer.clone();
            }
        }
    }

    fn usable(&self, id: &PathletId) -> Option<&Arc<Pathlet>> {
        let offer = self.topology.pathlet_key(id).map(|key| self.topology.shared(key));
        offer.filter(|pathlet| self.joints.mismatch(pathlet).is_none())
    }

    /// The same route on today's terms, unless part of it is gone or has moved to other ports.
    pub(super) fn renewed(&self, route: &Route) -> Option<Route> {
        let access = |old: &Access| self.current(old).filter(|new| new.handoff == old.handoff);
        let end = |end: &End| match &end.access {
            Some(old) => Some(End { access: Some(access(old)?), ..end.clone() }),
            None => Some(end.clone()),
        };
        let ports = |it: &Pathlet| (it.from_handoff, it.to_handoff, it.tunnel.as_deref().copied());
        let pathlet = |old: &Arc<Pathlet>| {
            let new = self.usable(&old.id).filter(|new| ports(new) == ports(old))?;
            // The price was agreed when the leg was placed.
            Some(at_tariff(new, &old.tariff))
        };
        Some(Route {
            ingress: end(&route.ingress)?,
            pathlets: route.pathlets.iter().map(pathlet).collect::<Option<_>>()?,
            egress: end(&route.egress)?,
        })
    }
}
