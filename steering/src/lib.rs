//! An authoritative DNS server that steers clients by a planner's map.
//!
//! - `zone`: from a query to its answer. No sockets. `answers` holds the map, ready to serve.
//! - `server`: UDP and TCP.
//! - `follow`: a growing log. `refresh`: a new map from it, away from the queries.

mod answers;
mod follow;
mod refresh;
mod server;
#[cfg(test)]
mod tests;
mod zone;

pub use refresh::Refresher;
pub use server::serve;
pub use zone::Zone;
