//! Who buys transit from whom, and who peers.

use std::collections::HashMap;
use std::path::Path;

use cxp_topology::table::{BadRows, FileError, read_lines};
use cxp_topology::{Asn, BadValue};

/// An AS's place in an [`AsGraph`], from 0.
pub type Node = u32;

/// What the first of two ASes is to the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Provider,
    Peer,
}

#[derive(Clone, Debug, Default)]
struct Neighbours {
    providers: Vec<Node>,
    peers: Vec<Node>,
    customers: Vec<Node>,
}

#[derive(Clone, Debug, Default)]
pub struct AsGraph {
    asns: Vec<Asn>,
    nodes: HashMap<Asn, Node>,
    neighbours: Vec<Neighbours>,
    /// By the lower node first: the provider, or none for peers.
    links: HashMap<(Node, Node), Option<Node>>,
}

/// The lines of one of CAIDA's files that are neither blank nor comments, as their fields.
pub(crate) fn read_records(
    path: &Path,
    separators: &[char],
    mut read: impl FnMut(&[&str]) -> Result<(), BadValue>,
) -> Result<(), FileError> {
    let text = read_lines(path)?;
    let mut records = 0;
    let mut bad_lines = BadRows::default();
    for (index, line) in text.lines().enumerate() {
        let fields =
            without_comment(line).split(separators).map(|field| field.trim().trim_matches('"'));
        let fields: Vec<_> = fields.filter(|field| !field.is_empty()).collect();
        if fields.is_empty() {
            continue;
        }
        let placed = |bad| FileError::new(path, bad).on_line(index + 1);
        bad_lines.note(read(&fields).map_err(placed))?;
        records += 1;
    }
    bad_lines.finish()?;
    if records == 0 { Err(FileError::new(path, "the file is empty")) } else { Ok(()) }
}

/// A comment starts with `#`, or with `;` where that is not a spreadsheet's separator.
fn without_comment(line: &str) -> &str {
    let line = line.split('#').next().unwrap_or_default();
    let is_comment = |before: &str| {
        let is_after_record =
            before.split_whitespace().nth(1).is_some() && before.ends_with([' ', '\t']);
        before.trim().is_empty() || is_after_record
    };
    line.split_once(';')
        .map(|(before, _)| before)
        .filter(|before| is_comment(before))
        .unwrap_or(line)
}

impl AsGraph {
    /// CAIDA's AS relationships, serial 1 or 2.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut graph = Self::default();
        read_records(path, &['|', ',', ';', '\t'], |fields| {
            let (a, b, relation) = match *fields {
                [a, b, "-1", ..] => (a, b, Relation::Provider),
                [a, b, "0", ..] => (a, b, Relation::Peer),
                _ => return Err(BadValue::new("expected PROVIDER|CUSTOMER|-1 or PEER|PEER|0")),
            };
            graph.link(a.parse()?, b.parse()?, relation)
        })?;
        Ok(graph)
    }

    /// A link that is there already is left alone. One that contradicts it is an error.
    pub fn link(&mut self, a: Asn, b: Asn, relation: Relation) -> Result<(), BadValue> {
        if a == b {
            return Err(BadValue::new(format!("{a} is linked to itself")));
        }
        let first = self.add(a);
        let second = self.add(b);
        let ends = (first.min(second), first.max(second));
        let provider = (relation == Relation::Provider).then_some(first);
        match self.links.get(&ends) {
            Some(known) if *known == provider => return Ok(()),
            Some(_) => {
                return Err(BadValue::new(format!(
                    "{a} and {b} already have another relationship"
                )));
            }
            None => self.links.insert(ends, provider),
        };
        if relation == Relation::Provider {
            self.neighbours[first as usize].customers.push(second);
            self.neighbours[second as usize].providers.push(first);
        } else {
            self.neighbours[first as usize].peers.push(second);
            self.neighbours[second as usize].peers.push(first);
        }
        Ok(())
    }

    fn add(&mut self, asn: Asn) -> Node {
        *self.nodes.entry(asn).or_insert_with(|| {
            self.asns.push(asn);
            self.neighbours.push(Neighbours::default());
            self.asns.len() as Node - 1
        })
    }

    pub fn nodes(&self) -> std::ops::Range<Node> {
        0..self.asns.len() as Node
    }

    pub fn node(&self, asn: Asn) -> Option<Node> {
        self.nodes.get(&asn).copied()
    }

    pub fn find(&self, asn: Asn) -> Result<Node, BadValue> {
        self.node(asn).ok_or_else(|| BadValue::new(format!("{asn} is not in the AS graph")))
    }

    pub fn asn(&self, node: Node) -> Asn {
        self.asns[node as usize]
    }

    pub fn are_linked(&self, a: Node, b: Node) -> bool {
        self.links.contains_key(&(a.min(b), a.max(b)))
    }

    pub fn providers(&self, node: Node) -> &[Node] {
        &self.neighbours[node as usize].providers
    }

    pub fn peers(&self, node: Node) -> &[Node] {
        &self.neighbours[node as usize].peers
    }

    pub fn customers(&self, node: Node) -> &[Node] {
        &self.neighbours[node as usize].customers
    }

    pub fn is_stub(&self, node: Node) -> bool {
        self.customers(node).is_empty()
    }

    /// A generated graph with no loop of providers, for checks against brute force.
    pub fn random(size: u32, links: usize, rng: &mut fastrand::Rng) -> Self {
        let mut graph = Self::default();
        let asns: Vec<_> =
            (1..=size).flat_map(Asn::new).inspect(|&asn| _ = graph.add(asn)).collect();
        for _ in 0..links {
            let [a, b] = [(); 2].map(|()| asns[rng.usize(..asns.len())]);
            _ = graph.link(
                a.min(b),
                a.max(b),
                if rng.u8(..3) == 0 { Relation::Peer } else { Relation::Provider },
            );
        }
        graph
    }
}
