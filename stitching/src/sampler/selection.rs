//! The selection rule of Kotronis et al.: fewest hops, then least inverse utility.

use cxp_topology::PathletKey;

use crate::Path;
use crate::network::Micros;
use crate::view::View;

pub(super) fn select(view: &View<'_>, paths: Vec<Path>) -> Option<Path> {
    let fewest = paths.iter().map(|path| path.pathlets.len()).min()?;
    let shortest = paths.into_iter().filter(|path| path.pathlets.len() == fewest);
    let cost = |path: &Path| path.pathlets.iter().map(|&k| inverse_utility(view, k)).sum::<f64>();
    let costed = shortest.map(|path| (cost(&path), path));
    costed.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, path)| path)
}

/// High for a pathlet that is wide or fast among the parallel ones that the demand could take, or
/// that has few of those. Widths are what is still free.
fn inverse_utility(view: &View<'_>, key: PathletKey) -> f64 {
    let (from, to) = view.network.ends(key);
    let parallels = view.lanes(from, to, Micros::MAX);
    let width = |key| view.network.free(key, view.demand.window).mbps();
    let narrowest = parallels.clone().map(|lane| width(lane.key)).fold(f64::MAX, f64::min);
    let slowest = parallels.clone().next_back().map_or(0, |lane| lane.latency);
    let speed = f64::from(slowest) / f64::from(view.network.latency(key).micros());
    width(key) / narrowest * speed / parallels.count() as f64
}
