//! The sheets of an `.xlsx` or `.ods` workbook as CSV, with a line for each row.

mod ods;
mod remark;
mod writer;
mod xlsx;

use std::error::Error;
use std::io::{self, Cursor, Read};

use calamine::{SheetType, SheetVisible};
use zip::ZipArchive;

pub(super) use self::remark::{problem_of, without_mark};
use crate::text::too_large;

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
        ods::check_repeats(archive.by_name("content.xml")?, max_bytes)?;
        let remarks = ods::remarks(archive.by_name("content.xml")?)?;
        ods::read(bytes, &remarks, max_bytes)
    } else if archive.index_for_name("[Content_Types].xml").is_some() {
        let has_placeholders = xlsx::has_placeholders(&mut archive);
        xlsx::read(bytes, has_placeholders, max_bytes)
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

fn is_shown(sheet: &calamine::Sheet) -> bool {
    sheet.visible == SheetVisible::Visible && sheet.typ == SheetType::WorkSheet
}
