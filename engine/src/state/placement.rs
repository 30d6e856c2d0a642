//! From a sampler's path to a logged placement, and from a placement to a checked route.

use std::collections::HashSet;

use cxp_stitching::{Demand, Path};
use cxp_topology::{
    Access, Asn, Endpoint, Gate, Invalid, Money, PathRequest, Pathlet, Timestamp, Window,
    parse_prefix,
};

use super::leg::End;
use super::{Direction, Offers, Rejection, Route, Slot, State};
use crate::stored::{Placement, placement};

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
        let mut seen = HashSet::new();
        let conditions = [
            (serves(&self.ingress, src) && serves(&self.egress, dst), "misses an endpoint"),
            (joined && self.exchanges().last() == Some(&self.egress.ixp), "is not connected"),
            (self.exchanges().all(|id| seen.insert(id)), "has a loop"),
            (self.latency() <= direction.max_latency(request), "is over its latency bound"),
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

impl State {
    /// What one direction of a request asks of a sampler.
    pub fn demand(&self, request: &PathRequest, direction: Direction) -> Result<Demand, Invalid> {
        let mut demand = self.offers.bare_demand(request, direction)?;
        self.restrict(&mut demand, request);
        self.avoid_maintenance(&mut demand, Timestamp::MAX);
        Ok(demand)
    }
}

impl Offers {
    /// The same, as if every switch could do everything.
    pub fn bare_demand(
        &self,
        request: &PathRequest,
        direction: Direction,
    ) -> Result<Demand, Invalid> {
        let (to, bound) = (
            direction.receiver(request).map_or(&request.to, |it| it.endpoint()),
            direction.max_latency(request),
        );
        let forward = Demand::towards(&self.topology, request, to, bound)?;
        Ok(if direction == Direction::Reverse { forward.reversed() } else { forward })
    }

    /// Spells out a path that a sampler found for one direction of a request.
    pub fn route_of(&self, path: &Path, request: &PathRequest, direction: Direction) -> Route {
        let end = |endpoint, gate: &Gate| End {
            ixp: self.topology[gate.ixp].id.clone(),
            access: self.topology.access_behind(endpoint, gate),
        };
        let (src, dst) = direction.endpoints(request);
        Route {
            ingress: end(src, &path.ingress),
            pathlets: path.pathlets.iter().map(|&key| self.topology[key].clone()).collect(),
            egress: end(dst, &path.egress),
        }
    }

    /// The reverse of [`Self::route_of`], if the demand's endpoints still reach the route's ends.
    pub fn path_of(&self, route: &Route, demand: &Demand) -> Option<Path> {
        let keys = route.pathlets.iter().map(|pathlet| self.topology.pathlet_key(&pathlet.id));
        Some(Path {
            ingress: self.gate_of(&route.ingress, &demand.sources)?,
            pathlets: keys.collect::<Option<_>>()?,
            egress: self.gate_of(&route.egress, &demand.sinks)?,
        })
    }

    pub fn gate_of(&self, end: &End, gates: &[Gate]) -> Option<Gate> {
        let ixp = self.topology.exchange_key(&end.ixp).ok()?;
        let asn = end.access.as_ref().map(|access| access.asn);
        gates.iter().find(|gate| (gate.ixp, gate.asn) == (ixp, asn)).copied()
    }

    /// What new legs would cost a month. Those of a tree pay once for the pathlets that they share.
    pub fn price_of(&self, placements: &[Placement], request: &PathRequest) -> Money {
        let mut crossed = HashSet::new();
        let ids = placements.iter().flat_map(|placement| &placement.pathlet_ids);
        let paid = ids.filter(|id| crossed.insert(*id) || !request.is_tree());
        let hops = paid.filter_map(|id| self.topology.pathlet(&id.parse().ok()?));
        hops.map(|hop| hop.tariff.price(request.bandwidth_per_leg())).sum()
    }

    /// Looks up the names in a placement.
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
            Some(End { ixp, access })
        };
        let pathlet = |id: &String| self.topology.pathlet(&id.parse().ok()?).cloned();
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

    /// The same route on today's terms, unless part of it is gone or has moved to other ports.
    pub(super) fn renewed(&self, route: &Route) -> Option<Route> {
        let access = |old: &Access| self.current(old).filter(|new| new.handoff == old.handoff);
        let end = |end: &End| match &end.access {
            Some(old) => Some(End { ixp: end.ixp.clone(), access: Some(access(old)?) }),
            None => Some(end.clone()),
        };
        let ports = |pathlet: &Pathlet| (pathlet.from_handoff, pathlet.to_handoff);
        let pathlet = |old: &Pathlet| {
            let new = self.topology.pathlet(&old.id).filter(|new| ports(new) == ports(old))?;
            // The price was agreed when the leg was placed.
            Some(Pathlet { tariff: old.tariff.clone(), ..new.clone() })
        };
        Some(Route {
            ingress: end(&route.ingress)?,
            pathlets: route.pathlets.iter().map(pathlet).collect::<Option<_>>()?,
            egress: end(&route.egress)?,
        })
    }
}
