//! NetworkX's node-link JSON, as TopoHub writes SNDlib's networks: with positions and demands, but
//! with no capacities or costs, and no ids for links and demands.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::path::Path;

use cxp_topology::table::{BadRows, FileError};
use itertools::Itertools;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::LinkModel;
use super::network::{Demand, LineIndex, Link, Network, Node, non_negative, quoted};
use crate::json::{self, Held};

/// Records stay raw at first, since their place in the text gives their line.
#[derive(Deserialize)]
struct Document<'a> {
    directed: Option<bool>,
    #[serde(borrow, default)]
    graph: Attributes<'a>,
    #[serde(borrow)]
    nodes: Vec<&'a RawValue>,
    #[serde(borrow, alias = "links")]
    edges: Vec<&'a RawValue>,
}

#[derive(Default, Deserialize)]
struct Attributes<'a> {
    /// By source, and then by target.
    #[serde(borrow, default)]
    demands: BTreeMap<String, BTreeMap<String, &'a RawValue>>,
}

#[derive(Deserialize)]
#[serde(expecting = "a node")]
struct NodeRecord {
    id: Value,
    name: Option<Value>,
    pos: Option<[f64; 2]>,
}

#[derive(Deserialize)]
#[serde(expecting = "an edge")]
struct EdgeRecord {
    source: Value,
    target: Value,
}

struct Reader<'a> {
    path: &'a Path,
    text: &'a str,
    lines: LineIndex<'a>,
    /// Each node's place in the list and its name, by the id that edges and demands use for it.
    nodes: HashMap<String, (usize, String)>,
}

pub(super) fn read(text: &str, network: &mut Network) -> Result<(), FileError> {
    let path = &network.path;
    json::check_shape(path, text, Held::Values)?;
    let mut reader = Reader { path, text, lines: LineIndex::new(text), nodes: HashMap::new() };
    let document: Document<'_> = reader.parse(text)?;
    network.link_model = document
        .directed
        .map(|directed| if directed { LinkModel::Directed } else { LinkModel::Bidirected });
    let mut bad_nodes = BadRows::default();
    for raw in document.nodes {
        bad_nodes.note(reader.node(raw.get()).map(|node| network.nodes.push(node)))?;
        network.check_counts()?;
    }
    bad_nodes.finish()?;
    let mut bad_records = BadRows::default();
    for (number, raw) in (1..).zip(document.edges) {
        bad_records.note(reader.link(number, raw.get()).map(|link| network.links.push(link)))?;
        network.check_counts()?;
    }
    let demands = document.graph.demands.iter().flat_map(|(source, row)| {
        row.iter().map(move |(target, value)| ([source.as_str(), target.as_str()], value.get()))
    });
    // The order of requests decides which are accepted, and that of JSON's keys means nothing.
    let place = |key: &str| reader.nodes.get(key).map(|(place, _)| *place);
    let in_node_order = demands.sorted_by_key(|(ends, _)| ends.map(place));
    for (number, (ends, value)) in (1..).zip(in_node_order) {
        let demand = reader.demand(number, ends, value);
        bad_records.note(demand.map(|demand| network.demands.push(demand)))?;
    }
    bad_records.finish()
}

/// An id may be a number or a string. As a key of the demands it is always a string.
fn as_key(id: &Value) -> String {
    match id {
        Value::String(text) => text.clone(),
        _ => id.to_string().trim_end_matches(".0").into(),
    }
}

/// Every `part` is a slice of the reader's text.
impl Reader<'_> {
    fn node(&mut self, part: &str) -> Result<Node, FileError> {
        let record: NodeRecord = self.parse(part)?;
        let key = as_key(&record.id);
        let name = as_key(record.name.as_ref().unwrap_or(&record.id));
        let place = self.nodes.len();
        if self.nodes.insert(key.clone(), (place, name.clone())).is_some() {
            return Err(self.error(part, format!("the node id {} is repeated", quoted(&key))));
        }
        Ok(Node { line: self.line(part), id: name, position: record.pos })
    }

    fn link(&self, number: usize, part: &str) -> Result<Link, FileError> {
        let record: EdgeRecord = self.parse(part)?;
        let source = self.name(&as_key(&record.source), part)?;
        let target = self.name(&as_key(&record.target), part)?;
        let id = format!("L{number}");
        Ok(Link { line: self.line(part), id, ends: [source, target], ..Link::default() })
    }

    fn demand(&self, number: usize, ends: [&str; 2], part: &str) -> Result<Demand, FileError> {
        let value = part.trim_matches('"');
        Ok(Demand {
            line: self.line(part),
            id: format!("D{number}"),
            ends: [self.name(ends[0], part)?, self.name(ends[1], part)?],
            volume: non_negative("demand value", value).map_err(|bad| self.error(part, bad))?,
            max_hops: None,
        })
    }

    fn name(&self, key: &str, part: &str) -> Result<String, FileError> {
        let unknown = || self.error(part, format!("no node has the id {}", quoted(key)));
        self.nodes.get(key).map(|(_, name)| name.clone()).ok_or_else(unknown)
    }

    fn parse<'a, T: Deserialize<'a>>(&self, part: &'a str) -> Result<T, FileError> {
        serde_json::from_str(part).map_err(|error| {
            // The error's own place is within the part, not within the file.
            let place = format!(" at line {} column {}", error.line(), error.column());
            let cause = error.to_string().replace(&place, "");
            let line = self.line(part) + error.line().saturating_sub(1);
            FileError::new(self.path, format!("not a node-link graph in JSON: {cause}"))
                .on_line(line)
        })
    }

    fn line(&self, part: &str) -> usize {
        let offset = part.as_ptr().addr() - self.text.as_ptr().addr();
        self.lines.line_of(offset)
    }

    fn error(&self, part: &str, problem: impl Display) -> FileError {
        FileError::new(self.path, problem).on_line(self.line(part))
    }
}
