//! Sends the monitor's probes on time, and echoes those of other anchors at once.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_proto::v1::ProbeArrival;
use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_topology::Timestamp;
use prost::Message;
use tokio::io::Interest;
use tokio::sync::mpsc;

use super::shared::{Inner, Shared};
use crate::monitor::{Probe, Purpose, Way};
use crate::switch::{Arrival, ProbePort};

/// The controller takes an anchor that says nothing for lost.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// The most echoes, and the most arrivals, of one turn. So a flood of either holds up nothing else.
const BATCH: usize = 512;
/// With this many pathlets, waking for each packet would cost more than all else. So the turns are this
/// far apart, unless there are heartbeats. Latencies stay exact, since the switch stamps each probe.
const MANY_PATHLETS: usize = 32;
const PAUSE: Duration = Duration::from_millis(10);

pub(super) async fn run<P: ProbePort>(
    shared: Arc<Shared<P>>,
    mut arrivals: mpsc::Receiver<Arrival>,
    echoes: UdpSocket,
) {
    let mut report_due = Instant::now();
    let mut arrived = Vec::new();
    // The same socket, while an echo is to wake this task.
    let mut alarm = None;
    let mut is_flooded = false;
    let mut woken = Instant::now();
    loop {
        let (due, takes_pauses) = shared.lock().next_turn(report_due);
        if takes_pauses {
            alarm = None;
        } else if alarm.is_none() {
            alarm = echoes.try_clone().and_then(tokio::net::UdpSocket::from_std).ok();
        }
        let turn_end = Instant::now();
        let turn_time = turn_end - woken;
        let planned = match alarm {
            _ if is_flooded => turn_end,
            Some(_) => due.max(turn_end),
            None => turn_end + PAUSE,
        };
        match &alarm {
            _ if is_flooded => tokio::task::yield_now().await,
            Some(alarm) => tokio::select! {
                _ = alarm.readable() => {
                    _ = alarm.try_io(Interest::READABLE, || Err::<(), _>(ErrorKind::WouldBlock.into()));
                }
                1.. = arrivals.recv_many(&mut arrived, BATCH) => {}
                () = shared.changed() => {}
                () = tokio::time::sleep_until(due.into()) => {}
            },
            None => tokio::time::sleep_until(planned.into()).await,
        }
        let room = BATCH - arrived.len();
        arrived.extend(std::iter::from_fn(|| arrivals.try_recv().ok()).take(room));
        is_flooded = arrived.len() == BATCH;

        // What has already arrived is heard before anything is declared silent.
        let mut inner = shared.lock();
        woken = Instant::now();
        if planned <= woken {
            // An agent that has no time to sleep is stopped in the middle of its turns.
            inner.monitor.note_lateness(turn_time.max(woken - planned), woken);
        }
        arrived.drain(..).for_each(|arrival| inner.take(arrival, &echoes));
        is_flooded |= inner.hear_echoes(&echoes);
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
    }
}

impl<P: ProbePort> Inner<P> {
    /// When there is next something to send, and whether to pause rather than wait for that or a packet.
    fn next_turn(&self, report_due: Instant) -> (Instant, bool) {
        let due = self.monitor.next_due().map_or(report_due, |due| due.min(report_due));
        let echoes_heartbeats =
            self.last_heartbeat.is_some_and(|at| at.elapsed() < REPORT_INTERVAL);
        let is_hurried = echoes_heartbeats || self.monitor.sends_heartbeats();
        (due, self.monitor.pathlets() >= MANY_PATHLETS && !is_hurried)
    }

    /// Says whether more may be waiting.
    fn hear_echoes(&mut self, echoes: &UdpSocket) -> bool {
        let mut buffer = [0; 512];
        for _ in 0..BATCH {
            let Ok(length) = echoes.recv(&mut buffer) else { return false };
            if let Ok(echo) = Probe::decode(&buffer[..length]) {
                self.monitor.hear(&echo, Instant::now(), Timestamp::now());
            }
        }
        true
    }

    fn take(&mut self, arrival: Arrival, echoes: &UdpSocket) {
        let (label, probe, at) = match arrival {
            Arrival::Overrun => return self.monitor.overrun(Instant::now()),
            Arrival::PortsChanged => return self.review_handoffs(true),
            Arrival::Probe { label, message, at } => match Probe::decode(message.as_slice()) {
                Ok(probe) => (label, probe.arrived(at), at),
                Err(_) => return,
            },
        };
        let echo = match (probe.purpose(), label) {
            (Purpose::Ping, _) => {
                let arrival = ProbeArrival { probe_id: probe.number, latency_us: probe.latency_us };
                return self.report(Report::ProbeArrival(arrival));
            }
            (Purpose::Heartbeat, Some(label)) => {
                self.last_heartbeat = Some(Instant::now());
                let ingress = self.rules.get(&label).map(|rule| &rule.ingress_monitor_address);
                ingress.and_then(|address| address.parse().ok()).map(|address| (address, probe))
            }
            (Purpose::Pathlet | Purpose::Loopback, None) => {
                let now = Instant::now();
                let waited = Timestamp::now().since(at).min(REPORT_INTERVAL);
                self.monitor.arrive(probe, now.checked_sub(waited).unwrap_or(now))
            }
            _ => None,
        };
        if let Some((address, echo)) = echo {
            _ = echoes.send_to(&echo.encode_to_vec(), address);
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
