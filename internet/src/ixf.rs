//! IX-F Member Exports. Exchanges follow the schema loosely, so this goes by shape, not by version.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use cxp_topology::table::FileError;
use cxp_topology::{Asn, IxpId};
use serde_json::Value;

use crate::peeringdb::read_json;
use crate::places::{located, middle};
use crate::{Ixp, Membership};

const IN_SERVICE: [&str; 5] = ["", "active", "operational", "connected", "production"];
const INTERNAL: &str = "route servers and exchanges' own networks";

/// A list, or the one object that stands in its place.
fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Object(_) => std::slice::from_ref(value),
        _ => &[],
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default().trim()
}

/// With or without quotes.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| text(value).parse().ok())
}

fn whole(value: &Value) -> Option<u64> {
    number(value).map(|number| number as u64)
}

fn first_of<'a>(values: impl IntoIterator<Item = &'a Value>) -> String {
    values.into_iter().map(text).find(|text| !text.is_empty()).unwrap_or_default().into()
}

fn exchange(listed: &Value) -> Ixp {
    let switches = || items(&listed["switch"]).iter();
    let places: Vec<_> = switches()
        .filter_map(|it| located(number(&it["latitude"]), number(&it["longitude"])))
        .collect();
    Ixp {
        name: first_of([&listed["shortname"], &listed["name"]]),
        location: middle(&places),
        peeringdb_id: whole(&listed["peeringdb_id"]),
        facilities: switches().filter_map(|it| whole(&it["pdb_facility_id"])).collect(),
        city: first_of(switches().map(|it| &it["city"])),
        country: first_of(
            [&listed["country"]].into_iter().chain(switches().map(|it| &it["country"])),
        ),
        ..Ixp::default()
    }
}

fn speed(connection: &Value) -> u64 {
    let speeds = items(&connection["if_list"]).iter().filter_map(|it| whole(&it["if_speed"]));
    speeds.fold(0, u64::saturating_add)
}

/// `routeserver: true` on an address says only that it peers with one.
fn serves_routes(connection: &Value) -> bool {
    let vlans = items(&connection["vlan_list"]).iter();
    let mut addresses = vlans.flat_map(|vlan| [&vlan["ipv4"], &vlan["ipv6"]]).flat_map(items);
    addresses.any(|address| {
        let services = items(&address["services"]).iter().map(|service| &service["type"]);
        services.chain(items(&address["service_type"])).any(|kind| text(kind) == "ixrouteserver")
    })
}

/// Exchanges give the types `ixp` and `routeserver` to real networks too, so something else must agree.
fn looks_internal(member: &Value, ixps: &[Ixp]) -> bool {
    let name = text(&member["name"]).to_lowercase();
    let words: Vec<_> = name.split(|c: char| !c.is_alphanumeric()).collect();
    let is_named_after = |ixp: &Ixp| {
        let first_word = ixp.name.split_whitespace().next();
        first_word.is_some_and(|word| name.split_whitespace().next() == Some(&word.to_lowercase()))
    };
    let connections = items(&member["connection_list"]);
    words.concat().contains("routeserver")
        || ixps.iter().any(is_named_after)
        || connections.iter().any(serves_routes)
        || connections.iter().all(|connection| speed(connection) == 0)
}

/// `AMS-IX Hong Kong` becomes `ams-ix-hong-kong`.
fn slug(name: &str) -> String {
    let words = name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    let slug: String =
        words.collect::<Vec<_>>().join("-").to_lowercase().chars().take(24).collect();
    if slug.starts_with(char::is_alphabetic) { slug } else { format!("ix{slug}") }
}

impl Membership {
    /// Of an exchange that is in several files, the last counts.
    pub fn read_ixf(files: &[PathBuf]) -> Result<Self, FileError> {
        let mut membership = Self::default();
        let mut ids = HashMap::new();
        for file in files {
            let export: Value = read_json(file, "an IX-F Member Export")?;
            for (key, ixp) in membership.read_export(file, &export)? {
                let unused = |id: &IxpId| !membership.ixps.contains_key(id);
                let mut names = (1..).map(|n| {
                    slug(&ixp.name) + &if n == 1 { String::new() } else { format!("-{n}") }
                });
                let id = ids
                    .entry(key)
                    .or_insert_with(|| names.find_map(|it| it.parse().ok().filter(unused)));
                if let Some(earlier) = id.clone().and_then(|id| membership.ixps.insert(id, ixp)) {
                    membership
                        .findings
                        .skipped("exchanges that a later file lists again", earlier.name);
                }
            }
        }
        membership.finish(files.first().map_or(Path::new(""), PathBuf::as_path))
    }

    /// Each exchange with what tells it from those of other files.
    fn read_export(
        &mut self,
        file: &Path,
        export: &Value,
    ) -> Result<Vec<(String, Ixp)>, FileError> {
        let listed = [items(&export["ixp_list"]), items(&export["ixp_info"])].concat();
        if listed.is_empty() || export["member_list"].is_null() {
            return Err(FileError::new(
                file,
                "not an IX-F Member Export: it needs ixp_list and member_list",
            ));
        }
        let mut ixps = listed.iter().map(exchange).collect::<Vec<_>>();
        let mut seen = HashSet::new();
        for member in items(&export["member_list"]) {
            let asn = whole(&member["asnum"])
                .and_then(|it| Asn::new(it.try_into().ok()?).ok())
                .or_else(|| text(&member["asnum"]).parse().ok());
            let Some(asn) = asn else {
                self.findings.skipped("members with no AS number", text(&member["name"]));
                continue;
            };
            let kind = first_of([&member["member_type"], &member["type"]]).to_lowercase();
            if ["ixp", "routeserver"].contains(&kind.as_str()) {
                if looks_internal(member, &ixps) {
                    self.findings.skipped(INTERNAL, asn);
                    continue;
                }
                self.findings
                    .guessed("real networks, although their type is ixp or routeserver", asn);
            }
            let connections = items(&member["connection_list"]);
            if connections.is_empty() {
                self.findings.skipped("members with no connection", asn);
            }
            if !seen.insert((asn, member["connection_list"].to_string())) {
                self.findings.skipped("members listed twice with the same ports", asn);
                continue;
            }
            for connection in connections {
                let id = whole(&connection["ixp_id"]);
                let at = listed.iter().position(|it| {
                    whole(&it["ixp_id"]) == id || (id.is_none() && listed.len() == 1)
                });
                match at {
                    _ if !IN_SERVICE
                        .contains(&text(&connection["state"]).to_lowercase().as_str()) =>
                    {
                        self.findings.skipped("ports that are not operational", asn)
                    }
                    _ if serves_routes(connection) => self.findings.skipped(INTERNAL, asn),
                    Some(at) => ixps[at].add_port(asn, speed(connection)),
                    None => {
                        let cause = id.map_or("no ixp_id".into(), |id| {
                            format!("ixp_id {id} is not in ixp_list")
                        });
                        self.findings
                            .skipped("ports at an unknown exchange", format!("{asn} ({cause})"));
                    }
                }
            }
        }
        let key = |it: &Value, ixp: &Ixp| {
            format!("{} {:?} {:?}", ixp.name, whole(&it["ixf_id"]), whole(&it["ixp_id"]))
        };
        Ok(listed.iter().zip(ixps).map(|(it, ixp)| (key(it, &ixp), ixp)).collect())
    }
}
