//! The reader of tables that every command shares.
//!
//! It takes workbooks, and CSV as spreadsheets save it: in any common encoding, with commas, semicolons or
//! tabs, either decimal mark, any header case, blank rows, and title lines above the header.

mod error;
mod header;
mod lines;
mod number;
mod row;
mod shape;
mod workbook;
mod write;

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use csv::StringRecord;

#[doc(hidden)]
pub use self::error::BadRows;
pub use self::error::FileError;
use self::header::{Header, expectation};
#[doc(hidden)]
pub use self::lines::{for_each_line, read_lines};
use self::number::Style;
pub use self::row::Row;
#[doc(hidden)]
pub use self::row::list_items;
#[doc(hidden)]
pub use self::shape::check_lines;
use self::workbook::Sheet;
pub use self::write::{as_inert, as_text};
use crate::invalid::quoted;
#[doc(hidden)]
pub use crate::text::open_unpacked;
pub use crate::text::read_text;
use crate::text::{
    MAX_FILE_BYTES, Warn, decode_and_warn, is_zip, log_warning, read_bytes, unpacked,
};
use crate::{Exchange, Topology};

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
    /// An exchange, or else an address.
    Place,
    Number,
    Small,
    Rate,
}

impl Column {
    pub const fn text(name: &'static str) -> Self {
        Self { name, field: name, alias: None, required: true, kind: Kind::Text }
    }

    pub(crate) const fn place(name: &'static str) -> Self {
        Self { kind: Kind::Place, ..Self::text(name) }
    }

    pub const fn number(name: &'static str) -> Self {
        Self { kind: Kind::Number, ..Self::text(name) }
    }

    /// Numbers that hardly ever reach a thousand, so that `12.345` among them shows a decimal point.
    pub const fn small_number(name: &'static str) -> Self {
        Self { kind: Kind::Small, ..Self::text(name) }
    }

    /// Bandwidths, whatever the column is called. A cell with a unit of its own is read in Mbit/s.
    #[doc(hidden)]
    pub const fn rate(name: &'static str) -> Self {
        Self { kind: Kind::Rate, ..Self::text(name) }
    }

    pub const fn optional(self) -> Self {
        Self { required: false, ..self }
    }

    pub const fn for_field(self, field: &'static str) -> Self {
        Self { field, ..self }
    }

    #[doc(hidden)]
    pub const fn also_called(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }
}

pub struct Table {
    path: PathBuf,
    text: String,
    columns: &'static [Column],
    header: Header,
    has_quotes: bool,
    is_workbook: bool,
    /// Has only the exchanges that its rows may name.
    network: Option<Topology>,
    style: OnceCell<Style>,
}

impl Table {
    pub fn open(path: &Path, columns: &'static [Column]) -> Result<Self, FileError> {
        let bytes =
            read_bytes(path, MAX_FILE_BYTES).map_err(|error| FileError::new(path, error))?;
        Self::parse(path, bytes, columns, MAX_FILE_BYTES, &mut log_warning)
    }

    /// Reads a file's content, which may unpack to `max_bytes`. The name serves only in messages.
    /// Warnings go to `warn`, and not to the log.
    pub fn from_bytes(
        name: &Path,
        content: Vec<u8>,
        columns: &'static [Column],
        max_bytes: usize,
        warn: &mut dyn FnMut(String),
    ) -> Result<Self, FileError> {
        let bytes = unpacked(content, max_bytes).map_err(|error| FileError::new(name, error))?;
        Self::parse(name, bytes, columns, max_bytes, warn)
    }

    fn parse(
        path: &Path,
        bytes: Vec<u8>,
        columns: &'static [Column],
        max_bytes: usize,
        warn: Warn<'_>,
    ) -> Result<Self, FileError> {
        let is_workbook = is_zip(&bytes);
        let text = if is_workbook {
            let text = sheet_with(path, &bytes, columns, max_bytes, warn)?;
            check_lines(path, text.as_bytes())?;
            text
        } else {
            check_lines(path, &bytes)?;
            decode_and_warn(path, bytes, warn).map_err(|error| FileError::new(path, error))?
        };
        let empty = || FileError::new(path, format!("the file is empty; {}", expectation(columns)));
        let header = Header::find(&text, columns).ok_or_else(empty)?;
        header.check(path, columns, warn)?;
        let required = columns.iter().filter(|column| column.required).count();
        shape::check_quotes(path, &text, header.delimiter, required.max(2) - 1)?;
        let has_quotes = text.contains('"');
        let style = OnceCell::new();
        let table = Self {
            path: path.into(),
            text,
            columns,
            header,
            has_quotes,
            is_workbook,
            network: None,
            style,
        };
        table.warn_of_comments(warn);
        Ok(table)
    }

