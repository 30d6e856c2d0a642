//! The answers to recent writes, by idempotency key.

use std::collections::HashMap;
use std::time::Duration;

use cxp_topology::{Invalid, Timestamp};

use super::fair_queue::FairQueue;
use super::{Outcome, Rejection, Version};
use crate::stored::{IdempotencyKey, KeptReceipt};

const KEPT_FOR: Duration = Duration::from_secs(24 * 60 * 60);
/// For each identity. In version 1, for all together.
pub const MAX_RECEIPTS: usize = 250_000;

#[derive(Clone, Default)]
pub struct Receipts {
    queue: FairQueue<KeptReceipt>,
    numbers: HashMap<Box<str>, u64>,
}

/// A key starts with the identity that chose it, and a zero byte.
fn owner(idempotency: &IdempotencyKey) -> &str {
    idempotency.key.split_once('\0').map_or("", |(identity, _)| identity)
}

impl Receipts {
    /// What happened to the write with this key, if there was one.
    pub fn recall(&self, idempotency: &IdempotencyKey) -> Option<Outcome> {
        let kept = self.queue.get(*self.numbers.get(idempotency.key.as_str())?)?;
        if kept.idempotency.as_ref() != Some(idempotency) {
            let problem = "this key was used for a different write";
            return Some(Err(Rejection::Invalid(Invalid::new("idempotency_key", problem))));
        }
        Some(Ok(kept.receipt.clone().unwrap_or_default()))
    }

    pub fn keep(&mut self, kept: KeptReceipt, version: Version) {
        let Some(idempotency) = &kept.idempotency else { return };
        let key: Box<str> = idempotency.key.as_str().into();
        let owner = &key[..owner(idempotency).len()];
        let number = self.queue.next_number();
        self.queue.push(number, owner, kept);
        if version >= Version::V2 && self.queue.len_of(owner) > MAX_RECEIPTS {
            let oldest = self.queue.pop_oldest_of(owner);
            self.forget(oldest);
        }
        self.numbers.insert(key, number);
    }

    pub fn forget_old(&mut self, now: Timestamp, version: Version) {
        while let Some(kept_at) = self.oldest_time() {
            let is_crowded = version == Version::V1 && self.queue.len() > MAX_RECEIPTS;
            if now.since(kept_at) < KEPT_FOR && !is_crowded {
                break;
            }
            let oldest = self.queue.pop_oldest();
            self.forget(oldest);
        }
    }

    fn oldest_time(&self) -> Option<Timestamp> {
        self.iter().next().map(|oldest| Timestamp::from_micros(oldest.at_unix_us))
    }

    fn forget(&mut self, kept: Option<KeptReceipt>) {
        if let Some(idempotency) = kept.and_then(|kept| kept.idempotency) {
            self.numbers.remove(idempotency.key.as_str());
        }
    }

    pub fn rewind(&mut self, now: Timestamp) {
        for kept in self.queue.iter_mut() {
            kept.at_unix_us = kept.at_unix_us.min(now.micros());
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &KeptReceipt> {
        self.queue.from(0).map(|(_, kept)| kept)
    }
}
