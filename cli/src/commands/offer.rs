//! What the commands for exchanges, pathlets and access pathlets have in common.

use std::io;

use cxp_proto::v1;
use cxp_topology::scenario::Lined;
use cxp_topology::{BadValue, Basis, Handoff, Money, Step, Tariff, parse_step};
use serde_json::{Value, json};

use crate::output::{Output, count};
use crate::quantity::{rate, units};

/// A file's records as messages, and the line of each.
pub fn to_wire<T, W: for<'a> From<&'a T>>(rows: Vec<Lined<T>>) -> (Vec<W>, Vec<u64>) {
    rows.into_iter().map(|row| (W::from(&row.record), row.line)).unzip()
}

pub fn handoff(wire: Option<v1::Handoff>) -> Option<String> {
    Some(Handoff::try_from(wire?).ok()?.to_string())
}

pub fn show_stored(output: &Output, stored: v1::AdvertiseResponse, noun: &str) -> io::Result<()> {
    let v1::AdvertiseResponse { changed, unchanged } = stored;
    output.result(json!({ "changed": changed, "unchanged": unchanged }), || match unchanged {
        0 => format!("stored {}", count(changed, noun)),
        _ => format!("stored {}; {unchanged} unchanged", count(changed, noun)),
    })
}

pub fn impact_json(v1::Impact { moved, failed, degraded }: v1::Impact) -> Value {
    json!({ "moved": moved, "failed": failed, "degraded": degraded })
}

pub fn impact_text(impact: v1::Impact, is_dry_run: bool) -> String {
    let v1::Impact { moved, failed, degraded } = impact;
    let [have_moved, have_failed, are_degraded] = match is_dry_run {
        true => ["would move", "would fail", "would be degraded"],
        false => ["moved", "failed", "degraded"],
    };
    let mut text = format!("{} {have_moved}, {failed} {have_failed}", count(moved, "reservation"));
    if degraded > 0 {
        text += &format!(", {degraded} {are_degraded}");
    }
    text
}

pub fn show_impact(output: &Output, impact: v1::Impact, done: &str) -> io::Result<()> {
    output.result(impact_json(impact), || format!("{done}: {}", impact_text(impact, false)))
}

#[derive(clap::Args)]
pub struct Price {
    /// Per Mbit/s and month; replaces the whole tariff, steps and discount too
    #[arg(long, value_name = "AMOUNT", allow_hyphen_values = true)]
    price: Option<Money>,
    /// The price of the part of a reservation above each bandwidth, such as 1G=0.3,10G=0.2
    #[arg(long, value_name = "Q=AMOUNT,...", value_delimiter = ',', value_parser = parse_step, requires = "price")]
    price_steps: Vec<Step>,
    /// For r Mbit/s, lowers the price by this times ln r
    #[arg(long, value_name = "AMOUNT", requires = "price")]
    price_discount: Option<Money>,
    /// Which rate the price is applied to: reserved, volume or p95 [default: reserved]
    #[arg(long, value_name = "BASIS", requires = "price")]
    billed_on: Option<Basis>,
}

impl Price {
    pub fn tariff(&self) -> Result<Option<Tariff>, BadValue> {
        let discount = self.price_discount.unwrap_or_default();
        let tariff = self.price.map(|rate| Tariff::new(rate, self.price_steps.clone(), discount));
        Ok(tariff.transpose()?.map(|tariff| tariff.billed_on(self.billed_on.unwrap_or_default())))
    }
}

pub fn tariff_json(tariff: Option<v1::Tariff>) -> Value {
    let tariff = tariff.unwrap_or_default();
    let step = |step: &v1::tariff::Step| json!({ "from_mbps": rate(step.from_kbps).mbps(), "price_per_mbps": units(step.micros_per_mbps) });
    json!({
        "price_per_mbps": units(tariff.micros_per_mbps),
        "price_steps": tariff.steps.iter().map(step).collect::<Value>(),
        "billed_on": Basis::from(tariff.basis()).to_string(),
        "price_discount": units(tariff.discount_micros),
    })
}
