//! What one part of the kernel should hold and what it does, and so what must change.

use std::collections::HashMap;
use std::hash::Hash;

use slab::Slab;

use super::entries::Owner;

struct Record<K, C> {
    key: K,
    /// `None` once it has no owner.
    wanted: Option<C>,
    owners: u32,
    /// The fingerprint of what the kernel has.
    held: Option<u64>,
    is_unsettled: bool,
}

/// Records refer to each other by number, so that a key is hashed once for each change.
pub(super) struct Ledger<K, C> {
    records: Slab<Record<K, C>>,
    numbers: foldhash::HashMap<K, usize>,
    owned: foldhash::HashMap<Owner, Vec<usize>>,
    /// Where the kernel may differ from what is wanted.
    unsettled: Vec<usize>,
    /// The kernel has been asked or written to.
    is_known: bool,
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
        Self {
            records: Slab::new(),
            numbers: Default::default(),
            owned: Default::default(),
            unsettled: Vec::new(),
            is_known: false,
            fingerprint,
        }
    }

    pub fn wanted(&self) -> impl Iterator<Item = &K> {
        let records = self.numbers.values().map(|number| &self.records[*number]);
        records.filter(|record| record.wanted.is_some()).map(|record| &record.key)
    }

    pub fn wants(&self, key: &K) -> bool {
        self.numbers.get(key).is_some_and(|number| self.records[*number].wanted.is_some())
    }

    fn number_of(&mut self, key: K) -> usize {
        *self.numbers.entry(key).or_insert_with_key(|key| {
            let key = key.clone();
            self.records.insert(Record {
                key,
                wanted: None,
                owners: 0,
                held: None,
                is_unsettled: false,
            })
        })
    }

    fn unsettle(&mut self, number: usize) {
        if !std::mem::replace(&mut self.records[number].is_unsettled, true) {
            self.unsettled.push(number);
        }
    }

    fn differs(&self, record: &Record<K, C>) -> bool {
        match (&record.wanted, record.held) {
            (Some(content), Some(held)) => (self.fingerprint)(content) != held,
            (wanted, held) => wanted.is_some() != held.is_some(),
        }
    }

    /// Replaces all that an owner needs. Where two want one key, the later says what it holds.
    pub fn set(&mut self, owner: Owner, entries: Vec<(K, C)>) {
        let mut numbers = Vec::with_capacity(entries.len());
        for (key, content) in entries {
            let number = self.number_of(key);
            let record = &mut self.records[number];
            record.owners += 1;
            if record.wanted.as_ref() != Some(&content) {
                record.wanted = Some(content);
                self.unsettle(number);
            }
            numbers.push(number);
        }
        let old = match numbers.is_empty() {
            true => self.owned.remove(&owner),
            false => self.owned.insert(owner, numbers),
        };
        for number in old.into_iter().flatten() {
            let record = &mut self.records[number];
            record.owners -= 1;
            if record.owners == 0 {
                record.wanted = None;
                self.unsettle(number);
            }
        }
    }

    pub fn owners_of(&self, keys: &HashMap<K, String>) -> Vec<(Owner, String)> {
        if keys.is_empty() {
            return Vec::new();
        }
        let reason = |owned: &[usize]| {
            owned.iter().find_map(|number| keys.get(&self.records[*number].key)).cloned()
        };
        self.owned.iter().filter_map(|(owner, owned)| Some((*owner, reason(owned)?))).collect()
    }

    /// Takes a listing. Returns how many entries are not as they were left.
    pub fn found(&mut self, mut held: HashMap<K, u64>) -> u64 {
        let mut changed = Vec::new();
        for (number, record) in &mut self.records {
            let found = held.remove(&record.key);
            if std::mem::replace(&mut record.held, found) != found {
                changed.push(number);
            }
        }
        for (key, fingerprint) in held {
            let number = self.number_of(key);
            self.records[number].held = Some(fingerprint);
            changed.push(number);
        }
        changed.iter().for_each(|number| self.unsettle(*number));
        let was_known = std::mem::replace(&mut self.is_known, true);
        if was_known { changed.len() as u64 } else { 0 }
    }

    /// In the order of their keys.
    pub fn differences(&self) -> Vec<Difference<'_, K, C>> {
        let records = self.unsettled.iter().map(|number| &self.records[*number]);
        let differences = records.filter(|record| self.differs(record)).map(|record| Difference {
            key: &record.key,
            content: record.wanted.as_ref(),
            is_held: record.held.is_some(),
        });
        let mut differences: Vec<_> = differences.collect();
        differences.sort_unstable_by_key(|difference| difference.key);
        differences
    }

    /// All differences have been written, but for these. They are tried again with the next change.
    pub fn settle(&mut self, failed: &HashMap<K, String>) {
        self.is_known = true;
        for number in std::mem::take(&mut self.unsettled) {
            let record = &mut self.records[number];
            if failed.contains_key(&record.key) {
                self.unsettled.push(number);
                continue;
            }
            record.is_unsettled = false;
            record.held = record.wanted.as_ref().map(self.fingerprint);
            if record.wanted.is_none() {
                self.numbers.remove(&self.records.remove(number).key);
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
    ledger.set(Owner::Rule(17), vec![('c', 3)]);
    ledger.settle(&[('c', "refused".into())].into());
    assert_eq!(written(&mut ledger), [('c', Some(3))]);
    assert_eq!(ledger.records.len(), 1);
}
