//! Files of one record a line.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use super::FileError;
use super::shape::{MAX_LINE_BYTES, check_lines, too_long};
use crate::text::{MAX_FILE_BYTES, decode, open_unpacked, read_bytes, read_text, utf16};

/// Like [`read_text`], with the limit on a line.
pub fn read_lines(path: &Path) -> Result<String, FileError> {
    let failed = |error| FileError::new(path, error);
    let bytes = read_bytes(path, MAX_FILE_BYTES).map_err(failed)?;
    check_lines(path, &bytes)?;
    decode(path, bytes).map_err(failed)
}

/// For a file that may be too large to hold. Calls `read` with each line and its number, until it fails.
/// A byte that is not UTF-8 becomes U+FFFD.
pub fn for_each_line(
    path: &Path,
    mut read: impl FnMut(usize, &str) -> Result<(), FileError>,
) -> Result<(), FileError> {
    let failed = |error| FileError::new(path, error);
    let mut reader = open(path).map_err(failed)?;
    let mut line = Vec::new();
    for number in 1.. {
        line.clear();
        let mut limited = reader.by_ref().take(MAX_LINE_BYTES as u64 + 1);
        if limited.read_until(b'\n', &mut line).map_err(failed)? == 0 {
            break;
        }
        if line.len() > MAX_LINE_BYTES {
            return Err(too_long(path).on_line(number));
        }
        let text = String::from_utf8_lossy(&line);
        read(number, text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']))?;
    }
    Ok(())
}

/// The rare file that is in UTF-16, or has carriage returns for line ends, is held whole.
fn open(path: &Path) -> io::Result<Box<dyn BufRead>> {
    let mut reader = BufReader::new(open_unpacked(path)?);
    let start = reader.fill_buf()?;
    let is_odd = utf16(start).is_some() || (start.contains(&b'\r') && !start.contains(&b'\n'));
    Ok(if is_odd { Box::new(io::Cursor::new(read_text(path)?)) } else { Box::new(reader) })
}
