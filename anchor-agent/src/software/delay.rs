//! Holds packets back, to stand in for the pathlets of a cluster on one machine.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use super::table::Action;

/// Past this many packets in flight, more are dropped, as a full link would drop them.
const CAPACITY: usize = 1 << 16;

#[derive(Clone)]
pub(super) struct DelayLine(SyncSender<(Instant, Action)>);

impl DelayLine {
    /// A thread keeps the time, since Tokio's timers would add up to a millisecond a hop.
    pub fn start(perform: impl Fn(Action) + Send + 'static) -> Self {
        let (sender, receiver) = mpsc::sync_channel(4096);
        std::thread::spawn(move || {
            let mut held: BTreeMap<(Instant, u64), Action> = BTreeMap::new();
            for arrival in 0.. {
                while let Some(first) = held.first_entry().filter(|e| e.key().0 <= Instant::now()) {
                    perform(first.remove());
                }
                let next =
                    held.keys().next().map_or(Duration::MAX, |(due, _)| *due - Instant::now());
                match receiver.recv_timeout(next) {
                    Ok((due, action)) if held.len() < CAPACITY => {
                        _ = held.insert((due, arrival), action)
                    }
                    Ok(_) | Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
            }
        });
        Self(sender)
    }

    pub fn hold(&self, action: Action, delay: Duration) {
        if let Some(due) = Instant::now().checked_add(delay) {
            _ = self.0.send((due, action));
        }
    }
}
