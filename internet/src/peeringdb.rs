//! PeeringDB: a folder of API replies, or CAIDA's dump of them all in one file.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use cxp_topology::Asn;
use cxp_topology::table::FileError;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use crate::json::{self, Held};
use crate::membership::numbered;
use crate::{Ixp, Membership, Places};

const UNUSED_TABLES: [&str; 8] =
    ["campus", "carrier", "carrierfac", "ixpfx", "net", "netfac", "org", "poc"];

/// The fields in use, of any of the tables. PeeringDB leaves many of them null.
#[derive(Debug, Default, Deserialize)]
pub(crate) struct Record {
    pub id: Option<u64>,
    pub ix_id: Option<u64>,
    pub fac_id: Option<u64>,
    ixlan_id: Option<u64>,
    pub name: Option<String>,
    pub city: Option<String>,
    pub country: Option<String>,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    asn: Option<i64>,
    speed: Option<f64>,
    operational: Option<bool>,
    status: Option<String>,
}

impl Record {
    fn stands(&self) -> bool {
        self.status.as_deref().is_none_or(|status| status == "ok")
    }
}

#[derive(Default, Deserialize)]
pub(crate) struct Reply {
    pub data: Vec<Record>,
    meta: Option<Meta>,
}

#[derive(Default, Deserialize)]
struct Meta {
    pagination: Option<Pagination>,
    /// A sentence or a flag, if the server has cut the reply short.
    truncated: Option<Box<RawValue>>,
    /// The server has refused the request, as when it throttles a client.
    error: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct Pagination {
    /// The records of all pages.
    count: Option<usize>,
}

impl Meta {
    fn is_truncated(&self) -> bool {
        self.truncated.as_ref().is_some_and(|flag| flag.get() != "false")
    }
}

impl Reply {
    fn add_page(&mut self, page: Self) {
        self.data.extend(page.data);
        let Some(other) = page.meta else { return };
        let meta = self.meta.get_or_insert_default();
        if other.is_truncated() {
            meta.truncated = other.truncated;
        }
        meta.pagination = other.pagination.or(meta.pagination.take());
        meta.error = other.error.or(meta.error);
    }

    /// A page may be there twice, as when it is both packed and plain.
    fn drop_repeats(&mut self) {
        let mut seen = HashSet::new();
        self.data.retain(|record| record.id.is_none_or(|id| seen.insert(id)));
    }

    /// What shows that this is only a part of its table.
    fn sign_of_missing_records(&self) -> Option<String> {
        let meta = self.meta.as_ref()?;
        let found = self.data.len();
        match meta.pagination.as_ref().and_then(|it| it.count) {
            Some(count) if found < count => {
                Some(format!("has {found} of {count} records, so a page is missing"))
            }
            None if meta.is_truncated() => Some("was truncated by the server".into()),
            None if meta.error.is_some() => Some("has an error in place of a page".into()),
            _ => None,
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Dump {
    pub ix: Reply,
    pub fac: Reply,
    pub ixfac: Reply,
    ixlan: Reply,
    netixlan: Reply,
}

impl Dump {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut dump = Self::read_files(path)?;
        for (name, table) in dump.tables() {
            if let Some(sign) = table.sign_of_missing_records() {
                tracing::warn!("{}: the table {name} {sign}", path.display());
            }
        }
        Ok(dump)
    }

    fn tables(&mut self) -> [(&'static str, &mut Reply); 5] {
        let Self { ix, fac, ixfac, ixlan, netixlan } = self;
        [("ix", ix), ("fac", fac), ("ixfac", ixfac), ("ixlan", ixlan), ("netixlan", netixlan)]
    }

    /// In a folder, a file's name starts with its table: `ix.json`, `netixlan (2).json.gz`.
    fn read_files(path: &Path) -> Result<Self, FileError> {
        let Ok(entries) = path.read_dir() else {
            return json::read(path, "a dump of PeeringDB", Held::ListItems);
        };
        let mut files: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        files.sort();
        let mut dump = Self::default();
        for file in &files {
            let name = file.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
            let start = name.split(|c: char| !c.is_alphabetic()).next().unwrap_or_default();
            if let Some((_, table)) = dump.tables().into_iter().find(|(name, _)| *name == start) {
                table.add_page(json::read(file, "a reply of PeeringDB's API", Held::ListItems)?);
            } else if start == "peeringdb" && files.len() == 1 {
                return Self::read_files(file);
            } else if name.contains(".json") && !UNUSED_TABLES.contains(&start) {
                let reason = "its name does not start with a table of PeeringDB";
                tracing::warn!("{} is ignored, since {reason}", file.display());
            }
        }
        for (_, table) in dump.tables() {
            table.drop_repeats();
        }
        Ok(dump)
    }
}

impl Membership {
    pub fn read_peeringdb(path: &Path) -> Result<(Self, Places), FileError> {
        let dump = Dump::read(path)?;
        if let Some((table, _)) =
            [("ix", &dump.ix), ("netixlan", &dump.netixlan)].iter().find(|it| it.1.data.is_empty())
        {
            let problem = format!(
                "PeeringDB's table {table} is missing; give a folder with ix.json and netixlan.json, or a whole dump"
            );
            return Err(FileError::new(path, problem));
        }
        let Self { mut ixps, mut findings } = Self::default();
        for ix in dump.ix.data.iter().filter(|ix| ix.stands()) {
            let [name, city, country] =
                [&ix.name, &ix.city, &ix.country].map(|it| it.clone().unwrap_or_default());
            ixps.extend(ix.id.map(|id| {
                (numbered(id), Ixp { name, city, country, peeringdb_id: ix.id, ..Ixp::default() })
            }));
        }
        let lans: HashMap<_, _> = dump.ixlan.data.iter().map(|lan| (lan.id, lan.ix_id)).collect();
        for port in &dump.netixlan.data {
            let id = port.ix_id.or_else(|| *lans.get(&port.ixlan_id)?).map(numbered);
            let asn = port.asn.and_then(|number| Asn::new(number.try_into().ok()?).ok());
            let name = format_args!("netixlan {}", port.id.unwrap_or_default());
            match (id.and_then(|id| ixps.get_mut(&id)), asn) {
                _ if port.operational == Some(false) || !port.stands() => {
                    findings.skipped("ports that are not operational", name)
                }
                (None, _) => findings.skipped("ports at an unknown exchange", name),
                (_, None) => findings.skipped("members with no AS number", name),
                (Some(ixp), Some(asn)) => ixp.add_port(asn, port.speed.unwrap_or(0.0) as u64),
            }
        }
        Ok((Self { ixps, findings }.finish(path)?, Places::of(&dump)))
    }
}
