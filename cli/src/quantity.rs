//! Quantities on the command line, and from the wire. Offers round to worse, demands to stricter.

use cxp_topology::Rounding::{Down, Up};
use cxp_topology::{BadValue, Bandwidth, Latency, Mtu, Sender, Timestamp, parse_duration};

pub fn offered_bandwidth(text: &str) -> Result<Bandwidth, BadValue> {
    Bandwidth::parse(text, Down)
}

pub fn offered_latency(text: &str) -> Result<Latency, BadValue> {
    Latency::parse(text, Up)
}

pub fn demanded_bandwidth(text: &str) -> Result<Bandwidth, BadValue> {
    Bandwidth::parse(text, Up)
}

pub fn latency_bound(text: &str) -> Result<Latency, BadValue> {
    Latency::parse(text, Down).and_then(|bound| bound.positive().map(|()| bound))
}

/// As on the wire, in microseconds. Zero stands for `none`.
pub fn bound_or_none(text: &str) -> Result<u64, BadValue> {
    if text == "none" { Ok(0) } else { Ok(latency_bound(text)?.micros().into()) }
}

/// The bound that a field `max_latency_us` stands for.
pub fn bound(micros: u64) -> Option<Latency> {
    (micros > 0).then(|| delay(micros))
}

pub fn rate(kbps: u64) -> Bandwidth {
    Bandwidth::from_kbps(kbps)
}

pub fn delay(micros: u64) -> Latency {
    Latency::from_micros(micros.try_into().unwrap_or(u32::MAX))
}

/// A new end as the fields `end_unix_us` and `endless`.
pub fn new_end(end: Option<Timestamp>) -> (Option<i64>, bool) {
    (end.filter(|end| *end < Timestamp::MAX).map(Timestamp::micros), end == Some(Timestamp::MAX))
}

/// In RFC 3339.
pub fn time(unix_us: i64) -> String {
    Timestamp::from_micros(unix_us).to_string()
}

/// Millionths of the currency, as a JSON number of whole units.
pub fn units(micros: u64) -> f64 {
    micros as f64 / 1e6
}

/// A share from `25%`.
pub fn percentage(text: &str) -> Result<f64, BadValue> {
    let number =
        text.strip_suffix('%').or((text == "0").then_some(text)).and_then(|it| it.parse().ok());
    let percent: Option<f64> = number.filter(|percent| (0.0..=100.0).contains(percent));
    percent
        .map(|percent| percent / 100.0)
        .ok_or_else(|| BadValue::new("expected 0% to 100%, like 7.5%"))
}

/// A plain number from zero up.
pub fn amount(text: &str) -> Result<f64, BadValue> {
    text.parse()
        .ok()
        .filter(|number| (0.0..=1e15).contains(number))
        .ok_or_else(|| BadValue::new("expected a number from 0 to 1e15"))
}

/// The bytes that a field `mtu` stands for.
pub fn mtu(field: Option<u32>) -> u32 {
    field.unwrap_or(Mtu::DEFAULT.bytes())
}

/// In microseconds. Zero stands for the anchor's choice.
pub fn burst_or_default(text: &str) -> Result<u64, BadValue> {
    if text == "default" {
        return Ok(0);
    }
    match parse_duration(text)?.as_micros() as u64 {
        0 => Err(BadValue::new("a burst must be from 1 ms to 1 s")),
        micros => Ok(micros),
    }
}

/// As on the wire, where an empty one allows anyone.
pub fn sender_or_any(text: &str) -> Result<String, BadValue> {
    if text == "any" { Ok(String::new()) } else { Ok(text.parse::<Sender>()?.to_string()) }
}
