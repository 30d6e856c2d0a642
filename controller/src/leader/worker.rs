//! The thread that runs the engine's long searches.

use std::sync::mpsc;

use cxp_engine::leader::{FinishedSearch, Search};

/// The scheduler gives a search little of a core that Raft or a call could use.
const NICENESS: i32 = 10;

/// Lowers the priority of the calling thread, where the system has one for each thread.
pub(super) fn give_way() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(NICENESS);
}

/// Its thread starts with the first search, and ends when this is dropped.
#[derive(Default)]
pub(super) struct Worker {
    channels: Option<(mpsc::Sender<Search>, tokio::sync::mpsc::Receiver<FinishedSearch>)>,
}

impl Worker {
    pub fn start(&mut self, search: Search) {
        let (searches, _) = self.channels.get_or_insert_with(|| {
            let (searches, queue) = mpsc::channel::<Search>();
            let (finished, results) = tokio::sync::mpsc::channel(1);
            std::thread::spawn(move || {
                give_way();
                for search in queue {
                    _ = finished.blocking_send(search.run());
                }
            });
            (searches, results)
        });
        _ = searches.send(search);
    }

    pub fn try_finished(&mut self) -> Option<FinishedSearch> {
        self.channels.as_mut()?.1.try_recv().ok()
    }

    /// Safe to cancel.
    ///
    /// # Panics
    /// If the search has, since its caller and all later ones would wait for ever.
    pub async fn finished(&mut self) -> FinishedSearch {
        match &mut self.channels {
            Some((_, results)) => results.recv().await.expect("a search has panicked"),
            None => std::future::pending().await,
        }
    }
}
