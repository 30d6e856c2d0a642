//! Sends the monitor's probes on time, and echoes those of other anchors at once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_proto::v1::ProbeArrival;
use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_topology::Timestamp;
use prost::Message;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::shared::{Inner, Shared};
use crate::monitor::{Probe, Purpose, Way};
use crate::switch::{Arrival, ProbePort};

/// The controller takes an anchor that says nothing for lost.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// The most echoes, and the most arrivals, of one turn. So a flood of either holds up nothing else.
const BATCH: usize = 512;

pub(super) async fn run<P: ProbePort>(
    shared: Arc<Shared<P>>,
    mut arrivals: mpsc::Receiver<Arrival>,
    echoes: UdpSocket,
) {
    let mut report_due = Instant::now();
    let mut arrived = Vec::new();
    loop {
        let due = shared.lock().monitor.next_due().map_or(report_due, |due| due.min(report_due));
        tokio::select! {
            _ = echoes.readable() => {}
            1.. = arrivals.recv_many(&mut arrived, BATCH) => {}
            () = shared.changed() => {}
            () = tokio::time::sleep_until(due.into()) => {}
        }
        let is_flooded = {
            let mut inner = shared.lock();
            // What has already arrived is heard before anything is declared silent.
            let is_flooded = inner.hear_echoes(&echoes);
            arrived.drain(..).for_each(|arrival| inner.take(arrival, &echoes));
            inner.follow_monitor();
            let now = Instant::now();
            if due <= now {
                inner.probe(now);
                inner.follow_monitor();
            }
            if report_due <= now {
                report_due = now + REPORT_INTERVAL;
                inner.report_measurements();
            }
            is_flooded
        };
        if is_flooded {
            tokio::task::yield_now().await;
        }
    }
}

impl<P: ProbePort> Inner<P> {
    /// Says whether more may be waiting.
    fn hear_echoes(&mut self, echoes: &UdpSocket) -> bool {
        let mut buffer = [0; 512];
        for _ in 0..BATCH {
            let Ok(length) = echoes.try_recv(&mut buffer) else { return false };
            if let Ok(echo) = Probe::decode(&buffer[..length]) {
                self.monitor.hear(&echo, Instant::now(), Timestamp::now());
            }
        }
        true
    }

    fn take(&mut self, arrival: Arrival, echoes: &UdpSocket) {
        let (label, probe) = match arrival {
            Arrival::Overrun => return self.monitor.overrun(Instant::now()),
            Arrival::PortsChanged => return self.review_handoffs(true),
            Arrival::Probe { label, message, at } => match Probe::decode(message.as_slice()) {
                Ok(probe) => (label, probe.arrived(at)),
                Err(_) => return,
            },
        };
        let echo = match (probe.purpose(), label) {
            (Purpose::Ping, _) => {
                let arrival = ProbeArrival { probe_id: probe.number, latency_us: probe.latency_us };
                return self.report(Report::ProbeArrival(arrival));
            }
            (Purpose::Heartbeat, Some(label)) => {
                let ingress = self.rules.get(&label).map(|rule| &rule.ingress_monitor_address);
                ingress.and_then(|address| address.parse().ok()).map(|address| (address, probe))
            }
            (Purpose::Pathlet | Purpose::Loopback, None) => {
                self.monitor.arrive(probe, Instant::now())
            }
            _ => None,
        };
        if let Some((address, echo)) = echo {
            _ = echoes.try_send_to(&echo.encode_to_vec(), address);
        }
    }

    fn probe(&mut self, now: Instant) {
        self.monitor.tick(now, |way, probe| {
            let message = probe.sent(Timestamp::now()).to_bytes(P::FRAMING_BYTES);
            match way {
                Way::Out(output) => self.port.probe(output, 0, &message),
                Way::Back(input) => self.port.loop_back(input, &message),
            }
        });
    }
}
