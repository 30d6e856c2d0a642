//! The p-global k-connection problem, from *Routing-policy aware peering for large content providers*.
//!
//! A local connection reaches an ISP's customers, and a global one all that the ISP reaches.
//!
//! - `problem`, `files`: the question. `reach`: which connection serves which stub AS in time.
//! - `paper`: the paper's heuristic.
//! - `cover`, `globals`, `service`, `exact`, `bound`: the default, in the order of its steps.
//! - `review`: what a network that exists should drop or add.

mod bound;
mod cover;
mod exact;
mod files;
mod globals;
mod paper;
mod problem;
mod reach;
mod review;
mod service;
#[cfg(test)]
mod tests;

use std::time::Duration;

use cxp_internet::AsGraph;
use cxp_topology::Asn;

pub use self::files::{read_candidates, read_demands};
pub use self::problem::{Candidate, Kind, Problem};
use self::reach::{Choice, Reach};
pub use self::review::{Review, review};
use self::service::Service;
use crate::Deadline;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Best,
    Paper,
}

#[derive(Clone, Debug)]
pub struct Connection {
    pub asn: Asn,
    pub kind: Kind,
    pub mbps: f64,
}

/// What keeps a stub from being served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Limit {
    /// No candidate is near enough.
    Hops,
    /// Only a further global connection would reach it.
    Globals,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub connections: Vec<Connection>,
    pub unreachable: Vec<(Asn, Limit)>,
    pub stubs: usize,
    pub cost: f64,
    /// No plan that reaches as many stubs costs less.
    pub lower_bound: f64,
}

#[derive(Debug, thiserror::Error)]
pub enum Infeasible {
    #[error(
        "the limit of {limit} connections binds: the best plan found has {found}, and none can have under {at_least}"
    )]
    Connections { limit: usize, found: usize, at_least: usize },
    #[error(
        "the candidates' capacity binds: {mbps} Mbit/s cannot be served, for {example} among others"
    )]
    Capacity { mbps: f64, example: Asn },
}

pub fn plan(
    graph: &AsGraph,
    problem: &Problem,
    method: Method,
    time_limit: Duration,
) -> Result<Plan, Infeasible> {
    let reach = Reach::new(graph, problem, problem.max_hops);
    let (best, proved) = match method {
        Method::Best => search(&reach, Deadline::after(time_limit)),
        Method::Paper => (Service::of(&reach, paper::nearest_first(graph, &reach)), 0.0),
    };
    if let Some((mbps, example)) = best.shortfall(&reach) {
        return Err(Infeasible::Capacity { mbps, example });
    }
    let limit = problem.max_connections;
    let found = best.open.len();
    if found > limit {
        let at_least = bound::least(&reach, |_| 1.0, found as f64).ceil() as usize;
        return Err(Infeasible::Connections { limit, found, at_least });
    }
    let bounded = if proved >= best.cost - 1e-6 {
        proved
    } else {
        bound::least_cost(&reach, &best).max(proved)
    };
    let connection = |(choice, &mbps): (&Choice, _)| Connection {
        asn: reach.candidate(*choice).asn,
        kind: choice.kind,
        mbps,
    };
    let mut connections: Vec<_> = best.open.iter().zip(&best.loads).map(connection).collect();
    connections.sort_by_key(|it| (it.kind == Kind::Local, it.asn));
    Ok(Plan {
        connections,
        unreachable: reach.unreachable(graph, &best.open),
        stubs: problem.demands.len(),
        cost: best.cost,
        lower_bound: bounded.min(best.cost),
    })
}

/// The best plan found, and a cost that none can beat.
fn search(reach: &Reach<'_>, deadline: Deadline) -> (Service, f64) {
    let (covering, proved) =
        globals::choose(reach, |choice| reach.facility_cost(choice), deadline.share(0.6));
    let mut starts = vec![covering, paper::select(reach)];
    if starts[0].len() > reach.problem.max_connections && !reach.problem.has_even_costs() {
        starts.push(globals::choose(reach, |_| 1.0, deadline.share(0.5)).0);
    }
    let served = starts.into_iter().map(|open| service::complete(reach, open));
    let first =
        served.reduce(|best, next| best.or_better(next, reach)).expect("there are two starts");
    let best = service::improve(reach, first, deadline.share(0.5));
    match exact::solve(reach, deadline).map(|open| Service::of(reach, open)) {
        Some(optimum) if !best.is_better_than(&optimum, reach) => {
            let cost = optimum.cost;
            (optimum, cost)
        }
        _ => (best, proved),
    }
}
