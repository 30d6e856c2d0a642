//! SNDlib's native format: sections in brackets, with one record a line.

use cxp_topology::BadValue;
use cxp_topology::table::{BadRows, FileError, check_lines};

use super::network::{
    Demand, Link, MAX_DEMANDS, Network, Node, hop_limit, non_negative, number, quoted,
};

const NODE: &str = "a node, as ID ( LONGITUDE LATITUDE )";
const LINK: &str = "a link, as ID ( SOURCE TARGET ) CAPACITY CAPACITY_COST ROUTING_COST SETUP_COST \
                    ( MODULE_CAPACITY MODULE_COST ... )";
const DEMAND: &str = "a demand, as ID ( SOURCE TARGET ) ROUTING_UNIT VALUE MAX_PATH_LENGTH";
const SECTION: &str = "a section of an SNDlib network, such as \"NODES (\"";

#[derive(Clone, Copy)]
enum Section {
    Meta,
    Nodes,
    Links,
    Demands,
    /// With the number of brackets that are open inside it.
    AdmissiblePaths {
        depth: usize,
    },
}

pub(super) fn read(text: &str, network: &mut Network) -> Result<(), FileError> {
    check_lines(&network.path, text.as_bytes())?;
    let mut bad_lines = BadRows::default();
    let mut section = None;
    let mut section_line = 0;
    for (line, content) in (1..).zip(text.lines()) {
        let content = content.split('#').next().unwrap_or_default().trim();
        if content.is_empty() {
            continue;
        }
        let next = match section {
            Some(section) => read_record(section, content, line, network),
            None => {
                section_line = line;
                open_section(content)
            }
        };
        match next {
            Ok(next) => section = next,
            Err(bad) => {
                bad_lines.note(Err(network.error(line, bad)))?;
                // After a bad start of a section, the lines that follow mean nothing.
                if section.is_none() {
                    break;
                }
            }
        }
        network.check_counts()?;
    }
    bad_lines.finish()?;
    match section {
        Some(_) => {
            Err(network.error(section_line, "this section has no end; is the file cut short?"))
        }
        None => Ok(()),
    }
}

/// Reads a line between sections. The header and an empty section leave none open.
fn open_section(content: &str) -> Result<Option<Section>, BadValue> {
    if content.starts_with('?') {
        if !content.replace(char::is_whitespace, "").contains("type:network") {
            return Err(expected("the header of a network file, with \"type: network\"", content));
        }
        return Ok(None);
    }
    let (name, is_empty) = match tokens(content)[..] {
        [name, "("] => (name, false),
        [name, "(", ")"] => (name, true),
        _ => return Err(expected(SECTION, content)),
    };
    let section = match name.to_uppercase().as_str() {
        "META" => Section::Meta,
        "NODES" => Section::Nodes,
        "LINKS" => Section::Links,
        "DEMANDS" => Section::Demands,
        "ADMISSIBLE_PATHS" => Section::AdmissiblePaths { depth: 0 },
        _ => return Err(expected(SECTION, content)),
    };
    Ok(if is_empty { None } else { Some(section) })
}

/// Reads a line inside a section, and returns the section that is open after it.
fn read_record(
    section: Section,
    content: &str,
    line: usize,
    network: &mut Network,
) -> Result<Option<Section>, BadValue> {
    match section {
        Section::AdmissiblePaths { depth } => return Ok(skip_paths(depth, content, network)),
        _ if content == ")" => return Ok(None),
        Section::Meta => {
            let (key, value) =
                content.split_once('=').ok_or_else(|| expected("KEY = VALUE", content))?;
            if key.trim() == "unit" && !value.is_empty() {
                network.unit = Some((value.trim().into(), line));
            }
        }
        Section::Nodes => network.nodes.push(node(content, line)?),
        Section::Links => network.links.push(link(content, line)?),
        Section::Demands => network.demands.push(demand(content, line)?),
    }
    Ok(Some(section))
}

/// Notes only which demands have admissible paths.
fn skip_paths(mut depth: usize, content: &str, network: &mut Network) -> Option<Section> {
    for token in tokens(content) {
        match token {
            "(" => depth += 1,
            ")" => depth = depth.checked_sub(1)?,
            demand if depth == 0 && network.restricted_demands.len() < MAX_DEMANDS => {
                network.restricted_demands.push(demand.into())
            }
            _ => {}
        }
    }
    Some(Section::AdmissiblePaths { depth })
}

fn node(content: &str, line: usize) -> Result<Node, BadValue> {
    let (id, position) = match *without_empty_lists(&tokens(content)) {
        [id] => (id, None),
        [id, "(", x, y, ")"] => (id, Some([number("longitude", x)?, number("latitude", y)?])),
        _ => return Err(expected(NODE, content)),
    };
    Ok(Node { line, id: id.into(), position })
}

fn link(content: &str, line: usize) -> Result<Link, BadValue> {
    let tokens = tokens(content);
    let [id, "(", source, target, ")", capacity, _, routing_cost, _, ref modules @ ..] =
        *without_empty_lists(&tokens)
    else {
        return Err(expected(LINK, content));
    };
    let modules = match modules {
        [] => modules,
        ["(", pairs @ .., ")"] if pairs.len() % 2 == 0 => pairs,
        _ => return Err(expected(LINK, content)),
    };
    let capacities = modules.iter().step_by(2).map(|text| non_negative("module capacity", text));
    Ok(Link {
        line,
        id: id.into(),
        ends: [source.into(), target.into()],
        preinstalled_capacity: non_negative("pre-installed capacity", capacity)?,
        module_capacities: capacities.collect::<Result<_, _>>()?,
        routing_cost: non_negative("routing cost", routing_cost)?,
    })
}

fn demand(content: &str, line: usize) -> Result<Demand, BadValue> {
    let [id, "(", source, target, ")", routing_unit, value, max_length] =
        *without_empty_lists(&tokens(content))
    else {
        return Err(expected(DEMAND, content));
    };
    Ok(Demand {
        line,
        id: id.into(),
        ends: [source.into(), target.into()],
        volume: non_negative("routing unit", routing_unit)? * non_negative("demand value", value)?,
        max_hops: hop_limit(max_length)?,
    })
}

/// Words and brackets. A bracket needs no space around it.
fn tokens(content: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    for piece in content.split_inclusive(['(', ')']) {
        let words = piece.trim_end_matches(['(', ')']);
        tokens.extend(words.split_whitespace());
        if words.len() < piece.len() {
            tokens.push(&piece[words.len()..]);
        }
    }
    tokens
}

/// A record may end with empty lists, which the format reserves for a later version.
fn without_empty_lists<'a, 'text>(mut tokens: &'a [&'text str]) -> &'a [&'text str] {
    while let [rest @ .., "(", ")"] = tokens {
        tokens = rest;
    }
    tokens
}

fn expected(what: &str, found: &str) -> BadValue {
    BadValue::new(format!("expected {what}, but found {}", quoted(found)))
}
