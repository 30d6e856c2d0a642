//! Ejection chains that gain by themselves.
//!
//! A member claims a better layout even if that is full. Those in its way do the same, for no more than
//! has been gained so far, as in the search of Lin and Kernighan. The last of a chain moves first.
//!
//! Early sweeps allow only layouts that cost little more at the tolls than their member's best. So most
//! members go straight to where the optimum has them, and need not move again in a later round.

use std::collections::HashSet;
use std::rc::Rc;

use cxp_topology::{Money, PathletKey};

use super::board::{Board, Change, Column};
use super::market::{Bidder, Market};
use super::{Goal, added_crossings, order};
use crate::effort;
use crate::placement::Objective;

/// How much more than its best a member's layout may cost at the tolls, as a share of its stake.
const TOLERANCES: [f64; 4] = [0.02, 0.1, 0.3, f64::INFINITY];
/// How many layers of members may make way for each other, and how many members one chain may try.
const REACHES: [(usize, usize); 4] = [(0, 1), (1, 40), (3, 150), (8, 400)];
/// How many layouts one member tries to claim.
const CLAIMS: usize = 6;
/// A chain must gain this share of its first member's cost.
const MIN_GAIN: f64 = 1e-4;

#[derive(Clone, Copy)]
struct Sweep {
    tolerance: f64,
    depth: usize,
    visits: usize,
    /// A member gives up its layout as it claims another, so that two can change places.
    may_swap: bool,
}

/// Goes on until the score has reached the bound, or no chain is found.
pub(super) fn improve(board: &mut Board<'_>, market: &Market, bound: f64) {
    let goal = market.goal;
    let mut score = board.total(goal);
    let mut roots = roots(board, market);
    let sweeps = TOLERANCES.into_iter().flat_map(|tolerance| {
        REACHES.map(|(depth, visits)| Sweep { tolerance, depth, visits, may_swap: false })
    });
    let swaps = sweeps.clone().filter(|it| it.depth > 0 && it.tolerance.is_infinite());
    for sweep in sweeps.chain(swaps.map(|sweep| Sweep { may_swap: true, ..sweep })) {
        roots.retain(|root| {
            !board.is_fixed(*root) && board.cost(goal, *root, board.present(*root)) > 0.0
        });
        for &root in &roots {
            let is_out_of_moves =
                board.moves_left == 0 && (sweep.depth > 0 || !goal.places_members());
            if score <= bound * (1.0 + 1e-9) || effort::is_spent() || is_out_of_moves {
                break;
            }
            score += Chain::run(board, market, sweep, root).unwrap_or_default();
        }
    }
}

/// The members that could gain, most promising first.
fn roots(board: &Board<'_>, market: &Market) -> Vec<usize> {
    let promise = |bidder: &Bidder| {
        let cost = board.cost(market.goal, bidder.member, board.present(bidder.member));
        let can_gain = bidder.floor.is_some_and(|floor| floor < cost * (1.0 - MIN_GAIN));
        can_gain.then(|| (market.least_cost(bidder) - cost, bidder.member))
    };
    let mut roots: Vec<_> = market.bidders.iter().filter_map(promise).collect();
    roots.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    roots.into_iter().map(|(_, member)| member).collect()
}

struct Chain<'a, 'b> {
    board: &'a mut Board<'b>,
    market: &'a Market,
    sweep: Sweep,
    /// Those that it has tried to move, and their partners.
    visited: HashSet<usize>,
    /// What is on the board so far, the first to move first.
    changes: Vec<Change>,
}

