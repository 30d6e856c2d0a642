//! A queue in which each owner's oldest item can be dropped apart from the others'.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

#[derive(Clone)]
pub struct FairQueue<T> {
    /// By number, which rises with each item.
    items: BTreeMap<u64, (Arc<str>, T)>,
    /// Each owner's numbers, oldest first. No list is empty.
    owners: HashMap<Arc<str>, VecDeque<u64>>,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { items: BTreeMap::new(), owners: HashMap::new() }
    }
}

impl<T> FairQueue<T> {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn len_of(&self, owner: &str) -> usize {
        self.owners.get(owner).map_or(0, VecDeque::len)
    }

    pub fn next_number(&self) -> u64 {
        self.items.last_key_value().map_or(1, |(last, _)| last + 1)
    }

    pub fn get(&self, number: u64) -> Option<&T> {
        self.items.get(&number).map(|(_, item)| item)
    }

    /// Oldest first, each with its owner.
    pub fn from(&self, first: u64) -> impl DoubleEndedIterator<Item = (&str, &T)> {
        self.items.range(first..).map(|(_, (owner, item))| (&**owner, item))
    }

    /// Oldest first, up to the one before `end`.
    pub fn before(&self, end: u64) -> impl DoubleEndedIterator<Item = &T> {
        self.items.range(..end).map(|(_, (_, item))| item)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.items.values_mut().map(|(_, item)| item)
    }

    /// The number must be at least [`Self::next_number`].
    pub fn push(&mut self, number: u64, owner: &str, item: T) {
        let known = self.owners.get_key_value(owner).map(|(name, _)| name.clone());
        let owner = known.unwrap_or_else(|| owner.into());
        self.owners.entry(owner.clone()).or_default().push_back(number);
        self.items.insert(number, (owner, item));
    }

    pub fn pop_oldest(&mut self) -> Option<T> {
        let (_, (owner, _)) = self.items.first_key_value()?;
        self.pop_oldest_of(&owner.clone())
    }

    pub fn pop_oldest_of(&mut self, owner: &str) -> Option<T> {
        let numbers = self.owners.get_mut(owner)?;
        let oldest = numbers.pop_front()?;
        if numbers.is_empty() {
            self.owners.remove(owner);
        }
        self.items.remove(&oldest).map(|(_, item)| item)
    }
}
