//! Linear and integer programs, through good_lp.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use good_lp::solvers::{SolutionStatus, WithTimeLimit};
use good_lp::{
    Constraint, Expression, ProblemVariables, Solution, SolverModel, Variable, VariableDefinition,
    WithMipGap,
};

/// When a search is to give the best that it has.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline(Instant);

impl Deadline {
    pub fn after(time: Duration) -> Self {
        Self(Instant::now() + time)
    }

    pub fn left(self) -> Duration {
        self.0.saturating_duration_since(Instant::now())
    }

    pub fn has_passed(self) -> bool {
        self.left().is_zero()
    }

    /// An earlier one, which leaves the rest of the time to others.
    pub fn share(self, share: f64) -> Self {
        Self::after(self.left().mul_f64(share))
    }
}

/// A minimisation.
#[derive(Default)]
pub(crate) struct Program {
    variables: ProblemVariables,
    all: Vec<Variable>,
    cost: Expression,
    constraints: Vec<Constraint>,
}

impl Program {
    pub fn add(&mut self, definition: VariableDefinition, cost: f64) -> Variable {
        let variable = self.variables.add(definition);
        self.cost.add_mul(cost, variable);
        self.all.push(variable);
        variable
    }

    pub fn require(&mut self, constraint: Constraint) {
        self.constraints.push(constraint);
    }

    /// The variables' values in the order that they were added, if an optimum is proved in time.
    pub fn solve(self, deadline: Deadline) -> Option<Vec<f64>> {
        #[cfg(feature = "highs")]
        let solver = good_lp::highs;
        #[cfg(not(feature = "highs"))]
        let solver = good_lp::microlp;
        let solve = || {
            let model = self.variables.minimise(self.cost).using(solver).with_mip_gap(0.0).ok()?;
            let solution = model
                .with_time_limit(deadline.left().as_secs_f64())
                .with_all(self.constraints)
                .solve()
                .ok()?;
            matches!(solution.status(), SolutionStatus::Optimal)
                .then(|| self.all.iter().map(|&it| solution.value(it)).collect())
        };
        (!deadline.has_passed()).then(|| catch_unwind(AssertUnwindSafe(solve)).ok()?)?
    }
}
