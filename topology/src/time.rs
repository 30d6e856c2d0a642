//! Instants and the windows between them.

use std::fmt;
use std::ops::Add;
use std::str::FromStr;
use std::time::Duration;

use crate::invalid::{BadValue, Invalid, quoted};
use crate::units::{Rounding, parse_micros};

/// Microseconds since 1970, UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

impl Timestamp {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);

    pub fn now() -> Self {
        Self(jiff::Timestamp::now().as_microsecond())
    }

    /// For trusted values. Input goes through [`Self::checked`].
    pub const fn from_micros(micros: i64) -> Self {
        Self(micros)
    }

    pub fn checked(micros: i64) -> Result<Self, BadValue> {
        if micros < 0 || jiff::Timestamp::from_microsecond(micros).is_err() {
            return Err(BadValue::new("the time is not between the years 1970 and 9999"));
        }
        Ok(Self(micros))
    }

    /// For the times in a measurement file, which often have no zone, and are then taken as UTC.
    /// Twelve or fourteen digits may spell a time, like `203001310900`. Any other whole number counts
    /// seconds since 1970, or milliseconds if it is too large for that.
    pub fn parse_leniently(text: &str) -> Result<Self, BadValue> {
        if let Ok(time) = text.parse() {
            return Ok(time);
        }
        if let (Ok(count), None) = (text.parse::<i64>(), compact_time(text)) {
            let seconds = Self::checked(count.saturating_mul(1_000_000));
            return seconds.or_else(|_| Self::checked(count.saturating_mul(1000)));
        }
        let time = clock_time(text).and_then(|time| jiff::tz::Offset::UTC.to_timestamp(time).ok());
        let Some(time) = time else {
            let expected = "like 2030-01-31 09:00:00 or 2030-01-31T09:00:00Z";
            let has_slashes = text.find('/').is_some_and(|at| at <= 2);
            let why = if has_slashes {
                "; with slashes, the day and the month can be confused"
            } else {
                ""
            };
            return Err(BadValue::new(format!("{} is not a time {expected}{why}", quoted(text))));
        };
        Self::checked(time.as_microsecond())
    }

    pub const fn micros(self) -> i64 {
        self.0
    }

    /// The time from `earlier` to this one, or zero.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }
}

/// A time with no zone, in one of the forms whose day and month cannot be confused.
fn clock_time(text: &str) -> Option<jiff::civil::DateTime> {
    let written = |date: &str| {
        let parse = |time| jiff::civil::DateTime::strptime(format!("{date} {time}"), text).ok();
        ["%H:%M:%S", "%H:%M"].into_iter().find_map(parse).filter(|time| time.year() >= 1970)
    };
    let dates = ["%Y/%m/%d", "%d.%m.%Y", "%d %b %Y"];
    compact_time(text).or_else(|| text.parse().ok()).or_else(|| dates.into_iter().find_map(written))
}

/// As counts since 1970, such numbers would be before 1977 or after 2500.
fn compact_time(text: &str) -> Option<jiff::civil::DateTime> {
    let format = match text.len() {
        12 => "%Y%m%d%H%M",
        14 => "%Y%m%d%H%M%S",
        _ => return None,
    };
    let time = jiff::civil::DateTime::strptime(format, text).ok()?;
    (1970..2200).contains(&time.year()).then_some(time)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros().try_into().unwrap_or(i64::MAX)))
    }
}

impl FromStr for Timestamp {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let time: jiff::Timestamp = text.parse().map_err(|_| {
            let expected =
                "an RFC 3339 time with a zone and before the year 9999, like 2030-01-31T09:00:00Z";
            BadValue::new(format!("{} is not {expected}", quoted(text)))
        })?;
        Self::checked(time.as_microsecond())
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_microsecond(self.0) {
            Ok(time) => time.fmt(f),
            Err(_) if self.0 < 0 => f.write_str("the beginning of time"),
            Err(_) => f.write_str("the end of time"),
        }
    }
}