impl<'a, 'b> Chain<'a, 'b> {
    /// Keeps a chain from this member if it finds one, and returns what that adds to the score.
    fn run(board: &'a mut Board<'b>, market: &'a Market, sweep: Sweep, root: usize) -> Option<f64> {
        if board.is_fixed(root) {
            return None;
        }
        let goal = market.goal;
        let least_gain = MIN_GAIN * board.cost(goal, root, board.present(root));
        let mut chain = Self { board, market, sweep, visited: HashSet::new(), changes: Vec::new() };
        let added = chain.relocate(root, sweep.depth, -least_gain)?;
        let Self { board, mut changes, .. } = chain;
        if !board.is_live {
            board.keep(changes);
            return Some(added);
        }
        if goal.places_members() {
            choose_own_layout(board, changes.last_mut()?);
        }
        board.undo(&changes);
        let rise =
            |it: &Change| i128::from(it.to.price.micros()) - i128::from(it.from.price.micros());
        // The controller's own repairs may take what is cleared to place a member, and leave a trade half made.
        let is_risky = board.has_placed_any && changes.iter().any(|it| rise(it) > 0);
        if goal == Goal::Payout && (is_risky || changes.iter().map(rise).sum::<i128>() > 0) {
            return None;
        }
        let ordered = order::put_in_safe_order(board, goal, changes)?;
        if !board.has_moves_for(&ordered) || !board.take_access(&ordered) {
            board.undo(&ordered);
            return None;
        }
        board.keep(ordered);
        Some(added)
    }

    /// Puts a member on a layout that is not overbooked, with at most `depth` layers of others making
    /// way. Returns what all that adds to the score, which is at most `allowance`.
    fn relocate(&mut self, member: usize, depth: usize, allowance: f64) -> Option<f64> {
        let market = self.market;
        let bidder = market.bidder(member)?;
        self.visited.insert(member);
        self.visited.extend(&self.board.members[member].partners);
        effort::spend(20);
        let present = self.board.present(member).clone();
        let cost = self.board.cost(market.goal, member, &present);
        let dearest = market.least_cost(bidder).min(bidder.outside)
            + self.sweep.tolerance * market.stake(bidder.mbps);
        let stays_overbooked = |column: &Column| {
            let mut kept = column.crossings.iter().filter(|key| present.crosses(**key));
            kept.any(|key| self.board.is_overbooked(member, *key))
        };
        let mut choices: Vec<_> = (bidder.columns.iter())
            .filter(|(new, column)| new - cost <= allowance && column.layout != present.layout)
            .filter(|(new, column)| new + market.toll_on(bidder, column) <= dearest)
            .filter(|(_, column)| !stays_overbooked(column))
            .map(|(new, column)| (self.full_pathlets(member, column), new - cost, column))
            .collect();
        choices.sort_by_key(|(full, ..)| *full);

        if choices.first().is_none_or(|(full, ..)| *full > 0)
            && let Some(column) = self.search(member)
        {
            let new = self.board.cost(market.goal, member, &column);
            if new - cost <= allowance && new + market.toll_on(bidder, &column) <= dearest {
                self.put(member, &column);
                return Some(new - cost);
            }
        }
        choices.retain(|(full, ..)| depth > 0 || *full == 0);
        choices.into_iter().take(CLAIMS).find_map(|(_, added, column)| {
            Some(added + self.claim(member, column, depth.saturating_sub(1), allowance - added)?)
        })
    }

    /// How many pathlets of a layout lack room for a member.
    fn full_pathlets(&self, member: usize, column: &Column) -> usize {
        let demand = self.board.demand(member);
        let present = self.board.present(member);
        effort::spend(3 * column.crossings.len());
        let added = column.crossings.iter().filter(|key| !present.crosses(**key));
        added.filter(|key| self.board.network.free(**key, demand.window) < demand.bandwidth).count()
    }

    /// A free layout beyond the market's. The search by price is slow, so only the last sweeps make it.
    fn search(&mut self, member: usize) -> Option<Rc<Column>> {
        let goal = self.market.goal;
        let objective = match goal {
            Goal::Payout if self.sweep.tolerance.is_finite() => return None,
            Goal::Payout => Objective::CHEAPEST,
            _ => Objective::FewestHops,
        };
        self.board.search(member, objective, self.board.price_limit(goal, member), &[])
    }

