//! The selection rule of Kotronis et al.: fewest hops, then least inverse utility.

use cxp_topology::PathletKey;

use crate::{Network, Path};

pub(super) fn select(network: &Network, paths: Vec<Path>) -> Option<Path> {
    let fewest = paths.iter().map(|path| path.pathlets.len()).min()?;
    let shortest = paths.into_iter().filter(|path| path.pathlets.len() == fewest);
    let cost =
        |path: &Path| path.pathlets.iter().map(|&k| inverse_utility(network, k)).sum::<f64>();
    let costed = shortest.map(|path| (cost(&path), path));
    costed.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, path)| path)
}

/// High for a pathlet that is wide or fast among its parallels, or that has few of them.
fn inverse_utility(network: &Network, key: PathletKey) -> f64 {
    let (from, to) = network.ends(key);
    let parallels = &network.bundle(from, to).lanes;
    let width = |key| network.offered(key).mbps();
    let narrowest = parallels.iter().map(|lane| width(lane.key)).fold(f64::MAX, f64::min);
    let slowest = parallels.last().map_or(0, |lane| lane.latency);
    let speed = f64::from(slowest) / f64::from(network.latency(key).micros());
    width(key) / narrowest * speed / parallels.len() as f64
}
