//! Decisions for content providers. No network and no async.
//!
//! - [`peering`]: whom to connect to, and how.
//! - `solver`: the one door to the solver of linear and integer programs.

pub mod peering;
mod solver;

use solver::Deadline;
