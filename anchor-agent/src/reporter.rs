//! Hands probes to the agent, and tells it when some may have been lost in this switch.

use std::time::{Duration, Instant};

use cxp_topology::Timestamp;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::switch::Arrival;

const CAPACITY: usize = 4096;
/// An overrun also stands for the losses this long after it, unless a probe has come between.
const OVERRUN_INTERVAL: Duration = Duration::from_millis(20);

pub(crate) struct Reporter {
    arrivals: mpsc::Sender<Arrival>,
    /// If the last arrival was an overrun, its time. Whoever sends holds this lock.
    last_overrun: Mutex<Option<Instant>>,
}

impl Reporter {
    pub fn new() -> (Self, mpsc::Receiver<Arrival>) {
        let (arrivals, receiver) = mpsc::channel(CAPACITY);
        (Self { arrivals, last_overrun: Mutex::default() }, receiver)
    }

    pub fn probe(&self, label: Option<u32>, message: Vec<u8>) {
        let mut last_overrun = self.last_overrun.lock();
        // The last place is kept for an overrun, so a full channel always ends with one.
        if self.arrivals.capacity() > 1 {
            _ = self.arrivals.try_send(Arrival::Probe { label, message, at: Timestamp::now() });
            *last_overrun = None;
        } else {
            drop(last_overrun);
            self.overrun(Instant::now());
        }
    }

    /// Waits for room, since nothing would make up for its loss.
    pub fn ports_changed(&self) {
        _ = self.arrivals.blocking_send(Arrival::PortsChanged);
    }

    pub fn overrun(&self, now: Instant) {
        let mut last_overrun = self.last_overrun.lock();
        let is_news = last_overrun.is_none_or(|last| now - last >= OVERRUN_INTERVAL);
        if is_news && self.arrivals.try_send(Arrival::Overrun).is_ok() {
            *last_overrun = Some(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each arrival, whether it is an overrun.
    fn drain(arrivals: &mut mpsc::Receiver<Arrival>) -> Vec<bool> {
        let drained = std::iter::from_fn(|| arrivals.try_recv().ok());
        drained.map(|arrival| matches!(arrival, Arrival::Overrun)).collect()
    }

    #[test]
    fn a_full_channel_ends_with_an_overrun() {
        let (reporter, mut arrivals) = Reporter::new();
        (0..2 * CAPACITY).for_each(|_| reporter.probe(None, vec![]));
        assert_eq!(drain(&mut arrivals), [vec![false; CAPACITY - 1], vec![true]].concat());
    }

    #[test]
    fn overruns_are_spaced_out_but_one_comes_between_a_loss_and_the_next_probe() {
        let (reporter, mut arrivals) = Reporter::new();
        let now = Instant::now();
        (0..100).for_each(|_| reporter.overrun(now));
        reporter.probe(None, vec![]);
        (0..100).for_each(|_| reporter.overrun(now));
        reporter.overrun(now + OVERRUN_INTERVAL);
        assert_eq!(drain(&mut arrivals), [true, false, true, true]);
    }
}
