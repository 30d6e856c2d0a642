//! Public data about the Internet, and what it says of a broker's prospects.
//!
//! - `membership`: who is at which exchange. `peeringdb` and `ixf` read it from `json`, and `places` locates it.
//! - `as_graph`, `routes`: relationships between ASes, and the routes that their policies lead to.
//! - `prefixes`: who announces which addresses. `round_trips`: measured latencies.
//! - [`import`]: from all of that, or from SNDlib's networks, to a scenario folder.
//!   `findings`: what was skipped or guessed.
//! - [`analysis`]: section 3 of Kotronis et al. [`flow`]: the maximum flows behind it.

pub mod analysis;
mod as_graph;
mod findings;
pub mod flow;
pub mod import;
mod ixf;
mod json;
mod membership;
mod peeringdb;
mod places;
mod prefixes;
mod round_trips;
mod routes;

pub use as_graph::{AsGraph, Node, Relation};
pub use findings::{Finding, Findings};
pub use membership::{Ixp, Membership};
pub use places::Places;
pub use prefixes::Prefixes;
pub use round_trips::{RoundTrips, Sites};
pub use routes::{Route, RouteKind, Routes};
