//! Performs actions later: the packets of pathlets whose latency is emulated, and the release of
//! the shapers' queues. A thread keeps the time, since Tokio's timers would add up to a millisecond a hop.

use std::collections::BTreeMap;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::exits::Action;

/// Past either limit, more packets are dropped, as a full link would drop them.
const MAX_PACKETS: usize = 1 << 16;
const MAX_BYTES: usize = 128 << 20;

#[derive(Debug)]
pub(super) struct Full;

#[derive(Default)]
pub(super) struct Timer {
    held: Mutex<Held>,
    has_earlier: Condvar,
}

#[derive(Default)]
struct Held {
    /// By time, and then in the order of their coming.
    actions: BTreeMap<(Instant, u64), Action>,
    next_number: u64,
    bytes: usize,
}

impl Timer {
    /// A release is never refused. Each rule has at most one that is waiting.
    pub fn hold(&self, action: Action, due: Instant) -> Result<(), Full> {
        let mut held = self.held.lock();
        let is_full = held.actions.len() >= MAX_PACKETS || held.bytes >= MAX_BYTES;
        if is_full && !matches!(action, Action::Release(_)) {
            return Err(Full);
        }
        let is_earliest = held.actions.keys().next().is_none_or(|(first, _)| due < *first);
        let key = (due, held.next_number);
        held.next_number += 1;
        held.bytes += action.bytes();
        held.actions.insert(key, action);
        drop(held);
        if is_earliest {
            self.has_earlier.notify_one();
        }
        Ok(())
    }

    /// Waits until an action is due.
    pub fn next(&self) -> Action {
        let mut held = self.held.lock();
        loop {
            match held.actions.first_entry() {
                Some(first) if first.key().0 <= Instant::now() => {
                    let action = first.remove();
                    held.bytes -= action.bytes();
                    return action;
                }
                Some(first) => {
                    let (due, _) = *first.key();
                    self.has_earlier.wait_until(&mut held, due);
                }
                None => self.has_earlier.wait(&mut held),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_full_timer_refuses_packets_and_takes_releases() {
        let timer = Timer::default();
        let now = Instant::now();
        let later = now + Duration::from_secs(3600);
        let probe = || Action::Report { label: None, message: vec![] };
        let taken = (0..MAX_PACKETS + 1).filter(|_| timer.hold(probe(), later).is_ok());
        assert_eq!(taken.count(), MAX_PACKETS);
        timer.hold(Action::Release(17), now).unwrap();
        timer.hold(Action::Release(16), now).unwrap();
        assert_eq!([timer.next(), timer.next()], [Action::Release(17), Action::Release(16)]);
    }
}
