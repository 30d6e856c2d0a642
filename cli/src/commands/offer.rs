//! What the commands for exchanges, pathlets and access pathlets have in common.

use std::io;

use cxp_proto::v1;
use cxp_topology::Handoff;
use cxp_topology::scenario::Lined;
use serde_json::json;

use crate::output::{Output, count};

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

pub fn show_impact(output: &Output, impact: v1::Impact, done: &str) -> io::Result<()> {
    let v1::Impact { moved, failed, degraded } = impact;
    let mut text = format!("{done}: {} moved, {failed} failed", count(moved, "reservation"));
    if degraded > 0 {
        text += &format!(", {degraded} degraded");
    }
    output.result(json!({ "moved": moved, "failed": failed, "degraded": degraded }), || text)
}
