//! A command's rows, each as JSON and as lines of a table.

use cxp_topology::BadValue;
use itertools::Itertools;
use serde_json::Value;

use crate::output::{records, table};
use crate::suggestion::{did_you_mean, quoted};

/// A column may be named without these.
const UNITS: [&str; 6] = ["_per_mbps", "_mbps", "_ms", "_s", "_days", "_entries"];
/// Headings that many tables have, with their keys.
const COMMON_ALIASES: [(&str, &str); 2] = [("isp", "asn"), ("exchange", "ixp")];

#[derive(Default)]
pub struct List {
    /// If it is empty, the table shows the JSON objects.
    header: Vec<&'static str>,
    keys: Vec<String>,
    aliases: &'static [(&'static str, &'static str)],
    rows: Vec<Row>,
    if_empty: Option<&'static str>,
    footer: Option<String>,
    pub(super) is_input_file: bool,
}

#[derive(Default)]
struct Row {
    json: Value,
    /// Stands in place of some keys' values, except in plain `--json`.
    summary: Value,
    lines: Vec<Vec<String>>,
}

pub(super) struct Column {
    pub name: String,
    /// Its place in the table, if JSON has no key for it.
    cell: Option<usize>,
}

impl List {
    /// `sample` is an object with all the keys, so that an empty list has its columns too.
    pub fn new(header: &[&'static str], sample: &Value) -> Self {
        let keys = sample.as_object().into_iter().flat_map(|it| it.keys().cloned()).collect();
        Self { header: header.into(), keys, ..Self::default() }
    }

    /// A list whose table has a column for each key.
    pub fn of_records(sample: &Value, objects: impl IntoIterator<Item = Value>) -> Self {
        let rows = objects.into_iter().map(|json| Row { json, ..Row::default() }).collect();
        Self { rows, ..Self::new(&[], sample) }
    }

    /// Adds rows that take one line each.
    pub fn with<Cells: Into<Vec<String>>>(
        mut self,
        rows: impl IntoIterator<Item = (Value, Cells)>,
    ) -> Self {
        rows.into_iter().for_each(|(json, cells)| self.push(json, [cells]));
        self
    }

    pub fn push(&mut self, json: Value, lines: impl IntoIterator<Item = impl Into<Vec<String>>>) {
        let lines = lines.into_iter().map(Into::into).collect();
        self.rows.push(Row { json, lines, summary: Value::Null });
    }

    /// For keys whose JSON tells of only a part of the row, gives each row's values for the whole of it.
    pub fn summarised(mut self, summaries: impl IntoIterator<Item = Value>) -> Self {
        self.rows.iter_mut().zip(summaries).for_each(|(row, summary)| row.summary = summary);
        self
    }

    /// Gives the keys of the headings that are not named after theirs, as in `("time_down", "down_seconds")`.
    pub fn aliases(self, aliases: &'static [(&'static str, &'static str)]) -> Self {
        Self { aliases, ..self }
    }

    /// Stands in place of the table if the command has found nothing.
    pub fn if_empty(self, text: &'static str) -> Self {
        Self { if_empty: Some(text), ..self }
    }

    /// Its CSV can be given to cxp again, so an id such as `100` must be written as it is.
    pub fn readable_again(self) -> Self {
        Self { is_input_file: true, ..self }
    }

    pub fn footer(self, text: String) -> Self {
        Self { footer: Some(text), ..self }
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn json(&self, row: usize) -> &Value {
        &self.rows[row].json
    }

    pub(super) fn json_columns(&self) -> Vec<Column> {
        self.keys.iter().map(|key| Column { name: key.clone(), cell: None }).collect()
    }

    /// Finds a column by its key, by its key without the unit, or by its heading.
    pub(super) fn column(&self, typed: &str) -> Result<Column, BadValue> {
        let name = as_key(typed);
        let with_units = UNITS.iter().map(|unit| format!("{name}{unit}"));
        let aliases = self.aliases.iter().chain(&COMMON_ALIASES).filter(|it| it.0 == name);
        let mut spellings =
            [name.clone()].into_iter().chain(aliases.map(|it| it.1.to_owned())).chain(with_units);
        if let Some(key) = spellings.find(|spelling| self.keys.contains(spelling)) {
            return Ok(Column { name: key, cell: None });
        }
        let headings: Vec<_> = self.header.iter().copied().map(as_key).collect();
        if let Some(cell) = headings.iter().position(|heading| *heading == name) {
            return Ok(Column { name, cell: Some(cell) });
        }
        let known = self.keys.iter().chain(&headings).map(|it| (it.as_str(), it.as_str()));
        Err(BadValue::new(format!(
            "unknown column {}{}; the columns are {}",
            quoted(typed),
            did_you_mean(&name, known),
            self.keys.iter().join(", ")
        )))
    }

    pub(super) fn value(&self, row: usize, column: &Column) -> Value {
        let Row { json, summary, lines } = &self.rows[row];
        match (column.cell, &lines[..]) {
            (None, _) => summary.get(&column.name).unwrap_or(&json[&column.name]).clone(),
            (Some(cell), [line]) => line[cell].as_str().into(),
            (Some(cell), lines) => lines.iter().map(|line| line[cell].as_str()).collect(),
        }
    }

    /// The table of some of the rows.
    pub(super) fn text(&self, rows: &[usize]) -> String {
        let shown = rows.iter().map(|row| &self.rows[*row]);
        let text = match self.if_empty {
            Some(text) if self.rows.is_empty() => text.into(),
            _ if self.header.is_empty() => {
                records(&shown.map(|row| row.json.clone()).collect_vec())
            }
            _ => table(&self.header, shown.flat_map(|row| row.lines.clone())),
        };
        [text].iter().chain(&self.footer).join("\n\n")
    }
}

fn as_key(name: &str) -> String {
    name.trim().to_lowercase().replace([' ', '-'], "_")
}
