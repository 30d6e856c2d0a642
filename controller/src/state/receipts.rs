//! The answers to recent writes, by idempotency key.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use cxp_topology::{Invalid, Timestamp};

use super::{Outcome, Rejection};
use crate::stored::{KeptReceipt, Ticket};

const KEPT_FOR: Duration = Duration::from_secs(24 * 60 * 60);
const MOST_KEPT: usize = 250_000;

#[derive(Clone, Default)]
pub struct Receipts {
    by_key: HashMap<Arc<str>, KeptReceipt>,
    oldest_first: VecDeque<Arc<str>>,
}

impl Receipts {
    /// What happened to the write with this key, if there was one.
    pub fn recall(&self, ticket: &Ticket) -> Option<Outcome> {
        let kept = self.by_key.get(ticket.key.as_str())?;
        if kept.ticket.as_ref() != Some(ticket) {
            let problem = "this key was used for a different write";
            return Some(Err(Rejection::Invalid(Invalid::new("idempotency_key", problem))));
        }
        Some(Ok(kept.receipt.clone().unwrap_or_default()))
    }

    pub fn keep(&mut self, kept: KeptReceipt) {
        let Some(ticket) = &kept.ticket else { return };
        let key: Arc<str> = ticket.key.as_str().into();
        self.oldest_first.push_back(key.clone());
        self.by_key.insert(key, kept);
    }

    pub fn forget_old(&mut self, now: Timestamp) {
        while let Some(oldest) = self.oldest_first.front() {
            let age = now.since(Timestamp::from_micros(self.by_key[oldest].at_unix_us));
            if age < KEPT_FOR && self.oldest_first.len() <= MOST_KEPT {
                break;
            }
            self.by_key.remove(oldest);
            self.oldest_first.pop_front();
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &KeptReceipt> {
        self.oldest_first.iter().map(|key| &self.by_key[key])
    }
}
