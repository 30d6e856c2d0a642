//! Integer programs, through good_lp: HeurPaths, and the parts that OptFlow shares with it.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use cxp_topology::{Bandwidth, PathletKey, Window};
use good_lp::solvers::{SolutionStatus, WithTimeLimit};
use good_lp::{
    Constraint, Expression, ProblemVariables, Solution, SolverModel, Variable, WithMipGap, variable,
};

use crate::{Demand, Network, Path};

/// A maximisation over yes-or-no variables.
#[derive(Default)]
pub(crate) struct Program<'a> {
    variables: ProblemVariables,
    objective: Expression,
    constraints: Vec<Constraint>,
    uses: BTreeMap<PathletKey, Vec<(&'a Demand, Variable)>>,
    all: Vec<Variable>,
}

pub(crate) struct Solved {
    chosen: Vec<Variable>,
    pub is_optimal: bool,
}

impl Solved {
    pub fn has(&self, variable: Variable) -> bool {
        self.chosen.contains(&variable)
    }
}

impl<'a> Program<'a> {
    /// A new variable, which gains `value` and puts the demand on the pathlets.
    pub fn choice(&mut self, value: f64, demand: &'a Demand, pathlets: &[PathletKey]) -> Variable {
        let choice = self.variables.add(variable().binary());
        self.objective.add_mul(value, choice);
        for &key in pathlets {
            self.uses.entry(key).or_default().push((demand, choice));
        }
        self.all.push(choice);
        choice
    }

    pub fn require(&mut self, constraint: Constraint) {
        self.constraints.push(constraint);
    }

    /// The best solution found within what the network has free. `None` if the solver finds none,
    /// or fails. It works in floating point, so callers check its answer against the ledger.
    pub fn solve(mut self, network: &Network, time_limit: Duration) -> Option<Solved> {
        if self.all.is_empty() {
            return Some(Solved { chosen: Vec::new(), is_optimal: true });
        }
        for (key, uses) in &self.uses {
            self.constraints.extend(capacity(network, *key, uses));
        }
        #[cfg(feature = "highs")]
        let solver = good_lp::highs;
        #[cfg(not(feature = "highs"))]
        let solver = good_lp::microlp;
        let solve = || {
            let model =
                self.variables.maximise(self.objective).using(solver).with_mip_gap(0.0).ok()?;
            let model = model.with_time_limit(time_limit.as_secs_f64()).with_all(self.constraints);
            let solution = model.solve().ok()?;
            Some(Solved {
                chosen: self
                    .all
                    .into_iter()
                    .filter(|&choice| solution.value(choice) > 0.5)
                    .collect(),
                is_optimal: matches!(solution.status(), SolutionStatus::Optimal),
            })
        };
        catch_unwind(AssertUnwindSafe(solve)).ok().flatten()
    }
}

/// One constraint for each stretch of time in which the pathlet could be overbooked.
fn capacity(network: &Network, key: PathletKey, uses: &[(&Demand, Variable)]) -> Vec<Constraint> {
    let mut times: Vec<_> =
        uses.iter().flat_map(|(demand, _)| [demand.window.start, demand.window.end]).collect();
    times.sort_unstable();
    times.dedup();
    let constraint = |stretch: Window| {
        let free = network.free(key, stretch);
        let present = || uses.iter().filter(move |(demand, _)| demand.window.overlaps(stretch));
        let unit = present().map(|(demand, _)| demand.bandwidth).min()?.mbps();
        (present().map(|(demand, _)| demand.bandwidth).sum::<Bandwidth>() > free).then(|| {
            let load: Expression =
                present().map(|(demand, on)| demand.bandwidth.mbps() / unit * *on).sum();
            load.leq(free.mbps() / unit)
        })
    };
    times
        .windows(2)
        .filter_map(|pair| constraint(Window { start: pair[0], end: pair[1] }))
        .collect()
}

/// A demand in HeurPaths: its candidate paths, and what each is worth.
pub(crate) struct Contender<'a> {
    pub demand: &'a Demand,
    pub paths: Vec<(Path, f64)>,
    pub must_fit: bool,
}

/// Integer Program 4 of Kotronis et al.: at most one path for each contender, within capacity.
/// Returns paths that do fit together, and whether they are proved best.
pub(crate) fn heur_paths(
    network: &mut Network,
    contenders: &[Contender<'_>],
    time_limit: Duration,
) -> Option<(Vec<Option<Path>>, bool)> {
    let mut program = Program::default();
    let mut choices = Vec::new();
    for Contender { demand, paths, must_fit } in contenders {
        let own: Vec<_> = paths
            .iter()
            .map(|(path, value)| program.choice(*value, demand, &path.pathlets))
            .collect();
        if !own.is_empty() {
            let taken: Expression = own.iter().sum();
            program.require(if *must_fit { taken.eq(1) } else { taken.leq(1) });
        }
        choices.push(own);
    }
    let solved = program.solve(network, time_limit)?;
    let chosen = |(contender, own): (&Contender<'_>, &Vec<Variable>)| {
        own.iter().position(|&choice| solved.has(choice)).map(|at| contender.paths[at].0.clone())
    };
    let paths: Vec<_> = contenders.iter().zip(&choices).map(chosen).collect();
    let all_in = contenders
        .iter()
        .zip(&paths)
        .all(|(contender, path)| path.is_some() || !contender.must_fit);
    let valid = all_in && fit_together(network, contenders.iter().map(|c| c.demand).zip(&paths));
    valid.then_some((paths, solved.is_optimal))
}

/// Whether the paths meet their bounds and can all be booked. Leaves the network as it was.
pub(crate) fn fit_together<'a>(
    network: &mut Network,
    paths: impl Iterator<Item = (&'a Demand, &'a Option<Path>)> + Clone,
) -> bool {
    let placed = paths.filter_map(|(demand, path)| Some((demand, path.as_ref()?)));
    let mut fit = true;
    for (demand, path) in placed.clone() {
        fit &= path.suits(network, demand);
        path.book(network, demand);
    }
    placed.for_each(|(demand, path)| path.release(network, demand));
    fit
}
