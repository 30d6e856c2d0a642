//! Files that are packed with gzip or bzip2.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use super::{read_within_limit, too_large};

pub(super) fn unpacked(bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    let damaged =
        |error| io::Error::other(format!("it is compressed, and damaged or cut short: {error}"));
    let Some(packing) = Packing::of(&bytes)? else { return Ok(bytes) };
    let plain = read_within_limit(packing.unpack(&bytes[..]), 0).map_err(damaged)?;
    plain.ok_or_else(|| too_large("unpacks to"))
}

/// The bytes of a file that may be packed with gzip or bzip2, and too large to hold.
pub fn open_unpacked(path: &Path) -> io::Result<Box<dyn Read>> {
    let mut file = BufReader::new(File::open(path)?);
    Ok(match Packing::of(file.fill_buf()?)? {
        Some(packing) => Box::new(BufReader::new(packing.unpack(file))),
        None => Box::new(file),
    })
}

enum Packing {
    Gzip,
    Bzip2,
}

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

    fn unpack<'a>(self, packed: impl BufRead + 'a) -> Box<dyn Read + 'a> {
        match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(packed)),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(packed)),
        }
    }
}
