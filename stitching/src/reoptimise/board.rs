//! Who is on which layout, and the moves that have led there.

use std::collections::HashMap;
use std::rc::Rc;

use cxp_topology::{Asn, Bandwidth, IxpKey, Money, PathletKey};

use super::{Goal, Member, Move, moved_legs};
use crate::placement::{Layout, Objective, Service, place};
use crate::{Demand, Network, Path, Sampler, effort};

/// The most that one search for a free layout may take. One for a tree would go on improving it.
const SEARCH_STEPS: u64 = 300_000;
/// What it takes to book or release one pathlet.
const BOOKING_STEPS: usize = 8;

/// One layout of one member.
#[derive(Debug)]
pub(super) struct Column {
    pub layout: Layout,
    /// A pathlet for each copy of the packets on it, in order.
    pub crossings: Vec<PathletKey>,
    pub price: Money,
    /// It has every leg.
    pub is_whole: bool,
}

impl Column {
    pub fn new(network: &Network, service: &Service, layout: Layout) -> Rc<Self> {
        let mut crossings = service.crossings(&layout);
        effort::spend(20 + crossings.len());
        crossings.sort_unstable();
        let has_all = |(index, request): (usize, &crate::placement::LegRequest)| {
            layout.get(index).is_some_and(|legs| legs.len() == request.wanted)
        };
        let is_whole = service.directions.iter().enumerate().all(has_all);
        Rc::new(Self { price: service.price(network, &layout), crossings, is_whole, layout })
    }

    pub fn crosses(&self, key: PathletKey) -> bool {
        self.crossings.binary_search(&key).is_ok()
    }
}

/// One member goes from one layout to another.
#[derive(Clone)]
pub(super) struct Change {
    pub member: usize,
    pub from: Rc<Column>,
    pub to: Rc<Column>,
}

impl Change {
    pub fn moved_legs(&self) -> usize {
        moved_legs(&self.from.layout, &self.to.layout)
    }
}

type AccessTaken = HashMap<(IxpKey, Asn, bool), Bandwidth>;

pub(super) struct Board<'a> {
    pub network: Network,
    pub members: &'a [Member],
    present: Vec<Rc<Column>>,
    /// The whole members on each pathlet, as of the last group.
    users: HashMap<PathletKey, Vec<usize>>,
    /// Its layouts carry packets, so moves need an order, and each member makes one at most.
    pub is_live: bool,
    is_fixed: Vec<bool>,
    /// What the moves so far take of access that has a capacity, whatever their windows.
    access_taken: AccessTaken,
    /// A member that lacked legs has been given them.
    pub has_placed_any: bool,
    pub moves_left: usize,
    moves: Vec<Move>,
}

impl<'a> Board<'a> {
    pub fn live(network: Network, members: &'a [Member], max_moves: usize) -> Self {
        Self { is_live: true, moves_left: max_moves, ..Self::on_paper(network, members) }
    }

    pub fn on_paper(network: Network, members: &'a [Member]) -> Self {
        let column =
            |member: &Member| Column::new(&network, &member.service, member.present.clone());
        let present: Vec<_> = members.iter().map(column).collect();
        let mut users = HashMap::<_, Vec<_>>::new();
        for (member, column) in present.iter().enumerate().filter(|(_, it)| it.is_whole) {
            column.crossings.iter().for_each(|key| users.entry(*key).or_default().push(member));
        }
        Self {
            network,
            members,
            present,
            users,
            is_live: false,
            is_fixed: vec![false; members.len()],
            access_taken: AccessTaken::new(),
            has_placed_any: false,
            moves_left: usize::MAX,
            moves: Vec::new(),
        }
    }

    pub fn present(&self, member: usize) -> &Rc<Column> {
        &self.present[member]
    }

    pub fn users(&self, key: PathletKey) -> &[usize] {
        self.users.get(&key).map_or(&[], Vec::as_slice)
    }

    pub fn is_fixed(&self, member: usize) -> bool {
        self.is_fixed[member]
    }

