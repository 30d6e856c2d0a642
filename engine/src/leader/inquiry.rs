//! One question to the network, answered within the engine's turn if it can be.

use cxp_stitching::{Mirror, Refusal, Sampler, Shortfall, effort};

use super::tentative::TentativeBatch;
use super::worker::{Search, SearchResult, Verdict, quotes};
use crate::placing::{Diagnosis, Diagnostics, Problem, Purpose, Terms};
use crate::state::Booking;

pub(super) struct Inquiry<'a> {
    pub terms: Terms<'a>,
    /// The second request of a pair.
    second: Option<Terms<'a>>,
    pub purpose: Purpose,
    pub problem: Problem,
    is_quote: bool,
}

/// The turn's budget has run out, so the search must go to the worker.
pub(super) struct TooLong;

impl<'a> Inquiry<'a> {
    pub fn new(terms: Terms<'a>, purpose: Purpose) -> Self {
        Self::of(Problem::new(terms, purpose), terms, purpose)
    }

    pub fn pair(first: Terms<'a>, second: Terms<'a>) -> Self {
        Self {
            second: Some(second),
            ..Self::of(Problem::pair(first, second), first, Purpose::Request)
        }
    }

    fn of(problem: Problem, terms: Terms<'a>, purpose: Purpose) -> Self {
        let directions: usize =
            problem.attempts.iter().map(|attempt| attempt.directions.len()).sum();
        effort::spend(200 * directions);
        Self { terms, second: None, purpose, problem, is_quote: false }
    }

    pub fn quote(terms: Terms<'a>) -> Self {
        Self { is_quote: true, ..Self::new(terms, Purpose::Request) }
    }

    /// A move that finds no way is not reported, so it needs no diagnosis.
    fn diagnostics(&self) -> Option<Diagnostics> {
        if !self.purpose.is_reported() {
            return None;
        }
        let of_second =
            |terms| Diagnostics::new(terms, self.purpose, &Problem::new(terms, self.purpose));
        let mut diagnostics = Diagnostics::new(self.terms, self.purpose, &self.problem);
        diagnostics.second = self.second.map(of_second).map(Box::new);
        Some(diagnostics)
    }

    pub fn refusal(&self, diagnosis: Diagnosis) -> Refusal {
        match self.second {
            Some(second) if diagnosis.is_of_second => diagnosis.into_refusal(second),
            _ => diagnosis.into_refusal(self.terms),
        }
    }

    /// Takes the worker's result if that answers this very question, and otherwise searches. Also says
    /// whether it is proved that there are no legs. A refusal may still lack its diagnosis.
    pub fn search(
        &self,
        batch: &mut TentativeBatch<'_>,
        sampler: &mut Sampler,
        result: Option<SearchResult>,
    ) -> Result<(Verdict, bool), TooLong> {
        let network = batch.network();
        if let Some(SearchResult { problem, verdict, is_proved }) = result
            && problem.attempts == self.problem.attempts
            && !matches!(&verdict, Verdict::Legs(legs) if !problem.still_allows(legs, network))
        {
            return Ok((verdict, is_proved));
        }
        let search =
            effort::within(self.terms.context.settings.inline_steps(network), || {
                match self.is_quote {
                    true => quotes(&self.problem, network).map(Verdict::Quotes),
                    false => self.problem.solve(network, sampler, false).map(Verdict::Legs),
                }
            });
        match search.result {
            Ok(Verdict::Quotes(front)) if !front.is_exact => Err(TooLong),
            // Any repair now is better than the best one later. A dear one is moved back afterwards.
            Ok(verdict) if !search.was_cut_short || self.purpose == Purpose::Repair => {
                Ok((verdict, false))
            }
            Err(Shortfall::Proved) if !search.was_cut_short => Ok((Verdict::Refused(None), true)),
            _ => Err(TooLong),
        }
    }

    /// `None` where no one is to be told.
    pub fn diagnose(&self, batch: &mut TentativeBatch<'_>) -> Result<Option<Diagnosis>, TooLong> {
        let Some(diagnostics) = self.diagnostics() else { return Ok(None) };
        let network = batch.network();
        let diagnosis = effort::within(self.terms.context.settings.inline_steps(network), || {
            diagnostics.run(network)
        });
        if diagnosis.was_cut_short { Err(TooLong) } else { Ok(Some(diagnosis.result)) }
    }

    pub fn into_search(self, mut mirror: Mirror, sampler: Sampler, claims: Vec<Booking>) -> Search {
        let context = self.terms.context;
        mirror.follow(context.state.network());
        let diagnostics = self.diagnostics();
        let steps =
            context.settings.worker_steps.max(4 * context.settings.inline_steps(&mirror.network));
        Search {
            problem: self.problem,
            is_quote: self.is_quote,
            diagnostics,
            claims,
            mirror,
            sampler,
            steps,
        }
    }
}
