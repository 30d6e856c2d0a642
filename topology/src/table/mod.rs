//! The CSV reader that every command shares.
//!
//! It takes files as spreadsheets save them: in any common encoding, with commas, semicolons or
//! tabs, either decimal mark, any header case, blank rows, and title lines above the header.

mod error;
mod number;
mod row;
mod write;

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use csv::StringRecord;

pub use self::error::FileError;
use self::number::{Mark, Readings};
pub use self::row::Row;
pub use self::write::{as_inert, as_text};
#[doc(hidden)]
pub use crate::text::open_unpacked;
pub use crate::text::read_text;

const DELIMITERS: [u8; 4] = *b",;\t|";
const MAX_TITLE_ROWS: usize = 50;

/// A column that a reader looks for by name.
#[derive(Clone, Copy, Debug)]
pub struct Column {
    name: &'static str,
    /// The same thing's name in the API, as [`crate::Invalid`] gives it.
    field: &'static str,
    /// Another header that it is found by.
    alias: Option<&'static str>,
    required: bool,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Text,
    Number,
    Small,
}

impl Column {
    pub const fn text(name: &'static str) -> Self {
        Self { name, field: name, alias: None, required: true, kind: Kind::Text }
    }

    pub const fn number(name: &'static str) -> Self {
        Self { kind: Kind::Number, ..Self::text(name) }
    }

    /// Numbers that hardly ever reach a thousand, so that `12.345` among them shows a decimal point.
    pub const fn small_number(name: &'static str) -> Self {
        Self { kind: Kind::Small, ..Self::text(name) }
    }

    pub const fn optional(self) -> Self {
        Self { required: false, ..self }
    }

    pub const fn for_field(self, field: &'static str) -> Self {
        Self { field, ..self }
    }

    pub(crate) const fn also_called(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    fn is_called(&self, header: &str) -> bool {
        let letters = |text: &str| -> String {
            text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
        };
        let header = letters(header);
        header == letters(self.name) || self.alias.is_some_and(|alias| header == letters(alias))
    }
}

pub struct Table {
    path: PathBuf,
    text: String,
    columns: &'static [Column],
    header: Header,
    mark: OnceCell<Option<Mark>>,
}

struct Header {
    delimiter: u8,
    /// The header row's place among the rows, and its line.
    index: usize,
    line: u64,
    cells: StringRecord,
}

impl Header {
    fn positions<'a>(&'a self, column: &'a Column) -> impl Iterator<Item = usize> + 'a {
        self.cells.iter().enumerate().filter(|(_, cell)| column.is_called(cell)).map(|(at, _)| at)
    }

    fn missing(&self, columns: &[Column]) -> Vec<&'static str> {
        let absent = |column: &&Column| column.required && self.positions(column).next().is_none();
        columns.iter().filter(absent).map(|column| column.name).collect()
    }
}

impl Table {
    pub fn open(path: &Path, columns: &'static [Column]) -> Result<Self, FileError> {
        let text = read_text(path).map_err(|error| FileError::new(path, error))?;
        let header = find_header(path, &text, columns)?;
        Ok(Self { path: path.into(), text, columns, header, mark: OnceCell::new() })
    }