/// Reads `20s`, `500ms`, `2h`, `30d` or `3y`, up to ten years. A year is 365 days.
pub fn parse_duration(text: &str) -> Result<Duration, BadValue> {
    let span = Duration::from_micros(parse_micros(text, Rounding::Up)?);
    if span > Duration::from_secs(10 * 366 * 86_400) {
        return Err(BadValue::new(format!("{} is over ten years", quoted(text))));
    }
    Ok(span)
}

/// A span of time that includes its start but not its end, so back-to-back windows do not overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Window {
    pub start: Timestamp,
    pub end: Timestamp,
}

impl Window {
    /// From now on, with no end.
    pub const ALWAYS: Self = Self { start: Timestamp::MIN, end: Timestamp::MAX };

    pub fn new(start: Option<Timestamp>, end: Option<Timestamp>) -> Result<Self, Invalid> {
        let start = start.unwrap_or(Timestamp::MIN);
        let end = end.unwrap_or(Timestamp::MAX);
        if end <= start {
            return Err(Invalid::new(
                "end_unix_us",
                format!("{end} is not after the start, {start}"),
            ));
        }
        Ok(Self { start, end })
    }

    /// The start and the end, where they were given.
    pub fn bounds(self) -> (Option<Timestamp>, Option<Timestamp>) {
        (
            (self.start != Timestamp::MIN).then_some(self.start),
            (self.end != Timestamp::MAX).then_some(self.end),
        )
    }

    pub fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// The same from `now` on, written with no start once it has begun.
    pub fn as_of(self, now: Timestamp) -> Self {
        if self.start <= now { Self { start: Timestamp::MIN, ..self } } else { self }
    }

    /// A window of the same length with another start. This one must have a start.
    pub fn moved_to(self, start: Timestamp) -> Self {
        let end = self.bounds().1.map_or(Timestamp::MAX, |end| start + end.since(self.start));
        Self { start, end }
    }

    /// The part that two windows share. Its length is zero if they share none.
    pub fn within(self, other: Self) -> Self {
        Self { start: self.start.max(other.start), end: self.end.min(other.end) }
    }

    pub fn length(self) -> Duration {
        self.end.since(self.start)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }
}

/// A calendar month in UTC, which is what prices are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Month(jiff::civil::Date);

impl Month {
    pub fn of(time: Timestamp) -> Self {
        let time = jiff::Timestamp::from_microsecond(time.0.max(0)).unwrap_or(jiff::Timestamp::MAX);
        Self(jiff::tz::Offset::UTC.to_datetime(time).date().first_of_month())
    }

    /// So many months later, or earlier.
    pub fn shifted(self, months: i8) -> Self {
        Self(self.0.saturating_add(jiff::Span::new().months(months)))
    }

    pub fn window(self) -> Window {
        let start = |month: Self| {
            let time = jiff::tz::Offset::UTC.to_timestamp(month.0.into());
            time.map_or(Timestamp::MAX, |time| Timestamp(time.as_microsecond()))
        };
        Window { start: start(self), end: start(self.shifted(1)) }
    }
}

impl FromStr for Month {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let problem = |_| BadValue::new(format!("{} is not a month, like 2030-01", quoted(text)));
        format!("{text}-01").parse().map(Self).map_err(problem)
    }
}

#[test]
fn a_measurements_time_is_read_unless_its_day_and_month_can_be_confused() {
    let expected: Timestamp = "2030-02-01T09:10:00Z".parse().unwrap();
    for text in [
        "2030-02-01T10:10:00+01:00",
        "2030-02-01 09:10",
        "2030/02/01 09:10:00",
        "01.02.2030 09:10",
        "1 Feb 2030 09:10:00",
        "203002010910",
        "20300201091000",
        "1896167400",
        "1896167400000",
    ] {
        assert_eq!(Timestamp::parse_leniently(text).unwrap(), expected, "{text}");
    }
    for text in ["01/02/2030 09:10:00", "01/02/30 09:10"] {
        let error = Timestamp::parse_leniently(text).unwrap_err();
        assert!(error.to_string().contains("can be confused"), "{error}");
    }
}
