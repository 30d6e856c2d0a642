//! What the switch should hold, kept up to date one label at a time.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::Hash;
use std::sync::Arc;

use cxp_proto::v1::{Link, Rule};
use cxp_topology::Handoff;

use super::cookie::{MARK_LABEL, Mark, RULE_LABELS};
use super::flows::{Compiler, Entries, Failover, Flow};
use super::fragments::Fragments;
use super::handshake::Features;
use super::liveness::Exit;
use super::policing::Purpose;
use crate::ports::Ports;
use crate::switch::{PROBE_LABEL, Rejected, classified_flow, is_standby_ingress};

/// How many users each of some shared things has.
pub(super) struct Users<T>(HashMap<T, usize>);

impl<T: Eq + Hash> Users<T> {
    fn new() -> Self {
        Self(HashMap::new())
    }

    pub fn has(&self, thing: &T) -> bool {
        self.0.contains_key(thing)
    }

    fn add(&mut self, thing: T) {
        *self.0.entry(thing).or_default() += 1;
    }

    fn remove(&mut self, thing: T) {
        match self.0.remove(&thing) {
            Some(users) if users > 1 => _ = self.0.insert(thing, users - 1),
            _ => {}
        }
    }
}

pub(super) struct Wanted {
    ports: Arc<Ports>,
    probe_rate: u32,
    queue: Option<u32>,
    pub features: Features,
    rules: HashMap<u32, Rule>,
    entries: HashMap<u32, Entries>,
    /// The labels whose entries are out of date.
    stale: BTreeSet<u32>,
    pub rejected: Rejected,
    pub meters: Users<Purpose>,
    pub exits: Users<Exit>,
    /// The hand-offs that the rules' incoming pathlets end in, and others to take probes from.
    inputs: Users<Handoff>,
    extra_inputs: HashSet<Handoff>,
    fragments: Fragments,
    /// The standby ingresses that have no group, and the sequences that they avoid.
    ungrouped: HashSet<u32>,
    avoided: BTreeSet<u64>,
}

impl Wanted {
    pub fn new(
        ports: Arc<Ports>,
        mark: Mark,
        probe_rate: u32,
        queue: Option<u32>,
        features: Features,
    ) -> Self {
        let mark = Entries { flows: vec![Flow::for_mark(mark)], legs: Vec::new() };
        Self {
            ports,
            probe_rate,
            queue,
            features,
            rules: HashMap::new(),
            entries: [(MARK_LABEL, mark)].into(),
            stale: BTreeSet::new(),
            rejected: Rejected::new(),
            meters: Users::new(),
            exits: Users::new(),
            inputs: Users::new(),
            extra_inputs: HashSet::new(),
            fragments: Fragments::default(),
            ungrouped: HashSet::new(),
            avoided: BTreeSet::new(),
        }
    }

    pub fn rules(&self) -> &HashMap<u32, Rule> {
        &self.rules
    }

    /// Makes room for this many rules in all. Growing step by step would touch twice the memory.
    pub fn expect(&mut self, rules: usize) {
        self.rules.reserve(rules.saturating_sub(self.rules.len()));
        self.entries.reserve(rules.saturating_sub(self.entries.len()));
    }

    pub fn entries(&self, label: u32) -> Option<&Entries> {
        self.entries.get(&label)
    }

    pub fn flows(&self, label: u32) -> &[Flow] {
        self.entries(label).map_or(&[], |entries| &entries.flows)
    }

    pub fn labels(&self) -> impl Iterator<Item = u32> {
        self.entries.keys().copied()
    }

    /// A switch that has connected again may be another model, and gets another chance at groups.
    pub fn set_features(&mut self, features: Features) {
        self.stale.extend(self.ungrouped.drain());
        if std::mem::replace(&mut self.features, features) != features {
            self.stale.extend(self.rules.keys());
            self.stale.insert(PROBE_LABEL);
        }
    }

    pub fn listen_on(&mut self, inputs: &[Link]) {
        let placed = inputs.iter().filter_map(|link| self.ports.place(Some(link)).ok());
        let handoffs = placed.map(|place| place.handoff).collect();
        if self.extra_inputs != handoffs {
            self.extra_inputs = handoffs;
            self.stale.insert(PROBE_LABEL);
        }
    }

