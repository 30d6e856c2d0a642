//! One row of a table, read cell by cell.

use std::fmt::Display;
use std::str::FromStr;

use csv::StringRecord;
use rust_decimal::Decimal;

use super::number::{Mark, Readings, split_unit};
use super::{Column, FileError, Kind, Table, workbook};
use crate::invalid::quoted;
use crate::units::{kbps_in, micros_in, parse_decimal};
use crate::{Asn, BadValue, Endpoint, Invalid, Location, Money, Mtu, Step, Tariff, parse_step};

pub struct Row<'a> {
    pub(super) table: &'a Table,
    /// Where each of the table's columns stands in the file.
    pub(super) positions: &'a [Option<usize>],
    pub(super) cells: &'a StringRecord,
    pub(super) line: u64,
}

/// The items of a cell, which spaces, commas, semicolons or bars separate.
pub fn list_items(cell: &str) -> impl Iterator<Item = &str> {
    let is_separator = |c: char| c.is_whitespace() || matches!(c, ',' | ';' | '|');
    cell.split(is_separator).filter(|item| !item.is_empty())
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

    /// Fails on a workbook's cell whose value is not what a spreadsheet would show.
    pub(super) fn check_cells(&self) -> Result<(), FileError> {
        let columns = if self.table.is_workbook { self.table.columns } else { &[] };
        for column in columns {
            if let Some(problem) = workbook::problem_of(self.text(column.name)) {
                return Err(self.error(column.name, problem));
            }
        }
        Ok(())
    }

    pub(super) fn check_exchanges(&self) -> Result<(), FileError> {
        let Some(network) = &self.table.network else { return Ok(()) };
        for column in self.table.columns.iter().filter(|column| column.kind == Kind::Place) {
            if let Ok(Endpoint::Exchange(id)) = self.text(column.name).parse() {
                network.exchange_key(&id).map_err(|bad| self.error(column.name, bad))?;
            }
        }
        Ok(())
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

    /// Reads a list separated by spaces, commas, semicolons or bars, which may be empty.
    pub fn list<T: FromStr<Err = BadValue>>(&self, column: &str) -> Result<Vec<T>, FileError> {
        let text = self.text(column);
        let is_grouped = |word: &&str| word.contains(',') && Readings::of(word).point.is_some();
        if let Some(word) = text.split_whitespace().find(is_grouped) {
            let problem = "may be one number or a list; separate a list with spaces";
            return Err(self.error(column, format!("{} {problem}", quoted(word))));
        }
        let items = list_items(text).map(str::parse);
        items.collect::<Result<_, _>>().map_err(|bad| self.error(column, bad))
    }

    /// Reads a number in the file's own style, and converts it. In a column of Mbit/s or ms, it may have
    /// a unit of its own.
    pub fn number<T>(
        &self,
        column: &str,
        convert: impl FnOnce(Decimal) -> Result<T, BadValue>,
    ) -> Result<T, FileError> {
        self.with(column, |text| convert(self.quantity(self.column(column), text)?))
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
            row.with(at, |text| text.split_whitespace().map(|step| row.step(step)).collect())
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
                (Some(a), Some(b)) if a != b => as_whole(self.decimal(text, false)?),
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
        let Table { path, columns, header, .. } = self.table;
        let mut error = FileError::new(path, problem).at(self.line, columns, column);
        error.column = error.column.map(|name| header.name_in_file(self.column(name)));
        error
    }

    pub fn invalid(&self, invalid: Invalid) -> FileError {
        self.error(invalid.field, invalid.problem)
    }

    fn column(&self, name: &str) -> &Column {
        let column = self.table.columns.iter().find(|known| known.name == name);
        column.expect("a column that the table was opened with")
    }

    /// The numbers of `BANDWIDTH=PRICE` are in the file's own style too.
    fn step(&self, text: &str) -> Result<Step, BadValue> {
        let text = text.trim_end_matches([',', ';']);
        let Some((floor, rate)) = text.split_once('=') else { return parse_step(text) };
        let (floor, unit) = split_unit(floor);
        if unit.is_empty() {
            return parse_step(text);
        }
        let floor = self.decimal(floor, false)?;
        let rate = self.decimal(rate, false)?;
        parse_step(&format!("{floor}{unit}={rate}"))
    }

    /// In the unit that the column's name ends in.
    fn quantity(&self, column: &Column, text: &str) -> Result<Decimal, BadValue> {
        let is_small = column.kind == Kind::Small;
        let is_in_mbps = column.name.ends_with("_mbps") && !column.name.ends_with("_per_mbps");
        let (number, unit) = split_unit(text);
        let (thousandths, examples) = match column.name {
            _ if number.is_empty() || unit.is_empty() => return self.decimal(text, is_small),
            name if name.ends_with("_ms") => (micros_in(unit), "time, like ms or us"),
            _ if is_in_mbps || column.kind == Kind::Rate => {
                (kbps_in(unit), "bandwidth in bits, like M or Gbit/s")
            }
            _ => return self.decimal(text, is_small),
        };
        let unknown = || BadValue::new(format!("{} is not a unit of {examples}", quoted(unit)));
        let factor = thousandths.ok_or_else(unknown)? / Decimal::ONE_THOUSAND;
        Ok(self.decimal(number, false)?.saturating_mul(factor))
    }

    fn decimal(&self, text: &str, is_small: bool) -> Result<Decimal, BadValue> {
        // Between commas, a decimal comma would need quotation marks.
        let has_no_commas = self.table.header.delimiter == b',' && !self.table.has_quotes;
        if (has_no_commas || !text.contains('.'))
            && let Some(plain) = parse_decimal(text)
        {
            return Ok(plain);
        }
        match Readings::of(text) {
            Readings { point: Some(point), comma: Some(comma) } if point != comma => {
                match self.table.style().mark_of(text, is_small) {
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
