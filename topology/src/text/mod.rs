//! From a file's bytes to its text, however it was saved.

#[cfg(feature = "files")]
mod packing;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::OnceLock;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use unicode_normalization::{UnicodeNormalization, is_nfc};

#[cfg(feature = "files")]
pub use self::packing::open_unpacked;
#[cfg(feature = "files")]
pub(crate) use self::packing::unpacked;
use crate::BadValue;
use crate::invalid::quoted;

/// Of a file that is held in memory, both packed and unpacked.
pub(crate) const MAX_FILE_BYTES: usize = 256 << 20;
const MAX_SETTINGS_BYTES: usize = 2 << 20;

static CODE_PAGE: OnceLock<&'static Encoding> = OnceLock::new();

/// The encoding of the files that are neither UTF-8 nor UTF-16.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct CodePage(&'static Encoding);

impl std::str::FromStr for CodePage {
    type Err = BadValue;

    fn from_str(name: &str) -> Result<Self, BadValue> {
        let known = "windows-1250, koi8-r, shift_jis or gbk";
        let unknown = || BadValue::new(format!("{} is not an encoding like {known}", quoted(name)));
        // Windows calls these by numbers that are no labels of the Encoding Standard.
        let label = match name.to_lowercase().trim_start_matches("cp") {
            "874" => "windows-874",
            "932" => "shift_jis",
            "936" => "gbk",
            "949" => "euc-kr",
            "950" => "big5",
            _ => name,
        };
        Encoding::for_label_no_replacement(label.as_bytes()).map(Self).ok_or_else(unknown)
    }
}

impl CodePage {
    /// For the rest of the process.
    pub fn assume(self) {
        _ = CODE_PAGE.set(self.0);
    }
}

/// With the feature `files`, the file may be packed with gzip or bzip2, whatever its name. It may hold
/// 256 MiB.
///
/// Returns composed Unicode with `\n` line ends and no byte-order mark. Bytes that are not UTF-8 or
/// UTF-16 are read as Windows-1252, Excel's usual default, with a warning.
pub fn read_text(path: &Path) -> io::Result<String> {
    decode(path, read_bytes(path, MAX_FILE_BYTES)?)
}

/// Like [`read_text`], for a profile, a configuration or a certificate. It may hold 2 MiB.
pub fn read_settings(path: &Path) -> io::Result<String> {
    decode(path, read_bytes(path, MAX_SETTINGS_BYTES)?)
}

pub(crate) fn too_large(verb: &str, limit: u64) -> io::Error {
    let (count, unit) = if limit < 1 << 30 { (limit >> 20, "MiB") } else { (limit >> 30, "GiB") };
    io::Error::other(format!("it {verb} more than the limit of {count} {unit}"))
}

/// A buffer that outgrows this gets room for the whole limit at once. Further doubling would leave copies
/// behind, which together take several times that.
const GROWTH_BYTES: usize = 32 << 20;

/// `None` if there is more than the limit.
fn read_within_limit(
    reader: impl Read,
    expected: usize,
    limit: usize,
) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::with_capacity(expected);
    let mut reader = reader.take(limit as u64);
    reader.by_ref().take(expected.max(GROWTH_BYTES) as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > expected.max(GROWTH_BYTES) {
        bytes.try_reserve_exact(limit - bytes.len())?;
        reader.read_to_end(&mut bytes)?;
    }
    let is_at_end = bytes.len() < limit || reader.into_inner().read(&mut [0])? == 0;
    Ok(is_at_end.then_some(bytes))
}

pub(crate) fn read_bytes(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let length = file.metadata()?.len();
    let over_limit = || too_large("holds", limit as u64);
    if length > limit as u64 {
        return Err(over_limit());
    }
    let bytes = read_within_limit(file, length as usize, limit)?.ok_or_else(over_limit)?;
    #[cfg(feature = "files")]
    let bytes = unpacked(bytes, limit)?;
    Ok(bytes)
}

pub(crate) fn is_zip(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04")
}

/// Takes each warning about a file.
pub(crate) type Warn<'a> = &'a mut dyn FnMut(String);

pub(crate) fn log_warning(warning: String) {
    tracing::warn!("{warning}");
}

pub(crate) fn decode(path: &Path, bytes: Vec<u8>) -> io::Result<String> {
    decode_and_warn(path, bytes, &mut log_warning)
}

pub(crate) fn decode_and_warn(path: &Path, bytes: Vec<u8>, warn: Warn<'_>) -> io::Result<String> {
    if is_zip(&bytes) {
        return Err(io::Error::other("this is a workbook or a zip file; save it as text"));
    }
    if bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        let problem =
            "this is an old .xls workbook, or one with a password; save it as .xlsx or CSV";
        return Err(io::Error::other(problem));
    }
    let mut text = match utf16(&bytes) {
        Some(encoding) => encoding.decode_with_bom_removal(&bytes).0.into_owned(),
        None => String::from_utf8(bytes).or_else(|error| decode_legacy(path, &error, warn))?,
    };
    let marks = text.len() - text.trim_start_matches('\u{feff}').len();
    text.drain(..marks);
    if text.contains('\r') {
        text = text.replace("\r\n", "\n");
        text = text.replace('\r', "\n");
    }
    if !text.is_ascii() && !is_nfc(&text) {
        text = text.nfc().collect();
    }
    Ok(text)
}

fn decode_legacy(
    path: &Path,
    error: &std::string::FromUtf8Error,
    warn: Warn<'_>,
) -> io::Result<String> {
    let bytes = error.as_bytes();
    if looks_binary(bytes) {
        return Err(io::Error::other("this is not a text file"));
    }
    if let Some(encoding) = CODE_PAGE.get() {
        let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
        let misfit = || io::Error::other(format!("it is neither UTF-8 nor {}", encoding.name()));
        return text.map(Into::into).ok_or_else(misfit);
    }
    let valid = &bytes[..error.utf8_error().valid_up_to()];
    warn(format!(
        "{} line {} is not UTF-8 and was read as the code page Windows-1252; \
         if its names look wrong, give --encoding or save it as UTF-8",
        path.display(),
        1 + valid.iter().filter(|&&byte| byte == b'\n').count()
    ));
    let legacy = |bytes| WINDOWS_1252.decode_without_bom_handling(bytes).0;
    let chunks = bytes.utf8_chunks();
    Ok(chunks.flat_map(|chunk| [chunk.valid().into(), legacy(chunk.invalid())]).collect())
}

/// By the control characters at its start. Random bytes have one in ten.
fn looks_binary(bytes: &[u8]) -> bool {
    let start = &bytes[..bytes.len().min(4096)];
    let is_control = |byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    20 * start.iter().filter(is_control).count() > start.len()
}

/// UTF-16 shows by its byte-order mark, or by the zero halves of its first characters.
pub(crate) fn utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}
