//! Writes a workbook's cells as CSV.

use calamine::Data;
use unicode_normalization::UnicodeNormalization;

use super::remark::{MERGED, NO_RESULT, Remark};
use super::{Result, Sheet, unpacks_too_far};

/// A row and a column, from 0.
pub type Position = (u32, u32);

#[derive(Default)]
pub struct SheetWriter {
    pub sheets: Vec<Sheet>,
    text: String,
    /// The row and the column of the last cell.
    position: Position,
    bytes: usize,
    max_bytes: usize,
}

impl SheetWriter {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, ..Self::default() }
    }

    pub fn put(
        &mut self,
        (row, column): Position,
        value: &Data,
        remark: Option<&Remark>,
    ) -> Result<()> {
        let cell = match (value, remark) {
            (_, Some(Remark::NoResult)) => NO_RESULT.to_string(),
            (Data::Empty, _) => return Ok(()),
            (Data::String(text), _) if text.is_empty() => return Ok(()),
            (_, Some(Remark::Merged)) => in_quotes(&format!("{value}{MERGED}")),
            (Data::Float(_) | Data::Int(_), Some(Remark::Unit(unit))) => {
                format!("{} {unit}", as_csv(value))
            }
            _ => as_csv(value),
        };
        if (row, column) < self.position {
            return Err("the workbook is damaged: its cells are out of order".into());
        }
        let new_lines = (row - self.position.0) as usize;
        let commas = (if new_lines > 0 { column } else { column - self.position.1 }) as usize;
        self.bytes += new_lines + commas + cell.len();
        if self.bytes > self.max_bytes {
            return Err(unpacks_too_far(self.max_bytes));
        }
        self.text.extend(std::iter::repeat_n('\n', new_lines));
        self.text.extend(std::iter::repeat_n(',', commas));
        self.text.push_str(&cell);
        self.position = (row, column);
        Ok(())
    }

    pub fn end_sheet(&mut self, name: String) {
        self.sheets.push(Sheet { name, text: std::mem::take(&mut self.text) });
        self.position = (0, 0);
    }
}

fn as_csv(value: &Data) -> String {
    match value {
        // With three decimals, it could be taken for a number with grouped thousands.
        Data::Float(number) => match number.to_string() {
            text if text.split_once('.').is_some_and(|(_, part)| part.len() == 3) => text + "0",
            text => text,
        },
        Data::DateTime(time) if time.is_datetime() => {
            let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}")
        }
        Data::String(text) => in_quotes(text),
        other => other.to_string(),
    }
}

fn in_quotes(text: &str) -> String {
    let one_line: String = text.replace(['\r', '\n'], " ").nfc().collect();
    format!("\"{}\"", one_line.replace('"', "\"\""))
}
