//! What a network file holds, in any format and in its own units.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use cxp_topology::table::{FileError, read_text};
use cxp_topology::{BadValue, Bandwidth, MAX_EXCHANGES, Rounding};

use super::{Coordinates, LinkModel, native, node_link, xml};

const MAX_MEGABYTES: usize = 256;
const MAX_LINKS: usize = 50_000;
const MAX_DEMANDS: usize = 1_000_000;

#[derive(Default)]
pub(super) struct Network {
    pub path: PathBuf,
    /// The unit's name, such as `MBITPERSEC`, and its line.
    pub unit: Option<(String, usize)>,
    pub coordinates: Option<Coordinates>,
    pub link_model: Option<LinkModel>,
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
    pub demands: Vec<Demand>,
    /// The ids of the demands that list their admissible paths.
    pub restricted_demands: Vec<String>,
}

pub(super) struct Node {
    pub line: usize,
    pub id: String,
    /// x and y, or longitude and latitude.
    pub position: Option<[f64; 2]>,
}

#[derive(Default)]
pub(super) struct Link {
    pub line: usize,
    pub id: String,
    /// The ids of the source and the target.
    pub ends: [String; 2],
    pub preinstalled_capacity: f64,
    pub module_capacities: Vec<f64>,
    /// For each unit of traffic.
    pub routing_cost: f64,
}

pub(super) struct Demand {
    pub line: usize,
    pub id: String,
    /// The ids of the source and the target.
    pub ends: [String; 2],
    /// The demand value times the routing unit: the capacity that it takes on a link.
    pub volume: f64,
    pub max_hops: Option<u32>,
}

impl Network {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let text = read_text(path).map_err(|error| FileError::new(path, error))?;
        if text.len() > MAX_MEGABYTES << 20 {
            return Err(FileError::new(path, format!("its text is over {MAX_MEGABYTES} MiB")));
        }
        let mut network = Self { path: path.into(), ..Self::default() };
        match text.trim_start().chars().next() {
            None => return Err(FileError::new(path, "the file is empty")),
            Some('<') => xml::read(&text, &mut network)?,
            Some('{') => node_link::read(&text, &mut network)?,
            Some(_) => native::read(&text, &mut network)?,
        }
        let nodes = network.nodes.iter().map(|node| (node.id.as_str(), node.line));
        network.check_ids("node", nodes, MAX_EXCHANGES)?;
        let links = network.links.iter().map(|link| (link.id.as_str(), link.line));
        network.check_ids("link", links, MAX_LINKS)?;
        let demands = network.demands.iter().map(|demand| (demand.id.as_str(), demand.line));
        network.check_ids("demand", demands, MAX_DEMANDS)?;
        Ok(network)
    }

    /// Checks that there are `limit` ids at most, and that none comes twice.
    fn check_ids<'a>(
        &self,
        kind: &str,
        ids: impl Iterator<Item = (&'a str, usize)>,
        limit: usize,
    ) -> Result<(), FileError> {
        let mut lines = HashMap::new();
        for (id, line) in ids {
            if let Some(first) = lines.insert(id, line) {
                let problem = format!("the {kind} {} is repeated from line {first}", quoted(id));
                return Err(self.error(line, problem));
            }
            if lines.len() > limit {
                return Err(self.error(line, format!("there are more than {limit} {kind}s")));
            }
        }
        Ok(())
    }

    pub fn error(&self, line: usize, problem: impl Display) -> FileError {
        FileError::new(&self.path, problem).on_line(line)
    }

    /// What a capacity or a demand of 1 stands for: the `chosen` unit, or the file's, or 1 Mbit/s.
    pub fn unit(&self, chosen: Option<Bandwidth>) -> Result<Bandwidth, FileError> {
        if let Some(unit) = chosen {
            return Ok(unit);
        }
        let Some((name, line)) = &self.unit else { return Ok(Bandwidth::from_kbps(1000)) };
        match name.to_uppercase().as_str() {
            "KBITPERSEC" => Ok(Bandwidth::from_kbps(1)),
            "MBITPERSEC" => Ok(Bandwidth::from_kbps(1000)),
            "GBITPERSEC" => Ok(Bandwidth::from_kbps(1_000_000)),
            _ => {
                let problem = format!("unknown unit {}; give one with --unit", quoted(name));
                Err(self.error(*line, problem))
            }
        }
    }
}

/// Finds the line of a byte in a text.
pub(super) struct LineIndex {
    line_ends: Vec<usize>,
}

impl LineIndex {
    pub fn new(text: &str) -> Self {
        Self { line_ends: text.match_indices('\n').map(|(offset, _)| offset).collect() }
    }

    pub fn line_of(&self, offset: usize) -> usize {
        1 + self.line_ends.partition_point(|&end| end < offset)
    }
}

/// Text from a file, for a message: cut short, and escaped so that it cannot drive a terminal.
pub(super) fn quoted(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(60)])
}

pub(super) fn number(what: &str, text: &str) -> Result<f64, BadValue> {
    match text.parse::<f64>() {
        Ok(number) if number.is_finite() => Ok(number),
        _ => Err(BadValue::new(format!("the {what} {} is not a number like 12.5", quoted(text)))),
    }
}

pub(super) fn non_negative(what: &str, text: &str) -> Result<f64, BadValue> {
    let number = number(what, text)?;
    if number < 0.0 {
        return Err(BadValue::new(format!("the {what} {} is negative", quoted(text))));
    }
    Ok(number)
}

pub(super) fn hop_limit(text: &str) -> Result<Option<u32>, BadValue> {
    if text.eq_ignore_ascii_case("UNLIMITED") {
        return Ok(None);
    }
    match text.parse() {
        Ok(hops @ 1..) => Ok(Some(hops)),
        _ => Err(BadValue::new(format!(
            "the maximum path length {} is neither a whole number from 1 nor UNLIMITED",
            quoted(text)
        ))),
    }
}

/// `amount` times `unit`, in whole kbit/s.
pub(super) fn bandwidth(
    amount: f64,
    unit: Bandwidth,
    rounding: Rounding,
) -> Result<Bandwidth, BadValue> {
    let kbps = amount * unit.kbps() as f64;
    // A product such as 1.1 × 1000 is a little off in binary, which must not decide the rounding.
    let is_whole = kbps >= 0.5 && (kbps - kbps.round()).abs() < 1e-6;
    let whole = match rounding {
        _ if is_whole => kbps.round(),
        Rounding::Down => kbps.floor(),
        Rounding::Up => kbps.ceil(),
    };
    Bandwidth::checked(whole as u64)
        .map_err(|bad| BadValue::new(format!("in units of {unit}, {bad}; choose another --unit")))
}
