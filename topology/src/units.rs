//! Bandwidth, latency and money as integers, so that replicas compute the same sums.

use std::fmt;
use std::iter::Sum;
use std::ops::Add;
use std::time::Duration;

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use crate::invalid::{BadValue, quoted};

/// Which way to round a quantity that is finer than its unit. Callers round against themselves
/// (offers get worse, demands stricter), so that a guarantee also holds for the figures as typed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    Down,
    Up,
}

pub(crate) fn parse_decimal(text: &str) -> Option<Decimal> {
    if text.contains('_') {
        return None;
    }
    if text.contains(['e', 'E']) { Decimal::from_scientific(text).ok() } else { text.parse().ok() }
}

/// `number` × `scale` as a whole number. Saturates, leaving the complaint to the range check.
fn scaled(number: Decimal, scale: Decimal, rounding: Rounding) -> Result<u64, BadValue> {
    if number < Decimal::ZERO {
        return Err(BadValue::new(format!("{number} is negative")));
    }
    let Some(exact) = number.checked_mul(scale) else { return Ok(u64::MAX) };
    // Binary floating point leaves noise such as 12.300000000000001, which must not round up.
    let exact = exact.round_dp(6);
    let whole = if rounding == Rounding::Up { exact.ceil() } else { exact.floor() };
    Ok(whole.to_u64().unwrap_or(u64::MAX))
}

/// Splits `2.5Gbps` into its number and its unit.
fn split_unit(text: &str) -> Option<(Decimal, &str)> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| c.is_alphabetic() || c == '/');
    Some((parse_decimal(number.trim_end())?, &text[number.len()..]))
}

/// Reads a span of time with its unit, in microseconds.
pub(crate) fn parse_micros(text: &str, rounding: Rounding) -> Result<u64, BadValue> {
    let problem =
        || BadValue::new(format!("{} is not a time with a unit, like 80ms or 20s", quoted(text)));
    let (number, unit) = split_unit(text).ok_or_else(problem)?;
    scaled(number, micros_in(unit).ok_or_else(problem)?, rounding)
}

pub(crate) fn micros_in(unit: &str) -> Option<Decimal> {
    let micros: u64 = match unit.to_lowercase().as_str() {
        "us" | "µs" | "μs" => 1,
        "ms" => 1_000,
        "s" | "sec" => 1_000_000,
        "m" | "min" => 60_000_000,
        "h" => 3_600_000_000,
        "d" => 86_400_000_000,
        "y" => 365 * 86_400_000_000,
        _ => return None,
    };
    Some(micros.into())
}

pub(crate) fn kbps_in(unit: &str) -> Option<Decimal> {
    // A capital B among small letters means bytes.
    if unit.ends_with("Bps") || unit.ends_with("B/s") {
        return None;
    }
    let unit = unit.to_lowercase();
    let prefix = ["bit/s", "bps", "b/s", "bit"].iter().find_map(|bits| unit.strip_suffix(bits));
    match (prefix, prefix.unwrap_or(&unit)) {
        (Some(_), "") => Some(Decimal::new(1, 3)),
        (_, "k") => Some(Decimal::ONE),
        (_, "m") => Some(Decimal::ONE_THOUSAND),
        (_, "g") => Some(1_000_000.into()),
        (_, "t") => Some(1_000_000_000.into()),
        _ => None,
    }
}

/// `value` / 10^`places`, without trailing zeros.
fn shifted(value: u64, places: u32) -> Decimal {
    Decimal::from_i128_with_scale(value.into(), places).normalize()
}

/// A rate in whole kbit/s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bandwidth(u64);

impl Bandwidth {
    pub const ZERO: Self = Self(0);
    /// 1 Pbit/s: millions of these still sum within 64 bits.
    pub const MAX: Self = Self(1_000_000_000_000);

    /// For results of arithmetic. Input goes through [`Self::checked`].
    pub const fn from_kbps(kbps: u64) -> Self {
        Self(kbps)
    }

    /// A rate that can be offered or asked for.
    pub fn checked(kbps: u64) -> Result<Self, BadValue> {
        match kbps {
            0 => Err(BadValue::new("the bandwidth must be at least 1 kbit/s")),
            _ if kbps > Self::MAX.0 => Err(BadValue::new("the bandwidth is over 1 Pbit/s")),
            _ => Ok(Self(kbps)),
        }
    }

    pub fn from_mbps(mbps: Decimal, rounding: Rounding) -> Result<Self, BadValue> {
        Self::checked(scaled(mbps, Decimal::ONE_THOUSAND, rounding)?)
    }

    /// Reads `100M`, `2.5Gbps` or `64 kbit/s`.
    pub fn parse(text: &str, rounding: Rounding) -> Result<Self, BadValue> {
        let problem = || {
            let expected = "a bandwidth in bits with a unit, like 100M or 2.5Gbps";
            BadValue::new(format!("{} is not {expected}", quoted(text)))
        };
        let (number, unit) = split_unit(text).ok_or_else(problem)?;
        let kbps = kbps_in(unit).ok_or_else(problem)?;
        Self::checked(scaled(number, kbps, rounding)?)
    }

    pub const fn kbps(self) -> u64 {
        self.0
    }

    pub fn mbps(self) -> f64 {
        self.0 as f64 / 1e3
    }

    pub fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Add for Bandwidth {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sum for Bandwidth {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let thousands = (self.0.max(1).ilog10() / 3).min(3);
        let prefix = ['k', 'M', 'G', 'T'][thousands as usize];
        write!(f, "{} {prefix}bit/s", shifted(self.0, 3 * thousands))
    }
}

/// A one-way delay in whole microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Latency(u32);

impl Latency {
    pub const ZERO: Self = Self(0);
    /// Ten minutes: three of these still sum within 31 bits, which the path search relies on.
    pub const MAX: Self = Self(600_000_000);

