//! Departures, and the paper's Algorithm 4: the seat that one leaves goes to the user it saves most on.

use fastrand::Rng;
use itertools::Itertools;

use super::{Placement, Policy, Traffic, greedy};

impl Placement<'_> {
    /// A share of the users leave, one by one. With a policy, whose delay limit holds, others move.
    /// Returns how many moved.
    pub fn depart(&mut self, share: f64, movement: Option<Policy>, mut rng: Rng) -> usize {
        let mut users = self
            .seats()
            .flat_map(|(group, server, users)| std::iter::repeat_n((group, server), users))
            .collect_vec();
        rng.shuffle(&mut users);
        users.truncate((users.len() as f64 * share).round() as usize);
        let neighbours = (0..self.seated.len())
            .map(|server| {
                self.seats()
                    .map(|it| it.0)
                    .unique()
                    .filter(|&group| self.route(group, server).is_some_and(|route| route.is_near))
                    .collect_vec()
            })
            .collect_vec();
        let mut moves = 0;
        for (group, first_seat) in users {
            // It may have been moved since.
            let Some(server) = [first_seat]
                .into_iter()
                .chain(0..self.seated.len())
                .find(|&at| self.seated[at].contains_key(&group))
            else {
                continue;
            };
            self.count(group, server, -1);
            if let Some((group, from)) =
                movement.and_then(|policy| self.best_mover(server, &neighbours[server], policy))
            {
                self.count(group, from, -1);
                self.count(group, server, 1);
                moves += 1;
            }
        }
        moves
    }

    /// From the server's own ISP if any gains, and else from one hop away.
    fn best_mover(
        &self,
        to: usize,
        neighbours: &[usize],
        policy: Policy,
    ) -> Option<(usize, usize)> {
        let best = |is_on_net: bool| {
            let routes =
                neighbours.iter().filter_map(|&group| Some((group, self.route(group, to)?)));
            let savings = routes
                .filter(|(_, route)| (route.kind == Traffic::OnNet) == is_on_net)
                .flat_map(|(group, new)| {
                    let added = self.change(to, new, 1);
                    let seats = (0..self.seated.len())
                        .filter(move |&from| from != to && self.seated[from].contains_key(&group));
                    seats.filter_map(move |from| {
                        Some((
                            -self.change(from, self.route(group, from)?, -1) - added,
                            group,
                            from,
                        ))
                    })
                });
            let is_allowed = |group, from| {
                greedy::candidates(self, group, policy, |at| at == from || self.room(at) > 0)
                    .iter()
                    .any(|it| it.0 == to)
            };
            savings
                .filter(|it| it.0 > 1e-9)
                .sorted_by(|a, b| b.0.total_cmp(&a.0))
                .find(|&(_, group, from)| is_allowed(group, from))
        };
        best(true).or_else(|| best(false)).map(|(_, group, from)| (group, from))
    }
}
