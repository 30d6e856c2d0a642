//! The two shapes of "this input makes no sense".

use std::fmt::Display;

/// A value that is wrong wherever it stands.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadValue(String);

impl BadValue {
    pub fn new(problem: impl Display) -> Self {
        Self(problem.to_string())
    }

    /// Says which field held the value.
    pub fn at(self, field: &'static str) -> Invalid {
        Invalid { field, problem: self.0 }
    }
}

/// A problem with one field of a record. The field has its name in the gRPC API.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct Invalid {
    pub field: &'static str,
    pub problem: String,
}

impl Invalid {
    pub fn new(field: &'static str, problem: impl Display) -> Self {
        Self { field, problem: problem.to_string() }
    }
}

/// Quotes user text for a message: escaped, so that it cannot drive a terminal, and cut short.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
