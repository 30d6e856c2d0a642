//! Keeps one exchange's switch equal to the rules that the controller wants on it.
//!
//! - `options`: the command line, shared by `cxp anchor` and `cxp-anchor`.
//! - `agent`: connects, syncs, applies, acknowledges, and connects again.
//! - `diff`: what must change on a switch, as a plain function.
//! - `switch`: what the agent needs of a data plane.
//! - `software`: the built-in switch, which forwards MPLS in UDP.

mod agent;
mod diff;
mod options;
mod software;
mod switch;

pub use agent::AnchorError;
pub use options::{Options, log_to_stderr};
