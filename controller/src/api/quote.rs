//! The paths that a request could have, and their prices.

use cxp_proto::v1::quote_path_response::Quote;
use cxp_proto::v1::{self, QuotePathResponse};
use cxp_stitching::{Refusal, pareto_front};
use cxp_topology::{Invalid, PathRequest, Protection, Timestamp};

use super::view;
use crate::state::{Direction, State};

pub(super) fn quotes(state: &State, request: &PathRequest) -> Result<QuotePathResponse, Invalid> {
    if request.bidirectional || request.protection != Protection::None {
        return Err(Invalid::new(
            "request",
            "a quote is for one unprotected direction; hold the path to see its price",
        ));
    }
    state.check_sense(request, Timestamp::now())?;
    let demand = state.demand(request, Direction::Forward)?;
    let front = pareto_front(state.topology(), state.network(), &demand);
    let affordable =
        front.iter().filter(|quote| request.budget.is_none_or(|most| quote.price <= most));
    let show = |quote: &cxp_stitching::Quote| {
        let route = state.route_of(&quote.path, request, Direction::Forward);
        let leg = v1::Leg {
            direction: v1::Direction::Forward.into(),
            ingress_ixp: route.ingress.ixp.to_string(),
            egress_ixp: route.egress.ixp.to_string(),
            pathlet_ids: route.pathlets.iter().map(|pathlet| pathlet.id.to_string()).collect(),
            latency_us: quote.path.latency(state.network()).micros().into(),
            ..v1::Leg::default()
        };
        Quote { price_micros: quote.price.micros(), leg: Some(leg) }
    };
    let quotes: Vec<_> = affordable.map(show).collect();
    let refusal = quotes.is_empty().then(|| match front.last() {
        Some(cheapest) => Refusal::over_budget(cheapest.price),
        None => Refusal::of(state.network(), &demand),
    });
    Ok(QuotePathResponse { quotes, refusal: refusal.as_ref().map(view::refusal) })
}
