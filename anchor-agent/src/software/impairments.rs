//! Faults to emulate: pathlets that are cut, or slower than advertised.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use cxp_topology::parse_duration;
use parking_lot::Mutex;

const POLL: Duration = Duration::from_millis(100);

/// For each pathlet, its real latency, or `None` if it is cut.
#[derive(Clone, Default)]
pub(super) struct Impairments(Arc<Mutex<HashMap<String, Option<Duration>>>>);

impl Impairments {
    /// Follows a file with a line `PATHLET cut` or `PATHLET 50ms` for each fault.
    pub fn follow(path: PathBuf) -> Self {
        let impairments = Self::default();
        let shared = impairments.clone();
        let fault = |line: &str| match line.split_once(' ')? {
            (id, "cut") => Some((id.to_owned(), None)),
            (id, latency) => Some((id.to_owned(), Some(parse_duration(latency).ok()?))),
        };
        std::thread::spawn(move || {
            loop {
                let faults = std::fs::read_to_string(&path)
                    .unwrap_or_default()
                    .lines()
                    .filter_map(fault)
                    .collect();
                *shared.0.lock() = faults;
                std::thread::sleep(POLL);
            }
        });
        impairments
    }

    pub fn latency(&self, pathlet: &str, advertised: Duration) -> Option<Duration> {
        self.0.lock().get(pathlet).copied().unwrap_or(Some(advertised))
    }
}
