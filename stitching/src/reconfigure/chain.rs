//! Algorithm 3 of Kotronis et al., as a search for augmenting paths.
//!
//! The newcomer samples routes in the empty network, and claims a pathlet on each hop of one.
//! Whoever is in its way must find another path, and may claim one in turn. A claim is booked at
//! once, on top of those that it displaces, so that no one later in the chain takes it. The last in
//! the chain is the first to move.

use cxp_topology::PathletKey;

use super::{Planner, Step, Tenant, Tenants};
use crate::network::Micros;
use crate::sampler::fewest_hops;
use crate::view::View;
use crate::{Demand, Path, Sampler};

/// The budget of one attempt, in path searches.
pub(super) const SEARCHES: usize = 400;
/// A search costs the square of the exchanges. Up to this many, the whole budget takes a few milliseconds.
const EXCHANGES: usize = 50;
/// Enough to try moving a few tenants, one at a time.
const FEWEST_SEARCHES: usize = 12;
/// How many layers of tenants may make way for each other, and how many routes each tries.
const DEPTH: usize = 3;
const ROUTES: usize = 6;

impl<T: Tenants> Planner<'_, T> {
    /// Finds a newcomer a path, by moving others if need be. Other requests wait meanwhile, so a
    /// larger network gets fewer searches.
    pub fn make_room(&mut self, id: T::Id, demand: &Demand) -> bool {
        let affordable = SEARCHES * EXCHANGES.pow(2) / self.network.exchanges().max(1).pow(2);
        self.search(id, demand, None, affordable.clamp(FEWEST_SEARCHES, SEARCHES))
    }

    pub(super) fn search(
        &mut self,
        id: T::Id,
        demand: &Demand,
        from: Option<&Path>,
        budget: usize,
    ) -> bool {
        self.searches_left = budget;
        // Shallow first, for the fewest moves.
        (1..=DEPTH).any(|depth| {
            self.tried = [id].into();
            self.settle(id, demand, from, depth)
        })
    }

    fn spend(&mut self) -> bool {
        self.searches_left.checked_sub(1).inspect(|left| self.searches_left = *left).is_some()
    }

    /// Finds a path other than `from`, with at most `depth` layers of others making way.
    fn settle(&mut self, id: T::Id, demand: &Demand, from: Option<&Path>, depth: usize) -> bool {
        if !self.spend() {
            return false;
        }
        let mut found =
            self.without(from, demand, |network| Sampler::default().find(network, demand));
        let mut view = View::new(self.vacant, demand);
        for _ in 0..if depth > 0 { ROUTES } else { 0 } {
            let Some(route) =
                (found.is_none() && self.spend()).then(|| fewest_hops::find(&view)).flatten()
            else {
                break;
            };
            let room = |&(from, to): &(usize, usize)| self.network.bundle(from, to).room;
            let fullest = route.pathlets.iter().map(|&key| self.vacant.ends(key)).min_by_key(room);
            found = self.claim(&view, route, from, depth - 1);
            view.closed.extend(fullest);
        }
        found
            .map(|to| self.take(Step { id, demand: demand.clone(), from: from.cloned(), to }))
            .is_some()
    }

    /// Wins a pathlet on each hop of a route. Those that it displaced stay moved only if it does.
    fn claim(
        &mut self,
        view: &View<'_>,
        mut route: Path,
        from: Option<&Path>,
        depth: usize,
    ) -> Option<Path> {
        let (demand, mark) = (view.demand, self.steps.len());
        let sampled = std::mem::take(&mut route.pathlets);
        let pairs: Vec<_> = sampled.iter().map(|&key| self.vacant.ends(key)).collect();
        let fastest = |&(from, to): &(usize, usize)| view.fastest(from, to, view.bound());
        let access = route.latency(self.vacant).micros() as Micros;
        let mut slack = view.bound() - access - pairs.iter().map(fastest).sum::<Micros>();
        let extra = |key: &PathletKey| from.is_none_or(|from| !from.pathlets.contains(key));
        for (hop, pair) in pairs.iter().enumerate() {
            // A tenant moves once, so it must see now what will be wanted further on.
            let ahead: Vec<_> = sampled[hop + 1..].iter().copied().filter(extra).collect();
            self.network.book(&ahead, demand.bandwidth, demand.window);
            let limit = fastest(pair) + slack;
            let mut lanes: Vec<_> = view.lanes(pair.0, pair.1, limit).rev().collect();
            lanes.sort_by_key(|lane| {
                demand.bandwidth.saturating_sub(self.network.free(lane.key, demand.window))
            });
            let won = lanes.into_iter().find(|lane| match extra(&lane.key) {
                true => self.win(lane.key, demand, depth),
                // It holds this one already, unless this is the one that it is asked to leave.
                false => !self.network.is_overbooked(lane.key, demand.window),
            });
            self.network.release(&ahead, demand.bandwidth, demand.window);
            let Some(lane) = won else { break };
            route.pathlets.push(lane.key);
            slack = limit - lane.latency;
        }
        for &key in route.pathlets.iter().filter(|key| extra(key)) {
            self.network.release(&[key], demand.bandwidth, demand.window);
        }
        if route.pathlets.len() < pairs.len() {
            self.undo(mark);
            return None;
        }
        Some(route)
    }

    /// Books a claim on a pathlet and moves tenants off it until that fits, or else changes nothing.
    fn win(&mut self, key: PathletKey, claimant: &Demand, depth: usize) -> bool {
        if self.searches_left == 0 {
            return false;
        }
        let mark = self.steps.len();
        self.network.book(&[key], claimant.bandwidth, claimant.window);
        for id in self.tenants.on(key) {
            if !self.network.is_overbooked(key, claimant.window) || self.searches_left == 0 {
                break;
            }
            if self.tried.insert(id)
                && let Some(Tenant { demand, path }) = self.untouched(id)
                && demand.window.overlaps(claimant.window)
            {
                self.settle(id, &demand, Some(&path), depth);
            }
        }
        let fits = !self.network.is_overbooked(key, claimant.window);
        if !fits {
            self.undo(mark);
            self.network.release(&[key], claimant.bandwidth, claimant.window);
        }
        fits
    }
}
