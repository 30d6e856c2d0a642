//! The two threads that move packets: one takes them from the socket, and one from the timer.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc;

use super::exits::{Action, Emitted};
use super::socket::{NoBuffer, Socket};
use super::table::{Table, WrongSender};
use super::timer::Timer;
use crate::reporter::Reporter;
use crate::switch::Arrival;

/// The log names at most one wrong sender in this time.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Datapath {
    pub table: Mutex<Table>,
    socket: Socket,
    timer: Timer,
    reporter: Reporter,
}

impl Datapath {
    pub fn start(socket: Socket, table: Table) -> io::Result<(Arc<Self>, mpsc::Receiver<Arrival>)> {
        let (reporter, arrivals) = Reporter::new();
        let table = Mutex::new(table);
        let datapath = Arc::new(Self { table, socket, timer: Timer::default(), reporter });
        for (name, run) in [("receive", Self::receive as fn(&Self)), ("timer", Self::keep_time)] {
            let datapath = datapath.clone();
            std::thread::Builder::new().name(name.into()).spawn(move || run(&datapath))?;
        }
        Ok((datapath, arrivals))
    }

    /// Never blocks.
    pub fn emit(&self, (wait, action): Emitted, now: Instant) {
        // A release needs the table, which the caller may hold.
        if wait.is_zero() && !matches!(action, Action::Release(_)) {
            self.perform(action);
        } else if let Some(due) = now.checked_add(wait)
            && self.timer.hold(action, due).is_err()
        {
            self.reporter.overrun(now);
        }
    }

    /// It goes behind all that the timer should have sent by now, and so is late if those are.
    pub fn send_to_self(&self, datagram: Vec<u8>) {
        let now = Instant::now();
        if self.timer.hold(Action::Deliver(self.socket.own_address(), datagram), now).is_err() {
            self.reporter.overrun(now);
        }
    }

    fn receive(&self) {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        let mut drops = 0;
        let mut next_log = Instant::now();
        loop {
            let Ok(received) = self.socket.receive(&mut buffer) else { continue };
            if received.drops != drops {
                drops = received.drops;
                self.reporter.overrun(Instant::now());
            }
            let mut table = self.table.lock();
            let now = Instant::now();
            let outcome = table.receive(received.from, &buffer[..received.length], now);
            self.flush(&mut table, now);
            drop(table);
            if let Err(WrongSender { label }) = outcome
                && now >= next_log
            {
                next_log = now + LOG_INTERVAL;
                let from = received.from;
                tracing::info!(%from, label, "dropped a packet whose sender may not use its label");
            }
        }
    }

    fn keep_time(&self) {
        loop {
            self.perform(self.timer.next());
        }
    }

    /// The table stays locked meanwhile, so that the two threads cannot reorder a rule's packets.
    fn flush(&self, table: &mut Table, now: Instant) {
        for emitted in table.emitted.drain(..) {
            self.emit(emitted, now);
        }
    }

    fn perform(&self, action: Action) {
        match action {
            Action::Forward(to, dscp, datagram) => {
                self.check(self.socket.send_to_anchor(to, dscp, &datagram))
            }
            Action::Deliver(to, datagram) => self.check(self.socket.send(to, &datagram)),
            Action::Report { label, message } => self.reporter.probe(label, message),
            Action::Release(label) => {
                let mut table = self.table.lock();
                let now = Instant::now();
                table.release(label, now);
                self.flush(&mut table, now);
                MutexGuard::unlock_fair(table);
            }
        }
    }

    fn check(&self, sent: Result<(), NoBuffer>) {
        if sent.is_err() {
            self.reporter.overrun(Instant::now());
        }
    }
}
