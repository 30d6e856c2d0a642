//! Tells each ISP's routers of the flows that enter here.
//!
//! Each flow is given to its ISP's sessions both as a FlowSpec rule and, where that is safe, as a plain
//! route. A session sends the rule if it can, and otherwise the route.

use std::collections::{BTreeSet, HashMap, HashSet};

use cxp_bgp::{Announcement, Family, Peer, State, Status};
use cxp_proto::v1::{self, Rule};
use cxp_topology::FlowMatch;
use ipnet::IpNet;

use super::config::takes_routes;
use crate::switch::classified_flow;

/// A flow that an ISP's router is to send here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attraction {
    pub asn: u32,
    pub flow: FlowMatch,
    /// Why the controller forbids a plain route, if it does.
    route_problem: Option<String>,
    /// That holds for FlowSpec too.
    could_loop: bool,
}

impl Attraction {
    /// `None` unless the rule is the ingress of a flow that is not being withdrawn.
    pub fn of(rule: &Rule) -> Option<Self> {
        let classifier = rule.classifier.as_ref().filter(|it| !it.is_withdrawn)?;
        let flow = classified_flow(rule).ok()?.filter(|flow| !flow.dst.addr().is_multicast())?;
        let route_problem = Some(classifier.route_problem.clone()).filter(|it| !it.is_empty());
        let could_loop = classifier.could_loop;
        Some(Self { asn: rule.input.as_ref()?.asn, flow, route_problem, could_loop })
    }

    pub fn allows_flowspec(&self) -> bool {
        !self.could_loop
    }

    pub fn allows_route(&self) -> bool {
        self.route_problem.is_none()
    }
}

/// Why this machine cannot pass on what else an ISP has for a destination, if it cannot.
pub(super) type Bypass = Box<dyn FnMut(u32, IpNet) -> Option<String>>;

struct Route {
    /// How many flows rely on it.
    users: usize,
    problem: Option<String>,
}

pub(super) struct Steering {
    /// The sessions that steer, by ISP.
    peers: HashMap<u32, Vec<Peer>>,
    bypass: Bypass,
    /// By label.
    attractions: HashMap<u32, Attraction>,
    routes: HashMap<(u32, IpNet), Route>,
    /// The ISPs that have been told something since [`Self::take_told`].
    told: BTreeSet<u32>,
    unreported: HashSet<u32>,
}

impl Steering {
    pub fn new(peers: HashMap<u32, Vec<Peer>>, bypass: Bypass) -> Self {
        let (attractions, routes, told, unreported) = Default::default();
        Self { peers, bypass, attractions, routes, told, unreported }
    }

    pub fn route_count(&self) -> usize {
        self.routes.len()
    }

    fn tell(&mut self, asn: u32, item: Announcement, is_wanted: bool) {
        for peer in self.peers.get(&asn).into_iter().flatten() {
            if is_wanted { peer.announce(item) } else { peer.withdraw(item) }
        }
        self.told.insert(asn);
    }

    pub fn take_told(&mut self) -> Vec<Peer> {
        let told = std::mem::take(&mut self.told).into_iter();
        told.filter_map(|asn| self.peers.get(&asn)).flatten().cloned().collect()
    }

    /// What stays the same between the old and the new is not withdrawn in between.
    pub fn set(&mut self, label: u32, new: Option<Attraction>) {
        let old = match &new {
            Some(new) => self.attractions.insert(label, new.clone()),
            None => self.attractions.remove(&label),
        };
        if old == new {
            return;
        }
        self.unreported.insert(label);
        if let Some(new) = &new {
            self.tell(new.asn, Announcement::Flow(new.flow), new.allows_flowspec());
            self.use_route(new);
        }
        let Some(old) = old else { return };
        if new.is_none_or(|new| (new.asn, new.flow) != (old.asn, old.flow)) {
            self.tell(old.asn, Announcement::Flow(old.flow), false);
        }
        self.leave_route(&old);
    }

