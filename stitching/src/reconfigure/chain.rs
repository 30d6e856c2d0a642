//! Algorithm 3 of Kotronis et al., as a search for augmenting paths.
//!
//! The newcomer samples routes in the empty network, and claims a pathlet on each hop of one.
//! Whoever is in its way must find another path, and may claim one in turn. A claim is booked at
//! once, on top of those that it displaces, so that no one later in the chain takes it. The last in
//! the chain is the first to move.

use cxp_topology::PathletKey;

use super::{Planner, PriceLimit, Step, Tenant, Tenants};
use crate::network::Micros;
use crate::view::View;
use crate::{Demand, Path, effort};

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
        self.search(id, demand, None, self.affordable_searches())
    }

    /// Moves others until these pathlets have room for a newcomer, each as often as it is named. If
    /// that fails, nothing is changed, and the error is the pathlet that stayed full.
    #[doc(hidden)]
    pub fn clear(&mut self, pathlets: &[PathletKey], demand: &Demand) -> Result<(), PathletKey> {
        self.searches_left = self.affordable_searches();
        self.tried.clear();
        let mark = self.steps.len();
        // All are claimed at once, so that no one is moved from one of them to another.
        self.network.book(pathlets, demand.bandwidth, demand.window);
        let full = pathlets.iter().find(|key| !self.evict(**key, demand, DEPTH - 1));
        self.network.release(pathlets, demand.bandwidth, demand.window);
        full.map_or(Ok(()), |key| {
            self.undo(mark);
            Err(*key)
        })
    }

    fn affordable_searches(&self) -> usize {
        let affordable = SEARCHES * EXCHANGES.pow(2) / self.network.exchanges().max(1).pow(2);
        affordable.clamp(FEWEST_SEARCHES, SEARCHES)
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
        if effort::is_spent() {
            self.searches_left = 0;
        }
        self.searches_left.checked_sub(1).inspect(|left| self.searches_left = *left).is_some()
    }

    /// Finds a path other than `from`, with at most `depth` layers of others making way.
    fn settle(&mut self, id: T::Id, demand: &Demand, from: Option<&Path>, depth: usize) -> bool {
        if !self.spend() {
            return false;
        }
        let limit = self.tenants.price_limit(id);
        let mut found =
            self.without(from, demand, |network| limit.find(&limit.view(network, demand)));
        let mut view = limit.view(self.vacant, demand);
        for _ in 0..if depth > 0 { ROUTES } else { 0 } {
            let Some(route) =
                (found.is_none() && self.spend()).then(|| limit.find(&view)).flatten()
            else {
                break;
            };
            let room = |&(from, to): &(usize, usize)| self.network.bundle(from, to).room;
            let fullest = route.pathlets.iter().map(|&key| self.vacant.ends(key)).min_by_key(room);
            found = self.claim(&view, &limit, route, from, depth - 1);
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
        price_limit: &PriceLimit,
        mut route: Path,
        from: Option<&Path>,
        depth: usize,
    ) -> Option<Path> {
        let demand = view.demand;
        let mark = self.steps.len();
        let sampled = std::mem::take(&mut route.pathlets);
        let pairs: Vec<_> = sampled.iter().map(|&key| self.vacant.ends(key)).collect();
        // Once the effort is spent, even the route's own pathlets are out of sight.
        let fastest_lane = |&(from, to): &(usize, usize)| view.lanes(from, to, view.bound()).next();
        let fastest: Vec<_> = pairs.iter().map(fastest_lane).collect::<Option<_>>()?;
        let access = route.latency(self.vacant).micros() as Micros;
        let mut slack =
            view.bound() - access - fastest.iter().map(|lane| lane.latency).sum::<Micros>();
        let extra = |key: &PathletKey| from.is_none_or(|from| !from.pathlets.contains(key));
        for (hop, pair) in pairs.iter().enumerate() {
            // A tenant moves once, so it must see now what will be wanted further on.
            let ahead: Vec<_> = sampled[hop + 1..].iter().copied().filter(extra).collect();
            self.network.book(&ahead, demand.bandwidth, demand.window);
            let limit = fastest[hop].latency + slack;
            let mut lanes: Vec<_> = view.lanes(pair.0, pair.1, limit).rev().collect();
            lanes.retain(|lane| {
                let route = || [&route.pathlets, &[lane.key][..], &sampled[hop + 1..]].concat();
                price_limit.max_price.is_none() || price_limit.allows(self.vacant, demand, &route())
            });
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
        let fits = self.evict(key, claimant, depth);
        if !fits {
            self.undo(mark);
            self.network.release(&[key], claimant.bandwidth, claimant.window);
        }
        fits
    }

    /// Moves tenants off a pathlet until it is not overbooked, and says whether that was reached.
    fn evict(&mut self, key: PathletKey, claimant: &Demand, depth: usize) -> bool {
        if !self.network.is_overbooked(key, claimant.window) {
            return true;
        }
        for id in self.tenants.on(key) {
            if !self.network.is_overbooked(key, claimant.window)
                || self.searches_left == 0
                || effort::is_spent()
            {
                break;
            }
            if self.tried.insert(id)
                && let Some(Tenant { demand, path }) = self.untouched(id)
                && demand.window.overlaps(claimant.window)
            {
                self.settle(id, &demand, Some(&path), depth);
            }
        }
        !self.network.is_overbooked(key, claimant.window)
    }
}
