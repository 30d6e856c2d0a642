//! What a user may have meant by a name that is not known.

use itertools::Itertools;

const MAX_SUGGESTED: usize = 3;
/// A shorter text is part of too many names. A longer one is no slip, and slow to compare.
const COMPARED_CHARS: std::ops::RangeInclusive<usize> = 3..=200;

/// Such as ` (did you mean "linx"?)`, to end a message with. It is empty if nothing is near.
///
/// Each candidate is a spelling to compare with, and the answer to suggest for it.
pub fn did_you_mean<'a>(
    typed: &str,
    candidates: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> String {
    let typed = typed.to_lowercase();
    let length = typed.chars().count();
    if !COMPARED_CHARS.contains(&length) {
        return String::new();
    }
    let distance = |spelling: &str| {
        let spelling = spelling.to_lowercase();
        let edits = strsim::osa_distance(&typed, &spelling);
        if edits <= length / 3 {
            return Some(edits);
        }
        let is_in_a_word = |word: &str| strsim::osa_distance(&typed, word) <= length / 4;
        let mut words = spelling.split(|it: char| !it.is_alphanumeric());
        (spelling.contains(&typed) || words.any(is_in_a_word)).then_some(length)
    };
    let near = candidates.into_iter();
    let near = near.filter_map(|(spelling, answer)| Some((distance(spelling)?, answer)));
    let nearest = near.min_set_by_key(|(distance, _)| *distance);
    if nearest.is_empty() {
        return String::new();
    }
    let answers = nearest.into_iter().map(|(_, answer)| answer).unique().take(MAX_SUGGESTED);
    format!(" (did you mean {}?)", answers.map(quoted).join(" or "))
}

/// A user's text for a message: escaped, so that it cannot drive a terminal, and cut short.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
