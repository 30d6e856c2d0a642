//! The default sampler.
//!
//! It adds one hop at a time to a guide until the source is within the bound, which gives the
//! fewest hops that any path can have. Among the routes of that length it takes the one over the
//! roomiest pairs of exchanges, and on each pair the slowest pathlet that the bound allows, which
//! keeps fast pathlets for tight requests.

use cxp_topology::Gate;

use crate::guide::{Guide, Precision};
use crate::network::Micros;
use crate::reach::has_path;
use crate::view::{View, micros};
use crate::{Path, effort};

/// How many steps the search for roomier routes may take.
const PATIENCE: usize = 256;

pub(crate) fn find(view: &View<'_>) -> Option<Path> {
    // The matrix knows nothing of time, so with windows it often promises what is not there at all.
    let is_hopeless = || view.network.depends_on_time() && matches!(has_path(view), Ok(false));
    let exactly = |Misled| if is_hopeless() { Ok(None) } else { search(view, Precision::Exact) };
    let stitched = || search(view, Precision::Optimistic).or_else(exactly);
    at_one_exchange(view).or_else(|| stitched().ok().flatten())
}

/// The fastest path with no pathlet at all, if it meets the bound.
pub(crate) fn at_one_exchange(view: &View<'_>) -> Option<Path> {
    let mut sinks = view.sinks().peekable();
    let mut best: Option<(&Gate, &Gate)> = None;
    let mut bound = view.bound();
    for source in view.sources() {
        while sinks.next_if(|sink| sink.ixp < source.ixp).is_some() {}
        for sink in sinks.clone().take_while(|sink| sink.ixp == source.ixp) {
            if micros(source) + micros(sink) <= bound {
                best = Some((source, sink));
                bound = micros(source) + micros(sink) - 1;
            }
        }
    }
    best.map(|(&ingress, &egress)| Path { ingress, pathlets: Vec::new(), egress })
}

/// An optimistic guide promised a route that the ledger does not have.
struct Misled;

fn search(view: &View<'_>, precision: Precision) -> Result<Option<Path>, Misled> {
    let mut guide = Guide::at_sinks(view);
    while guide.hops() < view.max_hops() {
        // The source is tried against the guide directly, which spares computing the last layer.
        let mut routes = Routes::new(view, &guide);
        for ingress in view.sources() {
            routes.start(*ingress);
        }
        if let Some(route) = routes.best {
            return Ok(route.spend_slack(view));
        }
        if routes.promised && precision == Precision::Optimistic {
            return Err(Misled);
        }
        if !guide.extend(view, precision) {
            break;
        }
    }
    Ok(None)
}

/// A sequence of exchanges that meets the bound on its fastest pathlets.
struct Route {
    ingress: Gate,
    exchanges: Vec<usize>,
    /// What those pathlets leave of the bound.
    slack: Micros,
    scarcity: f32,
}

impl Route {
    fn spend_slack(mut self, view: &View<'_>) -> Option<Path> {
        let mut pathlets = Vec::with_capacity(self.exchanges.len() - 1);
        for pair in self.exchanges.windows(2) {
            let limit = view.fastest(pair[0], pair[1], view.bound()) + self.slack;
            let slowest = view.lanes(pair[0], pair[1], limit).next_back()?;
            self.slack = limit - slowest.latency;
            pathlets.push(slowest.key);
        }
        view.path(self.ingress, pathlets)
    }
}

/// Branch and bound over the routes that are one hop longer than the guide.
struct Routes<'a> {
    view: &'a View<'a>,
    guide: &'a Guide,
    trail: Vec<usize>,
    best: Option<Route>,
    /// Whether the matrix and the guide held out any hope.
    promised: bool,
    steps: usize,
}

impl<'a> Routes<'a> {
    fn new(view: &'a View<'a>, guide: &'a Guide) -> Self {
        Self { view, guide, trail: Vec::new(), best: None, promised: false, steps: 0 }
    }

    fn start(&mut self, ingress: Gate) {
        self.visit(ingress, ingress.ixp.index(), self.view.bound() - micros(&ingress), 0.0);
    }

    fn visit(&mut self, ingress: Gate, at: usize, budget: Micros, scarcity: f32) {
        let view = self.view;
        let guide = self.guide;
        self.trail.push(at);
        if let Some(hops) = (guide.hops() + 1).checked_sub(self.trail.len()) {
            let remaining = guide.remaining(hops);
            effort::spend(guide.improved(hops).len() / 4);
            // Any other exchange would make for a shorter route, and there is none.
            for &to in guide.improved(hops) {
                let limit = budget - remaining[to];
                if view.matrix.get(at, to) > limit {
                    continue;
                }
                self.promised = true;
                if self.steps > PATIENCE + guide.hops() {
                    break;
                }
                let room = view.network.bundle(at, to).room;
                let scarcity = scarcity + 1.0 / room.kbps() as f32;
                if self.best.as_ref().is_some_and(|best| best.scarcity <= scarcity) {
                    continue;
                }
                if let Some(lane) = view.lanes(at, to, limit).next() {
                    self.steps += 1;
                    self.visit(ingress, to, budget - lane.latency, scarcity);
                }
            }
        } else {
            let slack = budget - guide.remaining(0)[at];
            self.best = Some(Route { ingress, exchanges: self.trail.clone(), slack, scarcity });
        }
        self.trail.pop();
    }
}
