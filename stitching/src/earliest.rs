//! When a demand would first fit.

use std::ops::Range;

use cxp_topology::Timestamp;

use crate::guide::Guide;
use crate::reach::{self, Undecided};
use crate::view::View;
use crate::{Demand, Network, effort};

const MAX_SEARCHES: usize = 256;

/// The first start, from the demand's own on, at which a window of its length has a path. `None` if
/// there is none, or if the search gives up. The demand must have a start.
///
/// No path fits before each of its pathlets does by itself. The least such time over all paths is
/// therefore safe to skip to, and the answer is where skipping leads nowhere.
pub fn earliest_start(network: &Network, demand: &Demand) -> Option<Timestamp> {
    let mut demand = demand.clone();
    let mut searches = 0..MAX_SEARCHES;
    loop {
        searches.next()?;
        let view = View::new(network, &demand);
        let quick = match demand.max_hops {
            None => reach::first_opening(&view),
            Some(_) => Err(Undecided),
        };
        let opening = quick.unwrap_or_else(|Undecided| first_opening(view, &mut searches))?;
        if opening == demand.window.start {
            return Some(opening);
        }
        demand.window = demand.window.moved_to(opening);
    }
}

/// Finds paths that open sooner and sooner, until there is none.
fn first_opening(mut view: View<'_>, searches: &mut Range<usize>) -> Option<Timestamp> {
    let start = view.demand.window.start;
    let mut soonest = None;
    while soonest != Some(start) {
        searches.next()?;
        view.patience = Some(soonest.unwrap_or(Timestamp::MAX));
        let Some(path) = Guide::find_fastest(&view) else { break };
        let fits = path.pathlets.iter().filter_map(|&key| view.next_fit(key));
        soonest = Some(fits.fold(start, Timestamp::max));
    }
    soonest.filter(|_| !effort::is_spent())
}
