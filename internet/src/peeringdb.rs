//! PeeringDB: a folder of API replies, or CAIDA's dump of them all in one file.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use cxp_topology::Asn;
use cxp_topology::table::{FileError, read_text};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::membership::numbered;
use crate::{Ixp, Membership, Places};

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
    truncated: Option<serde_json::Value>,
}

#[derive(Deserialize)]
struct Pagination {
    /// The records of all pages.
    count: Option<usize>,
}

impl Reply {
    /// A reply may be there both packed and plain.
    fn extend(&mut self, page: Self) {
        self.data.extend(page.data);
        let mut seen = HashSet::new();
        self.data.retain(|record| record.id.is_none_or(|id| seen.insert(id)));
        if let Some(Meta { pagination, truncated }) = page.meta {
            let meta = self.meta.get_or_insert_default();
            meta.pagination = pagination.or(meta.pagination.take());
            meta.truncated = truncated.filter(|it| *it != false).or(meta.truncated.take());
        }
    }

    /// What shows that this is only a part of its table.
    fn lack(&self) -> Option<String> {
        let Meta { pagination, truncated } = self.meta.as_ref()?;
        let found = self.data.len();
        match pagination.as_ref().and_then(|it| it.count) {
            Some(count) if found < count => {
                Some(format!("has {found} of {count} records, so a page is missing"))
            }
            Some(_) => None,
            None => truncated
                .as_ref()
                .filter(|it| **it != false)
                .map(|_| "was truncated by the server".into()),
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

pub(crate) fn read_json<T: DeserializeOwned>(path: &Path, what: &str) -> Result<T, FileError> {
    let text = read_text(path).map_err(|error| FileError::new(path, error))?;
    serde_json::from_str(&text)
        .map_err(|error| FileError::new(path, format!("not {what} in JSON: {error}")))
}

impl Dump {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let dump = Self::read_files(path)?;
        let Self { ix, fac, ixfac, ixlan, netixlan } = &dump;
        let tables =
            [("ix", ix), ("fac", fac), ("ixfac", ixfac), ("ixlan", ixlan), ("netixlan", netixlan)];
        for (name, table) in tables {
            if let Some(lack) = table.lack() {
                tracing::warn!("{}: the table {name} {lack}", path.display());
            }
        }
        Ok(dump)
    }

    /// In a folder, a file's name starts with its table: `ix.json`, `netixlan (2).json.gz`.
    fn read_files(path: &Path) -> Result<Self, FileError> {
        let Ok(entries) = path.read_dir() else { return read_json(path, "a dump of PeeringDB") };
        let mut files: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        files.sort();
        let mut dump = Self::default();
        for file in &files {
            let name = file.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
            let table = match name.split(|c: char| !c.is_alphabetic()).next() {
                Some("ix") => &mut dump.ix,
                Some("fac") => &mut dump.fac,
                Some("ixfac") => &mut dump.ixfac,
                Some("ixlan") => &mut dump.ixlan,
                Some("netixlan") => &mut dump.netixlan,
                Some("peeringdb") if files.len() == 1 => return Self::read_files(file),
                _ => continue,
            };
            table.extend(read_json(file, "a reply of PeeringDB's API")?);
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
