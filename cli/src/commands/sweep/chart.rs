//! Charts in the manner of the paper's Figures 5 and 6: one setting varies and the rest are fixed.
//! A point is the mean over the seeds, and its bar one standard deviation.

use cxp_stitching::Method;
use itertools::Itertools;
use plotters::prelude::*;

use super::trial::{Mode, Point, Trial};
use crate::chart::COLOURS;

#[derive(Clone, Copy, PartialEq)]
enum Setting {
    Bounds,
    Paths,
    Exchanges,
    Lifetime,
}

#[derive(Clone, Copy, PartialEq)]
enum Measure {
    Acceptance,
    Utilization,
    Time,
}

pub struct Chart {
    pub file: &'static str,
    varies: Setting,
    measure: Measure,
    centre: Point,
    is_offline: bool,
}

/// The offline charts are for a network of `small` exchanges, if any is small enough.
pub fn all(centre: Point, small: Option<u16>) -> Vec<Chart> {
    use {Measure::*, Setting::*};
    let online = [
        ("online-acceptance-by-latency.svg", Bounds, Acceptance),
        ("online-acceptance-by-paths.svg", Paths, Acceptance),
        ("online-acceptance-by-size.svg", Exchanges, Acceptance),
        ("online-acceptance-by-lifetime.svg", Lifetime, Acceptance),
        ("online-utilization-by-paths.svg", Paths, Utilization),
        ("online-utilization-by-size.svg", Exchanges, Utilization),
        ("online-time-by-size.svg", Exchanges, Time),
    ];
    let offline = [
        ("offline-acceptance-by-latency.svg", Bounds, Acceptance),
        ("offline-acceptance-by-size.svg", Exchanges, Acceptance),
        ("offline-utilization-by-latency.svg", Bounds, Utilization),
        ("offline-time-by-latency.svg", Bounds, Time),
    ];
    let chart = |centre, is_offline| {
        move |(file, varies, measure)| Chart { file, varies, measure, centre, is_offline }
    };
    let offline = small
        .into_iter()
        .flat_map(|exchanges| offline.map(chart(Point { exchanges, ..centre }, true)));
    online.map(chart(centre, false)).into_iter().chain(offline).collect()
}

impl Setting {
    const ALL: [Self; 4] = [Self::Exchanges, Self::Bounds, Self::Paths, Self::Lifetime];

    fn name(self) -> &'static str {
        match self {
            Self::Bounds => "latency bound (ms)",
            Self::Paths => "paths per request",
            Self::Exchanges => "exchanges",
            Self::Lifetime => "lifetime (arrivals)",
        }
    }

    fn of(self, point: &Point) -> String {
        match self {
            Self::Bounds => format!("{}-{}", point.bounds.0.ms(), point.bounds.1.ms()),
            Self::Paths => point.paths.to_string(),
            Self::Exchanges => point.exchanges.to_string(),
            Self::Lifetime => point.lifetime.to_string(),
        }
    }
}

impl Measure {
    fn name(self) -> &'static str {
        match self {
            Self::Acceptance => "requests accepted (%)",
            Self::Utilization => "capacity booked (%)",
            Self::Time => "µs per request",
        }
    }

    /// Time is drawn by its logarithm.
    fn of(self, trial: &Trial) -> f64 {
        match self {
            Self::Acceptance => 100.0 * trial.accepted as f64 / trial.requests as f64,
            Self::Utilization => 100.0 * trial.utilization,
            Self::Time => trial.us_per_request.max(1e-3).log10(),
        }
    }

    fn label(self, value: f64) -> String {
        format!("{:.1}", if self == Self::Time { 10_f64.powf(value) } else { value })
    }
}

fn mean_and_deviation(values: &[f64]) -> (f64, f64) {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    (mean, (squares / (values.len() - 1).max(1) as f64).sqrt())
}

impl Chart {
    fn fixed(&self) -> impl Iterator<Item = Setting> {
        Setting::ALL.into_iter().filter(|setting| *setting != self.varies)
    }

