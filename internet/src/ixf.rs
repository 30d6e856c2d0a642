//! IX-F Member Exports. Exchanges follow the schema loosely, so this goes by shape, not by version.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use cxp_topology::table::FileError;
use cxp_topology::{Asn, IxpId, MAX_EXCHANGES};
use serde_json::Value;

use crate::json::{self, Held};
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
    number(value).filter(|number| *number >= 0.0).map(|number| number as u64)
}

/// An `ixp_id` should be a number, and may be a word.
fn ixp_id(holder: &Value) -> Option<String> {
    let id = &holder["ixp_id"];
    let word = Some(text(id)).filter(|word| !word.is_empty());
    whole(id).map(|number| number.to_string()).or(word.map(String::from))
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

fn has_unreadable_speed(connection: &Value) -> bool {
    let mut speeds = items(&connection["if_list"]).iter().map(|it| &it["if_speed"]);
    speeds.any(|speed| whole(speed).is_none() && !speed.is_null() && speed != "")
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

fn first_word(name: &str) -> Option<String> {
    name.split_whitespace().next().map(str::to_lowercase)
}

/// Exchanges give the types `ixp` and `routeserver` to real networks too, so something else must agree.
/// `first_words` are those of the exchanges' names.
fn looks_internal(member: &Value, first_words: &HashSet<String>) -> bool {
    let name = text(&member["name"]);
    let letters = name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let connections = items(&member["connection_list"]);
    letters.contains("routeserver")
        || first_word(name).is_some_and(|word| first_words.contains(&word))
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
            let export: Value = json::read(file, "an IX-F Member Export", Held::Values)?;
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
        let listed: Vec<_> =
            items(&export["ixp_list"]).iter().chain(items(&export["ixp_info"])).collect();
        if listed.is_empty() || export["member_list"].is_null() {
            return Err(FileError::new(
                file,
                "not an IX-F Member Export: it needs ixp_list and member_list",
            ));
        }
        if listed.len() > MAX_EXCHANGES {
            let problem = format!("it lists more than the limit of {MAX_EXCHANGES} exchanges");
            return Err(FileError::new(file, problem));
        }
        let mut ixps: Vec<_> = listed.iter().copied().map(exchange).collect();
        let first_words: HashSet<_> = ixps.iter().filter_map(|ixp| first_word(&ixp.name)).collect();
        let mut positions = HashMap::new();
        for (position, exchange) in listed.iter().enumerate() {
            positions.entry(ixp_id(exchange)).or_insert(position);
        }
        if listed.len() == 1 {
            positions.insert(None, 0);
        }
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
                if looks_internal(member, &first_words) {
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
                let id = ixp_id(connection);
                let at = positions.get(&id).copied();
                match at {
                    _ if !IN_SERVICE
                        .contains(&text(&connection["state"]).to_lowercase().as_str()) =>
                    {
                        self.findings.skipped("ports that are not operational", asn)
                    }
                    _ if serves_routes(connection) => self.findings.skipped(INTERNAL, asn),
                    Some(at) => {
                        if has_unreadable_speed(connection) {
                            self.findings.skipped("port speeds that are not numbers", asn);
                        }
                        ixps[at].add_port(asn, speed(connection));
                    }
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
            format!("{} {:?} {:?}", ixp.name, whole(&it["ixf_id"]), ixp_id(it))
        };
        Ok(listed.iter().zip(ixps).map(|(it, ixp)| (key(it, &ixp), ixp)).collect())
    }
}
