//! `cxp billing percentile`

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use cxp_topology::table::{Column, FileError, Table};
use cxp_topology::{BadValue, SAMPLE, Timestamp, parse_duration, percentile_95};
use serde_json::json;

use crate::output::{Output, table};

/// Ten years of five minutes.
const MAX_SAMPLES: i64 = 1_052_064;
/// How pollers write that they have no value.
const GAPS: [&str; 8] = ["", "nan", "-nan", "u", "null", "n/a", "#n/a", "-"];

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cxp billing percentile port7.csv\n  \
    cxp billing percentile cacti.csv --column Inbound --unit bps")]
pub struct Percentile {
    /// A table with timestamp (or date) and value. Times with no zone are UTC
    file: PathBuf,
    /// The column that has the values
    #[arg(long, value_name = "NAME", default_value = "value")]
    column: String,
    /// What a value counts
    #[arg(long, value_enum, default_value_t = Unit::Bytes)]
    unit: Unit,
    /// The time between samples [default: 5min]
    #[arg(long, value_name = "Q", value_parser = step)]
    step: Option<Duration>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Unit {
    /// Bytes in one step
    Bytes,
    BytesPerSecond,
    /// Bits a second
    #[value(alias = "bit/s")]
    Bps,
    #[value(aliases = ["Mbps", "Mbit/s"])]
    Mbps,
}

fn step(text: &str) -> Result<Duration, BadValue> {
    let step = Some(parse_duration(text)?).filter(|step| step.as_secs() > 0);
    step.ok_or_else(|| BadValue::new("a step is a second or more"))
}

struct Sample {
    line: u64,
    micros: i64,
    value: Option<f64>,
}

impl Percentile {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        let samples = self.read()?;
        let step = self.step.map_or_else(|| self.check_step(&samples).map(|()| SAMPLE), Ok)?;
        let (mut rates, gaps) = self.rates(&samples, step)?;
        let count = rates.len();
        let without_gaps = percentile_95(&mut rates).unwrap_or_default();
        rates.resize(count + gaps, 0.0);
        let billed = percentile_95(&mut rates).unwrap_or_default();
        let rows = [
            ("samples", format!("{count}, and {gaps} missing")),
            ("95th percentile", format!("{billed:.6} Mbit/s, with a missing sample as zero")),
            ("without the gaps", format!("{without_gaps:.6} Mbit/s")),
        ];
        let figures = json!({ "samples": count, "missing": gaps, "p95_mbps": billed, "p95_without_gaps_mbps": without_gaps });
        Ok(output.result(figures, || table(&[], rows.map(|(name, value)| [name.into(), value])))?)
    }

    fn read(&self) -> Result<Vec<Sample>, FileError> {
        let values: &str = self.column.clone().leak();
        // Among counts of bytes, `100M` could be bytes or bits.
        let column = match self.unit {
            Unit::Bps | Unit::Mbps => Column::rate(values),
            Unit::Bytes | Unit::BytesPerSecond => Column::number(values),
        };
        let columns = vec![Column::text("timestamp").also_called("date"), column];
        let mut samples = Vec::new();
        Table::open(&self.file, columns.leak())?.for_each(|row| {
            let micros = row.with("timestamp", Timestamp::parse_leniently)?.micros();
            let is_gap = GAPS.iter().any(|gap| row.text(values).eq_ignore_ascii_case(gap));
            let has_own_unit = row.text(values).ends_with(char::is_alphabetic);
            let scale = if has_own_unit && matches!(self.unit, Unit::Bps) { 1e6 } else { 1.0 };
            let value = (!is_gap).then(|| row.amount(values)).transpose()?.map(|it| it * scale);
            samples.push(Sample { line: row.line(), micros, value });
            Ok(())
        })?;
        Ok(samples)
    }

    /// Exports of long periods are often averaged over longer steps, which hides the peaks.
    fn check_step(&self, samples: &[Sample]) -> Result<(), FileError> {
        let times = Vec::from_iter(BTreeSet::from_iter(samples.iter().map(|it| it.micros)));
        let mut steps: Vec<_> =
            times.windows(2).map(|pair| (pair[1] - pair[0]) as f64 / 1e6).collect();
        if steps.len() < 2 {
            return Ok(());
        }
        steps.sort_by(f64::total_cmp);
        // A file may have many gaps, and a few rows that are too close.
        let [short, usual] = [steps.len() / 10, steps.len() / 2].map(|rank| steps[rank]);
        let seconds = match SAMPLE.as_secs_f64() {
            expected if short > 1.5 * expected => short,
            expected if usual < 0.7 * expected => usual,
            _ => return Ok(()),
        };
        let (count, words, unit) = match seconds {
            3570.0.. if (seconds + 30.0) % 3600.0 < 60.0 => (seconds / 3600.0, "hour", "h"),
            55.0.. => (seconds / 60.0, "minute", "min"),
            _ => (seconds.max(1.0), "second", "s"),
        };
        let count = count.round();
        let plural = if count == 1.0 { "" } else { "s" };
        let problem = format!(
            "the step is {count} {words}{plural}, and a bill goes by 5 minutes; \
             give --step {count}{unit} to go by that, or --step 5min if the others are missing"
        );
        Err(FileError::new(&self.file, problem))
    }

    /// In Mbit/s, and how many are missing. Each is in the nearest step from the first row's time, since
    /// pollers are never exact.
    fn rates(&self, samples: &[Sample], step: Duration) -> Result<(Vec<f64>, usize), FileError> {
        let mut rates = Vec::new();
        let mut rows = BTreeSet::new();
        let mut slots = BTreeSet::new();
        let mut repeats = Vec::new();
        for sample in samples {
            let Some(value) = sample.value else { continue };
            let slot = (sample.micros - samples[0].micros) as f64 / step.as_micros() as f64;
            if !slots.insert(slot.round() as i64) {
                repeats.push(sample.line);
            }
            if rows.insert((sample.micros, value.to_bits())) {
                rates.push(self.unit.mbps(value, step));
            }
        }
        if let Some(line) = repeats.first() {
            tracing::warn!(
                "{} line {line}: an earlier row has the same step, as after a change of clocks \
                 ({} in all); each counts as a sample, unless it is an exact copy",
                self.file.display(),
                repeats.len()
            );
        }
        let error = |problem| FileError::new(&self.file, problem);
        let (first, last) =
            slots.first().zip(slots.last()).ok_or_else(|| error("there are no samples"))?;
        if last - first >= MAX_SAMPLES {
            return Err(error("the samples span more steps than ten years of 5 minutes have"));
        }
        Ok((rates, (last - first + 1) as usize - slots.len()))
    }
}

impl Unit {
    fn mbps(self, value: f64, step: Duration) -> f64 {
        match self {
            Self::Bytes => value * 8.0 / step.as_secs_f64() / 1e6,
            Self::BytesPerSecond => value * 8.0 / 1e6,
            Self::Bps => value / 1e6,
            Self::Mbps => value,
        }
    }
}
