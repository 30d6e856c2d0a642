//! What the kernel should hold and what it does, and so what must change.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use super::pipeline::Shape;
use super::{nft, queues, routing};

/// What one rule, or the pipeline, needs. Several may need the same.
#[derive(Default)]
pub(super) struct Entries {
    pub nft: Vec<(nft::Key, nft::Content)>,
    pub routing: Vec<(routing::Key, routing::Content)>,
    pub queues: Vec<(queues::Key, queues::Content)>,
    pub shapes: Vec<(Shape, ())>,
    /// The devices that its packets come in at or leave by, each a name with its index.
    pub devices: Vec<((String, u32), ())>,
}

impl Entries {
    pub fn nft(&mut self, key: nft::Key, content: nft::Content) {
        self.nft.push((key, content));
    }

    pub fn shape(&mut self, shape: Shape) {
        self.shapes.push((shape, ()));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Owner {
    Rule(u32),
    /// The impaired pathlets, which are probed although no rule may use them.
    Watch,
    Pipeline,
}

/// The entries of one part of the kernel.
pub(super) struct Ledger<K, C> {
    /// Each with the number of its owners.
    wanted: HashMap<K, (C, usize)>,
    owned: HashMap<Owner, Vec<K>>,
    /// Fingerprints. `None` before the kernel has been asked.
    held: Option<HashMap<K, u64>>,
    /// Where the two may differ.
    unsettled: HashSet<K>,
    fingerprint: fn(&C) -> u64,
}

/// An entry that must be written, or with no content deleted.
pub(super) struct Difference<'a, K, C> {
    pub key: &'a K,
    pub content: Option<&'a C>,
    pub is_held: bool,
}

impl<K: Clone + Ord + Hash, C: PartialEq> Ledger<K, C> {
    pub fn new(fingerprint: fn(&C) -> u64) -> Self {
        let (wanted, owned, unsettled) = Default::default();
        Self { wanted, owned, held: None, unsettled, fingerprint }
    }

    pub fn wanted(&self) -> impl Iterator<Item = &K> {
        self.wanted.keys()
    }

    pub fn wants(&self, key: &K) -> bool {
        self.wanted.contains_key(key)
    }

    /// Replaces all that an owner needs. Where two want one key, the later says what it holds.
    pub fn set(&mut self, owner: Owner, entries: Vec<(K, C)>) {
        let mut keys = Vec::with_capacity(entries.len());
        for (key, content) in entries {
            match self.wanted.entry(key.clone()) {
                Entry::Occupied(mut known) => {
                    let (old, owners) = known.get_mut();
                    *owners += 1;
                    if *old != content {
                        *old = content;
                        self.unsettled.insert(key.clone());
                    }
                }
                Entry::Vacant(new) => {
                    new.insert((content, 1));
                    self.unsettled.insert(key.clone());
                }
            }
            keys.push(key);
        }
        let old = if keys.is_empty() {
            self.owned.remove(&owner)
        } else {
            self.owned.insert(owner, keys)
        };
        for key in old.into_iter().flatten() {
            let Entry::Occupied(mut known) = self.wanted.entry(key) else { continue };
            known.get_mut().1 -= 1;
            if known.get().1 == 0 {
                self.unsettled.insert(known.remove_entry().0);
            }
        }
    }

    pub fn owners_of(&self, keys: &HashMap<K, String>) -> Vec<(Owner, String)> {
        if keys.is_empty() {
            return Vec::new();
        }
        let reason = |owned: &[K]| owned.iter().find_map(|key| keys.get(key)).cloned();
        self.owned.iter().filter_map(|(owner, owned)| Some((*owner, reason(owned)?))).collect()
    }

    /// Takes a listing. Returns how many entries are not as they were left.
    pub fn found(&mut self, held: HashMap<K, u64>) -> u64 {
        let changed = self.held.iter().map(|known| {
            let altered = known.iter().filter(|(key, it)| held.get(key) != Some(it)).count();
            altered + held.keys().filter(|key| !known.contains_key(key)).count()
        });
        let changed = changed.sum::<usize>() as u64;
        let is_right = |key, content| held.get(key) == Some(&(self.fingerprint)(content));
        let wrong = self.wanted.iter().filter(|(key, (content, _))| !is_right(*key, content));
        let unwanted = held.keys().filter(|key| !self.wanted.contains_key(key));
        self.unsettled.extend(wrong.map(|(key, _)| key).chain(unwanted).cloned());
        self.held = Some(held);
        changed
    }

    /// In the order of their keys.
    pub fn differences(&self) -> Vec<Difference<'_, K, C>> {
        let difference = |key| {
            let content = self.wanted.get(key).map(|(content, _)| content);
            let held = self.held.as_ref().and_then(|held| held.get(key)).copied();
            let differs = content.map(self.fingerprint) != held;
            differs.then_some(Difference { key, content, is_held: held.is_some() })
        };
        let mut differences: Vec<_> = self.unsettled.iter().filter_map(difference).collect();
        differences.sort_unstable_by_key(|difference| difference.key);
        differences
    }

    /// All differences have been written, but for these.
    pub fn settle(&mut self, failed: &HashMap<K, String>) {
        let held = self.held.get_or_insert_default();
        for key in std::mem::take(&mut self.unsettled) {
            match self.wanted.get(&key) {
                _ if failed.contains_key(&key) => {}
                Some((content, _)) => _ = held.insert(key, (self.fingerprint)(content)),
                None => _ = held.remove(&key),
            }
        }
    }
}

#[test]
fn an_entry_stays_while_anyone_needs_it_and_drift_is_undone() {
    let mut ledger = Ledger::new(|content: &u64| *content);
    let written = |ledger: &mut Ledger<char, u64>| {
        let differences = ledger.differences().into_iter();
        let written: Vec<_> = differences.map(|it| (*it.key, it.content.copied())).collect();
        ledger.settle(&HashMap::new());
        written
    };
    ledger.set(Owner::Rule(16), vec![('a', 1), ('b', 2)]);
    ledger.set(Owner::Rule(17), vec![('b', 2)]);
    assert_eq!(ledger.found([('a', 1), ('z', 9)].into()), 0);
    assert_eq!(written(&mut ledger), [('b', Some(2)), ('z', None)]);
    ledger.set(Owner::Rule(16), Vec::new());
    assert_eq!(written(&mut ledger), [('a', None)]);
    assert_eq!(ledger.found([('b', 3), ('y', 0)].into()), 2);
    assert_eq!(written(&mut ledger), [('b', Some(2)), ('y', None)]);
}
