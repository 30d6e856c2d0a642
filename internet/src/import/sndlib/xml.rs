//! SNDlib's XML format. Elements are found by name, in any namespace.

use std::fmt::Display;
use std::path::Path;

use cxp_topology::BadValue;
use cxp_topology::table::{BadRows, FileError};
use roxmltree::{Document, Node as Element};

use super::network::{
    Demand, LineIndex, Link, Network, Node, hop_limit, non_negative, number, quoted,
};
use super::{Coordinates, xml_shape};

struct Reader<'a> {
    path: &'a Path,
    lines: LineIndex<'a>,
}

pub(super) fn read(text: &str, network: &mut Network) -> Result<(), FileError> {
    xml_shape::check(&network.path, text)?;
    let reader = Reader { path: &network.path, lines: LineIndex::new(text) };
    let document = Document::parse(text).map_err(|error| reader.malformed(&error, text))?;
    let root = document.root_element();
    if !root.has_tag_name("network") {
        let found = quoted(root.tag_name().name());
        let problem = format!("the root element is {found}, and SNDlib's is \"network\"");
        return Err(reader.error(root, problem));
    }
    for unit in find(root, &["meta", "unit"]) {
        let name = content(unit);
        if !name.is_empty() {
            network.unit = Some((name, reader.line(unit)));
        }
    }
    for nodes in find(root, &["networkStructure", "nodes"]) {
        network.coordinates = reader.coordinates(nodes)?;
    }
    let mut bad_records = BadRows::default();
    for element in find(root, &["networkStructure", "nodes", "node"]) {
        bad_records.note(reader.node(element).map(|node| network.nodes.push(node)))?;
    }
    for element in find(root, &["networkStructure", "links", "link"]) {
        bad_records.note(reader.link(element).map(|link| network.links.push(link)))?;
    }
    for element in find(root, &["demands", "demand"]) {
        bad_records.note(reader.demand(element).map(|demand| network.demands.push(demand)))?;
        if !find(element, &["admissiblePaths", "admissiblePath"]).is_empty() {
            network.restricted_demands.extend(element.attribute("id").map(String::from));
        }
    }
    bad_records.finish()
}

/// The elements at the end of a path of names.
fn find<'a, 'text>(start: Element<'a, 'text>, path: &[&str]) -> Vec<Element<'a, 'text>> {
    let mut found = vec![start];
    for &name in path {
        let children = found.iter().flat_map(Element::children);
        found = children.filter(|child| child.has_tag_name(name)).collect();
    }
    found
}

/// An element's text, without comments and outer spaces.
fn content(element: Element<'_, '_>) -> String {
    let pieces = element.children().filter(Element::is_text);
    let text: String = pieces.filter_map(|piece| piece.text()).collect();
    text.trim().into()
}

impl Reader<'_> {
    fn coordinates(&self, nodes: Element<'_, '_>) -> Result<Option<Coordinates>, FileError> {
        match nodes.attribute("coordinatesType") {
            None => Ok(None),
            Some("geographical") => Ok(Some(Coordinates::Geographical)),
            Some("pixel") => Ok(Some(Coordinates::Pixel)),
            Some(other) => {
                let found = quoted(other);
                let problem = format!("coordinatesType is {found}, not geographical or pixel");
                Err(self.error(nodes, problem))
            }
        }
    }

    fn node(&self, element: Element<'_, '_>) -> Result<Node, FileError> {
        let mut position = None;
        for coordinates in find(element, &["coordinates"]) {
            let x = self.required(coordinates, "x", number)?;
            let y = self.required(coordinates, "y", number)?;
            position = Some([x, y]);
        }
        Ok(Node { line: self.line(element), id: self.id(element)?, position })
    }

    fn link(&self, element: Element<'_, '_>) -> Result<Link, FileError> {
        let capacities = |path: &[&str]| -> Result<Vec<f64>, FileError> {
            let modules = find(element, path).into_iter();
            modules.map(|module| self.required(module, "capacity", non_negative)).collect()
        };
        Ok(Link {
            line: self.line(element),
            id: self.id(element)?,
            ends: self.ends(element)?,
            preinstalled_capacity: capacities(&["preInstalledModule"])?.iter().sum(),
            module_capacities: capacities(&["additionalModules", "addModule"])?,
            routing_cost: self.optional(element, "routingCost", non_negative)?.unwrap_or(0.0),
        })
    }

    fn demand(&self, element: Element<'_, '_>) -> Result<Demand, FileError> {
        let routing_unit = self.optional(element, "routingUnit", non_negative)?.unwrap_or(1.0);
        let value = self.required(element, "demandValue", non_negative)?;
        Ok(Demand {
            line: self.line(element),
            id: self.id(element)?,
            ends: self.ends(element)?,
            volume: routing_unit * value,
            max_hops: self.optional(element, "maxPathLength", |_, text| hop_limit(text))?.flatten(),
        })
    }

    fn id(&self, element: Element<'_, '_>) -> Result<String, FileError> {
        let missing = || self.error(element, format!("<{}> has no id", element.tag_name().name()));
        element.attribute("id").map(String::from).ok_or_else(missing)
    }

    fn ends(&self, element: Element<'_, '_>) -> Result<[String; 2], FileError> {
        let end = |name| self.required(element, name, |_, text| Ok(text.to_owned()));
        Ok([end("source")?, end("target")?])
    }

    /// Reads the one child called `name`. `parse` gets that name and the child's text.
    fn optional<T>(
        &self,
        parent: Element<'_, '_>,
        name: &str,
        parse: impl Fn(&str, &str) -> Result<T, BadValue>,
    ) -> Result<Option<T>, FileError> {
        match find(parent, &[name])[..] {
            [] => Ok(None),
            [child] => parse(name, &content(child)).map(Some).map_err(|bad| self.error(child, bad)),
            [_, second, ..] => Err(self.error(second, format!("<{name}> is repeated"))),
        }
    }

    fn required<T>(
        &self,
        parent: Element<'_, '_>,
        name: &str,
        parse: impl Fn(&str, &str) -> Result<T, BadValue>,
    ) -> Result<T, FileError> {
        let missing =
            || self.error(parent, format!("<{}> has no <{name}>", parent.tag_name().name()));
        self.optional(parent, name, parse)?.ok_or_else(missing)
    }

    fn line(&self, element: Element<'_, '_>) -> usize {
        self.lines.line_of(element.range().start)
    }

    fn error(&self, element: Element<'_, '_>, problem: impl Display) -> FileError {
        FileError::new(self.path, problem).on_line(self.line(element))
    }

    fn malformed(&self, error: &roxmltree::Error, text: &str) -> FileError {
        use roxmltree::Error::{UnclosedRootNode, UnexpectedEndOfStream};
        if matches!(error, UnclosedRootNode | UnexpectedEndOfStream) {
            let problem = "the XML has no end; is the file cut short?";
            return FileError::new(self.path, problem).on_line(text.lines().count());
        }
        FileError::new(self.path, format!("bad XML: {error}")).on_line(error.pos().row as usize)
    }
}
