//! The built-in switch: MPLS in UDP (RFC 7510) on one socket, with no need for root.
//!
//! `table` decides what happens to a packet, with the help of `classifier`, `policer` and `packet`.
//! This module moves the packets, through `delay` when it emulates latency.

mod classifier;
mod delay;
mod packet;
mod policer;
mod table;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Instant;

use cxp_proto::v1::{InstalledRule, ProbeArrival, SendProbe};
use cxp_topology::{Asn, Timestamp};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use self::delay::DelayLine;
use self::packet::Probe;
use self::table::{Action, Emitted, Table};
use crate::diff::Changes;
use crate::switch::Switch;

/// Rides out a busy moment. The kernel may grant less.
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

pub(crate) struct Config {
    pub listen: SocketAddr,
    pub deliveries: HashMap<Option<Asn>, SocketAddr>,
    pub emulate_latency: bool,
}

pub(crate) struct SoftwareSwitch {
    address: SocketAddr,
    table: Arc<Mutex<Table>>,
    egress: Egress,
    arrivals: mpsc::Receiver<ProbeArrival>,
}

#[derive(Clone)]
struct Egress {
    socket: Arc<UdpSocket>,
    arrivals: mpsc::Sender<ProbeArrival>,
    delay: Option<DelayLine>,
}

impl Egress {
    fn emit(&self, emitted: Option<Vec<Emitted>>) {
        for (latency, action) in emitted.into_iter().flatten() {
            match &self.delay {
                Some(line) => line.hold(action, latency),
                None => self.perform(action),
            }
        }
    }

    /// A packet that cannot be sent is lost, as on any switch.
    fn perform(&self, action: Action) {
        match action {
            Action::Send(to, datagram) => _ = self.socket.send_to(&datagram, to),
            Action::Report(probe) => _ = self.arrivals.try_send(probe.arrival(Timestamp::now())),
        }
    }
}

impl SoftwareSwitch {
    /// Forwards on a thread of its own until the process ends.
    pub fn start(config: Config) -> io::Result<Self> {
        let socket = Arc::new(UdpSocket::bind(config.listen)?);
        rustix::net::sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER_BYTES)?;
        let (reporter, arrivals) = mpsc::channel(4096);
        let direct = Egress { socket: socket.clone(), arrivals: reporter, delay: None };
        let delay = config.emulate_latency.then(|| {
            let direct = direct.clone();
            DelayLine::start(move |action| direct.perform(action))
        });
        let table = Arc::new(Mutex::new(Table::new(config.deliveries)));
        let egress = Egress { delay, ..direct };
        let switch = Self { address: socket.local_addr()?, table, egress, arrivals };

        let (table, egress) = (switch.table.clone(), switch.egress.clone());
        std::thread::spawn(move || {
            let mut buffer = vec![0; usize::from(u16::MAX)];
            loop {
                if let Ok(length) = socket.recv(&mut buffer) {
                    let emitted = table.lock().forward(&buffer[..length], Instant::now());
                    egress.emit(emitted);
                }
            }
        });
        Ok(switch)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Switch for SoftwareSwitch {
    async fn apply(&mut self, changes: Changes) {
        self.table.lock().apply(changes);
    }

    async fn dump(&mut self) -> Vec<InstalledRule> {
        self.table.lock().dump()
    }

    async fn send_probe(&mut self, order: SendProbe) {
        let probe = Probe { id: order.probe_id, sent: Timestamp::now() };
        let emitted = self.table.lock().originate(order.label, probe);
        self.egress.emit(emitted);
    }

    async fn probe_arrival(&mut self) -> ProbeArrival {
        self.arrivals.recv().await.expect("the switch holds a sender")
    }
}
