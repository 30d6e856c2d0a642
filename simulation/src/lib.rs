//! A deterministic simulation of a cluster, which checks the rules of service.
//!
//! One thread runs the real engine, state machine, rule compiler and pathlet monitors against a
//! virtual clock. A seed gives a small network and a history, and always the same run.
//!
//! - `history`: what clients, ISPs, operators and chance do. `dice` draws it, `actions` does it, and
//!   `orders` makes its calls.
//! - `cluster`: the leader and its log. `session`: its connection to an anchor.
//! - `anchor`: an agent and its switch. `probing`: how they and the leader learn of faults.
//! - `heartbeats`: how the ingress of a standby path fails over.
//! - `ailments`: the faults of anchors, switches and ports, for which no ISP may be blamed.
//! - `truth`: what has been offered, and what the pathlets really do.
//! - `packets`: test packets, forwarded hop by hop by the switches' rules.
//! - `ports`: ports, Ethernet circuits and consent. `diversity`: reservations that share nothing.
//! - `tunnels`: what they take of a pathlet, and which anchors speak them.
//! - `access`: the prefixes and terms of access ISPs. `routers`: how those follow announcements.
//! - `names`: what stands for an id. `offers`: lists of pathlets, and exchanges that come and go.
//! - `studies`: rounds and batches. `forecasts`: what-if answers, beside what then happens.
//! - `client`: what has been seen of each reservation.
//! - `checks`, `answers`: the rules. They go by the brute force of `oracle`, and share no code with the engine.
//! - `world`: all of it, and the order of events. `shrink`: the shortest history that still fails.

mod access;
mod actions;
mod ailments;
mod anchor;
mod answers;
mod checks;
mod client;
mod cluster;
mod dice;
mod diversity;
mod forecasts;
mod heartbeats;
mod history;
mod names;
mod offers;
mod oracle;
mod orders;
mod packets;
mod ports;
mod probing;
mod report;
mod routers;
mod session;
mod shrink;
mod studies;
mod truth;
mod tunnels;
mod world;

pub use self::report::{Failure, Tally};
pub use self::shrink::check_seed;
