//! What a pathlet costs. All in integers, so that every replica reaches the same price.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use crate::{BadValue, Bandwidth, Money, Rounding};

/// Traffic is sampled at this interval, counted from 1970.
pub const SAMPLE: Duration = Duration::from_secs(300);

const MAX_STEPS: usize = 16;
const MEGA: u64 = 1_000_000;
/// The binary places of a logarithm.
const PLACES: u32 = 48;
/// ln 2, to that many places.
const LN_2: u128 = 195_103_586_505_167;

/// From this bandwidth up, each further Mbit/s costs this much.
pub type Step = (Bandwidth, Money);

/// Which rate a tariff is applied to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Basis {
    #[default]
    Reserved,
    /// The mean rate of the traffic.
    Volume,
    Percentile95,
}

impl Basis {
    const NAMES: [(Self, &str); 3] =
        [(Self::Reserved, "reserved"), (Self::Volume, "volume"), (Self::Percentile95, "p95")];
}

impl FromStr for Basis {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let named = Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text));
        named
            .map(|(basis, _)| *basis)
            .ok_or_else(|| BadValue::new("expected reserved, volume or p95"))
    }
}

impl fmt::Display for Basis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES[*self as usize].1)
    }
}

/// The highest sample once the top 5%, rounded down, are left out. It reorders them.
pub fn percentile_95<T: Copy + PartialOrd>(samples: &mut [T]) -> Option<T> {
    let rank = (samples.len() - samples.len() / 20).checked_sub(1)?;
    let order = |a: &T, b: &T| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal);
    Some(*samples.select_nth_unstable_by(rank, order).1)
}

/// The default is free.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tariff {
    rate: Money,
    /// Out of line, since most of very many tariffs have none.
    small_print: Option<Arc<(Curve, Basis)>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Curve {
    Flat,
    Stepped(Vec<Step>),
    Concave { discount: Money },
}

impl Tariff {
    /// Flat at `rate` per Mbit/s and month, unless it has either steps or a discount. With a discount,
    /// r Mbit/s cost (rate − discount × ln r) × r.
    pub fn new(rate: Money, steps: Vec<Step>, discount: Money) -> Result<Self, BadValue> {
        let floors = std::iter::once(Bandwidth::ZERO).chain(steps.iter().map(|step| step.0));
        if steps.len() > MAX_STEPS || !floors.is_sorted_by(|lower, upper| lower < upper) {
            return Err(BadValue::new(format!(
                "at most {MAX_STEPS} steps, at rising bandwidths above zero"
            )));
        }
        let curve = match (steps.is_empty(), discount.micros()) {
            (true, 0) => Curve::Flat,
            (false, 0) => Curve::Stepped(steps),
            (false, _) => return Err(BadValue::new("a tariff has steps or a discount, not both")),
            _ if discount > rate => return Err(BadValue::new("the discount is above the price")),
            _ => Curve::Concave { discount },
        };
        Ok(Self::of(rate, curve, Basis::Reserved))
    }

    pub fn billed_on(self, basis: Basis) -> Self {
        Self::of(self.rate, self.curve().clone(), basis)
    }

    fn of(rate: Money, curve: Curve, basis: Basis) -> Self {
        let is_plain = curve == Curve::Flat && basis == Basis::Reserved;
        Self { rate, small_print: (!is_plain).then(|| Arc::new((curve, basis))) }
    }

    fn curve(&self) -> &Curve {
        self.small_print.as_ref().map_or(&Curve::Flat, |print| &print.0)
    }

    pub fn basis(&self) -> Basis {
        self.small_print.as_ref().map(|print| print.1).unwrap_or_default()
    }

    /// The arguments of [`Self::new`].
    pub fn parts(&self) -> (Money, &[Step], Money) {
        match self.curve() {
            Curve::Flat => (self.rate, &[], Money::default()),
            Curve::Stepped(steps) => (self.rate, steps, Money::default()),
            &Curve::Concave { discount } => (self.rate, &[], discount),
        }
    }

    /// For a month, to the nearest millionth. More bandwidth never costs less.
    pub fn price(&self, bandwidth: Bandwidth) -> Money {
        self.price_at(bandwidth.kbps().saturating_mul(1000))
    }

