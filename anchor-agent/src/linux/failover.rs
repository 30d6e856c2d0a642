//! Moves standby paths off a sequence with one transaction, however many they are.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use super::compiler::sequence_key;
use super::nft::Writer;
use super::pipeline::AVOIDED;

/// A restarted agent keeps off the sequences that the last one had left for this long, unless another fails.
const INHERITANCE: Duration = Duration::from_secs(2);

enum Order {
    Avoid(BTreeSet<u64>),
    /// The table has been read and mended, so the set may have been lost.
    WriteAgain,
}

#[derive(Clone)]
pub(super) struct Failover {
    orders: Sender<Order>,
    is_in_doubt: bool,
}

impl Failover {
    /// Also returns the work for a thread, which ends with the last clone.
    pub fn new(writer: Arc<Writer>) -> (Self, impl FnOnce()) {
        let (orders, receiver) = channel();
        (Self { orders, is_in_doubt: false }, move || run(&writer, &receiver))
    }

    /// Never blocks.
    pub fn avoid(&self, sequences: BTreeSet<u64>) {
        _ = self.orders.send(Order::Avoid(sequences));
    }

    pub fn write_again_after_next_change(&mut self) {
        self.is_in_doubt = true;
    }

    pub fn follow_change(&mut self) {
        if std::mem::take(&mut self.is_in_doubt) {
            _ = self.orders.send(Order::WriteAgain);
        }
    }
}

fn run(writer: &Writer, orders: &Receiver<Order>) {
    // `None` while those of the last agent stand.
    let mut avoided = None;
    let mut patience = Duration::MAX;
    loop {
        let first = match orders.recv_timeout(patience) {
            Ok(order) => order,
            Err(RecvTimeoutError::Timeout) => Order::Avoid(BTreeSet::new()),
            Err(RecvTimeoutError::Disconnected) => return,
        };
        for order in [first].into_iter().chain(orders.try_iter()) {
            if let Order::Avoid(sequences) = order {
                avoided = Some(sequences);
            }
        }
        let Some(sequences) = &avoided else {
            patience = INHERITANCE;
            continue;
        };
        patience = Duration::MAX;
        let keys = sequences.iter().map(|it| sequence_key(*it).map(u32::to_ne_bytes).concat());
        if let Err(error) = writer.fill(AVOIDED, keys) {
            tracing::warn!("cannot fail over until the table is restored: {error}");
        }
    }
}
