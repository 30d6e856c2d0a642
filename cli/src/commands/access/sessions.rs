//! `cxp access sessions` and `cxp access refused`

use cxp_client::Remote;
use cxp_proto::v1::list_sessions_response::Entry;
use cxp_topology::{Asn, IxpId};
use serde_json::{Value, json};

use crate::output::{Output, records};

fn show(rows: Vec<Value>, if_none: &str, output: &Output) -> anyhow::Result<()> {
    let text = if rows.is_empty() { if_none.into() } else { records(&rows) };
    Ok(output.result(rows.into(), || text)?)
}

pub async fn list(remote: &Remote, asn: Option<Asn>, output: &Output) -> anyhow::Result<()> {
    let row = |Entry { ixp, session }| {
        let session = session.unwrap_or_default();
        json!({
            "ixp": ixp,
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
    };
    let rows = remote.bgp_sessions(asn.map(Asn::number)).await?.into_iter().map(row);
    show(rows.collect(), "no anchor that is in touch has such a BGP session", output)
}

pub async fn list_refused(
    remote: &Remote,
    asn: Option<Asn>,
    ixp: Option<IxpId>,
    output: &Output,
) -> anyhow::Result<()> {
    let mut rows = Vec::new();
    let all = remote.access_terms(asn.map(Asn::number)).await?.into_iter();
    for terms in all.filter(|entry| entry.refused > 0).filter_map(|entry| entry.terms) {
        if ixp.as_ref().is_some_and(|ixp| ixp.as_str() != terms.ixp) {
            continue;
        }
        rows.extend(remote.refused_routes(terms.asn, &terms.ixp).await?.into_iter().map(|route| {
            json!({
                "prefix": route.prefix,
                "asn": terms.asn,
                "ixp": terms.ixp,
                "origin": route.origin_asn,
                "reason": route.reason,
            })
        }));
    }
    show(rows, "no announcement is refused", output)
}
