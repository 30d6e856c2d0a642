//! What the two halves of the driver and the connection's task share. No lock is held for long.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::connection::{Connection, FAILOVER_XID, PROBE_XID};
use super::liveness::Liveness;
use super::overrun::Intake;
use super::wire::{Message, Refusal, kind, packet, port, u64_at};
use super::{cookie, frame};
use crate::switch::{Arrival, PROBE_LABEL};

pub(super) const MAX_ARRIVALS: usize = 8192;
/// Probes leave this much of the queue free, so that their loss can still be reported.
const RESERVED_ARRIVALS: usize = 64;

pub(super) struct Shared {
    connection: Mutex<Option<Arc<Connection>>>,
    /// `None` while the switch has not said.
    ports: Mutex<Option<HashMap<u32, port::State>>>,
    pub liveness: Mutex<Liveness>,
    pub intake: Mutex<Intake>,
    /// The cookies of the flows whose removal would not be the agent's own work.
    pub guarded: Mutex<HashSet<u64>>,
    pub has_drifted: AtomicBool,
    /// Wakes the [`crate::switch::Switch`] half when it may have an event.
    pub notify: Notify,
    arrivals: mpsc::Sender<Arrival>,
    /// A change of ports found the queue full.
    owes_ports_changed: AtomicBool,
}

impl Shared {
    pub fn new(arrivals: mpsc::Sender<Arrival>) -> Self {
        Self {
            connection: Mutex::default(),
            ports: Mutex::default(),
            liveness: Mutex::default(),
            intake: Mutex::default(),
            guarded: Mutex::default(),
            has_drifted: AtomicBool::default(),
            notify: Notify::new(),
            arrivals,
            owes_ports_changed: AtomicBool::default(),
        }
    }

    pub fn connection(&self) -> Option<Arc<Connection>> {
        self.connection.lock().clone().filter(|connection| !connection.is_closed())
    }

    pub fn set_connection(
        &self,
        connection: Option<Arc<Connection>>,
        ports: Option<HashMap<u32, port::State>>,
    ) {
        *self.ports.lock() = ports;
        *self.connection.lock() = connection;
        self.overrun("the connection has changed");
        self.ports_changed();
        self.notify.notify_one();
    }

    /// Why nothing can cross a port, if that is known.
    pub fn port_problem(&self, number: u32) -> Option<&'static str> {
        match self.ports.lock().as_ref()?.get(&number) {
            Some(port::State::Up) => None,
            Some(port::State::Disabled) => Some("is down, by the switch's configuration"),
            Some(port::State::LinkDown) => Some("is down"),
            None => Some("does not exist"),
        }
    }

    pub fn arrive(&self, probe: Arrival) {
        if self.arrivals.capacity() <= RESERVED_ARRIVALS || self.arrivals.try_send(probe).is_err() {
            self.overrun("the queue of arrivals is full");
        }
    }

    /// If the queue is full, an overrun is among the last things in it already.
    pub fn overrun(&self, cause: &str) {
        tracing::debug!(cause, "probes may have been lost");
        _ = self.arrivals.try_send(Arrival::Overrun);
    }

    fn ports_changed(&self) {
        if self.arrivals.try_send(Arrival::PortsChanged).is_err() {
            self.owes_ports_changed.store(true, Ordering::Relaxed);
        }
    }

    pub fn repeat_ports_changed(&self) {
        if self.owes_ports_changed.swap(false, Ordering::Relaxed) {
            self.ports_changed();
        }
    }

    pub fn drifted(&self) {
        self.has_drifted.store(true, Ordering::Relaxed);
        self.notify.notify_one();
    }

    /// Takes a message that the switch has sent by itself, or that no one waits for.
    pub fn notice(&self, message: Message) {
        match (message.kind, message.xid) {
            (kind::PACKET_IN, _) => self.packet_in(&message.body),
            (kind::FLOW_REMOVED, _) => self.flow_removed(&message.body),
            (kind::PORT_STATUS, _) => self.port_status(&message.body),
            (kind::ERROR, FAILOVER_XID) => self.drifted(),
            (kind::ERROR, PROBE_XID) => {
                // One hand-off's bad port says nothing about the probes of the others.
                let refusal = Refusal::decode(&message.body);
                if ![Refusal::BAD_IN_PORT, Refusal::BAD_OUT_PORT].contains(&refusal) {
                    self.overrun("a packet-out was refused");
                }
            }
            _ => {}
        }
    }

    fn packet_in(&self, body: &[u8]) {
        let Some(packet) = packet::decode(body) else { return };
        let is_for_us =
            cookie::is_ours(packet.cookie) || [packet::NO_COOKIE, 0].contains(&packet.cookie);
        let Some(frame) = frame::decode(packet.frame) else { return };
        if !is_for_us {
            return;
        }
        if let Some(source) = frame.source(packet.in_port) {
            self.intake.lock().receive(source);
        }
        if let Some(probe) = frame.probe() {
            self.arrive(probe);
        }
    }

    fn flow_removed(&self, body: &[u8]) {
        let Some(cookie) = u64_at(body, 0) else { return };
        if self.guarded.lock().contains(&cookie) {
            if cookie::label_of(cookie) == PROBE_LABEL {
                self.overrun("a flow for probes was removed");
            }
            self.drifted();
        }
    }

    fn port_status(&self, body: &[u8]) {
        let Some((number, state)) = port::decode_status(body) else { return };
        let mut ports = self.ports.lock();
        let Some(ports) = ports.as_mut() else { return };
        let before = match state {
            Some(state) => ports.insert(number, state),
            None => ports.remove(&number),
        };
        if before != state {
            self.ports_changed();
        }
    }
}
