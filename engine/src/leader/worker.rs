//! Searches that are too long for the engine's own turn.
//!
//! One runs at a time, on a copy of the network that goes to the worker and comes back. Its result is
//! only a hint: the engine puts the question again, and uses the answer if that is still the same
//! question and the answer still fits.

use cxp_stitching::{Front, Mirror, Network, Refusal, Sampler, Shortfall, effort, short_front};

use crate::placing::{Diagnosis, Diagnostics, Legs, Problem, despite};
use crate::state::Booking;

/// What a search has come to.
pub(super) enum Verdict {
    Legs(Legs),
    Quotes(Front),
    /// No legs were found. There is no diagnosis where no one is to be told.
    Refused(Option<Diagnosis>),
}

/// A search that needs nothing of the state.
pub struct Search {
    pub(super) problem: Problem,
    pub(super) is_quote: bool,
    pub(super) diagnostics: Option<Diagnostics>,
    /// What plans under way have claimed, which the state does not show.
    pub(super) claims: Vec<Booking>,
    pub(super) mirror: Mirror,
    pub(super) sampler: Sampler,
    pub(super) steps: u64,
}

/// A search that has ended, to be given to [`Engine::finish_search`](super::Engine::finish_search).
pub struct FinishedSearch {
    pub(super) result: SearchResult,
    pub(super) mirror: Mirror,
}

pub(super) struct SearchResult {
    pub problem: Problem,
    pub verdict: Verdict,
    /// It proved that there are no legs, so moving others may help.
    pub is_proved: bool,
}

/// `Err` if there is no quote within the budget.
pub(super) fn quotes(problem: &Problem, network: &mut Network) -> Result<Front, Shortfall> {
    for attempt in &problem.attempts {
        let service = &attempt.service;
        let front = despite(network, problem.ignored_by(attempt), |network| {
            short_front(network, &service.directions[0].demand, &service.access, service.max_price)
        });
        if !front.quotes.is_empty() {
            return Ok(front);
        }
        if !front.is_exact {
            return Err(Shortfall::GaveUp);
        }
    }
    Err(Shortfall::Proved)
}

impl Search {
    /// Takes at most one and a half times its budget of steps.
    pub fn run(mut self) -> FinishedSearch {
        let network = &mut self.mirror.network;
        for &(key, bandwidth, window) in &self.claims {
            network.book(&[key], bandwidth, window);
        }
        let found = effort::within(self.steps, || match self.is_quote {
            true => quotes(&self.problem, network).map(Verdict::Quotes),
            false => self.problem.solve(network, &mut self.sampler, true).map(Verdict::Legs),
        });
        let is_proved = matches!(found.result, Err(Shortfall::Proved));
        let verdict = found.result.unwrap_or_else(|shortfall| {
            Verdict::Refused(self.diagnostics.map(|diagnostics| match shortfall {
                Shortfall::GaveUp => Refusal::after_giving_up().into(),
                Shortfall::Proved => {
                    effort::within(self.steps / 2, || diagnostics.run(network)).result
                }
            }))
        });
        for &(key, bandwidth, window) in &self.claims {
            network.release(&[key], bandwidth, window);
        }
        FinishedSearch {
            result: SearchResult { problem: self.problem, verdict, is_proved },
            mirror: self.mirror,
        }
    }
}
