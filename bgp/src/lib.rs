//! External BGP with configured neighbours, and origin validation. It forwards nothing and chooses no
//! best path: it announces what it is given, and keeps what each neighbour announces.
//!
//! - `config`: the speaker and its neighbours. `speaker`: listens, and hands out a [`Peer`] for each.
//! - `neighbour`: one neighbour's connections and restarts. `connection` opens one, with `md5`, and
//!   `session` runs it.
//! - `rib_in`: the neighbour's routes, and `intake`: whether all have come. `rib_out`: ours, and which are yet to be sent.
//! - `wire`: the messages. `mrt`: the same routes, from a file.
//! - `rpki`: validated ROAs, from a cache.
//!
//! The crate is internal to cxp, and is no part of its stable interface.
#![doc(hidden)]

mod config;
mod connection;
mod intake;
mod md5;
mod mrt;
mod neighbour;
mod rib_in;
mod rib_out;
mod rpki;
mod session;
mod speaker;
#[cfg(test)]
mod tests;
mod wire;

pub use self::config::{Config, Neighbour, RouteTarget};
pub use self::mrt::Dump;
pub use self::rpki::{Rpki, Validity};
pub use self::speaker::{Peer, Speaker, State, Status};
pub use self::wire::{Announcement, Family, Route};
