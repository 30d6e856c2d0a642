//! The thread that runs the engine's long searches.

use std::sync::mpsc;

use cxp_engine::leader::{FinishedSearch, Search};

use crate::background::give_way;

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
