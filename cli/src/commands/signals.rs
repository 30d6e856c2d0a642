//! `cxp signals`

use cxp_proto::v1::Signal;
use serde_json::{Value, json};

use super::Context;
use crate::output::table;
use crate::quantity::{delay, rate};

pub async fn run(context: &Context) -> anyhow::Result<()> {
    let signals = context.remote()?.signals().await?;
    let text = || match signals.is_empty() {
        true => "no unmet demand to show".into(),
        false => table(&["FROM", "TO", "WITHIN", "DEMAND", "SCARCITY"], signals.iter().map(row)),
    };
    Ok(context.output.result(signals.iter().map(json).collect(), text)?)
}

fn json(signal: &Signal) -> Value {
    json!({
        "from": signal.from_ixp,
        "to": signal.to_ixp,
        "max_latency_ms": signal.max_latency_us as f64 / 1e3,
        "demand_mbps": rate(signal.demand_kbps).mbps(),
        "scarcity": signal.scarcity,
        "requests": signal.requests,
    })
}

fn row(signal: &Signal) -> [String; 5] {
    [
        signal.from_ixp.clone(),
        signal.to_ixp.clone(),
        delay(signal.max_latency_us).to_string(),
        rate(signal.demand_kbps).to_string(),
        format!("{:.1}", signal.scarcity),
    ]
}