    /// The same for a measured rate, in bit/s.
    pub fn price_at(&self, bps: u64) -> Money {
        let micros = |money: Money| u128::from(money.micros());
        let millionths = match self.curve() {
            Curve::Flat => micros(self.rate) * u128::from(bps),
            Curve::Stepped(steps) => {
                let mut total = 0;
                let mut left = bps;
                for &(floor, rate) in steps.iter().rev().chain(&[(Bandwidth::ZERO, self.rate)]) {
                    total += micros(rate) * u128::from(left.saturating_sub(floor.kbps() * 1000));
                    left = left.min(floor.kbps() * 1000);
                }
                total
            }
            &Curve::Concave { discount } => {
                let off = micros(discount) * ln_of_mbps(bps.max(MEGA));
                // Below this rate the formula's total would begin to fall.
                let rate = (micros(self.rate) << PLACES)
                    .saturating_sub(off)
                    .max(micros(discount) << PLACES);
                let whole = rate >> PLACES;
                let fraction = rate % (1 << PLACES);
                whole * u128::from(bps) + ((fraction * u128::from(bps)) >> PLACES)
            }
        };
        Money::from_micros(((millionths + 500_000) / 1_000_000).try_into().unwrap_or(u64::MAX))
    }
}

/// Each squaring of the mantissa gives one more binary digit of the logarithm.
fn ln_of_mbps(bps: u64) -> u128 {
    const ONE: u128 = 1 << 62;
    let whole = (bps / MEGA).ilog2();
    let mut log2 = u128::from(whole);
    let mut mantissa = u128::from(bps) * ONE / (u128::from(MEGA) << whole);
    for _ in 0..PLACES {
        mantissa = mantissa * mantissa / ONE;
        let digit = u128::from(mantissa >= 2 * ONE);
        log2 = 2 * log2 + digit;
        mantissa >>= digit;
    }
    (log2 * LN_2) >> PLACES
}

/// Reads a step such as `1G=0.3`.
pub fn parse_step(text: &str) -> Result<Step, BadValue> {
    let (floor, rate) = text
        .split_once('=')
        .ok_or_else(|| BadValue::new("a step is BANDWIDTH=PRICE, like 1G=0.3"))?;
    Ok((Bandwidth::parse(floor, Rounding::Up)?, rate.parse()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tariff(rate: &str, steps: &str, discount: &str) -> Result<Tariff, BadValue> {
        let steps = steps.split_whitespace().map(parse_step).collect::<Result<_, _>>()?;
        Tariff::new(rate.parse()?, steps, discount.parse()?)
    }

    #[test]
    fn each_step_prices_only_the_bandwidth_above_it() {
        let stepped = tariff("0.5", "1G=0.3 10G=0.1", "0").unwrap();
        let prices = [1, 1_000_000, 2_000_000, 12_000_000]
            .map(|kbps| stepped.price(Bandwidth::from_kbps(kbps)).to_string());
        assert_eq!(prices, ["0.0005", "500", "800", "3400"]);
    }

    #[test]
    fn a_concave_price_follows_its_formula_and_never_falls() {
        let concave = tariff("2", "", "0.15").unwrap();
        let mut last = Money::default();
        for kbps in (0..200).map(|power| 1.12_f64.powi(power) as u64) {
            let price = concave.price(Bandwidth::from_kbps(kbps));
            let mbps = kbps as f64 / 1e3;
            let expected = (2.0 - 0.15 * mbps.max(1.0).ln()).max(0.15) * mbps * 1e6;
            assert!((price.micros() as f64 - expected).abs() < 0.6 && price >= last, "{kbps}");
            last = price;
        }
        let dearest = tariff("1000000000", "", "1000000").unwrap();
        assert_eq!(dearest.price(Bandwidth::from_kbps(1_000_000_000_000)).micros(), u64::MAX);
    }

    #[test]
    fn the_95th_percentile_forgives_one_sample_in_twenty() {
        let of = |count: u32| percentile_95(&mut (1..=count).rev().collect::<Vec<_>>());
        assert_eq!(
            [0, 1, 19, 20, 39, 40, 8640].map(of),
            [None, Some(1), Some(19), Some(19), Some(38), Some(38), Some(8208)]
        );
    }

    #[test]
    fn senseless_tariffs_are_refused() {
        for (steps, discount) in
            [("2G=1 1G=1", "0"), ("1G=1 1G=2", "0"), ("1G=1", "0.1"), ("", "2"), ("1G", "0")]
        {
            assert!(tariff("1", steps, discount).is_err(), "{steps} {discount}");
        }
    }
}
