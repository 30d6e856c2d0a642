//! A list as CSV. Other people's text must not become a formula, a number or a date in a spreadsheet.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};

use cxp_topology::Timestamp;
use cxp_topology::table::{as_inert, as_text};
use ipnet::IpNet;
use itertools::Itertools;
use serde_json::Value;
use uuid::Uuid;

use super::list::{Column, List};
use super::order::{holds_times, plain};

pub fn write(list: &List, rows: &[usize], columns: &[Column]) -> anyhow::Result<String> {
    let mut file = csv::Writer::from_writer(Vec::new());
    file.write_record(columns.iter().map(|column| &column.name))?;
    let guard = if list.is_input_file { as_inert } else { as_text };
    for row in rows {
        file.write_record(columns.iter().map(|it| cell(&list.value(*row, it), &it.name, guard)))?;
    }
    Ok(String::from_utf8(file.into_inner()?)?)
}

fn cell(value: &Value, column: &str, guard: fn(&str) -> Cow<'_, str>) -> String {
    if column == "price_steps" {
        return price_steps(value);
    }
    let text = plain(value).replace(char::is_control, " ");
    let needs_guard = |item: &Value| item.as_str().is_some_and(|it| !has_safe_form(it, column));
    match value {
        Value::Array(items) if items.iter().any(needs_guard) => guard(&text).into(),
        _ if needs_guard(value) => guard(&text).into(),
        _ => text,
    }
}

/// Whether a spreadsheet leaves it as it is, although it may start with a digit.
fn has_safe_form(text: &str, column: &str) -> bool {
    (text.contains('-') && text.parse::<Uuid>().is_ok())
        || text.parse::<IpAddr>().is_ok()
        || text.parse::<IpNet>().is_ok()
        || text.parse::<SocketAddr>().is_ok()
        || (holds_times(column) && text.parse::<Timestamp>().is_ok())
}

/// As in a file of pathlets, so that the list can be read again.
fn price_steps(steps: &Value) -> String {
    let step =
        |it: &Value| format!("{}M={}", plain(&it["from_mbps"]), plain(&it["price_per_mbps"]));
    steps.as_array().into_iter().flatten().map(step).join(" ")
}
