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

/// What the numbers of one file show of its decimal mark.
#[derive(Clone, Copy)]
pub(super) struct Style {
    delimiter: u8,
    proves_point: bool,
    proves_comma: bool,
    has_point: bool,
}

impl Style {
    pub fn new(delimiter: u8) -> Self {
        Self { delimiter, proves_point: false, proves_comma: false, has_point: false }
    }

    pub fn learn(&mut self, cell: &str, is_small: bool) {
        if !cell.contains(['.', ',']) {
            return;
        }
        let (number, unit) = split_unit(cell.trim());
        let proof = Readings::of(number).proof(is_small && unit.is_empty());
        self.proves_point |= proof == Some(Mark::Point);
        self.proves_comma |= proof == Some(Mark::Comma);
        self.has_point |= cell.contains('.');
    }

    /// The mark of a cell such as `1,000`, which does not tell. The other cells decide. Where none does,
    /// a point between commas is decimal, and so is a comma between semicolons.
    pub fn mark_of(self, cell: &str, is_small: bool) -> Option<Mark> {
        let is_plain = self.delimiter == b',' && cell.contains('.');
        match (self.proves_point, self.proves_comma) {
            (true, false) => Some(Mark::Point),
            (false, true) => Some(Mark::Comma),
            (false, false) if is_plain => Some(Mark::Point),
            (false, false) if !self.has_point && self.delimiter == b';' => Some(Mark::Comma),
            (true, true) if is_plain && is_small => Some(Mark::Point),
            _ => None,
        }
    }
}

/// `2,5 Gbit/s` has the number `2,5` and the unit `Gbit/s`.
pub(super) fn split_unit(cell: &str) -> (&str, &str) {
    let number = cell.trim_end_matches(|c: char| c.is_alphabetic() || c == '/');
    (number.trim_end(), &cell[number.len()..])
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
