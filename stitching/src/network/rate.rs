//! Lower bounds on prices, which spare a search most of the tariffs.

use cxp_topology::{Bandwidth, Money, Tariff};

/// At most what a pathlet asks for each Mbit/s, whatever the size of a booking that fits. In
/// millionths a month.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rate(u32);

impl Rate {
    pub const MAX: Self = Self(u32::MAX);

    pub(super) fn least_of(tariff: &Tariff, offered: Bandwidth) -> Self {
        let (rate, steps, discount) = tariff.parts();
        let least = if discount == Money::default() {
            steps.iter().map(|(_, rate)| *rate).fold(rate, Money::min).micros()
        } else {
            // The largest booking has the best discount. Its price may have been rounded up.
            let price = tariff.price(offered).micros().saturating_sub(1);
            price.saturating_mul(1000) / offered.kbps().max(1)
        };
        Self(least.try_into().unwrap_or(u32::MAX))
    }

    /// Rounded down.
    #[inline]
    pub fn price(self, bandwidth: Bandwidth) -> Money {
        Money::from_micros(u64::from(self.0).saturating_mul(bandwidth.kbps()) / 1000)
    }
}

#[test]
fn no_booking_that_fits_costs_less_than_the_rate_says() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut any = |digits: u32| {
        let limit = 10_u64.pow(rng.u32(..=digits));
        rng.u64(1..=limit)
    };
    for round in 0..30_000 {
        let rate = Money::from_micros(any(11));
        let step = (Bandwidth::from_kbps(any(9)), Money::from_micros(any(11)));
        let tariff = match round % 3 {
            0 => Tariff::new(rate, Vec::new(), Money::default()),
            1 => Tariff::new(rate, vec![step], Money::default()),
            _ => Tariff::new(rate, Vec::new(), step.1.min(rate)),
        };
        let tariff = tariff.unwrap();
        let offered = Bandwidth::from_kbps(any(9));
        let booked = Bandwidth::from_kbps(any(9)).min(offered);
        assert!(Rate::least_of(&tariff, offered).price(booked) <= tariff.price(booked), "{round}");
    }
}
