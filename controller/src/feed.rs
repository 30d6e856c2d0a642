//! Tells anchor sessions and watchers which reservations have changed.
//!
//! A subscriber gets a set of serials to look at, not a queue of events. However long it stalls, it
//! holds at most one entry for each reservation and delays no one.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use cxp_engine::state::{Change, Serial};
use cxp_topology::IxpKey;
use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Topic {
    All,
    Reservation(Serial),
    Exchange(IxpKey),
}

#[derive(Default)]
struct Inbox {
    changed: Mutex<BTreeSet<Serial>>,
    notify: Notify,
}

#[derive(Clone, Default)]
pub struct Feed(Arc<Mutex<HashMap<Topic, Vec<Arc<Inbox>>>>>);

impl Feed {
    pub fn subscribe(&self, topic: Topic) -> Subscription {
        let inbox = Arc::<Inbox>::default();
        self.0.lock().entry(topic).or_default().push(inbox.clone());
        Subscription { feed: self.clone(), topic, inbox }
    }

    pub fn publish(&self, changes: Vec<Change>) {
        let inboxes = self.0.lock();
        for Change { serial, exchanges } in changes {
            let topics = exchanges.into_iter().map(Topic::Exchange);
            let topics = topics.chain(
                serial.into_iter().flat_map(|serial| [Topic::All, Topic::Reservation(serial)]),
            );
            for inbox in topics.filter_map(|topic| inboxes.get(&topic)).flatten() {
                inbox.changed.lock().extend(serial);
                inbox.notify.notify_one();
            }
        }
    }
}

pub struct Subscription {
    feed: Feed,
    topic: Topic,
    inbox: Arc<Inbox>,
}

impl Subscription {
    /// Waits until there may be something to take. Safe to cancel.
    pub async fn changed(&self) {
        self.inbox.notify.notified().await;
    }

    /// Called with the state locked, this is exactly what changed up to the state's version.
    pub fn take(&self) -> BTreeSet<Serial> {
        std::mem::take(&mut self.inbox.changed.lock())
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if let Entry::Occupied(mut inboxes) = self.feed.0.lock().entry(self.topic) {
            inboxes.get_mut().retain(|inbox| !Arc::ptr_eq(inbox, &self.inbox));
            if inboxes.get().is_empty() {
                inboxes.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stalled_subscriber_holds_one_entry_a_reservation_and_delays_no_other() {
        let feed = Feed::default();
        let stalled = feed.subscribe(Topic::All);
        let prompt = feed.subscribe(Topic::All);
        for serial in (1..=3).map(Serial).cycle().take(3000) {
            feed.publish(vec![Change { serial: Some(serial), exchanges: Default::default() }]);
            assert_eq!(prompt.take(), [serial].into());
        }
        assert_eq!(stalled.take(), [1, 2, 3].map(Serial).into());
        drop((stalled, prompt));
        assert!(feed.0.lock().is_empty());
    }
}
