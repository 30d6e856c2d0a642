//! Numbers with a decimal point or a decimal comma, and with or without grouped thousands.

use rust_decimal::Decimal;

use crate::units::parse_decimal;

/// The character between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mark {
    Point,
    Comma,
}

/// What a cell means under each mark. `1,000` means something under both, and not the same.
pub(super) struct Readings {
    pub point: Option<Decimal>,
    pub comma: Option<Decimal>,
}

impl Readings {
    pub fn of(text: &str) -> Self {
        Self { point: read(text, '.', ','), comma: read(text, ',', '.') }
    }

    /// The mark that this cell proves its file to use. Of two readings, a small number has the smaller.
    pub fn proof(&self, is_small: bool) -> Option<Mark> {
        match (self.point, self.comma) {
            (Some(point), Some(comma)) if is_small && point != comma => {
                Some(if point.abs() < comma.abs() { Mark::Point } else { Mark::Comma })
            }
            (Some(_), None) => Some(Mark::Point),
            (None, Some(_)) => Some(Mark::Comma),
            _ => None,
        }
    }
}

fn read(text: &str, mark: char, grouping: char) -> Option<Decimal> {
    let is_grouping = |c| c == grouping || matches!(c, ' ' | '\u{a0}' | '\u{202f}' | '\'' | '’');
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
    if fraction.contains(['.', ',']) {
        return None;
    }
    if let Some((first, rest)) = whole.trim_start_matches(['-', '+']).split_once(is_grouping) {
        let in_threes = rest.split(is_grouping).all(|group| group.len() == 3);
        if !in_threes || !(1..=3).contains(&first.len()) || first.starts_with('0') {
            return None;
        }
    }
    let plain = text.chars().filter(|&c| !is_grouping(c)).map(|c| if c == mark { '.' } else { c });
    parse_decimal(&plain.collect::<String>())
}
