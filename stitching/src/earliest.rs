//! When a demand would first fit.

use cxp_topology::Timestamp;

use crate::guide::Guide;
use crate::view::View;
use crate::{Demand, Network};

const MAX_SEARCHES: usize = 256;

/// The first start, from the demand's own on, at which a window of its length has a path. `None` if
/// there is none, or if the search gives up. The demand must have a start.
///
/// No path fits before each of its pathlets does by itself. The least such time over all paths is
/// therefore safe to skip to, and the answer is where skipping leads nowhere.
pub fn earliest_start(network: &Network, demand: &Demand) -> Option<Timestamp> {
    let mut demand = demand.clone();
    let mut soonest = None;
    for _ in 0..MAX_SEARCHES {
        let mut view = View::new(network, &demand);
        view.patience = Some(soonest.unwrap_or(Timestamp::MAX));
        let Some(path) = Guide::find_fastest(&view) else {
            demand.window = demand.window.moved_to(soonest.take()?);
            continue;
        };
        let fits = path.pathlets.iter().filter_map(|&key| network.next_fit(key, &demand));
        soonest = fits.max().filter(|start| *start > demand.window.start);
        if soonest.is_none() {
            return Some(demand.window.start);
        }
    }
    None
}
