//! From a file's bytes to its text, however it was saved.

use std::io;
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use unicode_normalization::UnicodeNormalization;

/// With the feature `files`, the file may be packed with gzip or bzip2, whatever its name.
///
/// Returns composed Unicode with `\n` line ends and no byte-order mark. Bytes that are not UTF-8 or
/// UTF-16 are read as Windows-1252, Excel's usual default, with a warning.
pub fn read_text(path: &Path) -> io::Result<String> {
    let bytes = std::fs::read(path)?;
    #[cfg(feature = "files")]
    let bytes = unpacked(bytes)?;
    if bytes.starts_with(b"PK\x03\x04") {
        return Err(io::Error::other("this is a workbook or a zip file; save it as text"));
    }
    let mut text = match utf16(&bytes) {
        Some(encoding) => encoding.decode_with_bom_removal(&bytes).0.into_owned(),
        None => String::from_utf8(bytes).unwrap_or_else(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            tracing::warn!(
                "{} line {} is not UTF-8 and was read as the code page Windows-1252; \
                 save the file as UTF-8 if its names look wrong",
                path.display(),
                1 + valid.iter().filter(|&&byte| byte == b'\n').count()
            );
            let legacy = |bytes| WINDOWS_1252.decode_without_bom_handling(bytes).0;
            let chunks = error.as_bytes().utf8_chunks();
            chunks.flat_map(|chunk| [chunk.valid().into(), legacy(chunk.invalid())]).collect()
        }),
    };
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n");
    }
    if !text.is_ascii() {
        text = text.trim_start_matches('\u{feff}').nfc().collect();
    }
    Ok(text)
}

#[cfg(feature = "files")]
fn unpacked(bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    let mut plain = Vec::new();
    let damaged =
        |error| io::Error::other(format!("it is compressed, and damaged or cut short: {error}"));
    let Some(packing) = Packing::of(&bytes)? else { return Ok(bytes) };
    packing.unpack(&bytes[..]).read_to_end(&mut plain).map_err(damaged)?;
    Ok(plain)
}

/// The bytes of a file that may be packed with gzip or bzip2, and too large to hold.
#[cfg(feature = "files")]
pub fn open_unpacked(path: &Path) -> io::Result<Box<dyn io::Read>> {
    let mut file = io::BufReader::new(std::fs::File::open(path)?);
    Ok(match Packing::of(io::BufRead::fill_buf(&mut file)?)? {
        Some(packing) => Box::new(io::BufReader::new(packing.unpack(file))),
        None => Box::new(file),
    })
}

#[cfg(feature = "files")]
enum Packing {
    Gzip,
    Bzip2,
}

#[cfg(feature = "files")]
impl Packing {
    fn of(start: &[u8]) -> io::Result<Option<Self>> {
        match start {
            [0x1f, 0x8b, ..] => Ok(Some(Self::Gzip)),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Ok(Some(Self::Bzip2)),
            [0xfd, b'7', b'z', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
                Err(io::Error::other("only gzip and bzip2 are read; unpack it first"))
            }
            _ => Ok(None),
        }
    }

    fn unpack<'a>(self, packed: impl io::BufRead + 'a) -> Box<dyn io::Read + 'a> {
        match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(packed)),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(packed)),
        }
    }
}

/// UTF-16 shows by its byte-order mark, or by the zero halves of its first characters.
fn utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}
