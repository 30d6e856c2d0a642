//! The replicated state machine, and all that the leader decides. No I/O, no async, no clock and no
//! lock: time and messages come in as arguments, so a simulation can drive the code that runs in
//! production. This crate serves cxp's own, and its interface may change.
//!
//! - [`state`]: the state machine, its audit and the rule compiler. [`stored`]: its formats.
//! - [`leader`]: the [`Engine`](leader::Engine), which turns calls and upkeep into batches for the log.
//! - `placing`: how the engine gets legs for a request, a change, a repair or a move.
//! - [`anchors`]: what each anchor has confirmed. [`rule_sync`]: what it is to be sent next.
//! - [`monitor`]: what anchors' measurements say of the pathlets, exchanges and ports.
//! - [`learning`]: which of an ISP's announcements become access pathlets.
//! - [`view`]: reservations as their clients and access ISPs see them.

pub mod anchors;
pub mod leader;
pub mod learning;
pub mod monitor;
mod placing;
pub mod rule_sync;
pub mod state;
pub mod stored;
#[cfg(test)]
mod tests;
pub mod view;
