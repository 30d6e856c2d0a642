//! Files that are packed with gzip or bzip2.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Take};
use std::path::Path;

use bzip2::bufread::MultiBzDecoder;
use flate2::bufread::MultiGzDecoder;

use super::{read_within_limit, too_large};

/// Of a file that is read as a stream, both packed and unpacked.
const MAX_STREAM_BYTES: u64 = 16 << 30;
/// Of unpacked to packed bytes. Real logs and routing tables stay under 50.
const MAX_RATIO: u64 = 200;
/// So many unpacked bytes do not count for the ratio.
const FREE_BYTES: u64 = 32 << 20;

pub(crate) fn unpacked(bytes: Vec<u8>, limit: usize) -> io::Result<Vec<u8>> {
    let Some(packing) = Packing::of(&bytes)? else { return Ok(bytes) };
    let plain = read_within_limit(packing.unpack(&bytes[..]), 0, limit)?;
    plain.ok_or_else(|| too_large("unpacks to", limit as u64))
}

/// The bytes of a file that may be packed with gzip or bzip2, and too large to hold.
pub fn open_unpacked(path: &Path) -> io::Result<Box<dyn Read>> {
    let file = File::open(path)?;
    if file.metadata()?.len() > MAX_STREAM_BYTES {
        return Err(too_large("holds", MAX_STREAM_BYTES));
    }
    let mut file = BufReader::new(file);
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

    fn unpack<R: BufRead>(self, packed: R) -> Unpacker<R> {
        let counted = packed.take(u64::MAX);
        let decoder = match self {
            Self::Gzip => Decoder::Gzip(Box::new(MultiGzDecoder::new(counted))),
            Self::Bzip2 => Decoder::Bzip2(MultiBzDecoder::new(counted)),
        };
        Unpacker { decoder, unpacked: 0 }
    }
}

/// `Take` counts the packed bytes down from `u64::MAX`.
enum Decoder<R> {
    Gzip(Box<MultiGzDecoder<Take<R>>>),
    Bzip2(MultiBzDecoder<Take<R>>),
}

/// Fails as soon as it has given more than the limits allow.
struct Unpacker<R> {
    decoder: Decoder<R>,
    unpacked: u64,
}

impl<R: BufRead> Read for Unpacker<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (outcome, left) = match &mut self.decoder {
            Decoder::Gzip(gzip) => (gzip.read(buffer), gzip.get_ref().limit()),
            Decoder::Bzip2(bzip2) => (bzip2.read(buffer), bzip2.get_ref().limit()),
        };
        let count = outcome.map_err(|error| {
            io::Error::other(format!("it is compressed, and damaged or cut short: {error}"))
        })?;
        self.unpacked += count as u64;
        let packed = u64::MAX - left;
        if self.unpacked > FREE_BYTES + MAX_RATIO * packed {
            let problem =
                format!("it unpacks to more than the limit of {MAX_RATIO} times its size");
            return Err(io::Error::other(problem));
        }
        if self.unpacked > MAX_STREAM_BYTES {
            return Err(too_large("unpacks to", MAX_STREAM_BYTES));
        }
        Ok(count)
    }
}

#[test]
fn what_unpacks_to_more_than_the_limit_is_refused() {
    let mut packed = Vec::new();
    let mut packer = flate2::read::GzEncoder::new(&[0; 1 << 20][..], flate2::Compression::fast());
    packer.read_to_end(&mut packed).unwrap();
    assert_eq!(unpacked(packed.repeat(2), 2 << 20).unwrap().len(), 2 << 20);
    let error = unpacked(packed.repeat(3), 2 << 20).unwrap_err();
    assert_eq!(error.to_string(), "it unpacks to more than the limit of 2 MiB");
}
