//! The samples of one reservation: its last hour in fine steps, and its last day in coarse ones.

use std::collections::VecDeque;
use std::time::Duration;

use cxp_proto::v1::Counters;
use cxp_topology::Timestamp;

use crate::console::list_samples_response::Sample;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Span {
    pub step: Duration,
    steps: usize,
}

pub(super) const HOUR: Span = Span { step: Duration::from_secs(10), steps: 360 };
pub(super) const DAY: Span = Span { step: Duration::from_secs(300), steps: 288 };

/// What the leader knows of a reservation at one moment.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    /// The leader's steady clock.
    pub uptime: Duration,
    pub forward: Option<Counters>,
    pub reverse: Option<Counters>,
    pub latency_us: Option<u64>,
    pub loss: Option<f64>,
}

/// A [`Sample`] in 24 bytes.
#[derive(Clone, Copy)]
struct Point {
    unix_seconds: u32,
    /// In the order of the sample's fields. NaN stands for one that is absent.
    figures: [f32; 5],
}

#[derive(Default)]
pub(super) struct Series {
    last: Option<Reading>,
    hour: VecDeque<Point>,
    day: VecDeque<Point>,
}

impl Series {
    pub fn record(&mut self, now: Timestamp, reading: Reading) {
        let last = self.last.replace(reading).unwrap_or_default();
        let unix_seconds = (now.micros() / 1_000_000) as u32;
        put(&mut self.hour, HOUR, Point { unix_seconds, figures: figures(&last, &reading) });

        let start = unix_seconds - unix_seconds % DAY.step.as_secs() as u32;
        let in_step = self.hour.iter().rev().take_while(|point| point.unix_seconds >= start);
        let figures = std::array::from_fn(|at| mean(in_step.clone().map(|it| it.figures[at])));
        put(&mut self.day, DAY, Point { unix_seconds: start, figures });
    }

    pub fn samples(&self, span: Span) -> Vec<Sample> {
        let points = if span == DAY { &self.day } else { &self.hour };
        points.iter().map(Sample::from).collect()
    }
}

/// Adds the newest point. It replaces those that are no older, as after the time has been set back.
fn put(points: &mut VecDeque<Point>, span: Span, point: Point) {
    while points.back().is_some_and(|last| last.unix_seconds >= point.unix_seconds) {
        points.pop_back();
    }
    if points.len() == span.steps {
        points.pop_front();
    }
    points.reserve_exact(span.steps - points.len());
    points.push_back(point);
}

fn figures(last: &Reading, reading: &Reading) -> [f32; 5] {
    let seconds = reading.uptime.saturating_sub(last.uptime).as_secs_f64();
    let forward = growth(last.forward, reading.forward);
    let reverse = growth(last.reverse, reading.reverse);
    let bit_rate = |grown: Counters| 8.0 * grown.bytes as f64 / seconds;
    let policed_rate = forward.iter().chain(&reverse).map(|it| it.policed_packets as f64 / seconds);
    let figures = [
        forward.map(bit_rate),
        reverse.map(bit_rate),
        policed_rate.reduce(|a, b| a + b),
        reading.latency_us.map(|micros| micros as f64),
        reading.loss,
    ];
    figures.map(|figure| figure.map_or(f32::NAN, |value| value as f32))
}

/// `None` if the counters have started again, as they do when a path fails or changes its ingress.
fn growth(before: Option<Counters>, after: Option<Counters>) -> Option<Counters> {
    let (before, after) = before.zip(after)?;
    Some(Counters {
        packets: after.packets.checked_sub(before.packets)?,
        bytes: after.bytes.checked_sub(before.bytes)?,
        policed_packets: after.policed_packets.checked_sub(before.policed_packets)?,
    })
}

/// Of the values that are there. NaN if there are none.
fn mean(values: impl Iterator<Item = f32> + Clone) -> f32 {
    let present = values.filter(|value| value.is_finite());
    present.clone().sum::<f32>() / present.count() as f32
}

impl From<&Point> for Sample {
    fn from(point: &Point) -> Self {
        let [forward, reverse, policed_pps, latency, loss] =
            point.figures.map(|figure| figure.is_finite().then_some(f64::from(figure)));
        let whole = |value: f64| value.round() as u64;
        Self {
            unix_us: i64::from(point.unix_seconds) * 1_000_000,
            forward_bps: forward.map(whole),
            reverse_bps: reverse.map(whole),
            policed_pps,
            latency_us: latency.map(whole),
            loss,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A reading every 10 s, with these totals of bytes.
    fn series(totals: impl IntoIterator<Item = Option<u64>>) -> Series {
        let mut series = Series::default();
        for (step, total) in (0..).zip(totals) {
            let uptime = HOUR.step * step;
            let forward = total.map(|bytes| Counters { bytes, ..Counters::default() });
            let reading = Reading { uptime, forward, ..Reading::default() };
            series.record(Timestamp::default() + uptime, reading);
        }
        series
    }

    fn rates(series: &Series, span: Span) -> Vec<Option<u64>> {
        series.samples(span).iter().map(|sample| sample.forward_bps).collect()
    }

    #[test]
    fn counters_that_are_missing_or_start_again_leave_a_gap_and_no_spike() {
        let series =
            series([Some(5000), Some(6000), None, Some(90_000), Some(92_000), Some(10), Some(10)]);
        assert_eq!(rates(&series, HOUR), [None, Some(800), None, None, Some(1600), None, Some(0)]);
        assert_eq!(rates(&series, DAY), [Some(800)]);
    }

    #[test]
    fn a_series_keeps_an_hour_and_a_day_in_16_kilobytes() {
        let series = series((0..2 * 8640).map(|step| Some(1000 * step)));
        assert_eq!(rates(&series, HOUR), [Some(800); 360]);
        assert_eq!(rates(&series, DAY), [Some(800); 288]);
        let points = series.hour.capacity() + series.day.capacity();
        assert!(points * size_of::<Point>() + size_of::<Series>() <= 16_000);
    }
}
