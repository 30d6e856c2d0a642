//! Multicast trees, as one path for each receiver. Paths that start alike share those pathlets.
//!
//! The least tree within latency bounds is NP-hard to find. Receivers are grafted on one by one,
//! each with the fewest new pathlets, in the manner of Takahashi and Matsuyama.

use std::collections::{BTreeMap, BTreeSet};

use cxp_topology::{Gate, IxpKey, PathletKey, Tariff};

use crate::guide::Guide;
use crate::sampler::fewest_hops;
use crate::view::View;
use crate::{Demand, Network, Path};

/// A path from the ingress that follows one of the trunks as far as the demand's bound lets it.
///
/// The trunks are taken to be booked. It comes to an exchange of theirs by a second way only
/// if theirs is too slow.
pub fn graft(
    network: &Network,
    demand: &Demand,
    ingress: Gate,
    trunks: &[Vec<PathletKey>],
) -> Option<Path> {
    graft_by(network, demand, ingress, trunks, &[], |view| fewest_hops::find(view))
}

/// The same, with `find` choosing the branch. Its view starts at every exchange of the trunks.
pub(crate) fn graft_by(
    network: &Network,
    demand: &Demand,
    ingress: Gate,
    trunks: &[Vec<PathletKey>],
    agreed: &[(PathletKey, Tariff)],
    find: impl FnOnce(&mut View<'_>) -> Option<Path>,
) -> Option<Path> {
    let mut forks = BTreeMap::from([(ingress.ixp, (ingress.latency, &[][..]))]);
    for trunk in trunks {
        let mut latency = ingress.latency;
        for (hop, &key) in trunk.iter().enumerate() {
            latency = latency + network.latency(key);
            let fork = (latency, &trunk[..=hop]);
            let known = forks.entry(IxpKey::new(network.ends(key).1)).or_insert(fork);
            *known = fork.min(*known);
        }
    }
    let gates = forks.iter().map(|(&ixp, &(latency, _))| Gate { ixp, latency, ..ingress });
    let sources = gates.filter(|gate| gate.latency <= demand.max_latency).collect();
    let demand = Demand { sources, ..demand.clone() };
    let mut view = View::new(network, &demand);
    view.agreed = agreed;
    let branch = find(&mut view)?;
    // Slack is left for those who will graft on to this branch, where that costs nothing.
    let fastest_beside = |&key: &PathletKey| {
        let (from, to) = network.ends(key);
        let mut lanes = view.lanes(from, to, view.bound());
        lanes.find(|lane| view.price(lane.key) <= view.price(key)).map_or(key, |lane| lane.key)
    };
    let shared = forks[&branch.ingress.ixp].1.iter().copied();
    let pathlets = shared.chain(branch.pathlets.iter().map(fastest_beside)).collect();
    Some(Path { ingress, pathlets, egress: branch.egress }.without_loops(network))
}

/// A new tree that enters no exchange twice, whenever there is one. The demands differ only in
/// their sinks and bounds. Fails with the index of a demand that cannot be served.
pub fn plant(network: &Network, demands: &[Demand]) -> Result<Vec<Path>, usize> {
    let mut trees = Vec::new();
    let mut stuck = 0;
    for &ingress in demands.iter().take(1).flat_map(|demand| &demand.sources) {
        match fastest_tree(network, demands, ingress) {
            Ok(fastest) => {
                trees.extend(grafted_tree(network, demands, &fastest));
                trees.push(fastest);
            }
            Err(index) => stuck = index.max(stuck),
        }
    }
    trees.into_iter().min_by_key(|tree| pathlets_of(tree).len()).ok_or(stuck)
}

fn pathlets_of(tree: &[Path]) -> BTreeSet<PathletKey> {
    tree.iter().flat_map(|path| &path.pathlets).copied().collect()
}

pub(crate) fn fastest_tree(
    network: &Network,
    demands: &[Demand],
    ingress: Gate,
) -> Result<Vec<Path>, usize> {
    let mut tree = Vec::new();
    let mut ways = BTreeMap::<usize, Vec<PathletKey>>::new();
    for (index, demand) in demands.iter().enumerate() {
        let demand = Demand { sources: vec![ingress], ..demand.clone() };
        let mut path = Guide::find_fastest(&View::new(network, &demand)).ok_or(index)?;
        // Two fastest ways to one exchange are equally fast, so the first can stand for both.
        let mut way = Vec::new();
        for &key in &path.pathlets {
            way.push(key);
            way = ways.entry(network.ends(key).1).or_insert(way).clone();
        }
        path.pathlets = way;
        tree.push(path);
    }
    Ok(tree)
}

/// Takes first the receivers that the fastest tree leaves the least slack.
fn grafted_tree(network: &Network, demands: &[Demand], fastest: &[Path]) -> Option<Vec<Path>> {
    let mut order: Vec<_> = (0..demands.len()).collect();
    order.sort_by_key(|&at| {
        demands[at].max_latency.micros() - fastest[at].latency(network).micros()
    });
    let mut tree = fastest.to_vec();
    let mut trunks = Vec::new();
    for at in order {
        tree[at] = graft(network, &demands[at], fastest[at].ingress, &trunks)?;
        trunks.push(tree[at].pathlets.clone());
    }
    let mut entered = BTreeSet::new();
    pathlets_of(&tree).into_iter().all(|key| entered.insert(network.ends(key).1)).then_some(tree)
}
