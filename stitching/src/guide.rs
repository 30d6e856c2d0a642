//! The least latency from every exchange to a demand's destination.

use cxp_topology::{Gate, PathletKey};

use crate::network::{Micros, Sense, UNREACHABLE, min_plus, row_steps, vectorised};
use crate::view::{View, micros};
use crate::{Path, effort};

/// Whether to trust the matrix or to ask the ledger about every improvement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precision {
    Optimistic,
    Exact,
}

/// How far from the destination a guide must be right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reach {
    Bound,
    FastestPath,
}

/// Latencies that cannot be part of a path within the bound are left out or overstated.
pub(crate) struct Guide {
    exchanges: usize,
    /// Layer `h` holds the latency with at most `h` more hops. The last layer stands for all later
    /// ones.
    layers: Vec<Micros>,
    /// The exchanges that each layer improved, end to end, and where each layer's begin.
    improved: Vec<usize>,
    starts: Vec<usize>,
    /// The bound, less the quickest way into the network.
    limit: Micros,
    /// For each exchange, the bound less the quickest way there. Most paths have two hops at most, and are
    /// found sooner without these.
    limits: Option<Vec<Micros>>,
}

impl Guide {
    /// Layer 0: the destination's own gates.
    pub fn at_sinks(view: &View<'_>) -> Self {
        let exchanges = view.network.exchanges();
        let limit = view.bound() - view.sources().map(micros).min().unwrap_or(UNREACHABLE);
        let mut layers = vec![UNREACHABLE; exchanges];
        let mut improved = Vec::new();
        for gate in view.sinks().filter(|gate| micros(gate) <= limit) {
            let best = &mut layers[gate.ixp.index()];
            if *best == UNREACHABLE {
                improved.push(gate.ixp.index());
            }
            *best = micros(gate).min(*best);
        }
        Self { exchanges, layers, improved, starts: vec![0], limit, limits: None }
    }

    /// Exact, for paths of any length that the demand allows.
    pub fn complete(view: &View<'_>) -> Self {
        Self::exact(view, Reach::Bound)
    }

    /// Lower bounds, for paths of at most this many hops.
    pub fn optimistic(view: &View<'_>, hops: usize) -> Self {
        let mut guide = Self::at_sinks(view);
        while guide.hops() < hops && guide.extend(view, Precision::Optimistic) {}
        guide
    }

    /// Lower bounds for paths of any length, as if every pathlet had room. It takes no pass over the
    /// matrix, and cannot be extended.
    pub fn in_empty_network(view: &View<'_>) -> Self {
        let mut guide = Self::at_sinks(view);
        let limits = view.latency_limits(Sense::Forward);
        for (rest, limit) in guide.layers.iter_mut().zip(limits) {
            *rest = if limit < 0 { UNREACHABLE } else { view.bound() - limit };
        }
        guide
    }

    /// The path of least latency, if it meets the bound.
    pub fn find_fastest(view: &View<'_>) -> Option<Path> {
        Self::exact(view, Reach::FastestPath).fastest_path(view)
    }

    fn exact(view: &View<'_>, reach: Reach) -> Self {
        let mut guide = Self::at_sinks(view);
        if view.demand.max_hops.is_none() {
            guide.run_dijkstra(view, reach);
        } else {
            // Dijkstra's algorithm cannot count hops.
            while guide.hops() < view.max_hops() && guide.extend(view, Precision::Exact) {}
        }
        guide
    }

