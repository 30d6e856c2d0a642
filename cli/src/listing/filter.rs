//! A condition on one column of a list.

use std::cmp::Ordering;
use std::mem::discriminant;
use std::slice::from_ref;
use std::str::FromStr;

use cxp_topology::{Asn, BadValue, Bandwidth, Rounding, parse_duration};
use itertools::Itertools;
use serde_json::Value;

use super::list::List;
use super::order::{Comparable, holds_times, plain};
use crate::output::note;
use crate::suggestion::{did_you_mean, quoted};
use crate::when;

#[derive(Clone, Copy, PartialEq)]
enum Sign {
    Equal,
    Unequal,
    Contains,
    Beyond(Ordering),
    EqualOrBeyond(Ordering),
}

/// The longer spellings come first.
const SIGNS: [(&str, Sign); 8] = [
    ("==", Sign::Equal),
    ("!=", Sign::Unequal),
    ("<=", Sign::EqualOrBeyond(Ordering::Less)),
    (">=", Sign::EqualOrBeyond(Ordering::Greater)),
    ("=", Sign::Equal),
    ("~", Sign::Contains),
    ("<", Sign::Beyond(Ordering::Less)),
    (">", Sign::Beyond(Ordering::Greater)),
];

#[derive(Clone)]
pub struct Filter {
    column: String,
    sign: Sign,
    operand: String,
}

impl FromStr for Filter {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let sign_start = text.find(['=', '!', '<', '>', '~']).unwrap_or(text.len());
        let (column, rest) = text.split_at(sign_start);
        let signed = |(spelling, sign): &(&str, Sign)| Some((*sign, rest.strip_prefix(spelling)?));
        let Some((sign, operand)) = SIGNS.iter().find_map(signed) else {
            let expected = "a column, a sign and a value, like state=active";
            return Err(BadValue::new(format!("expected {expected}; put < and > in quotes")));
        };
        if operand.starts_with(['<', '>']) {
            return Err(BadValue::new("the signs are =, !=, <, <=, >, >= and ~"));
        }
        Ok(Self { column: column.into(), sign, operand: operand.trim().into() })
    }
}

impl Filter {
    /// Keeps the rows that meet it.
    pub fn retain(&self, list: &List, rows: &mut Vec<usize>) -> Result<(), BadValue> {
        let column = list.column(&self.column)?;
        let values: Vec<_> = (0..list.len()).map(|row| list.value(row, &column)).collect();
        let operand = self.operand_for(&column.name, &values)?;
        let meets = |value: &Value| self.meets(value, &column.name, &operand);
        // A list of pathlets equals p1 if one of them does.
        let is_met = |value: &Value| match value.as_array() {
            Some(items) if !items.is_empty() => items.iter().any(meets),
            _ => meets(value),
        };
        let is_text = matches!(operand, Comparable::Text(_));
        if self.sign == Sign::Equal && is_text && !values.iter().any(is_met) {
            self.note_no_match(&column.name, &values);
        }
        rows.retain(|row| is_met(&values[*row]) != (self.sign == Sign::Unequal));
        Ok(())
    }

    fn note_no_match(&self, column: &str, values: &[Value]) {
        let items = values.iter().flat_map(|it| it.as_array().map_or(from_ref(it), Vec::as_slice));
        let present = items.filter_map(Value::as_str).unique().map(|text| (text, text));
        let suggestion = did_you_mean(&self.operand, present);
        note(format!("no row has {} in the column {column}{suggestion}", quoted(&self.operand)));
    }

    /// The operand as the kind of value that the column holds.
    fn operand_for(&self, column: &str, values: &[Value]) -> Result<Comparable, BadValue> {
        let text = self.operand.as_str();
        let present = || values.iter().map(|value| value.get(0).unwrap_or(value));
        if text.is_empty() || self.sign == Sign::Contains {
            Ok(Comparable::text(text))
        } else if holds_times(column) {
            when::instant(text).map(Comparable::Time)
        } else if present().any(Value::is_number) {
            number(text, column).map(Comparable::Number)
        } else if present().any(Value::is_boolean) {
            match text.to_lowercase().as_str() {
                "true" | "yes" => Ok(Comparable::text("true")),
                "false" | "no" => Ok(Comparable::text("false")),
                _ => Err(BadValue::new(format!("{column} is yes or no, not {}", quoted(text)))),
            }
        } else {
            Ok(Comparable::text(text))
        }
    }

    /// `Unequal` is tested as `Equal`, and the caller turns the answer around.
    fn meets(&self, value: &Value, column: &str, operand: &Comparable) -> bool {
        let order = || {
            let value = Comparable::of(value, column);
            if discriminant(&value) == discriminant(operand) {
                value.partial_cmp(operand)
            } else {
                None
            }
        };
        let text = || plain(value).to_lowercase();
        match self.sign {
            Sign::Contains => text().contains(&self.operand.to_lowercase()),
            // p01 sorts as p1 does, but is another id.
            Sign::Equal | Sign::Unequal
                if matches!(operand, Comparable::Text(_)) && value.is_string() =>
            {
                text() == self.operand.to_lowercase()
            }
            Sign::Equal | Sign::Unequal => order() == Some(Ordering::Equal),
            Sign::Beyond(side) => order() == Some(side),
            Sign::EqualOrBeyond(side) => order().is_some_and(|it| it == side || it.is_eq()),
        }
    }
}

/// A bare number is in the unit that the column's name ends with.
fn number(text: &str, column: &str) -> Result<f64, BadValue> {
    if let Some(number) = text.parse().ok().filter(|number: &f64| number.is_finite()) {
        return Ok(number);
    }
    let time_in = |micros: f64| parse_duration(text).map(|time| time.as_micros() as f64 / micros);
    match column.rsplit('_').next().unwrap_or_default() {
        "mbps" if !column.contains("price") => Ok(Bandwidth::parse(text, Rounding::Down)?.mbps()),
        "ms" => time_in(1e3),
        "s" | "seconds" => time_in(1e6),
        "days" => time_in(86_400e6),
        "asn" | "origin" | "origins" | "isps" => Ok(text.parse::<Asn>()?.number().into()),
        _ => Err(BadValue::new(format!("{column} holds numbers, and {} is none", quoted(text)))),
    }
}
