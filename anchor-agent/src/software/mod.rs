//! The built-in switch: MPLS in UDP (RFC 7510) on one socket, with no need for root.
//!
//! `table` decides what happens to a packet, with the help of `classifier`, `policer` and `coding`.
//! This module moves the packets, through `delay` when it emulates latency and `impairments`.

mod classifier;
mod coding;
mod delay;
mod impairments;
mod policer;
mod table;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_proto::v1::{Abilities, Counters, Output, Rule};
use cxp_topology::Asn;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use self::delay::DelayLine;
use self::impairments::Impairments;
use self::table::{Action, Emitted, Table};
use crate::diff::Changes;
use crate::switch::{
    Applied, Arrival, Disconnected, Driver, Event, ProbePort, Switch, unwrap_probe,
};

/// Rides out a busy moment. The kernel may grant less.
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

pub(crate) struct Config {
    pub listen: SocketAddr,
    pub deliveries: HashMap<Option<Asn>, SocketAddr>,
    pub emulate_latency: bool,
    pub impairments: Option<PathBuf>,
}

#[derive(Clone)]
pub(crate) struct SoftwareSwitch {
    address: SocketAddr,
    table: Arc<Mutex<Table>>,
    egress: Egress,
}

#[derive(Clone)]
struct Egress {
    socket: Arc<UdpSocket>,
    arrivals: mpsc::Sender<Arrival>,
    delay: Option<DelayLine>,
}

impl Egress {
    fn emit(&self, emitted: impl IntoIterator<Item = Emitted>) {
        for (latency, action) in emitted {
            match &self.delay {
                Some(line) if !latency.is_zero() => line.hold(action, latency),
                _ => self.perform(action),
            }
        }
    }

    /// A packet that cannot be sent is lost, as on any switch.
    fn perform(&self, action: Action) {
        match action {
            Action::Send(to, datagram) => _ = self.socket.send_to(&datagram, to),
            Action::Report(probe) => _ = unwrap_probe(&probe).map(|it| self.arrivals.try_send(it)),
        }
    }
}

impl SoftwareSwitch {
    /// Forwards on a thread of its own until the process ends.
    pub fn start(config: Config) -> io::Result<Driver<Self, Self>> {
        let socket = Arc::new(UdpSocket::bind(config.listen)?);
        rustix::net::sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER_BYTES)?;
        let (reporter, arrivals) = mpsc::channel(4096);
        let direct = Egress { socket: socket.clone(), arrivals: reporter, delay: None };
        let delay = config.emulate_latency.then(|| {
            let direct = direct.clone();
            DelayLine::start(move |action| direct.perform(action))
        });
        let impairments = config.impairments.map(Impairments::follow).unwrap_or_default();
        let table = Arc::new(Mutex::new(Table::new(config.deliveries, impairments)));
        let egress = Egress { delay, ..direct };
        let switch = Self { address: socket.local_addr()?, table, egress };

        let table = switch.table.clone();
        let egress = switch.egress.clone();
        std::thread::spawn(move || {
            let mut buffer = vec![0; usize::from(u16::MAX)];
            loop {
                if let Ok(length) = socket.recv(&mut buffer) {
                    let emitted = table.lock().forward(&buffer[..length], Instant::now());
                    egress.emit(emitted.unwrap_or_default());
                }
            }
        });
        Ok(Driver { port: switch.clone(), switch, arrivals })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Switch for SoftwareSwitch {
    fn abilities(&self) -> Abilities {
        Abilities { polices: true, codes: true, outlives_agent: false }
    }

    async fn sync(&mut self, rules: Vec<Rule>) -> Result<Applied, Disconnected> {
        let installed = self.table.lock().rules();
        self.apply(Changes::between(installed, rules)).await
    }

    async fn apply(&mut self, changes: Changes) -> Result<Applied, Disconnected> {
        self.table.lock().apply(changes);
        Ok(Applied::default())
    }

    async fn counters(&mut self) -> Result<HashMap<u32, Counters>, Disconnected> {
        Ok(self.table.lock().counters())
    }

    fn listen_on(&mut self, _: Vec<cxp_proto::v1::Link>) {}

    async fn event(&mut self) -> Event {
        std::future::pending().await
    }
}

impl ProbePort for SoftwareSwitch {
    const FRAMING_BYTES: usize = 4;

    fn loop_back(&mut self, _: Option<&cxp_proto::v1::Link>, message: &[u8]) {
        self.egress.perform(Action::Send(self.address, crate::switch::wrap_probe(None, message)));
    }

    fn avoid(&mut self, _: &std::collections::BTreeSet<u64>) {}

    fn handoff_problem(&self, _: Option<&cxp_proto::v1::Link>) -> Option<String> {
        None
    }

    fn probe(&mut self, output: &Output, delay_us: u64, message: &[u8]) {
        let emitted = self.table.lock().probe(output, Duration::from_micros(delay_us), message);
        self.egress.emit(emitted);
    }
}
