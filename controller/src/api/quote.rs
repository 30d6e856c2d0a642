//! The paths that a request could have, and their prices.

use cxp_engine::state::{Direction, State};
use cxp_proto::v1::QuotePathResponse;
use cxp_proto::v1::quote_path_response::Quote;
use cxp_stitching::{Refusal, pareto_front};
use cxp_topology::{Invalid, PathRequest, Protection, Timestamp};

use super::view;

pub(super) fn quotes(
    state: &State,
    request: &PathRequest,
    now: Timestamp,
) -> Result<QuotePathResponse, Invalid> {
    if request.bidirectional || request.is_tree() || request.protection != Protection::None {
        return Err(Invalid::new(
            "request",
            "a quote is for one unprotected direction to one receiver; hold the path to see its price",
        ));
    }
    state.check_sense(request, now)?;
    let demand = state.demand(request, Direction::Forward)?;
    let front = pareto_front(state.topology(), state.network(), &demand);
    let affordable =
        front.iter().filter(|quote| request.budget.is_none_or(|most| quote.price <= most));
    let show = |quote: &cxp_stitching::Quote| {
        let route = state.offers().route_of(&quote.path, request, Direction::Forward);
        let leg = view::route(&route, Direction::Forward);
        Quote { price_micros: quote.price.micros(), leg: Some(leg) }
    };
    let quotes: Vec<_> = affordable.map(show).collect();
    let refusal = quotes.is_empty().then(|| match front.last() {
        Some(cheapest) => Refusal::over_budget(cheapest.price),
        None => Refusal::of(state.network(), &demand),
    });
    Ok(QuotePathResponse { quotes, refusal: refusal.as_ref().map(view::refusal) })
}
