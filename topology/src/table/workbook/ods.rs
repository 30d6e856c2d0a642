//! OpenDocument's workbooks.

use std::io::{BufReader, Cursor, Read};
use std::ops::Range;

use calamine::{Ods, Reader};
use quick_xml::events::{BytesStart, Event};

use super::remark::Remark;
use super::writer::{Position, SheetWriter};
use super::{Result, Sheet, damaged, is_shown, unpacks_too_far};
use crate::table::number::{Readings, split_unit};
use crate::text::MAX_FILE_BYTES;

/// The sheets are held as whole rectangles. It falls in step with the limit on bytes.
const MAX_CELLS: u64 = 8_000_000;

/// Equal cells, which the file has as one.
pub struct Block {
    rows: Range<u32>,
    columns: Range<u32>,
    remark: Remark,
}

fn attribute<T: std::str::FromStr>(tag: &BytesStart<'_>, name: &str) -> Option<T> {
    tag.try_get_attribute(name).ok()??.value.parse().ok()
}

fn count(tag: &BytesStart<'_>, name: &str) -> u32 {
    attribute(tag, name).unwrap_or(1)
}

/// An `.ods` file may say that a cell, a row or a space is repeated a million times.
pub fn check_repeats(content: impl Read, max_bytes: usize) -> Result<()> {
    let max_cells = MAX_CELLS * max_bytes as u64 / MAX_FILE_BYTES as u64;
    let repeats = |tag: &BytesStart<'_>, name: &str| u64::from(count(tag, name));
    let mut reader = quick_xml::Reader::from_reader(BufReader::new(content));
    let mut buffer = Vec::new();
    let [mut earlier_cells, mut cells, mut width, mut text_bytes] = [0_u64; 4];
    let [mut row, mut column, mut row_copies, mut copies] = [0_u64; 4];
    loop {
        buffer.clear();
        match reader.read_event_into(&mut buffer).map_err(damaged)? {
            Event::Start(tag) | Event::Empty(tag) => match tag.name().as_ref() {
                "table:table" => {
                    earlier_cells += std::mem::take(&mut cells);
                    [row, width] = [0, 0];
                }
                "table:table-row" => {
                    row_copies = repeats(&tag, "table:number-rows-repeated");
                    row += row_copies;
                    column = 0;
                }
                "table:table-cell" | "table:covered-table-cell" => {
                    let column_copies = repeats(&tag, "table:number-columns-repeated");
                    column += column_copies;
                    copies = row_copies * column_copies;
                    let is_filled =
                        |key: &str| key.starts_with("office:") || key == "table:formula";
                    if tag.attributes().flatten().any(|it| is_filled(it.key.as_ref())) {
                        width = width.max(column);
                        cells = row.saturating_mul(width);
                    }
                }
                "text:s" => {
                    let spaces = copies.saturating_mul(repeats(&tag, "text:c"));
                    text_bytes = text_bytes.saturating_add(spaces);
                }
                _ => {}
            },
            Event::Text(text) if !text.trim().is_empty() => {
                text_bytes = text_bytes.saturating_add(copies.saturating_mul(text.len() as u64));
            }
            Event::Eof => return Ok(()),
            _ => {}
        }
        if earlier_cells.saturating_add(cells) > max_cells {
            return Err(format!("its sheets span more than the limit of {max_cells} cells").into());
        }
        if text_bytes > max_bytes as u64 {
            return Err(unpacks_too_far(max_bytes));
        }
    }
}

/// For each sheet, in the order of its cells.
pub fn remarks(content: impl Read) -> Result<Vec<Vec<Block>>> {
    let after = |last: &Range<u32>, copies| last.end..last.end.saturating_add(copies);
    let mut reader = quick_xml::Reader::from_reader(BufReader::new(content));
    let mut buffer = Vec::new();
    let mut sheets: Vec<Vec<Block>> = Vec::new();
    let [mut rows, mut columns] = [0..0, 0..0];
    let mut number = None;
    loop {
        buffer.clear();
        let event = reader.read_event_into(&mut buffer).map_err(damaged)?;
        let mut remark = None;
        match &event {
            Event::Start(tag) | Event::Empty(tag) => match tag.name().as_ref() {
                "table:table" => {
                    sheets.push(Vec::new());
                    rows = 0..0;
                }
                "table:table-row" => {
                    rows = after(&rows, count(tag, "table:number-rows-repeated"));
                    columns = 0..0;
                }
                "table:table-cell" | "table:covered-table-cell" => {
                    columns = after(&columns, count(tag, "table:number-columns-repeated"));
                    if matches!(event, Event::Empty(_)) && lacks_result(tag) {
                        let advice = "open the file in a spreadsheet and save it";
                        let row = u64::from(rows.start) + 1;
                        return Err(
                            format!("a formula in row {row} has no result; {advice}").into()
                        );
                    }
                    remark = is_merged(tag).then_some(Remark::Merged);
                    number = attribute(tag, "office:value").filter(|_| remark.is_none());
                }
                _ => {}
            },
            Event::Text(shown) if !shown.trim().is_empty() => {
                remark = number.take().and_then(|number| unit_of(number, shown));
            }
            Event::Eof => return Ok(sheets),
            _ => {}
        }
        if let Some((sheet, remark)) = sheets.last_mut().zip(remark) {
            sheet.push(Block { rows: rows.clone(), columns: columns.clone(), remark });
        }
    }
}

fn lacks_result(cell: &BytesStart<'_>) -> bool {
    let has = |name| attribute::<String>(cell, name).is_some();
    has("table:formula") && !has("office:value") && !has("office:string-value")
}

fn is_merged(cell: &BytesStart<'_>) -> bool {
    count(cell, "table:number-rows-spanned") > 1 || count(cell, "table:number-columns-spanned") > 1
}

/// A format that shows 10000 as `10 G` does not give the value's unit.
fn unit_of(value: f64, shown: &str) -> Option<Remark> {
    let (number, unit) = split_unit(shown.trim());
    let remark = Remark::unit(unit)?;
    let Readings { point, comma } = Readings::of(number);
    let mut readings = point.into_iter().chain(comma).filter_map(|it| f64::try_from(it).ok());
    readings.any(|reading| (reading - value).abs() <= 0.5).then_some(remark)
}

fn remark_at(blocks: &[Block], (row, column): Position) -> Option<&Remark> {
    let is_before = |block: &Block| {
        block.rows.end <= row || (block.rows.start <= row && block.columns.end <= column)
    };
    let block = blocks.get(blocks.partition_point(is_before))?;
    (block.rows.contains(&row) && block.columns.contains(&column)).then_some(&block.remark)
}

pub fn read(bytes: &[u8], remarks: &[Vec<Block>], max_bytes: usize) -> Result<Vec<Sheet>> {
    let mut book = Ods::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut writer = SheetWriter::new(max_bytes);
    let sheets = book.sheets_metadata().to_vec();
    for (sheet, blocks) in sheets.into_iter().zip(remarks).filter(|(sheet, _)| is_shown(sheet)) {
        let range = book.worksheet_range(&sheet.name).map_err(damaged)?;
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, value) in range.used_cells() {
            let position = (top + row as u32, left + column as u32);
            writer.put(position, value, remark_at(blocks, position))?;
        }
        writer.end_sheet(sheet.name);
    }
    Ok(writer.sheets)
}
