//! Splits a written time into its day, its time of day and its zone.

use cxp_topology::BadValue;
use jiff::Span;
use jiff::civil::{Date, DateTime, Time};

use crate::suggestion::quoted;

/// Each has the year first or the month in letters, so none has a second reading.
const DAY_FORMATS: [&str; 6] =
    ["%Y-%m-%d", "%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"];
const CLOCK_FORMATS: [&str; 5] = ["%H:%M", "%H:%M:%S%.f", "%I%p", "%I:%M%p", "%I:%M:%S%p"];
/// A day has at most three words, as in `5 Jan 2030`.
const MAX_DAY_WORDS: usize = 3;

enum Day {
    Date(Date),
    AfterToday(i8),
}

pub struct Written {
    day: Day,
    /// Midnight, if none is written.
    clock: Time,
    pub zone: Option<String>,
}

pub fn not_a_time(text: &str) -> BadValue {
    BadValue::new(format!(
        "{} is not a time, like \"2030-01-31 09:00 Europe/Berlin\", \"tomorrow 09:00 UTC\", \
         +2h, or RFC 3339",
        quoted(text)
    ))
}

impl Written {
    pub fn read(text: &str) -> Result<Self, BadValue> {
        let spaced = with_spaces(text);
        let words: Vec<_> = spaced.split_whitespace().filter(|word| *word != "at").collect();
        let day_of = |count| Some((day(&words.get(..count)?.join(" "))?, &words[count..]));
        let Some((day, rest)) = (1..=MAX_DAY_WORDS).find_map(day_of) else {
            return Err(bad_day(words.first().copied().unwrap_or_default(), text));
        };
        let (clock, zone) = clock_and_zone(rest).ok_or_else(|| not_a_time(text))?;
        Ok(Self { day, clock, zone })
    }

    pub fn on_calendar(&self, today: Date) -> Result<DateTime, BadValue> {
        let date = match self.day {
            Day::Date(date) => date,
            Day::AfterToday(days) => {
                today.checked_add(Span::new().days(days)).map_err(BadValue::new)?
            }
        };
        Ok(date.to_datetime(self.clock))
    }
}

/// Turns the `T` after a date, commas, and the brackets around a zone into spaces.
fn with_spaces(text: &str) -> String {
    let text = text.replace([',', '[', ']'], " ");
    match text.split_once(['T', 't']) {
        Some((date, rest)) if date.parse::<Date>().is_ok() => format!("{date} {rest}"),
        _ => text,
    }
}

fn day(text: &str) -> Option<Day> {
    match text.to_lowercase().as_str() {
        "yesterday" => Some(Day::AfterToday(-1)),
        "today" => Some(Day::AfterToday(0)),
        "tomorrow" => Some(Day::AfterToday(1)),
        _ => {
            let date = DAY_FORMATS.iter().find_map(|format| Date::strptime(format, text).ok())?;
            // In 01/02/03, any of the numbers could be the year.
            (date.year() >= 1000).then_some(Day::Date(date))
        }
    }
}

fn bad_day(first_word: &str, text: &str) -> BadValue {
    let parts: Vec<_> = first_word.split(['/', '.', '-']).collect();
    let is_number = |part: &&str| part.parse::<u16>().is_ok();
    let shown = quoted(first_word);
    if parts.len() == 3 && parts.iter().all(is_number) {
        if parts[0].len() == 4 && !first_word.contains('.') {
            return BadValue::new(format!("the calendar has no day {shown}"));
        }
        let advice = "write the year, the month and the day, like 2030-01-31";
        return BadValue::new(format!("countries read {shown} in different orders; {advice}"));
    }
    if clock(first_word).is_some() {
        return BadValue::new(format!(
            "{shown} has no day; put a date, today or tomorrow before it"
        ));
    }
    not_a_time(text)
}

fn clock(text: &str) -> Option<Time> {
    CLOCK_FORMATS.iter().find_map(|format| Time::strptime(format, text).ok())
}

/// Reads the words after the day. Both parts are optional.
fn clock_and_zone(words: &[&str]) -> Option<(Time, Option<String>)> {
    let is_half_of_day = |word: &str| ["am", "pm"].contains(&word.to_lowercase().as_str());
    let (written, rest) = match words {
        [hours, half, rest @ ..] if is_half_of_day(half) => (format!("{hours}{half}"), rest),
        [first, rest @ ..] if first.starts_with(|it: char| it.is_ascii_digit()) => {
            (first.to_string(), rest)
        }
        _ => ("00:00".into(), words),
    };
    // A zone may follow with no space, as in 09:00Z and 09:00+01:00.
    let zone_start = written.find(['Z', 'z', '+', '-']).unwrap_or(written.len());
    let (written, attached) = written.split_at(zone_start);
    let zone = match (attached, rest) {
        ("", []) => None,
        (zone, []) | ("", &[zone]) => Some(zone.to_owned()),
        _ => return None,
    };
    Some((clock(written)?, zone))
}
