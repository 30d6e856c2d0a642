//! The output of `cxp path trace`.

use anyhow::ensure;
use cxp_proto::v1::Direction;
use cxp_proto::v1::trace_path_response::Hop;
use serde_json::{Value, json};

use crate::output::{Output, table};
use crate::quantity::delay;

pub fn show(hops: &[Hop], output: &Output) -> anyhow::Result<()> {
    let header =
        ["LEG", "FROM", "TO", "PATHLET", "PROMISED", "MEASURED", "LOSS", "PROBE TO EGRESS"];
    output.result(hops.iter().map(json).collect(), || table(&header, hops.iter().map(row)))?;
    ensure!(
        hops.iter().all(|hop| hop.to_egress_us.is_some()),
        "probes were lost; a leg is broken at the last hop that lost one"
    );
    Ok(())
}

fn json(hop: &Hop) -> Value {
    let pathlet = hop.pathlet.clone().unwrap_or_default();
    let ms = |micros| delay(micros).ms();
    json!({
        "leg": hop.leg_index,
        "reverse": hop.direction() == Direction::Reverse,
        "receiver": Some(&hop.receiver).filter(|it| !it.is_empty()),
        "from": pathlet.from_ixp,
        "to": pathlet.to_ixp,
        "pathlet": pathlet.id,
        "asn": pathlet.asn,
        "latency_ms": ms(pathlet.latency_us),
        "measured_latency_ms": hop.measured_latency_us.map(ms),
        "measured_loss": hop.measured_loss,
        "to_egress_ms": hop.to_egress_us.map(ms),
    })
}

fn row(hop: &Hop) -> [String; 8] {
    let pathlet = hop.pathlet.clone().unwrap_or_default();
    let ms = |micros| delay(micros).to_string();
    [
        format!(
            "{}{}",
            if hop.receiver.is_empty() { hop.leg_index.to_string() } else { hop.receiver.clone() },
            if hop.direction() == Direction::Reverse { " back" } else { "" }
        ),
        pathlet.from_ixp,
        pathlet.to_ixp,
        pathlet.id,
        ms(pathlet.latency_us),
        hop.measured_latency_us.map(ms).unwrap_or_default(),
        hop.measured_loss.map(|loss| format!("{:.0}%", loss * 100.0)).unwrap_or_default(),
        hop.to_egress_us.map_or_else(|| "lost".into(), ms),
    ]
}
