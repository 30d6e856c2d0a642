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

/// A table of JSON objects that have the same keys. Its figures are rounded.
pub fn records(rows: &[Value]) -> String {
    let objects = || rows.iter().filter_map(Value::as_object);
    let header: Vec<_> =
        objects().take(1).flat_map(|it| it.keys()).map(|key| heading(key)).collect();
    table(
        &header.iter().map(String::as_str).collect::<Vec<_>>(),
        objects().map(|it| it.values().map(|value| cell(value, figure))),
    )
}

pub fn heading(key: &str) -> String {
    key.to_uppercase().replace('_', " ")
}

/// As a table's cell, with all its decimals.
pub fn exactly(value: &Value) -> String {
    cell(value, |number| number.to_string())
}

fn cell(value: &Value, write: fn(f64) -> String) -> String {
    match value {
        Value::Null | Value::Bool(false) => String::new(),
        Value::Bool(true) => "yes".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => {
            items.iter().map(|it| cell(it, write)).collect::<Vec<_>>().join(", ")
        }
        Value::Number(number) if number.is_f64() => write(number.as_f64().unwrap_or_default()),
        other => other.to_string(),
    }
}

/// The keys of several JSON objects, in one.
pub fn joined(objects: impl IntoIterator<Item = Value>) -> Value {
    objects
        .into_iter()
        .flat_map(|it| if let Value::Object(keys) = it { keys } else { Default::default() })
        .collect()
}

/// To two decimals, or to three digits if it is small.
pub fn figure(number: f64) -> String {
    let decimals = if number == 0.0 || number.abs() >= 1.0 {
        2
    } else {
        (2.0 - number.abs().log10().floor()).min(9.0) as usize
    };
    format!("{:.decimals$}", number + 0.0).trim_end_matches('0').trim_end_matches('.').into()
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

/// For work of unknown length. Shows on a terminal only.
pub fn spinner(what: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {msg} {elapsed}");
    let spinner =
        progress(0, what).with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
    spinner.enable_steady_tick(std::time::Duration::from_millis(120));
    spinner
}
