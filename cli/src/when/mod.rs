//! Times and durations as people write them. Whatever has two readings is an error.
//!
//! - `calendar`: the day and the time of day. `zone`: the time zone.

mod calendar;
mod zone;

use std::sync::LazyLock;
use std::time::Duration;

use cxp_topology::{BadValue, Timestamp, parse_duration};
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Span, SpanRelativeTo};

use self::calendar::Written;
use crate::output::note;
use crate::suggestion::quoted;

const MAX_BYTES: usize = 200;

/// All times of one command count from the same instant.
static NOW: LazyLock<Timestamp> = LazyLock::new(Timestamp::now);

pub fn now() -> Timestamp {
    *NOW
}

/// Reads a time. If it has no zone, it is in this machine's, and a note says so.
pub fn instant(text: &str) -> Result<Timestamp, BadValue> {
    let reading = read(text, now(), zone::of_this_machine)?;
    if let Some(zone) = reading.assumed_zone {
        note(format!("{} is taken in {zone}: {}", quoted(text), reading.time));
    }
    Ok(reading.time)
}

/// A time, or `never`, which is the end of time.
pub fn end_or_never(text: &str) -> Result<Timestamp, BadValue> {
    if text.eq_ignore_ascii_case("never") { Ok(Timestamp::MAX) } else { instant(text) }
}

/// Reads `2h`, `1h30m` or `3 days`. A day is 24 hours. It is above zero, and at most ten years.
pub fn duration(text: &str) -> Result<Duration, BadValue> {
    if text.strip_suffix('M').is_some_and(|number| number.trim().parse::<f64>().is_ok()) {
        return Err(BadValue::new("M could be minutes or months; write min, or a number of days"));
    }
    if text.contains(',') {
        return Err(BadValue::new("a comma could be decimal or not; write 1.5h, or 1500h"));
    }
    let length = match (parse_duration(text), text.parse::<Span>()) {
        (Ok(length), _) => length,
        (Err(_), Ok(span)) => length_of(span)?,
        (Err(_), Err(_)) => {
            let expected = "a duration of up to ten years, like 2h, 1h30m or 30d";
            return Err(BadValue::new(format!("{} is not {expected}", quoted(text))));
        }
    };
    if length.is_zero() {
        return Err(BadValue::new("the duration must be above zero"));
    }
    Ok(length)
}

fn length_of(span: Span) -> Result<Duration, BadValue> {
    let length = span.to_duration(SpanRelativeTo::days_are_24_hours());
    let length = length.map_err(|_| {
        BadValue::new("months differ in length; give days, like 30d, or years of 365 days, like 1y")
    })?;
    parse_duration(&format!("{}us", length.as_micros().max(0)))
        .map_err(|_| BadValue::new("the duration is over ten years"))
}

struct Reading {
    time: Timestamp,
    /// The name of the zone that stood in for a missing one.
    assumed_zone: Option<String>,
}

fn read(
    text: &str,
    now: Timestamp,
    default_zone: impl FnOnce() -> Result<TimeZone, BadValue>,
) -> Result<Reading, BadValue> {
    let text = text.trim();
    if let Some(time) = absolute_or_relative(text, now)? {
        return Ok(Reading { time, assumed_zone: None });
    }
    let written = Written::read(text)?;
    let (zone, assumed_zone) = match &written.zone {
        Some(name) => (zone::named(name)?, None),
        None => {
            let zone = default_zone()?;
            let name = zone.iana_name().unwrap_or("this machine's zone").to_owned();
            (zone, Some(name))
        }
    };
    let now = jiff::Timestamp::from_microsecond(now.micros()).map_err(BadValue::new)?;
    let local = written.on_calendar(zone.to_datetime(now).date())?;
    Ok(Reading { time: in_zone(local, &zone)?, assumed_zone })
}

/// The forms that need no zone: RFC 3339, `now`, `+2h`, `in 2h` and `2h ago`.
fn absolute_or_relative(text: &str, now: Timestamp) -> Result<Option<Timestamp>, BadValue> {
    if let Ok(time) = text.parse() {
        return Ok(Some(time));
    }
    if text.len() > MAX_BYTES {
        return Err(calendar::not_a_time(text));
    }
    if text.eq_ignore_ascii_case("now") {
        return Ok(Some(now));
    }
    let ahead = ["+", "now+", "in "].iter().find_map(|word| text.strip_prefix(word));
    if let Some(length) = ahead {
        return Ok(Some(now + duration(length.trim())?));
    }
    let Some(length) = text.strip_suffix(" ago") else { return Ok(None) };
    let micros = duration(length.trim())?.as_micros() as i64;
    Timestamp::checked(now.micros() - micros).map(Some)
}

fn in_zone(local: DateTime, zone: &TimeZone) -> Result<Timestamp, BadValue> {
    let shown = local.strftime("%Y-%m-%d %H:%M");
    let name = zone.iana_name().unwrap_or("this zone");
    match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } => {
            let time = offset.to_timestamp(local);
            Timestamp::checked(time.map_or(i64::MAX, |time| time.as_microsecond()))
        }
        AmbiguousOffset::Gap { .. } => Err(BadValue::new(format!(
            "there is no {shown} in {name}, because the clocks go forward then"
        ))),
        AmbiguousOffset::Fold { before, after } => Err(BadValue::new(format!(
            "{shown} comes twice in {name}, because the clocks go back then; \
             write \"{shown} {before}\" for the first or \"{shown} {after}\" for the second"
        ))),
    }
}

#[cfg(test)]
mod tests;
