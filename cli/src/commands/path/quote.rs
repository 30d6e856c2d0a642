//! `cxp path quote`

use cxp_proto::v1::QuotePathResponse;
use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::quote_path_response::Quote;
use cxp_topology::Money;
use itertools::Itertools;
use serde_json::json;

use crate::listing::{List, Listing};
use crate::output::{Output, note};
use crate::quantity::{delay, units};

pub fn show(response: QuotePathResponse, listing: &Listing, output: &Output) -> anyhow::Result<()> {
    if let Some(refusal) = response.refusal {
        return super::admitted(Outcome::Refusal(refusal), output).map(drop);
    }
    let approximate = response.approximate;
    if approximate {
        note("these quotes span the range; between them there may be other and better paths");
    }
    for warning in response.quotes.iter().map(|quote| &quote.warning).unique() {
        if !warning.is_empty() {
            note(format!("no sound path fits: at present, {warning}"));
        }
    }
    let show = |quote: Quote| {
        let leg = quote.leg.unwrap_or_default();
        let price = Money::from_micros(quote.price_micros);
        let latency = delay(leg.latency_us);
        let json = json!({
            "price": units(price.micros()),
            "latency_ms": latency.ms(),
            "mtu": leg.mtu,
            "ingress": leg.ingress_ixp,
            "egress": leg.egress_ixp,
            "pathlets": leg.pathlet_ids,
            "approximate": approximate,
            "warning": Some(quote.warning).filter(|warning| !warning.is_empty()),
        });
        (
            json,
            [
                price.to_string(),
                latency.to_string(),
                leg.ingress_ixp,
                leg.egress_ixp,
                leg.pathlet_ids.join(" "),
            ],
        )
    };
    let header = ["A MONTH", "LATENCY", "INGRESS", "EGRESS", "PATHLETS"];
    let list = List::new(&header, &show(Quote::default()).0)
        .aliases(&[("a_month", "price")])
        .with(response.quotes.into_iter().map(show));
    listing.show(list, output)
}
