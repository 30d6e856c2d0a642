//! Line charts in SVG.

use std::path::Path;

use itertools::Itertools;
use plotters::prelude::*;

use crate::results::ResultFile;

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
pub const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

pub type Series = (String, Vec<(f64, f64)>);

pub struct Chart<'a> {
    pub title: &'a str,
    pub axes: [&'a str; 2],
    /// Then values under 1 are left out.
    pub is_x_logarithmic: bool,
    /// One with a single point is drawn as a ring.
    pub series: Vec<Series>,
}

/// The percentage of the values that are at least each value.
pub fn tail(values: &[i64]) -> Vec<(f64, f64)> {
    let sorted = values.iter().copied().sorted().enumerate().dedup_by(|a, b| a.1 == b.1);
    sorted
        .map(|(below, value)| (value as f64, 100.0 * (1.0 - below as f64 / values.len() as f64)))
        .collect()
}

impl Chart<'_> {
    pub fn save(mut self, path: Option<&Path>) -> anyhow::Result<()> {
        let Some(path) = path else { return Ok(()) };
        if self.is_x_logarithmic {
            for (_, points) in &mut self.series {
                points.retain(|(x, _)| *x >= 1.0);
                points.iter_mut().for_each(|(x, _)| *x = x.log10());
            }
        }
        ResultFile::create(path)?.write(self.draw()?.as_bytes())
    }

    fn range(&self, axis: fn(&(f64, f64)) -> f64) -> std::ops::Range<f64> {
        let values = self.series.iter().flat_map(|(_, points)| points).map(axis);
        let (low, high) = values.minmax().into_option().unwrap_or_default();
        let margin = if high > low { (high - low) * 0.04 } else { 1.0 };
        low - margin..high + margin
    }

    fn draw(&self) -> anyhow::Result<String> {
        let mut svg = String::new();
        let canvas = SVGBackend::with_string(&mut svg, (940, 480)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let (plot, legend) = canvas.split_horizontally(720);
        let mut chart = ChartBuilder::on(&plot)
            .caption(self.title, ("sans-serif", 18))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(84)
            .build_cartesian_2d(self.range(|point| point.0), self.range(|point| point.1))?;
        let tick = |value: &f64| ((value * 1e3).round() / 1e3 + 0.0).to_string();
        chart
            .configure_mesh()
            .max_light_lines(0)
            .label_style(("sans-serif", 15))
            .x_label_formatter(&|x| {
                if self.is_x_logarithmic {
                    format!("{:.*}", usize::from(*x < 1.0), 10_f64.powf(*x))
                } else {
                    tick(x)
                }
            })
            .y_label_formatter(&tick)
            .x_desc(self.axes[0])
            .y_desc(self.axes[1])
            .draw()?;
        for (row, ((name, points), colour)) in
            (0..).zip(self.series.iter().zip(COLOURS.iter().cycle()))
        {
            let line = colour.stroke_width(2);
            let y = 50 + 24 * row;
            match points[..] {
                [only] => _ = chart.draw_series([Circle::new(only, 7, line)])?,
                _ => _ = chart.draw_series(LineSeries::new(points.iter().copied(), line))?,
            }
            legend.draw(&PathElement::new([(0, y + 6), (18, y + 6)], line))?;
            legend.draw(&Text::new(
                name.replace(char::is_control, " "),
                (24, y),
                ("sans-serif", 15),
            ))?;
        }
        canvas.present()?;
        drop((chart, plot, legend, canvas));
        Ok(svg)
    }
}
