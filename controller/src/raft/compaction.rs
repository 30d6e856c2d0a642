//! When to take a snapshot, and how much of the log to keep behind it.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::Consensus;

/// A small state is not worth a snapshot for less log than this.
const MIN_LOG_BYTES: u64 = 16 << 20;
/// These entries are always kept, for a follower that is just behind.
const SPARE_ENTRIES: u64 = 100;
/// The most log that is kept for a follower that is catching up.
const MAX_RETAINED_BYTES: u64 = 512 << 20;
const INTERVAL: Duration = Duration::from_millis(250);

/// How much has been applied.
#[derive(Debug, Default)]
pub(super) struct Growth {
    /// Since the last snapshot.
    entries: AtomicU64,
    bytes: AtomicU64,
    snapshot_bytes: AtomicU64,
    /// Since the node started.
    total_bytes: AtomicU64,
}

impl Growth {
    pub fn add_entry(&self, bytes: usize) {
        self.entries.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
        self.total_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn restart(&self, snapshot: &[u8]) {
        self.entries.store(0, Relaxed);
        self.bytes.store(0, Relaxed);
        self.snapshot_bytes.store(snapshot.len() as u64, Relaxed);
    }

    /// A snapshot is due when the log is long, or outweighs the last snapshot. That bounds both the
    /// disk in use and the time to restart.
    fn calls_for_snapshot(&self, max_entries: u64) -> bool {
        let max_bytes = self.snapshot_bytes.load(Relaxed).max(MIN_LOG_BYTES);
        self.entries.load(Relaxed) >= max_entries || self.bytes.load(Relaxed) >= max_bytes
    }
}

/// Keeps the log that a live follower still needs. Otherwise one on a thin link would finish each
/// snapshot only to need the next.
#[derive(Default)]
struct Retention {
    /// The index of each recent snapshot, and the total bytes applied when it was seen.
    snapshots: VecDeque<(u64, u64)>,
    /// The log up to here goes, whoever needs it.
    floor: u64,
}

impl Retention {
    /// The last index to purge. `needed_after` is how far the slowest live follower has come.
    fn purge_point(&mut self, snapshot: u64, total_bytes: u64, needed_after: Option<u64>) -> u64 {
        if self.snapshots.back().is_none_or(|(last, _)| *last < snapshot) {
            self.snapshots.push_back((snapshot, total_bytes));
        }
        let wanted = snapshot.saturating_sub(SPARE_ENTRIES).min(needed_after.unwrap_or(u64::MAX));
        while let Some(&(index, bytes_then)) = self.snapshots.front() {
            let is_too_old = total_bytes - bytes_then > MAX_RETAINED_BYTES;
            if is_too_old {
                self.floor = index;
            } else if index > wanted {
                break;
            }
            self.snapshots.pop_front();
        }
        wanted.max(self.floor)
    }
}

impl Consensus {
    /// Runs for as long as the node. If Raft has stopped, `stopped` says why.
    pub(super) async fn compact(&self, max_entries: u64) {
        let mut retention = Retention::default();
        loop {
            tokio::time::sleep(INTERVAL).await;
            if self.growth.calls_for_snapshot(max_entries) {
                _ = self.raft.trigger().snapshot().await;
            }
            let Some(snapshot) = self.metrics().snapshot else { continue };
            let total_bytes = self.growth.total_bytes.load(Relaxed);
            let needed_after = self.peers.roster.slowest_live_index();
            let point = retention.purge_point(snapshot.index, total_bytes, needed_after);
            self.peers.log_floor.store(retention.floor, Relaxed);
            if point > 0 {
                _ = self.raft.trigger().purge_log(point).await;
            }
        }
    }
}

#[test]
fn the_log_is_kept_for_a_live_follower_up_to_a_limit() {
    let mut retention = Retention::default();
    assert_eq!(retention.purge_point(1000, 0, None), 900);
    assert_eq!(retention.purge_point(2000, 10, Some(950)), 950);
    assert_eq!(retention.purge_point(3000, MAX_RETAINED_BYTES, Some(950)), 950);
    assert_eq!(retention.purge_point(4000, MAX_RETAINED_BYTES + 11, Some(950)), 2000);
    assert_eq!(retention.purge_point(4000, MAX_RETAINED_BYTES + 11, Some(3990)), 3900);
}
