//! `cxp billing percentile`

use std::collections::BTreeMap;
use std::path::PathBuf;

use cxp_topology::table::{Column, FileError, Row, Table};
use cxp_topology::{SAMPLE, Timestamp, percentile_95};
use serde_json::json;

use crate::output::{Output, table};

const COLUMNS: &[Column] = &[Column::text("timestamp"), Column::number("value")];
/// Ten years.
const MAX_SAMPLES: i64 = 1_052_064;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cxp billing percentile port7.csv")]
pub struct Percentile {
    /// CSV with timestamp and value: the bytes in five minutes. Times with no zone are UTC
    file: PathBuf,
}

impl Percentile {
    pub fn run(self, output: &Output) -> anyhow::Result<()> {
        let samples = self.read()?;
        let ends = samples.keys().next().zip(samples.keys().next_back());
        let (first, last) =
            ends.ok_or_else(|| FileError::new(&self.file, "there are no samples"))?;
        if last - first >= MAX_SAMPLES {
            return Err(FileError::new(&self.file, "the samples span over ten years").into());
        }
        let mut rates: Vec<_> =
            samples.values().map(|bytes| bytes * 8.0 / SAMPLE.as_secs_f64() / 1e6).collect();
        let count = rates.len();
        let without_gaps = percentile_95(&mut rates).unwrap_or_default();
        rates.resize((last - first + 1) as usize, 0.0);
        let gaps = rates.len() - count;
        let billed = percentile_95(&mut rates).unwrap_or_default();
        let rows = [
            ("samples", format!("{count}, and {gaps} missing")),
            ("95th percentile", format!("{billed:.6} Mbit/s, with a missing sample as zero")),
            ("without the gaps", format!("{without_gaps:.6} Mbit/s")),
        ];
        let figures = json!({ "samples": count, "missing": gaps, "p95_mbps": billed, "p95_without_gaps_mbps": without_gaps });
        Ok(output.result(figures, || table(&[], rows.map(|(name, value)| [name.into(), value])))?)
    }

    /// By the nearest interval, counted from the first row's time, since pollers are never exact.
    fn read(&self) -> Result<BTreeMap<i64, f64>, FileError> {
        let mut samples = BTreeMap::new();
        let mut origin = None;
        Table::open(&self.file, COLUMNS)?.for_each(|row| {
            let time = row.with("timestamp", Timestamp::parse_leniently)?.micros();
            let interval = (time - *origin.get_or_insert(time)) as f64 / SAMPLE.as_micros() as f64;
            let bytes = row.optional("value", Row::amount)?;
            match bytes.and_then(|bytes| samples.insert(interval.round() as i64, bytes)) {
                Some(_) => Err(row.error("timestamp", "an earlier row has the same five minutes")),
                None => Ok(()),
            }
        })?;
        Ok(samples)
    }
}
