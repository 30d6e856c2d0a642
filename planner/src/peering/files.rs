//! Candidates and demands, from CSV.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use cxp_topology::Asn;
use cxp_topology::table::{Column, FileError, Row, Table};

use super::Candidate;

const CANDIDATES: &[Column] = &[
    Column::text("asn"),
    Column::number("local_cost").optional(),
    Column::number("global_cost").optional(),
    Column::small_number("local_price_per_mbps").optional(),
    Column::small_number("global_price_per_mbps").optional(),
    Column::number("capacity_mbps").optional(),
];
const DEMANDS: &[Column] = &[Column::text("asn"), Column::number("demand_mbps")];

pub fn read_candidates(path: &Path) -> Result<Vec<Candidate>, FileError> {
    let mut candidates = Vec::new();
    let mut seen = BTreeSet::new();
    Table::open(path, CANDIDATES)?.for_each(|row| {
        let asn = row.asn("asn")?;
        let amount = |column| row.optional(column, Row::amount);
        if !seen.insert(asn) {
            return Err(row.error("asn", format!("{asn} is listed twice")));
        }
        candidates.push(Candidate {
            asn,
            costs: [amount("local_cost")?, amount("global_cost")?].map(|it| it.unwrap_or(1.0)),
            prices: [amount("local_price_per_mbps")?, amount("global_price_per_mbps")?]
                .map(|it| it.unwrap_or(0.0)),
            capacity_mbps: amount("capacity_mbps")?,
        });
        Ok(())
    })?;
    Ok(candidates)
}

/// Rows for one AS are added up.
pub fn read_demands(path: &Path) -> Result<BTreeMap<Asn, f64>, FileError> {
    let mut demands = BTreeMap::new();
    Table::open(path, DEMANDS)?.for_each(|row| {
        *demands.entry(row.asn("asn")?).or_default() += row.amount("demand_mbps")?;
        Ok(())
    })?;
    Ok(demands)
}