    /// Fails if a column that is ignored may be meant as one that is absent.
    #[doc(hidden)]
    pub fn with_no_misnamed_column(self) -> Result<Self, FileError> {
        self.header.check_spelling(&self.path, self.columns)?;
        Ok(self)
    }

    /// Makes a row bad if it names another exchange than these.
    #[doc(hidden)]
    pub fn among(self, exchanges: impl IntoIterator<Item = Exchange>) -> Self {
        let mut network = Topology::default();
        let is_whole = exchanges.into_iter().all(|exchange| network.put_exchange(exchange).is_ok());
        Self { network: is_whole.then_some(network), ..self }
    }

    fn warn_of_comments(&self, warn: Warn<'_>) {
        if !self.text.contains("\n#") {
            return;
        }
        let is_like_comment = |cells: &StringRecord| cells.as_slice().starts_with('#');
        if let Some((line, _)) = self.rows().find(|(_, cells)| is_like_comment(cells)) {
            let path = self.path.display();
            warn(format!("{path} line {line}: a row that starts with # is read like any other"));
        }
    }

    /// Calls `read` for each row that is not blank. The error names all the bad rows, up to a hundred.
    pub fn for_each(
        &self,
        mut read: impl FnMut(&Row<'_>) -> Result<(), FileError>,
    ) -> Result<(), FileError> {
        let position = |column| self.header.positions(column).next();
        let positions: Vec<_> = self.columns.iter().map(position).collect();
        let mut bad_rows = BadRows::default();
        for (line, cells) in self.rows() {
            let row = Row { table: self, positions: &positions, cells: &cells, line };
            if cells.iter().skip(self.header.cells.len()).any(|cell| !cell.trim().is_empty()) {
                let problem =
                    "more cells than the header has; quote values that hold the separator";
                bad_rows.note(Err(row.error("", problem)))?;
            } else if cells.iter().any(|cell| !cell.trim().is_empty()) {
                let outcome = row.check_cells().and_then(|()| read(&row));
                bad_rows.note(outcome.and_then(|()| row.check_exchanges()))?;
            }
        }
        bad_rows.finish()
    }

    /// Blank rows do not count.
    pub fn has_more_rows_than(&self, limit: usize) -> bool {
        let is_filled = |cells: &StringRecord| cells.iter().any(|cell| !cell.trim().is_empty());
        self.rows().filter(|(_, cells)| is_filled(cells)).nth(limit).is_some()
    }

    fn rows(&self) -> impl Iterator<Item = (u64, StringRecord)> {
        records(&self.text, self.header.delimiter).skip(self.header.index + 1)
    }

    /// What the file's numbers show of its decimal mark.
    fn style(&self) -> Style {
        *self.style.get_or_init(|| {
            let numeric = self
                .columns
                .iter()
                .filter(|it| matches!(it.kind, Kind::Number | Kind::Small | Kind::Rate));
            let numeric: Vec<_> =
                numeric.filter_map(|c| Some((self.header.positions(c).next()?, c.kind))).collect();
            let mut style = Style::new(self.header.delimiter);
            for (_, cells) in self.rows() {
                for &(at, kind) in &numeric {
                    style.learn(cells.get(at).unwrap_or_default(), kind == Kind::Small);
                }
            }
            style
        })
    }
}

/// The first sheet that has the required columns, or else the one that comes nearest.
fn sheet_with(
    path: &Path,
    workbook: &[u8],
    columns: &[Column],
    max_bytes: usize,
    warn: Warn<'_>,
) -> Result<String, FileError> {
    let sheets =
        workbook::sheets(workbook, max_bytes).map_err(|error| FileError::new(path, error))?;
    let missing = |sheet: &Sheet| {
        Header::find(&sheet.text, columns).map_or(usize::MAX, |it| it.missing(columns).len())
    };
    let mut sheets: Vec<_> = sheets.into_iter().map(|sheet| (missing(&sheet), sheet)).collect();
    sheets.sort_by_key(|(missing, _)| *missing);
    let mut sheets = sheets.into_iter();
    let Some((_, chosen)) = sheets.next() else { return Ok(String::new()) };
    for (_, other) in sheets.take_while(|(missing, _)| *missing == 0) {
        let [read, ignored] = [&chosen.name, &other.name].map(|name| quoted(name));
        warn(format!("{}: the sheet {read} is read, and {ignored} is ignored", path.display()));
    }
    Ok(chosen.text)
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
