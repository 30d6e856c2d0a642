//! The options that every list shares: to filter it, sort it, choose its columns and write it as CSV.
//!
//! - `list`: a command's rows, and the names of their columns.
//! - `filter`: a condition on a column. `order`: how the values of a column compare.
//! - `spreadsheet`: CSV in which text stays text.

mod filter;
mod list;
mod order;
mod spreadsheet;

use cxp_topology::BadValue;
use itertools::Itertools;
use serde_json::Value;

use self::filter::Filter;
use self::list::Column;
pub use self::list::List;
use self::order::Comparable;
use crate::output::{Output, exactly, heading, table};

const HEADING: &str = "Rows and columns";

#[derive(clap::Args, Default)]
pub struct Selection {
    /// Only the rows that meet this, like state=active or 'bandwidth>=1G'. The signs are
    /// =, !=, <, <=, >, >= and ~ (contains). Repeat it for more conditions
    #[arg(long, value_name = "CONDITION", help_heading = HEADING)]
    filter: Vec<Filter>,
    /// Sort by these columns; a - before one puts the largest first
    #[arg(long, value_name = "COLUMN,...", value_delimiter = ',', allow_hyphen_values = true)]
    #[arg(help_heading = HEADING)]
    sort: Vec<String>,
}

#[derive(clap::Args, Default)]
pub struct Listing {
    #[command(flatten)]
    selection: Selection,
    /// Show only these. A column is a heading of the table, or a key of --json
    #[arg(long, value_name = "COLUMN,...", value_delimiter = ',', help_heading = HEADING)]
    columns: Vec<String>,
    /// Print CSV, with a column for each key of --json
    #[arg(long, help_heading = HEADING)]
    csv: bool,
}

impl Selection {
    /// The indexes of the rows that pass the filters, in the wanted order.
    pub fn rows_of(&self, list: &List) -> Result<Vec<usize>, BadValue> {
        let mut rows: Vec<_> = (0..list.len()).collect();
        for filter in &self.filter {
            filter.retain(list, &mut rows).map_err(about("--filter"))?;
        }
        // Each sort keeps the order of equal rows, so the first column is sorted last.
        for name in self.sort.iter().rev() {
            let is_descending = name.starts_with('-');
            let column = list.column(name.strip_prefix('-').unwrap_or(name));
            let column = column.map_err(about("--sort"))?;
            let key = |row| Comparable::of(&list.value(row, &column), &column.name);
            let keys: Vec<_> = (0..list.len()).map(key).collect();
            rows.sort_by(|a, b| keys[*a].order(&keys[*b], is_descending));
        }
        Ok(rows)
    }
}

impl Listing {
    pub fn show(&self, list: List, output: &Output) -> anyhow::Result<()> {
        if self.csv && output.is_json() {
            return Err(BadValue::new("choose one of --csv and --json").into());
        }
        let rows = self.selection.rows_of(&list)?;
        let chosen = self.columns.iter().map(|name| list.column(name));
        let chosen: Vec<_> = chosen.collect::<Result<_, _>>().map_err(about("--columns"))?;
        if self.csv {
            let columns = if chosen.is_empty() { list.json_columns() } else { chosen };
            let file = spreadsheet::write(&list, &rows, &columns)?;
            return Ok(output.result(Value::Null, || file.trim_end_matches('\n'))?);
        }
        if chosen.is_empty() {
            let json = rows.iter().map(|row| list.json(*row).clone()).collect();
            return Ok(output.result(json, || list.text(&rows))?);
        }
        let object = |row: &usize| -> Value {
            let cell = |column: &Column| (column.name.clone(), list.value(*row, column));
            chosen.iter().map(cell).collect()
        };
        let text = || {
            let headings: Vec<_> = chosen.iter().map(|column| heading(&column.name)).collect();
            let cells =
                |row: &usize| chosen.iter().map(|it| exactly(&list.value(*row, it))).collect_vec();
            table(&headings.iter().map(String::as_str).collect_vec(), rows.iter().map(cells))
        };
        Ok(output.result(rows.iter().map(object).collect(), text)?)
    }
}

fn about(flag: &str) -> impl Fn(BadValue) -> BadValue {
    move |bad| BadValue::new(format!("{flag}: {bad}"))
}

#[cfg(test)]
mod tests;
