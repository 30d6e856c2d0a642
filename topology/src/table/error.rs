//! The error of every reader of files.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use super::Column;

/// A problem with a file, and where in it.
#[derive(Debug, thiserror::Error)]
pub struct FileError {
    pub(super) path: PathBuf,
    pub(super) line: Option<u64>,
    pub(super) column: Option<&'static str>,
    pub(super) problem: String,
}

impl FileError {
    pub fn new(path: &Path, problem: impl Display) -> Self {
        Self { path: path.into(), line: None, column: None, problem: problem.to_string() }
    }

    pub fn on_line(self, line: usize) -> Self {
        Self { line: Some(line as u64), ..self }
    }

    /// Places the problem at a line, and in the column that holds an API field.
    pub fn at(self, line: u64, columns: &[Column], field: &str) -> Self {
        let column = columns.iter().find(|column| column.field == field || column.name == field);
        Self { line: Some(line), column: column.map(|column| column.name), ..self }
    }
}

impl Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.line.map_or(Ok(()), |line| write!(f, " line {line}"))?;
        self.column.map_or(Ok(()), |column| write!(f, ", column \"{column}\""))?;
        write!(f, ": {}", self.problem)
    }
}

/// Gathers the bad rows of a file into one error, with a line for each.
#[derive(Default)]
pub struct BadRows {
    error: Option<FileError>,
    count: usize,
}

impl BadRows {
    const MAX_SHOWN: usize = 100;

    /// Fails once there are too many to go on.
    pub fn note(&mut self, outcome: Result<(), FileError>) -> Result<(), FileError> {
        let Err(error) = outcome else { return Ok(()) };
        self.count += 1;
        match &mut self.error {
            None => self.error = Some(error),
            Some(first) if self.count <= Self::MAX_SHOWN => first.problem += &format!("\n{error}"),
            Some(first) => {
                first.problem +=
                    &format!("\nand more; only the first {} are shown", Self::MAX_SHOWN);
                return std::mem::take(self).finish();
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<(), FileError> {
        self.error.map_or(Ok(()), Err)
    }
}