    /// Replaces or removes the rule with a label. One that was rejected is tried again.
    pub fn set(&mut self, label: u32, rule: Option<Rule>) {
        if !RULE_LABELS.contains(&label) {
            let reason = format!("{label} is no label for a rule");
            self.rejected.extend(rule.is_some().then_some((label, reason)));
            return;
        }
        if self.rules.get(&label) == rule.as_ref() {
            self.stale.extend((!self.entries.contains_key(&label)).then_some(label));
            return;
        }
        if let Some(input) = self.rules.remove(&label).and_then(|old| self.pathlet_end(&old)) {
            self.inputs.remove(input);
            self.stale.extend((!self.inputs.has(&input)).then_some(PROBE_LABEL));
        }
        if let Some(input) = rule.as_ref().and_then(|rule| self.pathlet_end(rule)) {
            self.stale.extend((!self.inputs.has(&input)).then_some(PROBE_LABEL));
            self.inputs.add(input);
        }
        let taken = rule.as_ref().and_then(|rule| {
            let flow = classified_flow(rule).ok()??;
            Some((self.ports.place(rule.input.as_ref()).ok()?.handoff, flow))
        });
        self.stale.extend(self.fragments.set(label, taken));
        self.ungrouped.remove(&label);
        self.rules.extend(rule.map(|rule| (label, rule)));
        self.stale.insert(label);
    }

    /// Where the incoming pathlet of a rule ends, if it has one.
    fn pathlet_end(&self, rule: &Rule) -> Option<Handoff> {
        let link = rule.input.as_ref().filter(|link| !link.pathlet_id.is_empty())?;
        Some(self.ports.place(Some(link)).ok()?.handoff)
    }

    /// Whether some flow would have to change for these sequences to be avoided.
    pub fn lags_behind(&self, avoided: &BTreeSet<u64>) -> bool {
        !self.ungrouped.is_empty() && self.avoided != *avoided
    }

    pub fn avoid(&mut self, avoided: &BTreeSet<u64>) {
        if self.avoided == *avoided {
            return;
        }
        let has_changed = |sequence| self.avoided.contains(sequence) != avoided.contains(sequence);
        let is_affected =
            |label: &&u32| self.rules[label].outputs.iter().any(|it| has_changed(&it.sequence));
        self.stale.extend(self.ungrouped.iter().filter(is_affected));
        self.avoided.clone_from(avoided);
    }

    /// The switch has refused a group that this rule needs, so it must do without.
    pub fn ungroup(&mut self, label: u32) {
        self.ungrouped.insert(label);
        self.stale.insert(label);
    }

    /// Half a rule is worse than none, so nothing of it is wanted until it is set again.
    pub fn reject(&mut self, label: u32, reason: String) {
        self.rejected.entry(label).or_insert(reason);
        self.stale.remove(&label);
        self.replace(label, None);
    }

    /// Brings one label's entries up to date, and says which.
    pub fn refresh_next(&mut self) -> Option<u32> {
        let label = self.stale.pop_first()?;
        let ports = self.ports.clone();
        let compiler = Compiler {
            ports: &ports,
            features: self.features,
            probe_rate: self.probe_rate,
            queue: self.queue,
        };
        if label == PROBE_LABEL {
            let handoffs: HashSet<_> = self.inputs.0.keys().chain(&self.extra_inputs).collect();
            let flows = handoffs.into_iter().map(|handoff| compiler.probe_flow(*handoff)).collect();
            self.replace(label, Some(Entries { flows, legs: Vec::new() }));
        } else if let Some(rule) = self.rules.get(&label) {
            if is_standby_ingress(rule) && !compiler.suits_group(rule) {
                self.ungrouped.insert(label);
            }
            let is_ungrouped = self.ungrouped.contains(&label);
            let failover =
                if is_ungrouped { Failover::ByFlowMod(&self.avoided) } else { Failover::ByGroup };
            match compiler.compile(rule, failover, self.fragments.go_to(label)) {
                Ok(entries) => self.replace(label, Some(entries)),
                Err(reason) => self.reject(label, reason),
            }
        } else {
            self.replace(label, None);
        }
        Some(label)
    }

    fn replace(&mut self, label: u32, entries: Option<Entries>) {
        let purposes = |entries: &Entries| -> Vec<_> {
            entries.flows.iter().filter_map(|flow| Some(flow.policer?.purpose)).collect()
        };
        if let Some(old) = self.entries.remove(&label) {
            purposes(&old).into_iter().for_each(|purpose| self.meters.remove(purpose));
            old.legs.iter().for_each(|(exit, _)| self.exits.remove(*exit));
        }
        if let Some(new) = entries {
            purposes(&new).into_iter().for_each(|purpose| self.meters.add(purpose));
            new.legs.iter().for_each(|(exit, _)| self.exits.add(*exit));
            self.entries.insert(label, new);
        }
    }
}