    pub fn shows(&self, point: &Point) -> bool {
        let is_baseline =
            point.sampler == Method::default() && point.exchanges <= self.centre.exchanges;
        let belongs = if point.mode == Mode::Online {
            !self.is_offline || is_baseline
        } else {
            self.is_offline
        };
        belongs && self.fixed().all(|setting| setting.of(point) == setting.of(&self.centre))
    }

    /// `None` where the setting has only one value.
    pub fn draw(&self, trials: &[Trial], note: &str) -> anyhow::Result<Option<String>> {
        let shown = trials.iter().filter(|trial| self.shows(&trial.point));
        let shown: Vec<_> = shown
            .sorted_by_key(|Trial { point, .. }| {
                (point.exchanges, point.bounds, point.paths, point.lifetime)
            })
            .collect();
        let ticks: Vec<_> =
            shown.iter().map(|trial| self.varies.of(&trial.point)).unique().collect();
        let name = |trial: &Trial| format!("{}, {}", trial.point.mode.name(), trial.point.sampler);
        let series = shown.iter().map(|trial| name(trial)).unique().map(|label| {
            let at = |(x, tick): (usize, &String)| {
                let runs = shown
                    .iter()
                    .filter(|trial| name(trial) == label && self.varies.of(&trial.point) == *tick);
                let values: Vec<_> = runs.map(|trial| self.measure.of(trial)).collect();
                (!values.is_empty()).then(|| (x as f64, mean_and_deviation(&values)))
            };
            (ticks.iter().enumerate().filter_map(at).collect::<Vec<_>>(), label)
        });
        let series: Vec<_> = series.collect();
        let extremes = series
            .iter()
            .flat_map(|(points, _)| points)
            .flat_map(|(_, (mean, sd))| [mean - sd, mean + sd]);
        let Some((low, high)) = extremes.minmax().into_option() else { return Ok(None) };
        if ticks.len() <= 1 {
            return Ok(None);
        }

        let mut svg = String::new();
        let canvas = SVGBackend::with_string(&mut svg, (940, 480)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let (plot, legend) = canvas.split_horizontally(700);
        let fixed = self
            .fixed()
            .map(|setting| format!("{}: {}", setting.name(), setting.of(&self.centre)))
            .join("; ");
        let margin = (high - low).max(0.2) * 0.08;
        let mut chart = ChartBuilder::on(&plot)
            .caption(fixed, ("sans-serif", 17))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(72)
            .build_cartesian_2d(-0.3..ticks.len() as f64 - 0.7, low - margin..high + margin)?;
        let tick = |x: &f64| match ticks.get(*x as usize) {
            Some(tick) if x.fract().abs() < 1e-6 => tick.clone(),
            _ => String::new(),
        };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .label_style(("sans-serif", 15))
            .x_labels(ticks.len() + 1)
            .x_label_formatter(&tick)
            .x_desc(self.varies.name())
            .y_label_formatter(&|y| self.measure.label(*y))
            .y_desc(self.measure.name())
            .draw()?;
        for (row, ((points, label), colour)) in
            (0..).zip(series.into_iter().zip(COLOURS.iter().cycle()))
        {
            let line = colour.stroke_width(2);
            let y = 50 + 24 * row;
            chart.draw_series(LineSeries::new(
                points.iter().map(|&(x, (mean, _))| (x, mean)),
                line,
            ))?;
            let bar = |&(x, (mean, sd)): &(f64, (f64, f64))| {
                ErrorBar::new_vertical(x, mean - sd, mean, mean + sd, colour.filled(), 7)
            };
            chart.draw_series(points.iter().map(bar))?;
            legend.draw(&PathElement::new([(0, y + 6), (18, y + 6)], line))?;
            legend.draw(&Text::new(label, (24, y), ("sans-serif", 15)))?;
        }
        legend.draw(&Text::new(note, (0, 440), ("sans-serif", 14)))?;
        canvas.present()?;
        drop((chart, plot, legend, canvas));
        Ok(Some(svg))
    }
}
