//! Excel's workbooks.

use std::collections::BTreeMap;
use std::io::{self, Cursor};

use calamine::{DataRef, Reader, Style, Xlsx};
use zip::ZipArchive;

use super::remark::Remark;
use super::writer::{Position, SheetWriter};
use super::{Result, Sheet, damaged, is_shown};

type Book<'a> = Xlsx<Cursor<&'a [u8]>>;

/// A program that cannot calculate stores 0 for each formula, and asks the next one to calculate.
pub fn has_placeholders(archive: &mut ZipArchive<Cursor<&[u8]>>) -> bool {
    let Ok(part) = archive.by_name("xl/workbook.xml") else { return false };
    let xml = io::read_to_string(part).unwrap_or_default();
    xml.contains("fullCalcOnLoad=\"1\"") || xml.contains("fullCalcOnLoad=\"true\"")
}

pub fn read(bytes: &[u8], has_placeholders: bool, max_bytes: usize) -> Result<Vec<Sheet>> {
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut writer = SheetWriter::new(max_bytes);
    let mut units: Option<Vec<_>> = None;
    let sheets = book.sheets_metadata().to_vec();
    for calamine::Sheet { name, .. } in sheets.into_iter().filter(is_shown) {
        let remarks = remarks(&mut book, &name, has_placeholders)?;
        let mut cells = book.worksheet_cells_reader(&name).map_err(damaged)?;
        let units = units.get_or_insert_with(|| cells.styles().iter().map(unit_of).collect());
        while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(damaged)? {
            let position = cell.get_position();
            let remark = remarks.get(&position).or_else(|| units.get(style)?.as_ref());
            writer.put(position, &cell.get_value().clone().into(), remark)?;
        }
        writer.end_sheet(name);
    }
    Ok(writer.sheets)
}

fn remarks(
    book: &mut Book<'_>,
    sheet: &str,
    has_placeholders: bool,
) -> Result<BTreeMap<Position, Remark>> {
    let merged = book.merge_cells_by_sheet_name(sheet).map_err(damaged)?.into_iter();
    let merged = merged.filter(|range| range.start != range.end);
    let mut remarks: BTreeMap<_, _> = merged.map(|range| (range.start, Remark::Merged)).collect();
    let mut cells = book.worksheet_cells_reader(sheet).map_err(damaged)?;
    while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
        let is_placeholder = has_placeholders && cell.value == DataRef::Float(0.0);
        if cell.formula.is_some() && (cell.value == DataRef::Empty || is_placeholder) {
            remarks.insert(cell.pos, Remark::NoResult);
        }
    }
    Ok(remarks)
}

/// The unit in a format such as `0.0 "Gbit/s"` or `0\ \m\s`. Commas after the digits divide what is
/// shown by 1,000, so then the unit is not the value's.
fn unit_of(style: &Style) -> Option<Remark> {
    let format = &style.number_format.as_ref()?.format_code;
    let positive = format.split(';').next()?;
    let (_, after_digits) = positive.rsplit_once(['0', '#'])?;
    Remark::unit(after_digits.replace(['"', '\\'], "").trim())
}
