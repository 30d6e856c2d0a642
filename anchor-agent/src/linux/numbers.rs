//! Gives each of some things a small number of its own.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

/// Each thing has a number that it prefers, so a restarted agent gives nearly all the same again.
pub(super) struct Numbers<T> {
    count: u32,
    given: HashMap<T, u32>,
    taken: HashSet<u32>,
}

impl<T: Eq + Hash> Numbers<T> {
    /// The numbers are those below `count`.
    pub fn new(count: u32) -> Self {
        Self { count, given: HashMap::new(), taken: HashSet::new() }
    }

    pub fn get(&self, thing: &T) -> Option<u32> {
        self.given.get(thing).copied()
    }

    /// The number that it has, or else the first that is free from its preferred one on.
    pub fn take(&mut self, thing: T, preferred: u64) -> Option<u32> {
        if let Some(number) = self.get(&thing) {
            return Some(number);
        }
        let first = (preferred % u64::from(self.count)) as u32;
        let number = (first..self.count).chain(0..first).find(|it| !self.taken.contains(it))?;
        self.taken.insert(number);
        self.given.insert(thing, number);
        Some(number)
    }

    pub fn release(&mut self, thing: &T) {
        if let Some(number) = self.given.remove(thing) {
            self.taken.remove(&number);
        }
    }
}

#[test]
fn no_two_things_share_a_number() {
    let mut numbers = Numbers::new(3);
    let given =
        [('a', 2), ('b', 5), ('a', 0), ('c', 2), ('d', 1)].map(|(it, at)| numbers.take(it, at));
    assert_eq!(given, [Some(2), Some(0), Some(2), Some(1), None]);
    numbers.release(&'b');
    assert_eq!(numbers.take('d', 1), Some(0));
}
