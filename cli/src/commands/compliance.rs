//! `cxp compliance`

use cxp_proto::v1::Compliance;
use serde_json::{Value, json};

use super::Context;
use crate::listing::{List, Listing};

const HEADER: [&str; 6] = ["ISP", "OUTAGES", "TIME DOWN", "SLOWDOWNS", "TIME SLOW", "DISPLACED"];

pub async fn run(listing: &Listing, context: &Context) -> anyhow::Result<()> {
    let records = context.remote()?.compliance().await?;
    let list = List::new(&HEADER, &json(&Compliance::default()))
        .aliases(&[("time_down", "down_seconds"), ("time_slow", "slow_seconds")])
        .if_empty("no fault is on any ISP's record")
        .with(records.iter().map(|record| (json(record), row(record))));
    listing.show(list, &context.output)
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
