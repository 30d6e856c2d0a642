//! From an account to money, in integers. Each amount is rounded once, to the nearest millionth.

use std::collections::BTreeMap;

use cxp_proto::Identity;
use cxp_proto::v1::{self, Charge, charge::Kind};
use cxp_topology::{Basis, Month, Timestamp, Window, percentile_95};

use super::account::{Account, Line};
use super::usage::{intervals, window_of};
use super::{Item, WHOLE_PPM};
use crate::state::{Actor, tenant};

fn micros(window: Window) -> u128 {
    window.length().as_micros()
}

fn rounded(dividend: u128, divisor: u128) -> u64 {
    (dividend.saturating_add(divisor / 2) / divisor).try_into().unwrap_or(u64::MAX)
}

impl Account {
    /// The charges that a reader may see, for a period that ends no later than `now`.
    pub fn charges(&self, reader: Actor<'_>, period: Window, now: Timestamp) -> Vec<Charge> {
        let months = std::iter::successors(Some(Month::of(period.start)), |it| Some(it.shifted(1)));
        let mut charges = Vec::new();
        for month in months.map(Month::window).take_while(|month| month.start < period.end) {
            let own = |line: &&Line| {
                tenant(reader).is_none_or(|it| self.party(line).as_ref() == Some(it))
            };
            let lines = self.lines.iter().filter(own);
            charges.extend(lines.filter_map(|line| self.charge(line, month, period, now)));
        }
        charges
    }

    fn party(&self, line: &Line) -> Option<Identity> {
        line.commission_ppm
            .map_or_else(|| self.owner.clone(), |_| Some(Identity::Isp(line.item.asn)))
    }

    fn charge(&self, line: &Line, month: Window, period: Window, now: Timestamp) -> Option<Charge> {
        let spans = line.spans.iter().map(|span| span.within(month).within(period));
        let spans: Vec<_> = spans.filter(|span| span.start < span.end).collect();
        let start = spans.first()?.start;
        let time = spans.iter().copied().map(micros).sum::<u128>();
        let rate_bps = self.rate(&line.item, &spans, now);
        let monthly = u128::from(line.item.tariff.price_at(rate_bps).micros());
        let amount_micros = rounded(monthly * time, micros(month));
        let (kind, deduction_micros) = match line.commission_ppm {
            Some(ppm) => (
                Kind::Payout,
                rounded(u128::from(amount_micros) * u128::from(ppm), WHOLE_PPM.into()),
            ),
            None => (Kind::Invoice, rounded(monthly * self.time_out(&spans), micros(month))),
        };
        let (pathlet_id, access) = line.item.subject_to_wire();
        let customer = self.customer.as_ref().filter(|_| kind == Kind::Invoice);
        Some(Charge {
            kind: kind.into(),
            party: self.party(line).map(|party| party.to_string()).unwrap_or_default(),
            reservation_id: self.id.to_string(),
            pathlet_id,
            access,
            customer: customer.map(ToString::to_string).unwrap_or_default(),
            basis: v1::tariff::Basis::from(line.item.tariff.basis()).into(),
            rate_bps,
            start_unix_us: start.micros(),
            time_us: time as u64,
            amount_micros,
            deduction_micros,
        })
    }

    /// The time out of guarantee, each stretch weighted by how much of the guarantee was lost.
    fn time_out(&self, spans: &[Window]) -> u128 {
        let weighted = self.outages.iter().map(|&(outage, (lost, out_of))| {
            let time: u128 = spans.iter().map(|span| micros(span.within(outage))).sum();
            time * u128::from(lost) / u128::from(out_of.max(1))
        });
        weighted.sum()
    }

    /// In bit/s. A sample's bytes are taken to be spread evenly over the part of it that was served.
    fn rate(&self, item: &Item, spans: &[Window], now: Timestamp) -> u64 {
        let reserved = item.bandwidth.kbps().saturating_mul(1000);
        if item.tariff.basis() == Basis::Reserved {
            return reserved;
        }
        let mut times = BTreeMap::<u32, u128>::new();
        for &span in spans {
            for interval in intervals(span) {
                *times.entry(interval).or_default() += micros(span.within(window_of(interval)));
            }
        }
        // In millionths of a bit, over this much of the sample.
        let traffic = |interval: u32, time: u128| {
            let bytes = self.usage.bytes[usize::from(item.reverse)].get(&interval).copied();
            let served = micros(self.served_until(now).within(window_of(interval))).max(1);
            u128::from(bytes.unwrap_or(0)) * 8_000_000 * time
                / served
                / u128::from(item.parts.max(1))
        };
        let samples = times.iter().map(|(&interval, &time)| (traffic(interval, time), time));
        let measured = if item.tariff.basis() == Basis::Volume {
            rounded(samples.map(|(traffic, _)| traffic).sum(), times.values().sum())
        } else {
            let mut rates: Vec<_> = samples.map(|(traffic, time)| rounded(traffic, time)).collect();
            percentile_95(&mut rates).unwrap_or(0)
        };
        measured.min(reserved)
    }
}