    /// All the directions of a member have the same bandwidth and window.
    pub fn demand(&self, member: usize) -> &'a Demand {
        &self.members[member].service.directions[0].demand
    }

    /// Whether a goal may move or place a member.
    pub fn takes_part(&self, goal: Goal, member: usize) -> bool {
        self.present[member].is_whole || self.members[member].lacks == Some(goal)
    }

    /// What a member on a layout adds to a goal's score.
    pub fn cost(&self, goal: Goal, member: usize, column: &Column) -> f64 {
        match goal {
            Goal::Restore | Goal::Admit => {
                f64::from(!column.is_whole && self.members[member].lacks == Some(goal))
            }
            Goal::Payout => column.price.micros() as f64 * self.members[member].weight,
            Goal::Capacity => self.demand(member).bandwidth.mbps() * column.crossings.len() as f64,
        }
    }

    pub fn total(&self, goal: Goal) -> f64 {
        let costs = self.present.iter().enumerate();
        costs.fold(0.0, |total, (member, column)| total + self.cost(goal, member, column))
    }

    /// The most that a member's next layout may cost a month.
    pub fn price_limit(&self, goal: Goal, member: usize) -> Option<Money> {
        let present = &self.present[member];
        let own = self.members[member].service.max_price;
        if self.is_live && present.is_whole && goal != Goal::Payout {
            return Some(present.price);
        }
        own.map(|limit| limit.max(present.price))
    }

    pub fn book(&mut self, member: usize, crossings: &[PathletKey]) {
        effort::spend(BOOKING_STEPS * crossings.len());
        let demand = self.demand(member);
        self.network.book(crossings, demand.bandwidth, demand.window);
    }

    pub fn release(&mut self, member: usize, crossings: &[PathletKey]) {
        effort::spend(BOOKING_STEPS * crossings.len());
        let demand = self.demand(member);
        self.network.release(crossings, demand.bandwidth, demand.window);
    }

    pub fn is_overbooked(&self, member: usize, key: PathletKey) -> bool {
        effort::spend(2);
        self.network.is_overbooked(key, self.demand(member).window)
    }

    /// Books a member's new layout in place of its present one, whether or not that fits.
    pub fn put(&mut self, member: usize, column: &Rc<Column>) {
        let old = std::mem::replace(&mut self.present[member], column.clone());
        self.release(member, &old.crossings);
        self.book(member, &column.crossings);
    }

    pub fn undo(&mut self, changes: &[Change]) {
        changes.iter().rev().for_each(|change| self.put(change.member, &change.from));
    }

    /// The best layout by an objective that is free for a member, with its own counted as free.
    pub fn search(
        &mut self,
        member: usize,
        objective: Objective,
        max_price: Option<Money>,
        avoided: &[PathletKey],
    ) -> Option<Rc<Column>> {
        let mut service = Service { objective, max_price, ..self.members[member].service.clone() };
        effort::spend(30 * service.directions.len());
        service.directions.iter_mut().for_each(|it| it.demand.avoid.pathlets.extend(avoided));
        let own = self.present[member].clone();
        self.release(member, &own.crossings);
        let steps = SEARCH_STEPS + 2 * self.network.exchanges().pow(2) as u64;
        let found =
            effort::within(steps, || place(&self.network, &service, &mut Sampler::default()));
        self.book(member, &own.crossings);
        Some(Column::new(&self.network, &service, found.result.ok()?))
    }

    /// One member with more legs than the limit may move if no other does. It never could otherwise.
    pub fn has_moves_for(&self, changes: &[Change]) -> bool {
        let legs = changes.iter().map(Change::moved_legs).filter(|legs| *legs > 0);
        let is_first = || self.moves.iter().all(|it| moved_legs(&it.from, &it.to) == 0);
        legs.clone().sum::<usize>() <= self.moves_left
            || (self.moves_left > 0 && legs.count() == 1 && is_first())
    }

    /// Sets aside the access that these changes newly take, unless too little of some is left.
    pub fn take_access(&mut self, changes: &[Change]) -> bool {
        let mut taken = self.access_taken.clone();
        for Change { member, from, to } in changes {
            for gate in &self.members[*member].limited_gates {
                let takes_it = |legs: &&Vec<Path>| {
                    let mut ends = legs
                        .iter()
                        .map(|leg| if gate.is_ingress { leg.ingress } else { leg.egress });
                    ends.any(|end| (end.ixp, end.asn) == (gate.ixp, Some(gate.asn)))
                };
                let [before, after] =
                    [from, to].map(|it| it.layout.iter().filter(takes_it).count());
                let total = taken.entry((gate.ixp, gate.asn, gate.is_ingress)).or_default();
                let is_first = *total == Bandwidth::ZERO;
                (before..after).for_each(|_| *total = *total + gate.needed);
                // Its own search has seen to it that the first fits.
                if after > before && !is_first && *total > gate.free {
                    return false;
                }
            }
        }
        self.access_taken = taken;
        true
    }

    /// Accepts a group of changes that have been put on the board, in this order.
    pub fn keep(&mut self, changes: Vec<Change>) {
        let group = self.moves.last().map_or(0, |last| last.group + 1);
        for change in changes {
            let Change { member, ref from, ref to } = change;
            for key in &from.crossings {
                self.users.entry(*key).or_default().retain(|user| *user != member);
            }
            to.crossings.iter().for_each(|key| self.users.entry(*key).or_default().push(member));
            if !self.is_live {
                continue;
            }
            self.has_placed_any |= !from.is_whole;
            self.moves_left = self.moves_left.saturating_sub(change.moved_legs());
            for &fixed in self.members[member].partners.iter().chain([&member]) {
                self.is_fixed[fixed] = true;
            }
            let gains = Goal::ALL.map(|goal| match from.is_whole || goal.places_members() {
                true => self.cost(goal, member, from) - self.cost(goal, member, to),
                false => 0.0,
            });
            let price = to.price;
            self.moves.push(Move {
                member,
                from: from.layout.clone(),
                to: to.layout.clone(),
                price,
                gains,
                group,
            });
        }
    }

    pub fn into_moves(self) -> Vec<Move> {
        self.moves
    }
}
