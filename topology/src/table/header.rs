//! Finds a table's header among its first rows, and in it the columns.

use std::path::Path;

use csv::StringRecord;

use super::shape::MAX_LINE_BYTES;
use super::workbook::without_mark;
use super::{Column, FileError, records};
use crate::invalid::quoted;
use crate::text::Warn;

const DELIMITERS: [u8; 4] = *b",;\t|";
const MAX_TITLE_ROWS: usize = 50;
const MAX_NAMED: usize = 30;
/// `cxp import` and the lists of pathlets, access and exchanges write these for people to read. A file
/// that has a whole set gets no warning about it.
const OWN_REMARKS: [&[&str]; 5] = [
    &["located_by"],
    &["latency_source"],
    &[
        "booked_mbps",
        "capacity_mbps",
        "mismatch",
        "handoff_problem",
        "down",
        "fault",
        "slow_latency_ms",
    ],
    &["fault", "slow_latency_ms", "source"],
    &["anchor_connected", "fault", "anchor_version", "data_address"],
];

pub(super) struct Header {
    pub delimiter: u8,
    /// The header row's place among the rows, and its line.
    pub index: usize,
    line: u64,
    pub cells: StringRecord,
}

impl Header {
    /// The early row, under any delimiter, that lacks the fewest required columns.
    pub fn find(text: &str, columns: &[Column]) -> Option<Self> {
        let end =
            (0..=text.len().min(2 * MAX_LINE_BYTES)).rfind(|at| text.is_char_boundary(*at))?;
        let candidates = DELIMITERS.into_iter().flat_map(|delimiter| {
            let rows = records(&text[..end], delimiter).take(MAX_TITLE_ROWS).enumerate();
            rows.map(move |(index, (line, cells))| Self { delimiter, index, line, cells })
        });
        candidates.min_by_key(|header| header.missing(columns).len())
    }

    /// An alias counts only where the column's own name is absent.
    pub fn name_in_file(&self, column: &Column) -> &'static str {
        let has = |name: &str| self.cells.iter().any(|cell| is_same_name(cell, name));
        column.alias.filter(|alias| !has(column.name) && has(alias)).unwrap_or(column.name)
    }

    pub fn positions<'a>(&'a self, column: &'a Column) -> impl Iterator<Item = usize> + 'a {
        let name = self.name_in_file(column);
        self.cells
            .iter()
            .enumerate()
            .filter(move |(_, cell)| is_same_name(cell, name))
            .map(|(at, _)| at)
    }

    pub fn missing(&self, columns: &[Column]) -> Vec<&'static str> {
        let absent = |column: &&Column| column.required && self.positions(column).next().is_none();
        columns.iter().filter(absent).map(|column| column.name).collect()
    }

    /// Fails on a column that is missing or doubled, and warns of those that are ignored.
    pub fn check(&self, path: &Path, columns: &[Column], warn: Warn<'_>) -> Result<(), FileError> {
        let error =
            |column, problem| Err(FileError::new(path, problem).at(self.line, columns, column));
        if let Some(name) = self.missing(columns).first() {
            let advice = self.misnamed(name, columns).unwrap_or_else(|| expectation(columns));
            return error(name, format!("the column is missing; {advice}"));
        }
        if let Some(twice) = columns.iter().find(|column| self.positions(column).count() > 1) {
            return error(twice.name, "the column is there twice".into());
        }
        let ignored = self.ignored(columns);
        match &ignored[..] {
            [] => {}
            [only] => warn(format!("{}: the column {only} is ignored", path.display())),
            all => warn(format!("{}: the columns {} are ignored", path.display(), all.join(", "))),
        }
        Ok(())
    }

    pub fn check_spelling(&self, path: &Path, columns: &[Column]) -> Result<(), FileError> {
        for name in self.absent(columns) {
            if let Some(advice) = self.misnamed(name, columns) {
                let error = FileError::new(path, format!("{advice}, or else remove it"));
                return Err(error.on_line(self.line as usize));
            }
        }
        Ok(())
    }

    fn absent(&self, columns: &[Column]) -> Vec<&'static str> {
        let is_absent = |column: &&Column| self.positions(column).next().is_none();
        columns.iter().filter(is_absent).map(|column| column.name).collect()
    }

    /// What to do, if an unused column may be meant as the one of this name.
    fn misnamed(&self, name: &str, columns: &[Column]) -> Option<String> {
        let cell = quoted(self.unused(columns).find(|cell| resembles(cell, name))?);
        let has_unit = stem(name) != name && !name.ends_with("_per_mbps");
        let units = if has_unit { ", and write any other unit in its cells" } else { "" };
        Some(format!("if {cell} is meant as {name}, rename it{units}"))
    }

    fn unused(&self, columns: &[Column]) -> impl Iterator<Item = &str> {
        let used: Vec<_> = columns.iter().filter_map(|it| self.positions(it).next()).collect();
        let has = |name: &&str| self.cells.iter().any(|cell| cell == *name);
        let own = OWN_REMARKS.into_iter().filter(|names| names.iter().all(has));
        let own: Vec<_> = own.flatten().copied().collect();
        let cells = self.cells.iter().map(without_mark).enumerate();
        cells
            .filter(move |(at, cell)| !used.contains(at) && !own.contains(cell))
            .map(|(_, cell)| cell)
            .filter(|cell| !cell.trim().is_empty())
    }

    fn ignored(&self, columns: &[Column]) -> Vec<String> {
        let absent = self.absent(columns);
        let describe = |cell: &str| match absent.iter().find(|name| resembles(cell, name)) {
            Some(name) => format!("{} (did you mean {name:?}?)", quoted(cell)),
            None => quoted(cell),
        };
        let mut ignored = self.unused(columns);
        let mut names: Vec<_> = ignored.by_ref().take(MAX_NAMED).map(describe).collect();
        names.extend(
            Some(ignored.count()).filter(|more| *more > 0).map(|more| format!("and {more} more")),
        );
        names
    }
}

pub(super) fn expectation(columns: &[Column]) -> String {
    let required: Vec<_> = columns.iter().filter(|it| it.required).map(|it| it.name).collect();
    format!("expected a header with {}", required.join(","))
}

fn letters(text: &str) -> impl Iterator<Item = char> {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase)
}

/// `Mbit/s` is the same as `mbps`, and `MBps`, which is in bytes, is not.
fn is_same_name(cell: &str, name: &str) -> bool {
    match name.strip_suffix("_mbps") {
        Some(_) if cell.contains("MBps") => false,
        Some(stem) if letters(cell).eq(letters(stem).chain(letters("Mbit/s"))) => true,
        _ => letters(cell).eq(letters(name)),
    }
}

/// A column's name without its unit.
fn stem(name: &str) -> &str {
    ["_per_mbps", "_mbps", "_ms"].iter().find_map(|unit| name.strip_suffix(unit)).unwrap_or(name)
}

/// A misspelling of the name, or its stem with something else after it.
fn resembles(cell: &str, name: &str) -> bool {
    let [cell, stem, name] =
        [cell, stem(name), name].map(|text| letters(text).take(100).collect::<String>());
    cell.starts_with(&stem) || strsim::normalized_levenshtein(&cell, &name) >= 0.75
}
