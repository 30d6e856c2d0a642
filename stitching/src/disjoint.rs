//! Several paths between the same two gates that cannot fail together.
//!
//! The best first path can block every second one, so the search backtracks: when the rest cannot
//! be found, a path gives up one of its pathlets and is sought again. A maximum flow shows when that
//! is hopeless. The problem is NP-hard, so the effort is bounded, and the answer says if it ran out.

use std::collections::{BTreeSet, VecDeque};

use cxp_topology::{Diversity, Gate, IxpKey, PathletKey};
use petgraph::algo::ford_fulkerson;
use petgraph::graph::{DiGraph, NodeIndex};

use crate::guide::Guide;
use crate::sampler::fewest_hops;
use crate::view::{View, micros};
use crate::{Demand, Network, Path};

/// In path searches. A maximum flow counts for several.
const BUDGET: usize = 4000;
const FLOW_COST: usize = 20;

/// Why there are not enough paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortfall {
    Proved,
    GaveUp,
}

/// Finds `count` paths for the demand that are disjoint from each other and from `kept`, in
/// pathlets, in risk groups, and as `diversity` says. They all have the same ends as those kept.
pub fn find_disjoint(
    network: &Network,
    demand: &Demand,
    count: usize,
    kept: &[Path],
    diversity: Diversity,
) -> Result<Vec<Path>, Shortfall> {
    let mut search = Search { network, diversity, budget: BUDGET };
    let mut hopeful = Vec::new();
    for (source, sink) in gate_pairs(network, demand, kept) {
        let between = Demand { sources: vec![source], sinks: vec![sink], ..demand.clone() };
        let mut paths = kept.to_vec();
        // Every pair gets a plain try before any gets the whole budget.
        while paths.len() < kept.len() + count
            && let Some(path) = search.next_path(&between, &paths, &[])
        {
            paths.push(path);
        }
        match paths.len() - kept.len() {
            found if found == count => return Ok(paths.split_off(kept.len())),
            0 => {}
            _ => hopeful.push(between),
        }
    }
    for between in hopeful {
        let mut paths = kept.to_vec();
        if search.extend(&between, &mut paths, count) {
            return Ok(paths.split_off(kept.len()));
        }
    }
    Err(if search.budget == 0 { Shortfall::GaveUp } else { Shortfall::Proved })
}

/// Those that meet at one exchange first, then by the latency of a direct hop.
fn gate_pairs(network: &Network, demand: &Demand, kept: &[Path]) -> Vec<(Gate, Gate)> {
    if let Some(path) = kept.first() {
        return vec![(path.ingress, path.egress)];
    }
    let view = View::new(network, demand);
    let mut pairs: Vec<_> =
        view.sources().flat_map(|source| view.sinks().map(move |sink| (*source, *sink))).collect();
    pairs.retain(|(source, sink)| micros(source) + micros(sink) <= view.bound());
    pairs.sort_by_key(|(source, sink)| {
        let hop = view.matrix.get(source.ixp.index(), sink.ixp.index());
        (source.ixp != sink.ixp, micros(source) + micros(sink) + hop)
    });
    pairs
}

struct Search<'a> {
    network: &'a Network,
    diversity: Diversity,
    budget: usize,
}

impl Search<'_> {
    fn spend(&mut self, cost: usize) -> bool {
        self.budget = self.budget.saturating_sub(cost);
        self.budget > 0
    }

    /// The demand, kept clear of the ISPs and exchanges of other paths where that is asked.
    /// Its own access ISPs are not in question, so the others' ISPs are barred as carriers only.
    fn with_view<T>(
        &self,
        demand: &Demand,
        others: &[Path],
        work: impl FnOnce(View<'_>) -> T,
    ) -> T {
        let mut demand = demand.clone();
        if self.diversity.exchanges {
            let transit = others.iter().flat_map(|path| path.pathlets.iter().skip(1));
            demand
                .avoid
                .exchanges
                .extend(transit.map(|&key| IxpKey::new(self.network.ends(key).0)));
        }
        let mut view = View::new(self.network, &demand);
        for &key in others.iter().flat_map(|path| &path.pathlets) {
            view.set_aside(&[key]);
            self.network.at_risk_with(key).for_each(|group| view.set_aside(group));
            view.barred_carriers.extend(self.diversity.isps.then(|| self.network.asn(key)));
        }
        work(view)
    }

    fn next_path(
        &mut self,
        demand: &Demand,
        others: &[Path],
        given_up: &[PathletKey],
    ) -> Option<Path> {
        self.spend(1).then_some(())?;
        self.with_view(demand, others, |mut view| {
            view.set_aside(given_up);
            fewest_hops::find(&view)
        })
    }

    /// Adds `count` paths, or leaves `paths` as it was.
    fn extend(&mut self, demand: &Demand, paths: &mut Vec<Path>, count: usize) -> bool {
        if count == 0 {
            return true;
        }
        let (mut queue, mut seen) = (VecDeque::from([Vec::new()]), BTreeSet::new());
        let mut tried = Vec::new();
        while let Some(given_up) = queue.pop_front() {
            let Some(path) = self.next_path(demand, paths, &given_up) else { continue };
            for &key in &path.pathlets {
                let mut more = [&given_up[..], &[key]].concat();
                more.sort_unstable();
                queue.extend(seen.insert(more.clone()).then_some(more));
            }
            if tried.contains(&path) {
                continue;
            }
            tried.push(path.clone());
            paths.push(path);
            if self.extend(demand, paths, count - 1) {
                return true;
            }
            paths.pop();
            if tried.len() == 1
                && !(self.spend(FLOW_COST)
                    && self.with_view(demand, paths, |view| most_paths(&view)) >= count)
            {
                return false;
            }
        }
        false
    }
}

/// No more pathlet-disjoint paths than this join the view's one source to its one sink.
fn most_paths(view: &View<'_>) -> usize {
    let (guide, exchanges) = (Guide::complete(view), view.network.exchanges());
    let (source, sink) = (view.demand.sources[0], view.demand.sinks[0]);
    let mut graph = DiGraph::<(), u32>::new();
    (0..exchanges).for_each(|_| _ = graph.add_node(()));
    for (to, rest) in guide.remaining(usize::MAX).iter().enumerate() {
        let limit = view.bound() - micros(&source) - rest;
        for from in (0..exchanges).filter(|&from| view.matrix.get(from, to) <= limit) {
            graph.add_edge(
                NodeIndex::new(from),
                NodeIndex::new(to),
                view.lanes(from, to, limit).count() as u32,
            );
        }
    }
    ford_fulkerson(&graph, source.ixp, sink.ixp).0 as usize
}