    fn route_key(&self, attraction: &Attraction) -> Option<(u32, IpNet)> {
        let mut peers = self.peers.get(&attraction.asn)?.iter();
        (attraction.allows_route() && peers.any(|peer| takes_routes(peer.neighbour())))
            .then_some((attraction.asn, attraction.flow.dst))
    }

    fn use_route(&mut self, attraction: &Attraction) {
        let Some(key @ (asn, destination)) = self.route_key(attraction) else { return };
        let new = || Route { users: 0, problem: (self.bypass)(asn, destination) };
        let route = self.routes.entry(key).or_insert_with(new);
        route.users += 1;
        let is_safe = route.problem.is_none();
        self.tell(asn, Announcement::Route(destination), is_safe);
    }

    fn leave_route(&mut self, attraction: &Attraction) {
        let Some(key @ (asn, destination)) = self.route_key(attraction) else { return };
        let Some(route) = self.routes.get_mut(&key) else { return };
        route.users -= 1;
        if route.users == 0 {
            self.routes.remove(&key);
            self.tell(asn, Announcement::Route(destination), false);
        }
    }

    /// The machine's routes may have changed.
    pub fn review_routes(&mut self) {
        let mut changed = Vec::new();
        for (&(asn, destination), route) in &mut self.routes {
            let problem = (self.bypass)(asn, destination);
            if std::mem::replace(&mut route.problem, problem) != route.problem {
                changed.push((asn, destination, route.problem.is_none()));
            }
        }
        if !changed.is_empty() {
            self.report_all();
        }
        for (asn, destination, is_safe) in changed {
            self.tell(asn, Announcement::Route(destination), is_safe);
        }
    }

    pub fn report_all(&mut self) {
        self.unreported.extend(self.attractions.keys());
    }

    pub fn has_news(&self) -> bool {
        !self.unreported.is_empty()
    }

    /// By label, for so many of those that have changed.
    pub fn take_report(&mut self, most: usize) -> HashMap<u32, v1::Steering> {
        let labels: Vec<_> = self.unreported.extract_if(|_| true).take(most).collect();
        let mut sessions = HashMap::new();
        let report = |label| {
            let attraction = self.attractions.get(&label)?;
            let statuses = || self.peers[&attraction.asn].iter().map(Peer::status).collect();
            let sessions: &Vec<_> = sessions.entry(attraction.asn).or_insert_with(statuses);
            let (means, problem) = match self.means(attraction, sessions) {
                Ok(means) => (means.into(), String::new()),
                Err(problem) => (String::new(), problem),
            };
            let is_anchors_fault =
                self.bypass_problem(attraction).is_some_and(|it| problem.ends_with(it));
            let asn = attraction.asn;
            Some((label, v1::Steering { asn, means, problem, is_anchors_fault, direction: 0 }))
        };
        labels.into_iter().filter_map(report).collect()
    }

    fn bypass_problem(&self, attraction: &Attraction) -> Option<&String> {
        self.routes.get(&self.route_key(attraction)?)?.problem.as_ref()
    }

    fn means(&self, attraction: &Attraction, sessions: &[Status]) -> Result<&'static str, String> {
        let Attraction { flow, route_problem, could_loop, .. } = attraction;
        let has = |family: Family| sessions.iter().any(|it| it.families.contains(&family));
        let version = if flow.dst.addr().is_ipv4() { "IPv4" } else { "IPv6" };
        if *could_loop {
            Err(route_problem.clone().unwrap_or_default())
        } else if has(Announcement::Flow(*flow).family()) {
            Ok("flowspec")
        } else if sessions.iter().all(|session| session.state != State::Established) {
            Err("its BGP session is not established".into())
        } else if !has(Announcement::Route(flow.dst).family()) {
            Err(format!("its BGP session has neither FlowSpec nor plain routes for {version}"))
        } else if let Some(problem) = route_problem.as_ref().or(self.bypass_problem(attraction)) {
            Err(format!("its router takes no FlowSpec, and a plain route is refused: {problem}"))
        } else {
            Ok("route")
        }
    }
}
