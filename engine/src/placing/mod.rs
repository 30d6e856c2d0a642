//! From a reason to place legs, to the command that does it.
//!
//! Every reason takes the same three steps, and only the middle one is costly:
//!
//! 1. `problem` says what to search for, as a list of attempts in the order of preference. `terms`
//!    builds each one, and is the one place where a constraint enters. `round` does the same for
//!    a round, which searches for all reservations together.
//! 2. `search` tries them on a copy of the network, and `diagnostics` finds out why all have failed.
//!    Neither reads the state, so they can run on a worker.
//!    `faults` lets both look past the faults of pathlets.
//! 3. `command` spells out the legs that were found, and has the state machine check them.
//!    Or `diagnosis` puts the refusal in words.

mod command;
mod diagnosis;
mod diagnostics;
mod faults;
mod problem;
mod round;
mod search;
mod terms;

use cxp_stitching::Demand;
use cxp_topology::{Gate, Timestamp};

pub use self::command::{admission, reroute, reroute_to};
pub use self::diagnosis::Diagnosis;
pub use self::diagnostics::Diagnostics;
pub use self::faults::despite;
pub use self::problem::{Attempt, Problem, Purpose};
pub use self::search::{Legs, crediting};
pub use self::terms::{Ingress, Terms};
use crate::anchors::AnchorTable;
use crate::leader::Settings;
use crate::state::{Maintenance, State};

/// All that a decision may depend on.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub state: &'a State,
    pub anchors: &'a AnchorTable,
    pub settings: &'a Settings,
    /// The time of the batch, which may be later than the state's.
    pub now: Timestamp,
    /// Maintenance that counts as if it had been announced.
    pub supposed: Option<&'a Maintenance>,
}

impl<'a> Context<'a> {
    /// Whether a demand could begin and end at anchors that can install rules now.
    fn has_live_ends(self, demand: &Demand) -> bool {
        let is_live = |gate: &Gate| self.anchors.confirmed(gate.ixp).is_some();
        demand.sources.iter().any(is_live) && demand.sinks.iter().any(is_live)
    }

    /// Keeps a demand clear of the anchors that are away, if it needs rules now and its ends allow that.
    pub fn keep_to_live_anchors(self, demand: &mut Demand) {
        if demand.window.start <= self.now && self.has_live_ends(demand) {
            demand.avoid.exchanges.extend(self.anchors.away(self.state));
        }
    }

    fn maintenance(self) -> impl Iterator<Item = &'a Maintenance> {
        self.state.calendar().maintenance_from(0).chain(self.supposed)
    }
}
