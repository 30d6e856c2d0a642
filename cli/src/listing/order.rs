//! How the values of a column compare: numbers as numbers, times as times, and `p2` before `p10`.

use std::cmp::Ordering;

use cxp_topology::Timestamp;
use itertools::Itertools;
use serde_json::Value;

const TIME_COLUMNS: [&str; 8] =
    ["start", "end", "time", "created", "ended", "held_until", "expires", "revoked"];

pub fn holds_times(column: &str) -> bool {
    TIME_COLUMNS.contains(&column)
}

/// A run of digits, or of other characters.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Run {
    /// With no leading zeros, so that a longer one is larger.
    Digits {
        count: usize,
        digits: String,
    },
    Letters(String),
}

/// JSON has no NaN, so the order is total.
#[derive(PartialEq, PartialOrd)]
pub enum Comparable {
    Number(f64),
    Time(Timestamp),
    Text(Vec<Run>),
    Missing,
}

impl Comparable {
    pub fn of(value: &Value, column: &str) -> Self {
        if let Some(number) = value.as_f64() {
            return Self::Number(number);
        }
        let text = plain(value);
        if holds_times(column)
            && let Ok(time) = text.parse()
        {
            return Self::Time(time);
        }
        Self::text(&text)
    }

    /// Capitals make no difference.
    pub fn text(text: &str) -> Self {
        if text.is_empty() {
            return Self::Missing;
        }
        let text = text.to_lowercase();
        let runs = text.chars().chunk_by(char::is_ascii_digit);
        let runs = runs.into_iter().map(|(is_number, run)| {
            if !is_number {
                return Run::Letters(run.collect());
            }
            let digits: String = run.skip_while(|digit| *digit == '0').collect();
            Run::Digits { count: digits.len(), digits }
        });
        Self::Text(runs.collect())
    }

    /// Missing values come last in both directions.
    pub fn order(&self, other: &Self, is_descending: bool) -> Ordering {
        let order = self.partial_cmp(other).unwrap_or(Ordering::Equal);
        let is_either_missing = *self == Self::Missing || *other == Self::Missing;
        if is_descending && !is_either_missing { order.reverse() } else { order }
    }
}

/// A value as one cell. Spaces separate the items of a list, as they do in the files that cxp reads.
pub fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        Value::Array(items) if !items.iter().any(Value::is_object) => {
            items.iter().map(plain).join(" ")
        }
        other => other.to_string(),
    }
}