    /// Calls `read` for each row that is not blank, and stops at the first error.
    pub fn for_each(
        &self,
        mut read: impl FnMut(&Row<'_>) -> Result<(), FileError>,
    ) -> Result<(), FileError> {
        let position = |column| self.header.positions(column).next();
        let positions: Vec<_> = self.columns.iter().map(position).collect();
        for (line, cells) in records(&self.text, self.header.delimiter).skip(self.header.index + 1)
        {
            let row = Row { table: self, positions: &positions, cells: &cells, line };
            if cells.iter().skip(self.header.cells.len()).any(|cell| !cell.trim().is_empty()) {
                let problem =
                    "more cells than the header has; quote values that hold the separator";
                return Err(row.error("", problem));
            }
            if cells.iter().any(|cell| !cell.trim().is_empty()) {
                read(&row)?;
            }
        }
        Ok(())
    }

    /// The file's decimal mark, for cells such as `1,000` that do not tell. Other cells decide.
    /// Where none does, a comma between semicolons is decimal. Where they disagree, nothing does.
    fn mark(&self) -> Option<Mark> {
        *self.mark.get_or_init(|| {
            let numeric = self.columns.iter().filter(|column| column.kind != Kind::Text);
            let numeric: Vec<_> =
                numeric.filter_map(|c| Some((self.header.positions(c).next()?, c.kind))).collect();
            let mut point = false;
            let mut comma = false;
            let mut any_point = false;
            for (_, cells) in records(&self.text, self.header.delimiter).skip(self.header.index + 1)
            {
                for (cell, kind) in
                    numeric.iter().filter_map(|&(at, kind)| Some((cells.get(at)?, kind)))
                {
                    let proof = Readings::of(cell.trim()).proof(kind == Kind::Small);
                    point |= proof == Some(Mark::Point);
                    comma |= proof == Some(Mark::Comma);
                    any_point |= cell.contains('.');
                }
            }
            match (point, comma) {
                (true, false) => Some(Mark::Point),
                (false, true) => Some(Mark::Comma),
                (false, false) if !any_point && self.header.delimiter == b';' => Some(Mark::Comma),
                _ => None,
            }
        })
    }
}

/// Each record with the line on which it starts.
fn records(text: &str, delimiter: u8) -> impl Iterator<Item = (u64, StringRecord)> {
    let mut options = csv::ReaderBuilder::new();
    options.delimiter(delimiter).has_headers(false).flexible(true);
    // Valid text in memory, with any number of cells allowed, leaves the parser no way to fail.
    options.from_reader(text.as_bytes()).into_records().flatten().map(|cells| {
        let (byte, line) = cells.position().map_or((0, 1), |at| (at.byte() as usize, at.line()));
        // The parser's position is where it began to look, before any empty lines.
        let skipped = text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count();
        (line + skipped as u64, cells)
    })
}

/// The header is the early row, under any delimiter, that lacks the fewest required columns.
fn find_header(path: &Path, text: &str, columns: &[Column]) -> Result<Header, FileError> {
    let candidates = DELIMITERS.into_iter().flat_map(|delimiter| {
        let rows = records(text, delimiter).take(MAX_TITLE_ROWS).enumerate();
        rows.map(move |(index, (line, cells))| Header { delimiter, index, line, cells })
    });
    let required: Vec<_> = columns.iter().filter(|c| c.required).map(|c| c.name).collect();
    let expected = format!("expected a header with {}", required.join(","));
    let Some(header) = candidates.min_by_key(|header| header.missing(columns).len()) else {
        return Err(FileError::new(path, format!("the file is empty; {expected}")));
    };
    let error =
        |column, problem| Err(FileError::new(path, problem).at(header.line, columns, column));
    if let Some(name) = header.missing(columns).first() {
        return error(name, format!("the column is missing; {expected}"));
    }
    if let Some(twice) = columns.iter().find(|column| header.positions(column).count() > 1) {
        return error(twice.name, "the column is there twice".into());
    }
    let unknown =
        header.cells.iter().filter(|cell| !columns.iter().any(|known| known.is_called(cell)));
    for cell in unknown {
        let mut absent = columns.iter().filter(|column| header.positions(column).next().is_none());
        let is_near = |column: &&Column| {
            strsim::normalized_levenshtein(column.name, &cell.to_lowercase()) >= 0.75
        };
        if let Some(Column { name, .. }) = absent.find(is_near) {
            tracing::warn!(
                "{}: the column {cell:?} is ignored (did you mean {name:?}?)",
                path.display()
            );
        }
    }
    Ok(header)
}
