//! Who is served where, and what that comes to.

use std::collections::BTreeMap;

use super::network::Route;
use super::{Network, Traffic};

#[derive(Clone)]
pub struct Placement<'a> {
    pub(super) network: &'a Network,
    /// For each server, the users of each group.
    pub(super) seated: Vec<BTreeMap<usize, usize>>,
    /// For each server, the users under each of its charges.
    pub(super) charged: Vec<Vec<usize>>,
    /// For each server, its users on-net and off-net.
    pub(super) loads: Vec<[usize; 2]>,
    unserved: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub cost: f64,
    /// From the root.
    pub mean_delay_ms: f64,
    /// The users of each of [`Traffic::ALL`].
    pub mix: [usize; 4],
    /// Those for whom no server has both a route and room.
    pub unserved: usize,
    pub servers_used: usize,
}

impl<'a> Placement<'a> {
    pub(super) fn new(network: &'a Network) -> Self {
        let servers = &network.servers;
        let charged = servers.iter().map(|server| vec![0; server.charges.len()]).collect();
        Self {
            network,
            seated: vec![BTreeMap::new(); servers.len()],
            charged,
            loads: vec![[0; 2]; servers.len()],
            unserved: 0,
        }
    }

    pub(super) fn room(&self, server: usize) -> usize {
        self.network.servers[server].capacity.saturating_sub(self.loads[server].iter().sum())
    }

    pub(super) fn route(&self, group: usize, server: usize) -> Option<Route> {
        self.network.routes[group][server]
    }

    pub(super) fn delay(&self, server: usize, route: Route) -> f64 {
        self.network.servers[server].root_ms + f64::from(route.last_hop_ms)
    }

    /// What so many more users of a route would add to the bill, or fewer take off it.
    pub(super) fn change(&self, server: usize, route: Route, users: isize) -> f64 {
        let price = &self.network.servers[server].charges[usize::from(route.charge)];
        let now = self.charged[server][usize::from(route.charge)];
        self.network.cost(price, now.saturating_add_signed(users)) - self.network.cost(price, now)
    }

    pub(super) fn seat(&mut self, group: usize, server: Option<usize>) {
        match server {
            Some(server) => self.count(group, server, 1),
            None => self.unserved += 1,
        }
    }

    pub(super) fn count(&mut self, group: usize, server: usize, users: isize) {
        let Some(route) = self.route(group, server) else {
            return self.unserved += users.unsigned_abs();
        };
        let seated = self.seated[server].entry(group).or_default();
        let is_off_net = route.kind != Traffic::OnNet;
        for count in [
            seated,
            &mut self.charged[server][usize::from(route.charge)],
            &mut self.loads[server][usize::from(is_off_net)],
        ] {
            *count = count.saturating_add_signed(users);
        }
        if self.seated[server][&group] == 0 {
            self.seated[server].remove(&group);
        }
    }

    /// A group, a server and how many.
    pub(super) fn seats(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        self.seated.iter().enumerate().flat_map(|(server, groups)| {
            groups.iter().map(move |(&group, &users)| (group, server, users))
        })
    }

    pub fn summary(&self) -> Summary {
        let charges = self
            .network
            .servers
            .iter()
            .zip(&self.charged)
            .flat_map(|(server, users)| server.charges.iter().zip(users));
        let mut summary = Summary {
            cost: charges.map(|(price, &users)| self.network.cost(price, users)).sum(),
            unserved: self.unserved,
            servers_used: self.seated.iter().filter(|groups| !groups.is_empty()).count(),
            ..Summary::default()
        };
        for (server, route, users) in self
            .seats()
            .filter_map(|(group, server, users)| Some((server, self.route(group, server)?, users)))
        {
            summary.mix[route.kind as usize] += users;
            summary.mean_delay_ms += self.delay(server, route) * users as f64;
        }
        Summary {
            mean_delay_ms: summary.mean_delay_ms / summary.mix.iter().sum::<usize>().max(1) as f64,
            ..summary
        }
    }
}
