//! Moves booked paths, to make room or to use less.
//!
//! No one is ever dropped. A plan's steps are in an order in which each can book its new path
//! before it frees its old one, so no pathlet is overbooked at any time.
//!
//! - `chain`: the quick search that runs when a request is refused.
//! - `budget`: whether its plan is worth carrying out.
//! - `repack`: HeurPaths on one neighbourhood of conflicts, and the ordering of its moves.
//! - `round`: the periodic pass over everything.

mod budget;
mod chain;
mod repack;
mod round;

use std::collections::BTreeSet;

use cxp_topology::{Money, PathletKey, Tariff};

pub use self::budget::RerouteBudget;
pub use self::round::{Round, Standing};
use crate::placement::{Objective, best_path};
use crate::view::View;
use crate::{Demand, Network, Path};

#[deprecated(note = "renamed to `RerouteBudget`")]
pub type Thrift = RerouteBudget;

/// A booked path. Its demand says where it may move to.
#[derive(Clone, Debug)]
pub struct Tenant {
    pub demand: Demand,
    pub path: Path,
}

/// Who is booked where.
pub trait Tenants {
    type Id: Copy + Ord;

    fn on(&self, pathlet: PathletKey) -> Vec<Self::Id>;

    /// `None` for one that must stay where it is.
    fn movable(&self, id: Self::Id) -> Option<Tenant>;

    /// What the path that it moves to, or gets, may cost. By default there is no limit.
    #[doc(hidden)]
    fn price_limit(&self, _id: Self::Id) -> PriceLimit {
        PriceLimit::default()
    }
}

#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct PriceLimit {
    /// A month.
    pub max_price: Option<Money>,
    /// The tariffs that count in place of the advertised ones, in the order of their keys.
    pub agreed: Vec<(PathletKey, Tariff)>,
}

impl PriceLimit {
    fn allows(&self, network: &Network, demand: &Demand, pathlets: &[PathletKey]) -> bool {
        let prices = pathlets.iter().map(|&key| network.price(key, demand.bandwidth, &self.agreed));
        self.max_price.is_none_or(|limit| prices.sum::<Money>() <= limit)
    }

    /// The cheapest of the affordable paths with the fewest hops.
    fn find(&self, view: &View<'_>) -> Option<Path> {
        best_path(view, Objective::FewestHops, self.max_price)
    }

    fn view<'a>(&'a self, network: &'a Network, demand: &'a Demand) -> View<'a> {
        let mut view = View::new(network, demand);
        view.agreed = &self.agreed;
        view
    }
}

#[derive(Clone, Debug)]
pub struct Step<Id> {
    pub id: Id,
    pub demand: Demand,
    /// `None` for a newcomer.
    pub from: Option<Path>,
    pub to: Path,
}

/// The kbit/s that steps add to the network's bookings, summed over pathlets.
fn added_capacity<Id>(steps: &[Step<Id>]) -> i128 {
    let added = |Step { demand, from, to, .. }: &Step<Id>| {
        let before = from.as_ref().map_or(0, |from| from.pathlets.len());
        i128::from(demand.bandwidth.kbps()) * (to.pathlets.len() as i128 - before as i128)
    };
    steps.iter().map(added).sum()
}

/// Tries out steps on a network. Each one that it keeps is booked there.
pub struct Planner<'a, T: Tenants> {
    network: &'a mut Network,
    /// The same pathlets with nothing booked.
    vacant: &'a Network,
    tenants: &'a T,
    steps: Vec<Step<T::Id>>,
    /// Those that the present search has tried to move, or is moving.
    tried: BTreeSet<T::Id>,
    searches_left: usize,
}

impl<'a, T: Tenants> Planner<'a, T> {
    pub fn new(network: &'a mut Network, vacant: &'a Network, tenants: &'a T) -> Self {
        Self {
            network,
            vacant,
            tenants,
            steps: Vec::new(),
            tried: BTreeSet::new(),
            searches_left: 0,
        }
    }

    /// The steps, with the network put back as it was.
    pub fn rewind(mut self) -> Vec<Step<T::Id>> {
        let steps = self.steps.clone();
        self.undo(0);
        steps
    }

    /// A tenant that the plan has not touched. One move each keeps plans short and independent.
    fn untouched(&self, id: T::Id) -> Option<Tenant> {
        self.steps.iter().all(|step| step.id != id).then(|| self.tenants.movable(id))?
    }

    fn take(&mut self, step: Step<T::Id>) {
        step.to.book(self.network, &step.demand);
        step.from.iter().for_each(|old| old.release(self.network, &step.demand));
        self.steps.push(step);
    }

    fn undo(&mut self, mark: usize) {
        for step in self.steps.drain(mark..).rev() {
            step.from.iter().for_each(|old| old.book(self.network, &step.demand));
            step.to.release(self.network, &step.demand);
        }
    }

    /// Runs `work` as if a path were not booked. An old and a new path share what they have in common.
    fn without<R>(
        &mut self,
        path: Option<&Path>,
        demand: &Demand,
        work: impl FnOnce(&Network) -> R,
    ) -> R {
        path.inspect(|path| path.release(self.network, demand));
        let result = work(self.network);
        path.inspect(|path| path.book(self.network, demand));
        result
    }
}
