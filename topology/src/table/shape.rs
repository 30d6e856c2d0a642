//! What the CSV parser would let pass: endless lines, and quotation marks that swallow rows.

use std::path::Path;

use super::FileError;

pub(super) const MAX_LINE_BYTES: usize = 1 << 20;

pub(super) fn too_long(path: &Path) -> FileError {
    FileError::new(
        path,
        format!("the line is longer than the limit of {} MiB", MAX_LINE_BYTES >> 20),
    )
}

/// Takes bytes, so that a file is refused before the work of decoding it.
pub fn check_lines(path: &Path, bytes: &[u8]) -> Result<(), FileError> {
    let mut start = 0;
    while let Some(window) = bytes.get(start..=start + MAX_LINE_BYTES) {
        let Some(last_end) = window.iter().rposition(|byte| matches!(byte, b'\n' | b'\r')) else {
            let earlier_lines = bytes[..start].iter().filter(|byte| **byte == b'\n').count();
            return Err(too_long(path).on_line(earlier_lines + 1));
        };
        start += last_end + 1;
    }
    Ok(())
}

/// A cell may span lines, if it is closed where a cell ends and none of its lines looks like a row, with
/// `separators` of them or more.
pub(super) fn check_quotes(
    path: &Path,
    text: &str,
    delimiter: u8,
    separators: usize,
) -> Result<(), FileError> {
    let bytes = text.as_bytes();
    let ends_cell = |byte: Option<&u8>| byte.is_none_or(|it| *it == delimiter || *it == b'\n');
    let looks_like_row =
        |line: &str| line.bytes().filter(|it| *it == delimiter).count() >= separators;
    let mut row_start = 0;
    let mut position = 0;
    while let Some(opening) = text[position..].find('"').map(|offset| position + offset) {
        row_start = text[position..opening].rfind('\n').map_or(row_start, |at| position + at + 1);
        position = opening + 1;
        if !ends_cell(bytes[..opening].last()) {
            continue;
        }
        let failure = |error: FileError| Err(error.on_line(text[..=opening].lines().count()));
        let unclosed =
            || failure(FileError::new(path, "a quotation mark opens a cell and is not closed"));
        let Some(closing) = closing_quote(text, position) else { return unclosed() };
        if let Some((_, later_lines)) = text[position..closing].split_once('\n') {
            let next = bytes[closing + 1..].iter().find(|byte| **byte != b' ');
            if !ends_cell(next) || later_lines.lines().any(looks_like_row) {
                return unclosed();
            }
        }
        if closing - row_start > MAX_LINE_BYTES {
            return failure(too_long(path));
        }
        position = closing + 1;
    }
    Ok(())
}

/// Two quotation marks in a row stand for one.
fn closing_quote(text: &str, mut position: usize) -> Option<usize> {
    loop {
        position += text[position..].find('"')?;
        if !text[position + 1..].starts_with('"') {
            return Some(position);
        }
        position += 2;
    }
}
