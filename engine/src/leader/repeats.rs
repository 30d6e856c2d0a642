//! Calls with the same idempotency key go through the engine one at a time.
//!
//! Side by side, a repeat would compete with its original for capacity. It could be refused for a path
//! that the original then gets, or take a second path from someone else for the length of a batch.

use std::collections::VecDeque;
use std::collections::hash_map::{Entry, HashMap};

use super::call::{Job, Waiter};

/// For the key of each call under way, the repeats that wait for it.
pub(super) struct Repeats<W>(HashMap<String, VecDeque<Job<W>>>);

impl<W> Default for Repeats<W> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<W: Waiter> Repeats<W> {
    /// Gives the job back if it may go ahead, and otherwise keeps it. Only the repeats that someone
    /// still waits for are kept, so the limit on open calls bounds them.
    pub fn start(&mut self, job: Job<W>) -> Option<Job<W>> {
        let Some(idempotency) = &job.call.idempotency else { return Some(job) };
        match self.0.entry(idempotency.key.clone()) {
            Entry::Vacant(entry) => {
                entry.insert(VecDeque::new());
                Some(job)
            }
            Entry::Occupied(mut entry) => {
                entry.get_mut().retain(|repeat| !repeat.call.waiter.is_gone());
                entry.get_mut().push_back(job);
                None
            }
        }
    }

    /// Must be called for every job that went ahead, when it leaves the engine. Returns the repeat whose turn it is.
    pub fn finish(&mut self, job: &Job<W>) -> Option<Job<W>> {
        let key = &job.call.idempotency.as_ref()?.key;
        let next = self.0.get_mut(key)?.pop_front();
        if next.is_none() {
            self.0.remove(key);
        }
        next
    }
}
