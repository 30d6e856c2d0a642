//! Sample-select: draw some feasible paths, then pick one.
//!
//! Every sampler finds a path whenever one exists.

pub(crate) mod fewest_hops;
mod guided_dijkstra;
mod guided_walk;
mod selection;

use std::fmt;
use std::str::FromStr;

use cxp_topology::BadValue;
use fastrand::Rng;

use crate::guide::Guide;
use crate::view::View;
use crate::{Demand, Network, Path};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    /// Goes straight to a path with the fewest hops, over the roomiest pairs of exchanges.
    #[default]
    FewestHops,
    /// The fastest path, then the fastest without its pathlets, and so on.
    PerturbedDijkstra,
    /// Shortest paths over randomly chosen parallel pathlets.
    GuidedDijkstra,
    /// Random walks.
    GuidedWalk,
}

impl Method {
    pub const ALL: [Self; 4] =
        [Self::FewestHops, Self::PerturbedDijkstra, Self::GuidedDijkstra, Self::GuidedWalk];

    pub fn name(self) -> &'static str {
        match self {
            Self::FewestHops => "fewest-hops",
            Self::PerturbedDijkstra => "pd",
            Self::GuidedDijkstra => "gd",
            Self::GuidedWalk => "gw",
        }
    }
}

impl FromStr for Method {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let known = Self::ALL.into_iter().find(|method| method.name() == text);
        known.ok_or_else(|| BadValue::new("the samplers are fewest-hops, pd, gd and gw"))
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Clone, Debug)]
pub struct Sampler {
    method: Method,
    paths: usize,
    rng: Rng,
}

impl Default for Sampler {
    fn default() -> Self {
        Self::new(Method::default(), Self::DEFAULT_PATHS, 1)
    }
}

impl Sampler {
    /// The most that Kotronis et al. tried, and the best.
    pub const DEFAULT_PATHS: usize = 20;

    /// A sampler that draws up to `paths` paths a demand, and at least one.
    pub fn new(method: Method, paths: usize, seed: u64) -> Self {
        Self { method, paths: paths.max(1), rng: Rng::with_seed(seed) }
    }

    /// The path to book, or `None` if there is none.
    pub fn find(&mut self, network: &Network, demand: &Demand) -> Option<Path> {
        match self.method {
            // Its first path is its best.
            Method::FewestHops => fewest_hops::find(&View::new(network, demand)),
            _ => selection::select(&View::new(network, demand), self.sample(network, demand)),
        }
    }

    /// Distinct feasible paths.
    pub fn sample(&mut self, network: &Network, demand: &Demand) -> Vec<Path> {
        let view = View::new(network, demand);
        // A path without pathlets uses nothing, so no other can be better.
        if let Some(path) = fewest_hops::at_one_exchange(&view) {
            return vec![path];
        }
        match self.method {
            Method::FewestHops => self.disjoint(view, fewest_hops::find),
            Method::PerturbedDijkstra => self.disjoint(view, Guide::find_fastest),
            Method::GuidedDijkstra => self.guided(&view, guided_dijkstra::draw),
            Method::GuidedWalk => self.guided(&view, guided_walk::draw),
        }
    }

    /// Repeats a search, each time without the pathlets of the paths so far.
    fn disjoint(&self, mut view: View<'_>, find: impl Fn(&View<'_>) -> Option<Path>) -> Vec<Path> {
        let next = || find(&view).inspect(|path| view.set_aside(&path.pathlets));
        std::iter::from_fn(next).take(self.paths).collect()
    }

    /// Repeats a random search under one guide.
    fn guided(
        &mut self,
        view: &View<'_>,
        draw: impl Fn(&View<'_>, &Guide, &mut Rng) -> Option<Path>,
    ) -> Vec<Path> {
        let guide = Guide::complete(view);
        let mut paths = Vec::new();
        for _ in 0..self.paths {
            let Some(path) = draw(view, &guide, &mut self.rng) else { break };
            if !paths.contains(&path) {
                paths.push(path);
            }
        }
        paths
    }
}

/// A uniformly random item.
fn pick<T>(mut items: impl Iterator<Item = T> + Clone, rng: &mut Rng) -> Option<T> {
    let count = items.clone().count();
    items.nth(rng.usize(..count.max(1)))
}
