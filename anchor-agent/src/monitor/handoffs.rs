//! The hand-offs that the rules need, and which of them no packet can cross.

use std::collections::{BTreeMap, BTreeSet};

use cxp_proto::v1::{Handoff, HandoffProblem, Link, Rule, TunnelEnd};
use cxp_topology::Mtu;

/// What of a link decides whether packets can cross it. An access pathlet has no id, and the port of
/// circuits nothing at all.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    pathlet_id: String,
    asn: u32,
    handoff: Option<Handoff>,
    tunnel: Option<Box<TunnelEnd>>,
    /// Of a tunnel, or of the reservation at an end of its leg.
    mtu: u32,
}

#[derive(Default)]
pub(super) struct Handoffs {
    uses: BTreeMap<Key, usize>,
    unreviewed: BTreeSet<Key>,
    problems: BTreeMap<Key, HandoffProblem>,
}

fn keys(rule: &Rule) -> impl Iterator<Item = Key> {
    let has_input = rule.input.is_some() || rule.classifier.is_some();
    let input = has_input.then_some(&rule.input);
    let links = input.into_iter().chain(rule.outputs.iter().map(|output| &output.link));
    links.map(|link| match link {
        Some(link) => Key {
            pathlet_id: link.pathlet_id.clone(),
            asn: link.asn,
            handoff: link.handoff,
            tunnel: link.tunnel.clone(),
            mtu: if link.tunnel.is_some() || link.pathlet_id.is_empty() { link.mtu } else { 0 },
        },
        None => Key::default(),
    })
}

fn link(key: &Key) -> Link {
    let Key { pathlet_id, asn, handoff, tunnel, mtu } = key.clone();
    Link { pathlet_id, asn, handoff, tunnel, mtu, ..Link::default() }
}

/// The least MTU with which an access pathlet or a port has a problem, if any does, and that problem.
fn least_failing(
    link: &Link,
    problem: impl Fn(Option<&Link>) -> Option<String>,
) -> Option<(u32, String)> {
    let problem_at = |mtu| problem(Some(&Link { mtu, ..link.clone() }));
    let mut passing_below = 0;
    let mut failing = Mtu::MAX.bytes();
    problem_at(failing)?;
    while passing_below < failing {
        let middle = passing_below.midpoint(failing);
        match problem_at(middle) {
            Some(_) => failing = middle,
            None => passing_below = middle + 1,
        }
    }
    Some((failing, problem_at(failing)?))
}

/// A port that is narrower than any reservation may ask for is reported too, so that none is sold over it.
fn examine(key: &Key, problem: impl Fn(Option<&Link>) -> Option<String>) -> Option<HandoffProblem> {
    let link = link(key);
    let (mtu, reason) = match link.pathlet_id.is_empty() && link.mtu > 0 {
        true => least_failing(&link, problem)?,
        false => (0, problem((*key != Key::default()).then_some(&link))?),
    };
    Some(HandoffProblem { link: Some(Link { tunnel: None, mtu, ..link }), reason })
}

impl Handoffs {
    pub fn add(&mut self, rule: &Rule) {
        for key in keys(rule) {
            if !self.uses.contains_key(&key) {
                self.unreviewed.insert(key.clone());
            }
            *self.uses.entry(key).or_default() += 1;
        }
    }

    pub fn remove(&mut self, rule: &Rule) {
        for key in keys(rule) {
            let Some(uses) = self.uses.get_mut(&key) else { continue };
            *uses -= 1;
            if *uses == 0 {
                self.uses.remove(&key);
                self.unreviewed.remove(&key);
                self.problems.remove(&key);
            }
        }
    }

    /// Says whether the problems have changed.
    pub fn review(&mut self, all: bool, problem: impl Fn(Option<&Link>) -> Option<String>) -> bool {
        let mut keys = std::mem::take(&mut self.unreviewed);
        if all {
            keys.extend(self.uses.keys().cloned());
        }
        let mut has_changed = false;
        for key in keys {
            has_changed |= match examine(&key, &problem) {
                Some(found) => {
                    let link = found.link.clone();
                    self.problems.insert(key, found).is_none_or(|old| old.link != link)
                }
                None => self.problems.remove(&key).is_some(),
            };
        }
        has_changed
    }

    pub fn problems(&self) -> Vec<HandoffProblem> {
        self.problems.values().cloned().collect()
    }
}
