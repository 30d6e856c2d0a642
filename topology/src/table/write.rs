//! What a cell needs before it goes into a file that a spreadsheet may open.

use std::borrow::Cow;

/// Puts an apostrophe before a name that would be taken for a formula, a number or a date.
pub fn as_text(name: &str) -> Cow<'_, str> {
    let is_safe = name.chars().next().is_none_or(char::is_alphabetic);
    if is_safe { name.into() } else { format!("'{name}").into() }
}

/// The same for a formula alone, in a file that other programs read too.
pub fn as_inert(name: &str) -> Cow<'_, str> {
    if name.starts_with(['=', '+', '-', '@', '\t', '\r']) { as_text(name) } else { name.into() }
}
