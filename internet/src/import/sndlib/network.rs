//! What a network file holds, in any format and in its own units.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use cxp_topology::table::{BadRows, FileError, read_text};
use cxp_topology::{BadValue, Bandwidth, MAX_EXCHANGES, Rounding};

use super::{Coordinates, LinkModel, native, node_link, xml};

const MAX_LINKS: usize = 50_000;
pub(super) const MAX_DEMANDS: usize = 1_000_000;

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
        let mut network = Self { path: path.into(), ..Self::default() };
        match text.trim_start().chars().next() {
            None => return Err(FileError::new(path, "the file is empty")),
            Some('<') => xml::read(&text, &mut network)?,
            Some('{') => node_link::read(&text, &mut network)?,
            Some(_) => native::read(&text, &mut network)?,
        }
        network.check_counts()?;
        network.check_ids("node", network.nodes.iter().map(|it| (it.id.as_str(), it.line)))?;
        network.check_ids("link", network.links.iter().map(|it| (it.id.as_str(), it.line)))?;
        network.check_ids("demand", network.demands.iter().map(|it| (it.id.as_str(), it.line)))?;
        Ok(network)
    }

    pub fn check_counts(&self) -> Result<(), FileError> {
        let check = |kind, limit, first_too_many: Option<usize>| match first_too_many {
            Some(line) => Err(self.error(line, format!("there are more than {limit} {kind}"))),
            None => Ok(()),
        };
        check("nodes", MAX_EXCHANGES, self.nodes.get(MAX_EXCHANGES).map(|it| it.line))?;
        check("links", MAX_LINKS, self.links.get(MAX_LINKS).map(|it| it.line))?;
        check("demands", MAX_DEMANDS, self.demands.get(MAX_DEMANDS).map(|it| it.line))
    }

    /// Checks that no id comes twice.
    fn check_ids<'a>(
        &self,
        kind: &str,
        ids: impl Iterator<Item = (&'a str, usize)>,
    ) -> Result<(), FileError> {
        let mut lines = HashMap::new();
        let mut repeats = BadRows::default();
        for (id, line) in ids {
            if let Some(first) = lines.insert(id, line) {
                let problem = format!("the {kind} {} is repeated from line {first}", quoted(id));
                repeats.note(Err(self.error(line, problem)))?;
            }
        }
        repeats.finish()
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
pub(super) struct LineIndex<'a> {
    text: &'a [u8],
    /// The line on which each block of the text starts.
    first_lines: Vec<usize>,
}

impl<'a> LineIndex<'a> {
    const BLOCK: usize = 256;

    pub fn new(text: &'a str) -> Self {
        let text = text.as_bytes();
        let mut line = 1;
        let mut first_lines = vec![line];
        for block in text.chunks(Self::BLOCK) {
            line += line_ends(block);
            first_lines.push(line);
        }
        Self { text, first_lines }
    }

    pub fn line_of(&self, offset: usize) -> usize {
        let block = offset / Self::BLOCK;
        self.first_lines[block] + line_ends(&self.text[block * Self::BLOCK..offset])
    }
}

fn line_ends(text: &[u8]) -> usize {
    text.iter().filter(|byte| **byte == b'\n').count()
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
