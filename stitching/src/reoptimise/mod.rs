//! HeurPaths on services that are already booked, for every shape of service and for windows.
//!
//! The [`Goal`]s are taken in turn. For each, a `market` fits tolls to the pathlets, which proves a
//! bound and shows the layouts that good solutions use. `chains` then looks for small groups of moves
//! towards them, each of which gains by itself. So the moves can stop at any limit, and a network in
//! which no group gains stays still.
//!
//! - `board`: who is on which layout. `columns`: the search for layouts at the tolls.
//! - `order`: an order of a group's moves in which each new layout is free before the old one is given up.
//! - `pack`: the same machinery for services that are not booked yet.
//! - `shortage`: where new capacity would serve those that have no layout.

mod board;
mod chains;
mod columns;
mod market;
mod order;
mod pack;
mod shortage;

use cxp_topology::{Asn, Bandwidth, IxpKey, Money, PathletKey};

use self::board::Board;
use self::market::Market;
pub use self::pack::pack;
pub use self::shortage::{Shortage, shortages};
use crate::placement::{Layout, Service, Shape};
use crate::{Network, Path, effort};

/// In the order of importance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// The fewest failed or degraded members.
    Restore,
    /// The fewest that wait for a first path.
    Admit,
    /// The least price of all layouts, each times its member's weight.
    Payout,
    /// The least Mbit/s, summed over the pathlets.
    Capacity,
}

impl Goal {
    pub const ALL: [Self; 4] = [Self::Restore, Self::Admit, Self::Payout, Self::Capacity];

    fn places_members(self) -> bool {
        matches!(self, Self::Restore | Self::Admit)
    }
}

/// A service that may be moved or placed.
#[derive(Clone, Debug)]
pub struct Member {
    /// It wants every leg and keeps none.
    pub service: Service,
    /// The legs that it has, which are booked in the network.
    pub present: Layout,
    /// [`Goal::Restore`] or [`Goal::Admit`], if it lacks legs.
    pub lacks: Option<Goal>,
    /// The share of a month that it is paid for.
    pub weight: f64,
    /// The members that it keeps apart from, and that therefore stay where they are if it moves.
    pub partners: Vec<usize>,
    /// Those of its gates that have a capacity.
    pub limited_gates: Vec<LimitedGate>,
}

/// An ISP's access at an exchange, in one sense.
#[derive(Clone, Copy, Debug)]
pub struct LimitedGate {
    pub ixp: IxpKey,
    pub asn: Asn,
    pub is_ingress: bool,
    /// What its member would take of it, and what is free in that member's window.
    pub needed: Bandwidth,
    pub free: Bandwidth,
}

impl Member {
    /// One that has no legs yet, and stands alone.
    pub fn waiting(service: Service) -> Self {
        Self {
            service,
            present: Layout::new(),
            lacks: Some(Goal::Admit),
            weight: 1.0,
            partners: Vec::new(),
            limited_gates: Vec::new(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Move {
    pub member: usize,
    pub from: Layout,
    pub to: Layout,
    /// Of the new layout, for a month.
    pub price: Money,
    /// What it takes off each goal's [`Score`].
    pub gains: [f64; 4],
    /// The moves of one group are of use only together.
    pub group: usize,
}

/// How one goal stands. Less is better.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Score {
    /// For the payout and the capacity, it counts those that the round places as if they had been there.
    pub before: f64,
    pub after: f64,
    /// No choice of layouts does better, while every member that was whole at this goal's turn stays so.
    pub bound: f64,
}

/// The tolls that one round ended with, by goal. They only speed the next up, so any will do.
#[derive(Clone, Debug, Default)]
pub struct WarmStart([Vec<(PathletKey, f64)>; 4]);

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// In an order in which each fits when its turn comes.
    pub moves: Vec<Move>,
    /// By goal.
    pub scores: [Score; 4],
    pub tolls: WarmStart,
    /// The effort ran out before some goal's search had ended.
    pub was_cut_short: bool,
}

/// Plans at most `max_moves` moves of legs, within the present budget of effort. Giving legs to a member
/// that has none is no move, and one member may have more than that moved if it is the only one.
///
/// Only for [`Goal::Payout`] may a member's price rise, and then its group's total falls.
pub fn reoptimise(
    network: Network,
    members: &[Member],
    warm: &WarmStart,
    max_moves: usize,
) -> Outcome {
    let mut board = Board::live(network, members, max_moves);
    let mut outcome = Outcome::default();
    let first: Vec<_> = (0..members.len()).map(|member| board.present(member).clone()).collect();
    for goal in Goal::ALL {
        if board.total(goal) == 0.0 {
            continue;
        }
        let share = if goal == Goal::Capacity { effort::left() } else { effort::left() / 4 * 3 };
        let turn = effort::within(share, || {
            let mut market = Market::new(&board, goal, &warm.0[goal as usize]);
            let bound = effort::within(effort::left() / 5 * 3, || market.settle(&board)).result;
            chains::improve(&mut board, &market, bound);
            outcome.scores[goal as usize].bound = bound;
            outcome.tolls.0[goal as usize] = market.tolls_by_pathlet();
        });
        outcome.was_cut_short |= turn.was_cut_short;
    }
    for goal in Goal::ALL {
        let score = &mut outcome.scores[goal as usize];
        for (member, column) in first.iter().enumerate() {
            let is_new = !column.is_whole && !goal.places_members();
            let column = if is_new { board.present(member) } else { column };
            score.before += board.cost(goal, member, column);
        }
        score.after = board.total(goal);
        // Sums of floating-point numbers may be a hair off.
        score.bound = score.bound.min(score.after);
    }
    outcome.moves = board.into_moves();
    outcome
}

/// What a move books before it frees anything, as a pathlet for each copy of the packets. The old and the
/// new legs of one stream of packets share what they have in common.
pub fn added_crossings(shape: Shape, from: &Layout, to: &Layout) -> Vec<PathletKey> {
    let difference = |mut new: Vec<PathletKey>, old: Vec<PathletKey>| {
        for key in old {
            if let Some(index) = new.iter().position(|it| *it == key) {
                new.swap_remove(index);
            }
        }
        new
    };
    if shape == Shape::Tree {
        let [old, new] = [from, to].map(|layout| shape.crossings(layout.iter().flatten()));
        return difference(new, old);
    }
    let of =
        |layout: &Layout, direction| shape.crossings(layout.get(direction).into_iter().flatten());
    (0..to.len()).flat_map(|direction| difference(of(to, direction), of(from, direction))).collect()
}

/// How many of the legs in `from` give way.
pub fn moved_legs(from: &Layout, to: &Layout) -> usize {
    let gone =
        |(old, new): (&Vec<Path>, &Vec<Path>)| old.iter().filter(|leg| !new.contains(leg)).count();
    from.iter().zip(to).map(gone).sum()
}
