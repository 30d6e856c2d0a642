//! OptFlow, Integer Program 1 of Kotronis et al.: a unit flow for each accepted demand, with a
//! variable for every pathlet that it could use.

use std::collections::BTreeMap;

use cxp_topology::{Gate, PathletKey};
use good_lp::{Expression, Variable};

use super::{Packing, PathSets, heur_paths, share};
use crate::guide::Guide;
use crate::program::{Program, Solved, fit_together};
use crate::view::{View, micros};
use crate::{Demand, Network, Path, Sampler, TimeLeft};

/// No solver here gets far with more variables than this.
const MAX_VARIABLES: usize = 20_000;

/// The optimum, if the solver proves it in time. Where it does not, HeurPaths gets the rest of the
/// time and supplies the bound, and the better packing is returned.
pub fn opt_flow(network: &Network, demands: &[Demand], time: TimeLeft<'_>) -> Packing {
    let placed = |paths: &[Option<Path>]| paths.iter().flatten().count();
    match solve(network, demands, &share(time, 0.7)) {
        Some((paths, true)) => Packing { upper_bound: placed(&paths), paths },
        unproved => {
            let mut packing =
                heur_paths(network, demands, PathSets::Growing(Sampler::default()), time);
            if let Some((paths, _)) =
                unproved.filter(|(paths, _)| placed(paths) > placed(&packing.paths))
            {
                packing.paths = paths;
            }
            packing
        }
    }
}

fn solve(
    network: &Network,
    demands: &[Demand],
    time: TimeLeft<'_>,
) -> Option<(Vec<Option<Path>>, bool)> {
    let mut program = Program::default();
    let mut flows = Vec::new();
    let mut variables = 0;
    for demand in demands {
        let flow = Flow::new(&mut program, &View::new(network, demand), demand);
        variables += flow.pathlets.len();
        (variables <= MAX_VARIABLES).then_some(())?;
        flows.push(flow);
    }
    let solved = program.solve(network, time())?;
    let paths: Vec<_> = flows.iter().map(|flow| flow.path(network, &solved)).collect();
    fit_together(&mut network.clone(), demands.iter().zip(&paths))
        .then_some((paths, solved.is_optimal))
}

/// One demand's variables.
#[derive(Default)]
struct Flow {
    sources: Vec<(Gate, Variable)>,
    pathlets: Vec<(PathletKey, Variable)>,
    sinks: Vec<(Gate, Variable)>,
}

impl Flow {
    fn new<'a>(program: &mut Program<'a>, view: &View<'_>, demand: &'a Demand) -> Self {
        let guide = Guide::complete(view);
        let mut flow = Self::default();
        let Some(way_in) = guide.entries(view).map(micros).min() else { return flow };
        let mut balances = BTreeMap::<usize, Expression>::new();
        // In shares of the bound, which keeps the coefficients near 1.
        let mut latency = Expression::default();
        let bound = f64::from(view.bound().max(1));
        let mut add = |value,
                       pathlets: &[PathletKey],
                       (from, to): (Option<usize>, Option<usize>),
                       micros: i32| {
            let choice = program.choice(value, demand, pathlets);
            for (exchange, sign) in from.map(|at| (at, -1)).into_iter().chain(to.map(|at| (at, 1)))
            {
                balances.entry(exchange).or_default().add_mul(sign, choice);
            }
            latency.add_mul(f64::from(micros) / bound, choice);
            choice
        };
        for gate in guide.entries(view) {
            flow.sources.push((*gate, add(1.0, &[], (None, Some(gate.ixp.index())), micros(gate))));
        }
        for gate in view.sinks() {
            flow.sinks.push((*gate, add(0.0, &[], (Some(gate.ixp.index()), None), micros(gate))));
        }
        // A demand that needs no pathlet is never better off with one.
        let exchanges = if crate::sampler::fewest_hops::at_one_exchange(view).is_some() {
            0
        } else {
            view.network.exchanges()
        };
        for (from, to) in (0..exchanges).flat_map(|from| (0..exchanges).map(move |to| (from, to))) {
            for lane in
                view.lanes(from, to, view.bound() - way_in - guide.remaining(usize::MAX)[to])
            {
                flow.pathlets
                    .push((lane.key, add(0.0, &[lane.key], (Some(from), Some(to)), lane.latency)));
            }
        }

        balances.into_values().for_each(|balance| program.require(balance.eq(0)));
        program.require(flow.sources.iter().map(|(_, on)| on).sum::<Expression>().leq(1));
        program.require(latency.leq(1));
        if !flow.pathlets.is_empty()
            && let Some(most) = demand.max_hops
        {
            program.require(flow.pathlets.iter().map(|(_, on)| on).sum::<Expression>().leq(most));
        }
        flow
    }

    /// Follows the flow from its source. It may hold loops, which gain nothing and are dropped.
    fn path(&self, network: &Network, solved: &Solved) -> Option<Path> {
        let gate = |gates: &[(Gate, Variable)]| {
            gates.iter().find(|(_, on)| solved.has(*on)).map(|(gate, _)| *gate)
        };
        let ingress = gate(&self.sources)?;
        let egress = gate(&self.sinks)?;
        let mut unused: Vec<_> =
            self.pathlets.iter().filter(|(_, on)| solved.has(*on)).map(|(key, _)| *key).collect();
        let mut at = ingress.ixp.index();
        let mut pathlets = Vec::new();
        while at != egress.ixp.index() {
            let key = unused.swap_remove(unused.iter().position(|&key| network.ends(key).0 == at)?);
            at = network.ends(key).1;
            pathlets.push(key);
        }
        Some(Path { ingress, pathlets, egress }.without_loops(network))
    }
}
