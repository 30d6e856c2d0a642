//! Time zones, by name or by offset.

use cxp_topology::BadValue;
use jiff::tz::{Offset, TimeZone};

use crate::suggestion::{did_you_mean, quoted};

const MAX_OFFSET_HOURS: u8 = 14;

/// The zone in `TZ`, or else the system's. A system with none is on UTC.
pub fn of_this_machine() -> Result<TimeZone, BadValue> {
    match TimeZone::try_system() {
        Ok(zone) => Ok(zone),
        Err(_) if std::env::var_os("TZ").is_none() => Ok(TimeZone::UTC),
        Err(_) => Err(BadValue::new("the variable TZ names no known zone; add a zone, like UTC")),
    }
}

/// Reads `UTC`, `+01:00`, `UTC+1` or `Europe/Berlin`. An abbreviation such as `IST` has several
/// meanings, and `CET` may or may not mean summer time, so those are refused.
pub fn named(name: &str) -> Result<TimeZone, BadValue> {
    let capitals = name.to_uppercase();
    let after_utc = ["UTC", "GMT", "Z"].iter().find_map(|utc| capitals.strip_prefix(utc));
    if after_utc == Some("") {
        return Ok(TimeZone::UTC);
    }
    if let Some(offset) = offset(after_utc.unwrap_or(name)) {
        return Ok(TimeZone::fixed(offset));
    }
    if name.contains('/')
        && let Ok(zone) = TimeZone::get(name)
    {
        return Ok(zone);
    }
    Err(unknown(name))
}

/// Reads `+1`, `+01`, `+0100` or `+01:00`.
fn offset(text: &str) -> Option<Offset> {
    let (sign, digits) = match text.split_at_checked(1)? {
        ("+", digits) => (1, digits),
        ("-", digits) => (-1, digits),
        _ => return None,
    };
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "00"),
    };
    let number = |text: &str| text.parse::<u8>().ok().filter(|_| !text.starts_with('+'));
    let hours = number(hours).filter(|hours| *hours <= MAX_OFFSET_HOURS)?;
    let minutes = number(minutes).filter(|number| *number < 60 && minutes.len() == 2)?;
    Offset::from_seconds(sign * (3600 * i32::from(hours) + 60 * i32::from(minutes))).ok()
}

fn unknown(name: &str) -> BadValue {
    let shown = quoted(name);
    let known: Vec<_> = jiff::tz::db().available().map(|it| it.as_str().to_owned()).collect();
    if known.is_empty() {
        let advice = "install tzdata, or write UTC or an offset like +01:00";
        return BadValue::new(format!("this machine does not know the zone {shown}; {advice}"));
    }
    let advice = "write a name like Europe/Berlin, UTC, or an offset like +01:00";
    if name.len() <= 4 && name.bytes().all(|byte| byte.is_ascii_uppercase()) {
        return BadValue::new(format!("the zone {shown} can have several meanings; {advice}"));
    }
    let places = known.iter().filter(|zone| zone.contains('/'));
    let hint = did_you_mean(name, places.map(|zone| (zone.as_str(), zone.as_str())));
    BadValue::new(format!("unknown zone {shown}{hint}; {advice}"))
}
