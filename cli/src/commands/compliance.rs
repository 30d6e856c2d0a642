//! `cxp compliance`

use cxp_proto::v1::Compliance;
use serde_json::{Value, json};

use super::Context;
use crate::output::table;

pub async fn run(context: &Context) -> anyhow::Result<()> {
    let records = context.remote()?.compliance().await?;
    let text = || match records.is_empty() {
        true => "no fault is on any ISP's record".into(),
        false => table(
            &["ISP", "OUTAGES", "TIME DOWN", "SLOWDOWNS", "TIME SLOW", "DISPLACED"],
            records.iter().map(row),
        ),
    };
    Ok(context.output.result(records.iter().map(json).collect(), text)?)
}

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}

fn json(record: &Compliance) -> Value {
    json!({
        "asn": record.asn,
        "outages": record.outages,
        "down_seconds": seconds(record.down_us),
        "slowdowns": record.slowdowns,
        "slow_seconds": seconds(record.slow_us),
        "displaced": record.displaced,
    })
}

fn row(record: &Compliance) -> [String; 6] {
    let Compliance { asn, outages, down_us, slowdowns, slow_us, displaced } = *record;
    let time = |micros| format!("{:.1} s", seconds(micros));
    [
        format!("AS{asn}"),
        outages.to_string(),
        time(down_us),
        slowdowns.to_string(),
        time(slow_us),
        displaced.to_string(),
    ]
}
