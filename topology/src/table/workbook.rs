//! The sheets of an `.xlsx` or `.ods` workbook as CSV, with a line for each row.

use std::error::Error;
use std::io::{self, BufReader, Cursor, Read};

use calamine::{Data, Ods, Reader, SheetType, SheetVisible, Xlsx};
use quick_xml::events::{BytesStart, Event};
use zip::ZipArchive;

use crate::text::{MAX_FILE_BYTES, too_large};

/// Of an `.ods` workbook, whose sheets are held as whole rectangles. It falls in step with the limit on bytes.
const MAX_CELLS: u64 = 8_000_000;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub(super) struct Sheet {
    pub name: String,
    pub text: String,
}

/// Hidden sheets are left out. The workbook may unpack to `max_bytes`.
pub(super) fn sheets(bytes: &[u8], max_bytes: usize) -> Result<Vec<Sheet>> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    check_unpacked_size(&mut archive, max_bytes)?;
    if archive.index_for_name("content.xml").is_some() {
        check_repeats(archive.by_name("content.xml")?, max_bytes)?;
        read_ods(bytes, max_bytes)
    } else if archive.index_for_name("[Content_Types].xml").is_some() {
        read_xlsx(bytes, max_bytes)
    } else {
        Err("this zip file is no .xlsx or .ods workbook; unpack it first".into())
    }
}

fn damaged(error: impl Error) -> Box<dyn Error> {
    format!("the workbook is damaged or cut short: {error}").into()
}

fn unpacks_too_far(max_bytes: usize) -> Box<dyn Error> {
    too_large("unpacks to", max_bytes as u64).into()
}

/// Also by unpacking, since the sizes that an archive declares may be false.
fn check_unpacked_size(archive: &mut ZipArchive<Cursor<&[u8]>>, max_bytes: usize) -> Result<()> {
    if archive.decompressed_size().is_some_and(|declared| declared > max_bytes as u128) {
        return Err(unpacks_too_far(max_bytes));
    }
    let mut left = max_bytes as u64;
    for index in 0..archive.len() {
        let mut part = archive.by_index(index).map_err(damaged)?.take(left + 1);
        let size = io::copy(&mut part, &mut io::sink()).map_err(damaged)?;
        left = left.checked_sub(size).ok_or_else(|| unpacks_too_far(max_bytes))?;
    }
    Ok(())
}

/// An `.ods` file may say that a cell, a row or a space is repeated a million times.
fn check_repeats(content: impl Read, max_bytes: usize) -> Result<()> {
    let max_cells = MAX_CELLS * max_bytes as u64 / MAX_FILE_BYTES as u64;
    let repeats = |tag: &BytesStart<'_>, name: &str| -> u64 {
        let attribute = tag.try_get_attribute(name).ok().flatten();
        attribute.and_then(|it| it.value.parse::<u32>().ok()).map_or(1, u64::from)
    };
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

fn visible_names(sheets: &[calamine::Sheet]) -> Vec<String> {
    let is_shown = |it: &&calamine::Sheet| {
        it.visible == SheetVisible::Visible && it.typ == SheetType::WorkSheet
    };
    sheets.iter().filter(is_shown).map(|it| it.name.clone()).collect()
}

fn read_xlsx(bytes: &[u8], max_bytes: usize) -> Result<Vec<Sheet>> {
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut writer = SheetWriter { max_bytes, ..SheetWriter::default() };
    for name in visible_names(book.sheets_metadata()) {
        let mut cells = book.worksheet_cells_reader(&name).map_err(damaged)?;
        while let Some(cell) = cells.next_cell().map_err(damaged)? {
            writer.put(cell.get_position(), &cell.get_value().clone().into())?;
        }
        writer.end_sheet(name);
    }
    Ok(writer.sheets)
}

fn read_ods(bytes: &[u8], max_bytes: usize) -> Result<Vec<Sheet>> {
    let mut book = Ods::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut writer = SheetWriter { max_bytes, ..SheetWriter::default() };
    for name in visible_names(book.sheets_metadata()) {
        let range = book.worksheet_range(&name).map_err(damaged)?;
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, value) in range.used_cells() {
            writer.put((top + row as u32, left + column as u32), value)?;
        }
        writer.end_sheet(name);
    }
    Ok(writer.sheets)
}

#[derive(Default)]
struct SheetWriter {
    sheets: Vec<Sheet>,
    text: String,
    /// The row and the column of the last cell.
    position: (u32, u32),
    bytes: usize,
    max_bytes: usize,
}

impl SheetWriter {
    fn put(&mut self, (row, column): (u32, u32), value: &Data) -> Result<()> {
        if *value == Data::Empty {
            return Ok(());
        }
        if (row, column) < self.position {
            return Err("the workbook is damaged: its cells are out of order".into());
        }
        let new_lines = (row - self.position.0) as usize;
        let commas = (if new_lines > 0 { column } else { column - self.position.1 }) as usize;
        let cell = as_csv(value);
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

    fn end_sheet(&mut self, name: String) {
        self.sheets.push(Sheet { name, text: std::mem::take(&mut self.text) });
        self.position = (0, 0);
    }
}

fn as_csv(value: &Data) -> String {
    use unicode_normalization::UnicodeNormalization;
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
        Data::String(text) => {
            let one_line: String = text.replace(['\r', '\n'], " ").nfc().collect();
            format!("\"{}\"", one_line.replace('"', "\"\""))
        }
        other => other.to_string(),
    }
}
