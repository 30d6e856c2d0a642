//! The hand-offs that the rules need, and which of them no packet can cross.

use std::collections::{BTreeMap, BTreeSet};

use cxp_proto::v1::{Handoff, HandoffProblem, Link, Rule};

/// A pathlet's id, its ISP, and the hand-off. An access pathlet has no id, and the port of
/// circuits nothing at all.
type Key = (String, u32, Option<Handoff>);

#[derive(Default)]
pub(super) struct Handoffs {
    uses: BTreeMap<Key, usize>,
    unreviewed: BTreeSet<Key>,
    problems: BTreeMap<Key, String>,
}

fn keys(rule: &Rule) -> impl Iterator<Item = Key> {
    let has_input = rule.input.is_some() || rule.classifier.is_some();
    let input = has_input.then_some(&rule.input);
    let links = input.into_iter().chain(rule.outputs.iter().map(|output| &output.link));
    links.map(|link| match link {
        Some(link) => (link.pathlet_id.clone(), link.asn, link.handoff),
        None => Key::default(),
    })
}

fn link((pathlet_id, asn, handoff): &Key) -> Link {
    Link { pathlet_id: pathlet_id.clone(), asn: *asn, handoff: *handoff, ..Link::default() }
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
            let link = (key != Key::default()).then(|| link(&key));
            has_changed |= match problem(link.as_ref()) {
                Some(reason) => self.problems.insert(key, reason).is_none(),
                None => self.problems.remove(&key).is_some(),
            };
        }
        has_changed
    }

    pub fn problems(&self) -> Vec<HandoffProblem> {
        let problem = |(key, reason): (&Key, &String)| HandoffProblem {
            link: Some(link(key)),
            reason: reason.clone(),
        };
        self.problems.iter().map(problem).collect()
    }
}
