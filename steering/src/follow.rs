//! Reads a log as it grows, is cut, or is rotated.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// The rest of a longer line is read as another.
const LONGEST_LINE: u64 = 1 << 16;

pub(crate) struct Follower {
    pub path: PathBuf,
    reader: BufReader<File>,
    /// A line whose end has yet to be written.
    partial: Vec<u8>,
}

impl Follower {
    pub fn open(path: PathBuf) -> io::Result<Self> {
        Ok(Self { reader: BufReader::new(File::open(&path)?), path, partial: Vec::new() })
    }

    /// Gives each new whole line to `take`. A rotated file is read to its end before the next.
    pub fn read(&mut self, mut take: impl FnMut(&str)) -> io::Result<()> {
        self.drain(&mut take)?;
        let open = self.reader.get_ref().metadata()?;
        let position = self.reader.stream_position()?;
        // Between the two steps of a rotation there is no file.
        if self.path.metadata().is_ok_and(|now| now.ino() != open.ino() || now.len() < position) {
            *self = Self::open(self.path.clone())?;
            self.drain(&mut take)?;
        }
        Ok(())
    }

    fn drain(&mut self, take: &mut impl FnMut(&str)) -> io::Result<()> {
        while self.reader.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut self.partial)? > 0 {
            if self.partial.ends_with(b"\n") || self.partial.len() as u64 >= LONGEST_LINE {
                take(String::from_utf8_lossy(&self.partial).trim_end());
                self.partial.clear();
            }
        }
        Ok(())
    }
}
