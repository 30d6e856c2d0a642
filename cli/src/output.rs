//! Results go to standard output, as text or as one JSON document. All else goes to standard error.

use std::cell::Cell;
use std::fmt::Display;
use std::io::{self, Write};

use comfy_table::Table;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

pub struct Output {
    json: bool,
    printed: Cell<bool>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, printed: Cell::new(false) }
    }

    pub fn is_json(&self) -> bool {
        self.json
    }

    pub fn result<T: Display>(&self, json: Value, text: impl FnOnce() -> T) -> io::Result<()> {
        self.printed.set(true);
        if self.json { print(format!("{json:#}")) } else { print(text()) }.map(drop)
    }

    /// One of a stream of results, on one line. Says whether anyone is still reading.
    pub fn event<T: Display>(&self, json: Value, text: impl FnOnce() -> T) -> io::Result<bool> {
        self.printed.set(true);
        if self.json { print(json) } else { print(text()) }
    }

    /// A result that has no text, because the error message says it all.
    pub fn json_only(&self, json: Value) -> io::Result<()> {
        if self.json { self.result(json, String::new) } else { Ok(()) }
    }

    /// A story that is the result in text, and mere progress beside JSON.
    pub fn narrate(&self, line: impl Display) {
        if self.json { note(line) } else { _ = print(line) }
    }

    /// Makes sure that a script gets its one document even when the command fails.
    pub fn failure(&self, message: &str) {
        if !self.printed.get() {
            _ = self.json_only(json!({ "error": message }));
        }
    }
}

/// A reader that has gone, such as `head`, is no error.
fn print(text: impl Display) -> io::Result<bool> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true),
    }
}

pub fn note(text: impl Display) {
    _ = writeln!(io::stderr().lock(), "{text}");
}

/// Aligned columns. An empty header leaves out the header row.
pub fn table(
    header: &[&str],
    rows: impl IntoIterator<Item = impl IntoIterator<Item = String>>,
) -> String {
    let mut table = Table::new();
    table.load_preset(comfy_table::presets::NOTHING);
    if !header.is_empty() {
        table.set_header(header);
    }
    // Names come from other people, and must not drive this terminal.
    table.add_rows(
        rows.into_iter().map(|row| row.into_iter().map(|cell| cell.replace(char::is_control, " "))),
    );
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// `1 pathlet`, `2 pathlets`.
pub fn count<N: Display + PartialEq + From<u8>>(number: N, noun: &str) -> String {
    format!("{number} {noun}{}", if number == N::from(1) { "" } else { "s" })
}

/// Shows on a terminal only.
pub fn progress(steps: usize, what: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len} {eta}");
    let bar = ProgressBar::new(steps as u64).with_finish(indicatif::ProgressFinish::AndClear);
    bar.with_message(what).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
