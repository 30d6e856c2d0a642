//! `cxp signals`

use cxp_proto::v1::Signal;
use cxp_topology::Latency;
use serde_json::{Value, json};

use super::Context;
use crate::listing::{List, Listing};
use crate::quantity::{bound, rate};

const HEADER: [&str; 5] = ["FROM", "TO", "WITHIN", "DEMAND", "SCARCITY"];

pub async fn run(listing: &Listing, context: &Context) -> anyhow::Result<()> {
    let signals = context.remote()?.signals().await?;
    let list = List::new(&HEADER, &json(&Signal::default()))
        .aliases(&[("within", "max_latency_ms")])
        .if_empty("no unmet demand to show")
        .with(signals.iter().map(|signal| (json(signal), row(signal))));
    listing.show(list, &context.output)
}

fn json(signal: &Signal) -> Value {
    json!({
        "from": signal.from_ixp,
        "to": signal.to_ixp,
        "max_latency_ms": bound(signal.max_latency_us).map(Latency::ms),
        "demand_mbps": rate(signal.demand_kbps).mbps(),
        "scarcity": signal.scarcity,
        "requests": signal.requests,
    })
}

fn row(signal: &Signal) -> [String; 5] {
    [
        signal.from_ixp.clone(),
        signal.to_ixp.clone(),
        bound(signal.max_latency_us).map_or("any".into(), |bound| bound.to_string()),
        rate(signal.demand_kbps).to_string(),
        format!("{:.1}", signal.scarcity),
    ]
}
