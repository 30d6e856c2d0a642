//! `cxp access sessions` and `cxp access refused`

use cxp_client::Remote;
use cxp_proto::v1::{AccessTerms, list_refused_routes_response, list_sessions_response};
use cxp_topology::{Asn, IxpId};
use serde_json::{Value, json};

use crate::listing::List;

fn session_json(entry: list_sessions_response::Entry) -> Value {
    let session = entry.session.unwrap_or_default();
    json!({
        "ixp": entry.ixp,
        "asn": session.asn,
        "router": session.address,
        "state": session.state,
        "seconds": session.time_in_state_us / 1_000_000,
        "families": session.families,
        "received": session.received,
        "announced": session.announced,
        "losses": session.losses,
        "bad_updates": session.bad_updates,
        "last_error": Some(session.last_error).filter(|error| !error.is_empty()),
    })
}

pub async fn list(remote: &Remote, asn: Option<Asn>) -> anyhow::Result<List> {
    let rows = remote.bgp_sessions(asn.map(Asn::number)).await?.into_iter().map(session_json);
    let list = List::of_records(&session_json(Default::default()), rows);
    Ok(list.if_empty("no anchor that is in touch has such a BGP session"))
}

fn route_json(route: list_refused_routes_response::Entry, terms: &AccessTerms) -> Value {
    json!({
        "prefix": route.prefix,
        "asn": terms.asn,
        "ixp": terms.ixp,
        "origin": route.origin_asn,
        "reason": route.reason,
    })
}

pub async fn list_refused(
    remote: &Remote,
    asn: Option<Asn>,
    ixp: Option<IxpId>,
) -> anyhow::Result<List> {
    let mut rows = Vec::new();
    let all = remote.access_terms(asn.map(Asn::number)).await?.into_iter();
    for terms in all.filter(|entry| entry.refused > 0).filter_map(|entry| entry.terms) {
        if ixp.as_ref().is_some_and(|ixp| ixp.as_str() != terms.ixp) {
            continue;
        }
        let routes = remote.refused_routes(terms.asn, &terms.ixp).await?;
        rows.extend(routes.into_iter().map(|route| route_json(route, &terms)));
    }
    let sample = route_json(Default::default(), &AccessTerms::default());
    Ok(List::of_records(&sample, rows).if_empty("no announcement is refused"))
}
