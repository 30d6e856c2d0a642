//! Finds paths and keeps count of capacity. No I/O, no clock, no async.
//!
//! - `network`: the pathlets arranged for search, with the ledger of what is booked on them.
//! - `demand`, `path`: the question and the answer.
//! - `guide`: the least latency from every exchange to a destination, which all samplers steer by.
//! - `reach`: whether, and from when, there is any path, by a search from both ends.
//! - `sampler`: the four ways to draw paths, and the rule that selects one.
//! - `placement`: the best legs for a whole service: plain, two-way, protected or a tree.
//! - `disjoint`: several paths that cannot fail together. `tree`: paths to many receivers.
//! - `effort`: the budget of a search, in steps.
//! - `quote`: the trade between price and latency.
//! - `refusal`: why there is no path, and what would fit. `earliest`: when it would.
//! - [`reconfigure`]: moving booked paths, to make room or to use less.
//! - [`offline`]: packing a whole set of demands. `program` holds the integer programs of both.
//! - `reoptimise`: HeurPaths for booked services of every shape. It shares `tolls`, the Lagrangian
//!   prices, and `pricing`, the cheapest path at them, with `offline`.
//! - [`simulation`]: demands admitted in order.
//!
//! Items that are hidden from these pages serve cxp's own crates, and may change.

mod demand;
mod disjoint;
mod earliest;
#[doc(hidden)]
pub mod effort;
mod guide;
mod network;
mod occupancy;
pub mod offline;
mod path;
#[doc(hidden)]
pub mod placement;
mod pricing;
mod program;
mod quote;
mod reach;
pub mod reconfigure;
mod refusal;
#[doc(hidden)]
pub mod reoptimise;
mod sampler;
pub mod simulation;
mod tolls;
mod tree;
mod view;

pub use demand::{Avoid, Demand};
pub use disjoint::{Shortfall, find_disjoint};
pub use earliest::earliest_start;
pub use network::Network;
pub use path::Path;
pub use quote::{Quote, pareto_front};
pub use refusal::Refusal;
pub use sampler::{Method, Sampler};
pub use tree::{graft, plant};
#[doc(hidden)]
pub use {
    network::Mirror,
    quote::{Front, short_front},
};

/// How much longer a search may take. The caller owns the clock.
pub type TimeLeft<'a> = &'a dyn Fn() -> std::time::Duration;