    /// For results of arithmetic. Input goes through [`Self::checked`].
    pub const fn from_micros(micros: u32) -> Self {
        Self(micros)
    }

    /// A latency that can be offered or asked for.
    pub fn checked(micros: u64) -> Result<Self, BadValue> {
        match u32::try_from(micros) {
            Ok(micros) if micros <= Self::MAX.0 => Ok(Self(micros)),
            _ => Err(BadValue::new("the latency is over 10 minutes")),
        }
    }

    pub fn from_ms(ms: Decimal, rounding: Rounding) -> Result<Self, BadValue> {
        Self::checked(scaled(ms, Decimal::ONE_THOUSAND, rounding)?)
    }

    /// Reads `80ms`, `0.2s` or `500us`.
    pub fn parse(text: &str, rounding: Rounding) -> Result<Self, BadValue> {
        Self::checked(parse_micros(text, rounding)?)
    }

    pub const fn micros(self) -> u32 {
        self.0
    }

    pub fn ms(self) -> f64 {
        f64::from(self.0) / 1e3
    }

    /// Such as ` within 80 ms`, to end a sentence with. It is empty for a bound that any path meets.
    #[doc(hidden)]
    pub fn as_clause(self) -> String {
        if self >= Self::MAX { String::new() } else { format!(" within {self}") }
    }

    pub fn positive(self) -> Result<(), BadValue> {
        match self.0 {
            0 => Err(BadValue::new("the latency must be above zero")),
            _ => Ok(()),
        }
    }
}

impl From<Latency> for Duration {
    fn from(latency: Latency) -> Self {
        Self::from_micros(latency.0.into())
    }
}

impl Add for Latency {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sum for Latency {
    fn sum<I: Iterator<Item = Self>>(delays: I) -> Self {
        delays.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ms", shifted(self.0.into(), 3))
    }
}

/// Millionths of the broker's currency.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Money(u64);

impl Money {
    /// For trusted values. Input goes through [`Self::checked`].
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub fn checked(micros: u64) -> Result<Self, BadValue> {
        if micros > 1_000_000_000_000_000 {
            return Err(BadValue::new("the amount is over 1,000,000,000"));
        }
        Ok(Self(micros))
    }

    pub fn from_units(units: Decimal) -> Result<Self, BadValue> {
        Self::checked(scaled(units, 1_000_000.into(), Rounding::Up)?)
    }

    pub fn micros(self) -> u64 {
        self.0
    }
}

impl std::iter::Sum for Money {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        Self(amounts.fold(0, |total, amount| total.saturating_add(amount.0)))
    }
}

impl std::fmt::Display for Money {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Decimal::from_i128_with_scale(self.0.into(), 6).normalize().fmt(f)
    }
}

impl std::str::FromStr for Money {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let problem = || BadValue::new(format!("{} is not an amount, like 0.35", quoted(text)));
        Self::from_units(parse_decimal(text).ok_or_else(problem)?)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Rounding::{Down, Up};
    use super::*;

    #[test]
    fn quantities_are_read_in_their_usual_spellings() {
        for (text, kbps) in [("100M", 100_000), ("2.5Gbps", 2_500_000), ("64 kbit/s", 64)] {
            assert_eq!(Bandwidth::parse(text, Up), Ok(Bandwidth(kbps)));
        }
        assert_eq!(Bandwidth::parse("1e3m", Up), Ok(Bandwidth(1_000_000)));
        assert_eq!(Bandwidth::parse("8000bps", Up), Ok(Bandwidth(8)));
        assert_eq!(Latency::parse("0.2s", Up), Ok(Latency(200_000)));
    }

    #[test]
    fn senseless_quantities_are_refused() {
        for text in ["100", "0M", "-5M", "1e25T", "1e99M", "NaNM", "infM", "10MB", "10MB/s", ""] {
            assert!(Bandwidth::parse(text, Up).is_err(), "{text}");
        }
        for text in ["80", "-1ms", "11min", "ms"] {
            assert!(Latency::parse(text, Up).is_err(), "{text}");
        }
    }

    #[test]
    fn rounding_follows_the_caller_but_ignores_float_noise() {
        assert_eq!(Latency::parse("1.0004ms", Up), Ok(Latency(1001)));
        assert_eq!(Latency::parse("1.0006ms", Down), Ok(Latency(1000)));
        assert_eq!(Latency::parse("12.300000000000001ms", Up), Ok(Latency(12_300)));
        assert_eq!(Latency::parse("12.299999999999999ms", Down), Ok(Latency(12_300)));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn what_is_printed_reads_back(kbps in 1..=Bandwidth::MAX.0, micros in 0..=Latency::MAX.0) {
            prop_assert_eq!(Bandwidth::parse(&Bandwidth(kbps).to_string(), Up), Ok(Bandwidth(kbps)));
            prop_assert_eq!(Latency::parse(&Latency(micros).to_string(), Up), Ok(Latency(micros)));
        }

        #[test]
        fn any_text_is_refused_or_in_range(text in "[-+]?[0-9.]{0,40}([eE][-+]?[0-9]{0,12})?[kMGTµ]?") {
            if let Ok(rate) = Bandwidth::parse(&text, Up) {
                prop_assert!(Bandwidth::ZERO < rate && rate <= Bandwidth::MAX);
            }
        }
    }
}
