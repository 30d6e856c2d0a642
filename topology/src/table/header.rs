//! Finds a table's header among its first rows, and in it the columns.

use std::path::Path;

use csv::StringRecord;

use super::shape::MAX_LINE_BYTES;
use super::{Column, FileError, records};
use crate::invalid::quoted;
use crate::text::Warn;

const DELIMITERS: [u8; 4] = *b",;\t|";
const MAX_TITLE_ROWS: usize = 50;
const MAX_NAMED: usize = 30;
/// `cxp import` writes these for people to read.
const OWN_REMARKS: [&str; 2] = ["located_by", "latency_source"];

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

    pub fn positions<'a>(&'a self, column: &'a Column) -> impl Iterator<Item = usize> + 'a {
        // An alias counts only where the column's own name is absent.
        let has_name = self.cells.iter().any(|cell| is_same_name(cell, column.name));
        let name = column.alias.filter(|_| !has_name).unwrap_or(column.name);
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
            return error(name, format!("the column is missing; {}", expectation(columns)));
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

    fn ignored(&self, columns: &[Column]) -> Vec<String> {
        let used: Vec<_> = columns.iter().map(|column| self.positions(column).next()).collect();
        let is_ignored = |(at, cell): &(usize, &str)| {
            !used.contains(&Some(*at)) && !cell.trim().is_empty() && !OWN_REMARKS.contains(cell)
        };
        let describe = |(_, cell): (usize, &str)| {
            let absent = columns.iter().zip(&used).filter(|(_, at)| at.is_none());
            match absent.map(|(column, _)| column.name).find(|name| resembles(cell, name)) {
                Some(name) => format!("{} (did you mean {name:?}?)", quoted(cell)),
                None => quoted(cell),
            }
        };
        let mut ignored = self.cells.iter().enumerate().filter(is_ignored);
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

fn is_same_name(cell: &str, name: &str) -> bool {
    letters(cell).eq(letters(name))
}

/// A misspelling of the name, or the name with more after it.
fn resembles(cell: &str, name: &str) -> bool {
    let [cell, name] = [cell, name].map(|text| letters(text).take(100).collect::<String>());
    cell.starts_with(&name) || strsim::normalized_levenshtein(&cell, &name) >= 0.75
}
