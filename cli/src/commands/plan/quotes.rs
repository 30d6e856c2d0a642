//! A controller's quotes, as one more transit provider.

use std::path::Path;

use cxp_client::Remote;
use cxp_planner::transit::Transit;
use cxp_proto::v1::PathRequest;
use cxp_topology::Endpoint;
use cxp_topology::table::{Column, FileError, Table};

use crate::output::note;
use crate::quantity::{delay, units};

const PROVIDER: &str = "cxp";
const COLUMNS: &[Column] = &[
    Column::text("pop"),
    Column::text("asn"),
    Column::text("from").for_field("src"),
    Column::text("to").for_field("dst"),
];
/// Nobody would buy a slower path.
const BOUND_US: u64 = 1_000_000;

/// Each path is quoted for its AS's peak, and counts as `legs` times its one-way latency.
pub async fn add(
    transit: &mut Transit,
    file: &Path,
    remote: &Remote,
    legs: u8,
) -> anyhow::Result<()> {
    let mut wanted = Vec::new();
    Table::open(file, COLUMNS)?.for_each(|row| {
        let pop = row.name("pop")?.to_owned();
        let asn = row.asn("asn")?;
        let [src, dst] =
            [row.parse::<Endpoint>("from")?, row.parse("to")?].map(|end| end.to_string());
        let bandwidth_kbps = (transit.peak_mbps(&pop, asn).map_err(|bad| row.error("asn", bad))?
            * 1e3)
            .ceil()
            .max(1.0) as u64;
        wanted.push((
            row.line(),
            pop,
            asn,
            PathRequest {
                src,
                dst,
                bandwidth_kbps,
                max_latency_us: BOUND_US,
                ..PathRequest::default()
            },
        ));
        Ok(())
    })?;
    for (line, pop, asn, request) in wanted {
        let answer = remote.quote_path(request).await.map_err(|status| match status.code() {
            tonic::Code::InvalidArgument => {
                FileError::new(file, status.message()).at(line, COLUMNS, "").into()
            }
            _ => anyhow::Error::from(status),
        })?;
        answer.refusal.iter().for_each(|refusal| {
            note(format!("{} line {line} has no quote: {}", file.display(), refusal.reason))
        });
        let quotes = answer.quotes.iter().filter_map(|it| {
            Some((
                units(it.price_micros),
                f64::from(legs) * delay(it.leg.as_ref()?.latency_us).ms(),
            ))
        });
        transit.add_quotes(PROVIDER, &pop, asn, &quotes.collect::<Vec<_>>());
    }
    Ok(())
}
