//! What one neighbour is to be told, and what it has been told in the present session.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::wire::{Announcement, Family};

#[derive(Default)]
pub(crate) struct RibOut {
    wanted: HashSet<Announcement>,
    /// Until then the neighbour gets no End-of-RIB, and so keeps what it has from before a restart.
    pub is_complete: bool,
    /// Those that the session can carry. Empty while there is none.
    families: BTreeSet<Family>,
    told: HashSet<Announcement>,
    /// Each is wanted or told, or both.
    unsent: HashSet<Announcement>,
}

/// By family.
#[derive(Default)]
pub(crate) struct Batch {
    pub announced: BTreeMap<Family, Vec<Announcement>>,
    pub withdrawn: BTreeMap<Family, Vec<Announcement>>,
}

impl RibOut {
    pub fn told(&self) -> usize {
        self.told.len()
    }

    pub fn families(&self) -> &BTreeSet<Family> {
        &self.families
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn set(&mut self, item: Announcement, is_wanted: bool) {
        let has_changed =
            if is_wanted { self.wanted.insert(item) } else { self.wanted.remove(&item) };
        if !has_changed || !self.families.contains(&item.family()) {
            return;
        }
        if is_wanted || self.told.contains(&item) {
            self.unsent.insert(item);
        } else {
            self.unsent.remove(&item);
        }
    }

    /// A session begins, or with no families ends.
    pub fn restart(&mut self, families: BTreeSet<Family>) {
        self.told.clear();
        self.unsent =
            self.wanted.iter().filter(|it| families.contains(&it.family())).copied().collect();
        self.families = families;
    }

    pub fn refresh(&mut self, family: Family) {
        self.unsent.extend(self.told.iter().filter(|item| item.family() == family));
    }

    pub fn take(&mut self, most: usize) -> Batch {
        let mut batch = Batch::default();
        for item in self.unsent.extract_if(|_| true).take(most) {
            let part = if self.wanted.contains(&item) {
                self.told.insert(item);
                &mut batch.announced
            } else {
                self.told.remove(&item);
                &mut batch.withdrawn
            };
            part.entry(item.family()).or_default().push(item);
        }
        batch
    }
}
