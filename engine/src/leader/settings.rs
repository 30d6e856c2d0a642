//! The operator's choices, and the budgets of searches.

use std::time::Duration;

use cxp_stitching::{Network, Sampler};
use cxp_topology::Money;

use crate::state::Reservation;

/// About how long one step of a search takes.
pub(super) const STEP: Duration = Duration::from_nanos(10);

#[derive(Clone, Debug)]
pub struct Settings {
    pub sampler: Sampler,
    /// The most legs that one round, or one call's search for room, may move.
    pub max_moves: usize,
    /// A repair may cost the broker this many times the reservation's price. Zero is no limit.
    pub max_repair_ratio: u32,
    /// The least that a search may take within the engine's own turn.
    pub turn_steps: u64,
    /// What a longer one may take on the worker.
    pub worker_steps: u64,
    /// What the planning of a round may take.
    pub round_steps: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            sampler: Sampler::default(),
            max_moves: 64,
            max_repair_ratio: 10,
            turn_steps: 200_000,
            worker_steps: 30_000_000,
            round_steps: 600_000_000,
        }
    }
}

impl Settings {
    /// It grows with the square of the exchanges, as an ordinary search does.
    pub(crate) fn inline_steps(&self, network: &Network) -> u64 {
        self.turn_steps + 2 * network.exchanges().pow(2) as u64
    }

    /// The most that a reservation's legs may cost after a repair. One that is free has no such limit,
    /// and one that costs more already is not made to get cheaper.
    pub(crate) fn repair_cap(&self, reservation: &Reservation) -> Option<Money> {
        let cap = reservation.price?.micros().saturating_mul(self.max_repair_ratio.into());
        (cap > 0).then(|| Money::from_micros(cap).max(reservation.payout()))
    }
}
