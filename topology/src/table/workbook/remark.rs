//! Where a cell's value is not all that a spreadsheet shows of it.

use crate::units::{kbps_in, micros_in};

/// These end the text of a cell that cannot be read. That matters only if its row and column are
/// used. Unicode keeps both characters for a program's own use.
pub const NO_RESULT: char = '\u{fdd0}';
pub const MERGED: char = '\u{fdd1}';

#[derive(Clone)]
pub enum Remark {
    /// A formula that the file's writer has not calculated.
    NoResult,
    Merged,
    /// The number's format shows this after it.
    Unit(String),
}

impl Remark {
    /// Also of bytes a second, which the reader of the cell then refuses.
    pub fn unit(text: &str) -> Option<Self> {
        let is_unit = kbps_in(&text.to_lowercase()).or(micros_in(text)).is_some();
        is_unit.then(|| Self::Unit(text.into()))
    }
}

pub fn problem_of(cell: &str) -> Option<&'static str> {
    match cell.chars().next_back()? {
        NO_RESULT => Some("the formula has no result; open the file in a spreadsheet and save it"),
        MERGED => Some("the cell is merged with others; give each row its own value"),
        _ => None,
    }
}

pub fn without_mark(cell: &str) -> &str {
    cell.trim_end_matches([NO_RESULT, MERGED])
}
