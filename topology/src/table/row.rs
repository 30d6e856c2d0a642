//! One row of a table, read cell by cell.

use std::fmt::Display;
use std::str::FromStr;

use csv::StringRecord;
use rust_decimal::Decimal;

use super::number::{Mark, Readings};
use super::{FileError, Table};
use crate::invalid::quoted;
use crate::units::parse_decimal;
use crate::{Asn, BadValue, Invalid, Location, Money, Mtu, Tariff, parse_step};

pub struct Row<'a> {
    pub(super) table: &'a Table,
    /// Where each of the table's columns stands in the file.
    pub(super) positions: &'a [Option<usize>],
    pub(super) cells: &'a StringRecord,
    pub(super) line: u64,
}

impl Row<'_> {
    pub fn line(&self) -> u64 {
        self.line
    }

    /// The trimmed cell; empty where the file has none.
    pub fn text(&self, column: &str) -> &str {
        let index = self.table.columns.iter().position(|known| known.name == column);
        let position = self.positions[index.expect("a column that the table was opened with")];
        let cell = position.and_then(|at| self.cells.get(at)).unwrap_or_default();
        let trimmed = cell.trim_matches(|c: char| c.is_whitespace() || c == '\0');
        // After `, ` the parser takes a quote for part of the value.
        let unquoted = || trimmed.strip_prefix('"')?.strip_suffix('"');
        cell.starts_with(' ').then(unquoted).flatten().unwrap_or(trimmed)
    }

    /// The text of a cell that must have some.
    pub fn name(&self, column: &str) -> Result<&str, FileError> {
        self.with(column, |_| Ok(())).map(|()| self.text(column))
    }

    /// Reads a cell that must have a value.
    pub fn with<T>(
        &self,
        column: &str,
        read: impl FnOnce(&str) -> Result<T, BadValue>,
    ) -> Result<T, FileError> {
        match self.text(column) {
            "" => Err(self.error(column, "the cell is empty")),
            text => read(text).map_err(|bad| self.error(column, bad)),
        }
    }

    pub fn parse<T: FromStr<Err = BadValue>>(&self, column: &str) -> Result<T, FileError> {
        self.with(column, str::parse)
    }

    /// Reads a list separated by spaces, which may be empty.
    pub fn list<T: FromStr<Err = BadValue>>(&self, column: &str) -> Result<Vec<T>, FileError> {
        let items = self.text(column).split_whitespace().map(str::parse);
        items.collect::<Result<_, _>>().map_err(|bad| self.error(column, bad))
    }

    /// Reads a number in the file's own style, and converts it.
    pub fn number<T>(
        &self,
        column: &str,
        convert: impl FnOnce(Decimal) -> Result<T, BadValue>,
    ) -> Result<T, FileError> {
        self.with(column, |text| convert(self.decimal(text)?))
    }

    /// Reads a measurement or a price: any number from zero up.
    pub fn amount(&self, column: &str) -> Result<f64, FileError> {
        let in_range =
            |number: Decimal| f64::try_from(number).ok().filter(|it| (0.0..=1e15).contains(it));
        self.number(column, |number| {
            in_range(number)
                .ok_or_else(|| BadValue::new(format!("{number} is not between 0 and 1e15")))
        })
    }

    /// Reads `latitude` and `longitude`, unless both are empty.
    pub fn location(&self) -> Result<Option<Location>, FileError> {
        let degrees = |column| self.number(column, |it| f64::try_from(it).map_err(BadValue::new));
        if self.text("latitude").is_empty() && self.text("longitude").is_empty() {
            return Ok(None);
        }
        Location::from_degrees(degrees("latitude")?, degrees("longitude")?)
            .map(Some)
            .map_err(|bad| self.invalid(bad))
    }

    /// Reads `price_per_mbps`, `price_steps`, `price_discount` and `billed_on`.
    pub fn tariff(&self) -> Result<Tariff, FileError> {
        let money = |column| {
            self.optional(column, |row, at| row.number(at, Money::from_units))
                .map(Option::unwrap_or_default)
        };
        let steps = self.optional("price_steps", |row, at| {
            row.with(at, |text| text.split_whitespace().map(parse_step).collect())
        })?;
        let basis = self.optional("billed_on", Row::parse)?.unwrap_or_default();
        Tariff::new(money("price_per_mbps")?, steps.unwrap_or_default(), money("price_discount")?)
            .map(|tariff| tariff.billed_on(basis))
            .map_err(|bad| self.invalid(bad.at("tariff")))
    }

    /// Reads `mtu`, or gives the default if it is empty. `9,000` and `9.000` are not ambiguous here,
    /// since 9 is no MTU.
    pub(crate) fn mtu(&self) -> Result<Mtu, FileError> {
        let text = self.text("mtu");
        if text.is_empty() {
            return Ok(Mtu::DEFAULT);
        }
        let Readings { point, comma } = Readings::of(text);
        let mut whole = point.into_iter().chain(comma).filter(Decimal::is_integer);
        match whole.find_map(|number| Mtu::new(number.try_into().ok()?).ok()) {
            Some(mtu) => Ok(mtu),
            None => self.parse("mtu"),
        }
    }

    /// Reads an AS number, with or without `AS`.
    pub fn asn(&self, column: &str) -> Result<Asn, FileError> {
        self.parse(column).or_else(|error| {
            self.whole(column).ok().and_then(|number| Asn::new(number).ok()).ok_or(error)
        })
    }

    /// Reads a whole number, however the spreadsheet formatted it.
    pub fn whole(&self, column: &str) -> Result<u32, FileError> {
        self.with(column, |text| {
            let as_whole = |number: Decimal| number.is_integer().then(|| number.try_into().ok())?;
            let Readings { point, comma } = Readings::of(text);
            let whole = match (point.and_then(as_whole), comma.and_then(as_whole)) {
                (Some(a), Some(b)) if a != b => as_whole(self.decimal(text)?),
                (a, b) => a.or(b),
            };
            let problem = || format!("{} is not a whole number up to {}", quoted(text), u32::MAX);
            whole.ok_or_else(|| BadValue::new(problem()))
        })
    }

    /// Runs one of the readers above unless the cell is empty.
    pub fn optional<T>(
        &self,
        column: &str,
        read: impl FnOnce(&Self, &str) -> Result<T, FileError>,
    ) -> Result<Option<T>, FileError> {
        (!self.text(column).is_empty()).then(|| read(self, column)).transpose()
    }

    pub fn error(&self, column: &str, problem: impl Display) -> FileError {
        FileError::new(&self.table.path, problem).at(self.line, self.table.columns, column)
    }

    pub fn invalid(&self, invalid: Invalid) -> FileError {
        self.error(invalid.field, invalid.problem)
    }

    fn decimal(&self, text: &str) -> Result<Decimal, BadValue> {
        let commas_separate = self.table.header.delimiter == b',';
        if (commas_separate || !text.contains('.'))
            && let Some(plain) = parse_decimal(text)
        {
            return Ok(plain);
        }
        match Readings::of(text) {
            Readings { point: Some(point), comma: Some(comma) } if point != comma => {
                match self.table.mark() {
                    Some(Mark::Point) => Ok(point),
                    Some(Mark::Comma) => Ok(comma),
                    None => Err(BadValue::new(format!(
                        "{text:?} is ambiguous: {point} or {comma}? \
                         Use one decimal mark throughout and no thousands separators"
                    ))),
                }
            }
            Readings { point, comma } => point.or(comma).ok_or_else(|| {
                let digits = text.contains(|c: char| c.is_ascii_digit());
                let numeric = digits && text.parse::<f64>().is_ok();
                let problem = if numeric { "is out of range" } else { "is not a plain number" };
                BadValue::new(format!("{} {problem}", quoted(text)))
            }),
        }
    }
}
