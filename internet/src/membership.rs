//! Exchanges and their members, whatever the source.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use cxp_topology::table::{Column, FileError, Row, Table};
use cxp_topology::{Asn, IxpId, Location, scenario};
use itertools::Itertools;

use crate::Findings;

const COLUMNS: &[Column] = &[
    Column::text("ix_id"),
    Column::text("asn"),
    Column::text("ix_name").optional(),
    Column::text("city").optional(),
    Column::text("country").optional(),
    Column::number("speed_mbps").optional(),
    Column::small_number("latitude").optional(),
    Column::small_number("longitude").optional(),
];

#[derive(Clone, Debug, Default)]
pub struct Ixp {
    pub name: String,
    /// The sum of each member's ports in Mbit/s. Zero where no speed is known.
    pub members: BTreeMap<Asn, u64>,
    pub(crate) location: Option<Location>,
    /// What else may tell where it is.
    pub(crate) peeringdb_id: Option<u64>,
    /// That id is only a number in the user's table, which may be their own.
    pub(crate) is_id_presumed: bool,
    pub(crate) facilities: Vec<u64>,
    pub(crate) city: String,
    pub(crate) country: String,
}

impl Ixp {
    pub(crate) fn add_port(&mut self, asn: Asn, mbps: u64) {
        let total = self.members.entry(asn).or_default();
        *total = total.saturating_add(mbps);
    }
}

#[derive(Clone, Debug, Default)]
pub struct Membership {
    pub ixps: BTreeMap<IxpId, Ixp>,
    pub findings: Findings,
}

/// A bare number is one of PeeringDB's, and would not stay text in a spreadsheet.
pub(crate) fn numbered(number: u64) -> IxpId {
    format!("ix{number}").parse().expect("a letter and digits make an id")
}

impl Membership {
    /// A membership CSV or a scenario folder. One that no import wrote shows only the members that
    /// offer something.
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let listed = path.join("members.csv");
        if !path.is_dir() || listed.exists() {
            return Self::read_csv(if path.is_dir() { &listed } else { path });
        }
        let topology = scenario::load_topology(path)?;
        let mut membership = Self::default();
        let ends = topology
            .pathlets()
            .flat_map(|(_, it)| [(it.from.clone(), it.asn), (it.to.clone(), it.asn)]);
        for (id, asn) in ends.chain(topology.access_after(None).map(|it| (it.ixp, it.asn))) {
            let name = || topology.exchange(&id).map(|it| it.name.clone()).unwrap_or_default();
            let fresh = || Ixp { name: name(), ..Ixp::default() };
            membership.ixps.entry(id.clone()).or_insert_with(fresh).add_port(asn, 0);
        }
        Ok(membership)
    }

    /// One row for each port.
    pub fn read_csv(path: &Path) -> Result<Self, FileError> {
        let mut membership = Self::default();
        Table::open(path, COLUMNS)?.for_each(|row| {
            // A spreadsheet's sum of AS numbers would pass for one.
            if ["total", "sum"].iter().any(|word| row.text("ix_id").eq_ignore_ascii_case(word)) {
                return Err(row.error("ix_id", "this row looks like a total; remove it"));
            }
            let number = row.whole("ix_id").ok().map(u64::from);
            let id = number.map_or_else(|| row.parse("ix_id"), |number| Ok(numbered(number)))?;
            let ixp = membership.ixps.entry(id).or_default();
            for (known, column) in
                [(&mut ixp.name, "ix_name"), (&mut ixp.city, "city"), (&mut ixp.country, "country")]
            {
                if known.is_empty() {
                    *known = row.text(column).into();
                }
            }
            ixp.peeringdb_id = number;
            ixp.is_id_presumed = true;
            ixp.location = ixp.location.or(row.location()?);
            ixp.add_port(
                row.asn("asn")?,
                row.optional("speed_mbps", Row::amount)?.unwrap_or(0.0) as u64,
            );
            Ok(())
        })?;
        membership.finish(path)
    }

    pub(crate) fn finish(mut self, source: &Path) -> Result<Self, FileError> {
        let skipped = self.findings.list().into_iter();
        let causes = skipped
            .map(|it| format!("; {} {}: {}", it.action, it.what, it.examples.join(", ")))
            .join("");
        for (_, ixp) in self.ixps.extract_if(.., |_, ixp| ixp.members.is_empty()) {
            self.findings.skipped("exchanges with no operational member", ixp.name);
        }
        if self.ixps.is_empty() {
            return Err(FileError::new(source, format!("no exchange has a member{causes}")));
        }
        Ok(self)
    }

    /// Every two networks that meet at an exchange, the lower number first.
    pub fn meetings(&self) -> BTreeSet<(Asn, Asn)> {
        self.ixps
            .values()
            .flat_map(|ixp| ixp.members.keys().copied().tuple_combinations())
            .collect()
    }
}
