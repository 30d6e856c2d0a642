//! Rules that take a label from one pathlet and send it on by one output. Most rules are such, and all
//! between the same two links share one chain. The kernel's cost for every change grows with its chains.

use std::collections::HashMap;

use compact_str::CompactString;
use cxp_proto::v1::{Link, Output, Rule};

use super::entries::Entries;
use super::fingerprint;
use super::nft::{Content, Key, Tunnel, Value};
use super::pipeline::{Match, NEXT_LABELS, RULES, by_mark, mark};

/// Names a relay by all that it is compiled from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct RelayKey(u64);

/// The input and the output of a rule that can use a relay.
pub(super) fn relayed(rule: &Rule) -> Option<(&Link, &Output)> {
    match (&rule.classifier, &rule.input, rule.outputs.as_slice()) {
        (None, Some(input), [output]) if rule.merge_label == 0 => Some((input, output)),
        _ => None,
    }
}

impl RelayKey {
    pub fn new(input: &Link, output: &Output) -> Self {
        let exit = (&output.link, output.label.is_some(), output.next_hop.is_some(), output.ipv6);
        Self(fingerprint(&(input, exit)))
    }
}

/// What is the same for all its rules.
pub(super) struct Relay {
    /// Takes the incoming pathlet's packets, whatever their label.
    pub arrival: Match,
    pub chain: CompactString,
    /// What packets leave in, but for its identifier.
    pub tunnel: Option<Tunnel>,
}

impl Relay {
    /// What one of its rules adds.
    pub fn entries(&self, label: u32, next_label: u32) -> Entries {
        let mut entries = Entries::default();
        let mark = mark(label, 0);
        entries.nft.push(self.arrival.element_for_label(label));
        entries.nft(by_mark(RULES, mark), Content::Element(Value::Goto(self.chain.clone())));
        if let Some(tunnel) = &self.tunnel {
            let tunnel = Tunnel { identifier: next_label, ..tunnel.clone() };
            let name = tunnel.name();
            entries.nft(by_mark(NEXT_LABELS, mark), Content::Element(Value::Tunnel(name.clone())));
            entries.nft(Key::Tunnel(name), Content::Tunnel(tunnel));
        }
        entries
    }
}

/// The relays in use, and which rule uses which.
#[derive(Default)]
pub(super) struct Relays {
    compiled: HashMap<RelayKey, Relay>,
    users: HashMap<RelayKey, usize>,
    by_label: HashMap<u32, RelayKey>,
}

impl Relays {
    pub fn get(&self, key: RelayKey) -> Option<&Relay> {
        self.compiled.get(&key)
    }

    pub fn insert(&mut self, key: RelayKey, relay: Relay) {
        self.compiled.insert(key, relay);
    }

    /// Each is compiled again when it is next needed.
    pub fn invalidate(&mut self) {
        self.compiled.clear();
    }

    pub fn labels_of(&self, key: RelayKey) -> Vec<u32> {
        self.by_label.iter().filter(|(_, used)| **used == key).map(|(label, _)| *label).collect()
    }

    /// Notes which relay a label uses from now on. Returns the one that has lost its last user, if any.
    pub fn assign(&mut self, label: u32, key: Option<RelayKey>) -> Option<RelayKey> {
        let old = match key {
            Some(key) => {
                *self.users.entry(key).or_default() += 1;
                self.by_label.insert(label, key)
            }
            None => self.by_label.remove(&label),
        }?;
        let users = self.users.get_mut(&old)?;
        *users -= 1;
        if *users > 0 {
            return None;
        }
        self.users.remove(&old);
        self.compiled.remove(&old);
        Some(old)
    }
}

#[test]
fn a_relay_goes_with_its_last_user() {
    let mut relays = Relays::default();
    let [first, second] = [1, 2].map(|key| Some(RelayKey(key)));
    assert_eq!([16, 17, 17].map(|label| relays.assign(label, first)), [None; 3]);
    assert_eq!(relays.assign(16, second), None);
    assert_eq!(relays.labels_of(RelayKey(1)), [17]);
    assert_eq!([17, 17, 16].map(|label| relays.assign(label, None)), [first, None, second]);
}