    fn put(&mut self, member: usize, column: &Rc<Column>) {
        let from = self.board.present(member).clone();
        self.board.put(member, column);
        self.changes.push(Change { member, from, to: column.clone() });
    }

    /// Books a layout, and moves others until that fits. Returns what their moves add to the score. If it
    /// fails, nothing is changed.
    fn claim(
        &mut self,
        member: usize,
        column: &Rc<Column>,
        depth: usize,
        allowance: f64,
    ) -> Option<f64> {
        let present = self.board.present(member).clone();
        let (given_up, claimed) = match self.sweep.may_swap || !self.board.is_live {
            true => (present.crossings.clone(), column.crossings.clone()),
            false => {
                let shape = self.board.members[member].service.shape;
                (Vec::new(), added_crossings(shape, &present.layout, &column.layout))
            }
        };
        let mark = self.changes.len();
        self.board.release(member, &given_up);
        self.board.book(member, &claimed);
        let added = claimed.iter().try_fold(0.0, |added, &key| {
            Some(added + self.evict(member, key, depth, allowance - added)?)
        });
        self.board.release(member, &claimed);
        self.board.book(member, &given_up);
        match added {
            Some(_) => self.put(member, column),
            None => self.board.undo(&self.changes.split_off(mark)),
        }
        added
    }

    /// Moves others off a pathlet until it is not overbooked for a claimant.
    fn evict(
        &mut self,
        claimant: usize,
        key: PathletKey,
        depth: usize,
        allowance: f64,
    ) -> Option<f64> {
        let mut added = 0.0;
        if !self.board.is_overbooked(claimant, key) {
            return Some(added);
        }
        for victim in self.victims(claimant, key) {
            if self.visited.len() >= self.sweep.visits || effort::is_spent() {
                break;
            }
            if !self.visited.contains(&victim) {
                added += self.relocate(victim, depth, allowance - added).unwrap_or_default();
            }
            if !self.board.is_overbooked(claimant, key) {
                return Some(added);
            }
        }
        None
    }

    /// Those on a pathlet that could make way, by what that costs them for each Mbit/s that is lacking.
    fn victims(&self, claimant: usize, key: PathletKey) -> Vec<usize> {
        let board = &*self.board;
        let window = board.demand(claimant).window;
        let lacking = board.network.booked(key, window).saturating_sub(board.network.offered(key));
        let regret = |&user: &usize| {
            let bidder = self.market.bidder(user)?;
            let present = board.present(user);
            let elsewhere = self.market.offers(bidder).find(|(_, column)| !column.crosses(key));
            let here = board.cost(self.market.goal, user, present);
            let added = elsewhere.map_or(f64::INFINITY, |(cost, _)| cost - here);
            Some((added / bidder.mbps.min(lacking.mbps()), user))
        };
        let can_move = |user: &&usize| {
            !board.is_fixed(**user)
                && !self.visited.contains(user)
                && board.demand(**user).window.overlaps(window)
        };
        effort::spend(5 * board.users(key).len());
        let mut victims: Vec<_> =
            board.users(key).iter().filter(can_move).filter_map(regret).collect();
        victims.sort_by(|a, b| a.0.total_cmp(&b.0));
        victims.into_iter().map(|(_, user)| user).collect()
    }
}

/// A member that has just been placed takes the best free layout by its own objective, as a request does.
pub(super) fn choose_own_layout(board: &mut Board<'_>, change: &mut Change) {
    let service = &board.members[change.member].service;
    let is_indifferent = change.to.price == Money::default()
        && [Objective::FewestHops, Objective::CHEAPEST].contains(&service.objective);
    if !is_indifferent
        && let Some(own) = board.search(change.member, service.objective, service.max_price, &[])
    {
        board.put(change.member, &own);
        change.to = own;
    }
}