    /// The number of the last layer.
    pub fn hops(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn remaining(&self, hops: usize) -> &[Micros] {
        &self.layers[hops.min(self.hops()) * self.exchanges..][..self.exchanges]
    }

    /// The exchanges that do better with this many hops than with fewer.
    pub fn improved(&self, hops: usize) -> &[usize] {
        let end = self.starts.get(hops + 1).copied().unwrap_or(self.improved.len());
        &self.improved[self.starts[hops]..end]
    }

    /// Adds a layer, and says whether it improved anything. If not, no later one would.
    pub fn extend(&mut self, view: &View<'_>, precision: Precision) -> bool {
        if self.hops() > 0 || precision == Precision::Exact {
            self.limits.get_or_insert_with(|| view.latency_limits(Sense::Backward));
        }
        let last = self.hops() * self.exchanges;
        let end = self.layers.len();
        effort::spend(8 * row_steps(self.exchanges));
        self.layers.extend_from_within(last..);
        let (before, after) = self.layers[last..].split_at_mut(end - last);
        let limit = |at: usize| self.limits.as_ref().map_or(self.limit, |limits| limits[at]);
        let latest = &self.improved[self.starts[self.starts.len() - 1]..];
        for &to in latest.iter().filter(|&&to| before[to] <= limit(to)) {
            effort::spend(row_steps(self.exchanges));
            match (precision, &self.limits) {
                (Precision::Exact, Some(limits)) => {
                    relax_exactly(view, to, before[to], limits, after)
                }
                _ => min_plus(after, view.matrix.towards(to), before[to]),
            }
        }
        let start = self.improved.len();
        self.starts.push(start);
        let better = |&at: &usize| after[at] < before[at] && after[at] <= limit(at);
        self.improved.extend((0..self.exchanges).filter(better));
        self.improved.len() > start && !effort::is_spent()
    }

    /// Turns layer 0 into the latencies with any number of hops. As in A*, the exchange on the most
    /// promising path goes first.
    fn run_dijkstra(&mut self, view: &View<'_>, reach: Reach) {
        let mut limits = view.latency_limits(Sense::Backward);
        let mut bound = view.bound();
        let mut open: Vec<usize> = (0..self.exchanges).filter(|&at| limits[at] >= 0).collect();
        loop {
            let excess = |&index: &usize| self.layers[open[index]] - limits[open[index]];
            let Some(next) = (0..open.len()).min_by_key(excess) else { return };
            let to = open.swap_remove(next);
            effort::spend(4 * row_steps(self.exchanges));
            if self.layers[to] > limits[to] || effort::is_spent() {
                return;
            }
            relax_exactly(view, to, self.layers[to], &limits, &mut self.layers);
            let totals = view.sources().map(|gate| micros(gate) + self.layers[gate.ixp.index()]);
            if reach == Reach::FastestPath
                && let Some(fastest) = totals.min().filter(|total| *total < bound)
            {
                limits.iter_mut().for_each(|limit| *limit -= bound - fastest);
                bound = fastest;
            }
        }
    }

    /// The gates from which the destination is within the bound.
    pub fn entries<'a>(&self, view: &View<'a>) -> impl Iterator<Item = &'a Gate> + Clone {
        let remaining = self.remaining(view.max_hops());
        view.sources().filter(|gate| micros(gate) + remaining[gate.ixp.index()] <= view.bound())
    }

    /// The fastest path by this guide, which must be exact.
    pub fn fastest_path(&self, view: &View<'_>) -> Option<Path> {
        let remaining = self.remaining(view.max_hops());
        let ingress = self.entries(view).min_by_key(|g| micros(g) + remaining[g.ixp.index()])?;
        self.finish(view, *ingress, Vec::new())
    }

    /// Continues a path by the fastest way, which may cross the part so far.
    pub fn finish(
        &self,
        view: &View<'_>,
        ingress: Gate,
        mut so_far: Vec<PathletKey>,
    ) -> Option<Path> {
        loop {
            let at = so_far.last().map_or(ingress.ixp.index(), |&key| view.network.ends(key).1);
            let hops = view.max_hops() - so_far.len();
            let needed = self.remaining(hops)[at];
            if view.sink_at(at).is_some_and(|gate| micros(gate) <= needed) {
                return view.path(ingress, so_far);
            }
            let onward = self.remaining(hops.checked_sub(1)?).iter().enumerate();
            let mut onward = onward.filter(|&(to, rest)| view.matrix.get(at, to) + rest <= needed);
            so_far
                .push(onward.find_map(|(to, rest)| view.lanes(at, to, needed - rest).next())?.key);
        }
    }
}

/// Offers every exchange the way through `to`, asking the ledger only where the matrix is hopeful.
fn relax_exactly(view: &View<'_>, to: usize, rest: Micros, limits: &[Micros], best: &mut [Micros]) {
    vectorised(
        #[inline(always)]
        || relax_in_runs(view, to, rest, limits, best),
    );
}

#[inline(always)]
fn relax_in_runs(view: &View<'_>, to: usize, rest: Micros, limits: &[Micros], best: &mut [Micros]) {
    const RUN: usize = 16;
    let hopeful =
        |best: Micros, hop: Micros, limit: Micros| (hop + rest < best) & (hop + rest <= limit);
    let runs =
        best.chunks_mut(RUN).zip(view.matrix.towards(to).chunks(RUN).zip(limits.chunks(RUN)));
    for (run, (bests, (hops, limits))) in runs.enumerate() {
        let ways = || hops.iter().copied().zip(limits.iter().copied());
        // This test has no branches, so it vectorises, and most runs fail it.
        let hopes = bests.iter().zip(ways()).map(|(best, (hop, limit))| hopeful(*best, hop, limit));
        if !hopes.fold(false, |any, hope| any | hope) {
            continue;
        }
        for (offset, (best, (hop, limit))) in bests.iter_mut().zip(ways()).enumerate() {
            if hopeful(*best, hop, limit) {
                let worthwhile = limit.min(*best - 1) - rest;
                *best = (*best).min(view.fastest(run * RUN + offset, to, worthwhile) + rest);
            }
        }
    }
}
