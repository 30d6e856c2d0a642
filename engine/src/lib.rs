//! The replicated state machine.

pub mod state;
pub mod stored;
