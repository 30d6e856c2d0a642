//! The half of the driver that never waits: probes, failover and the state of ports.

use std::collections::BTreeSet;
use std::sync::Arc;

use cxp_proto::v1::{Link, Output};
use cxp_topology::Timestamp;

use super::connection::PROBE_XID;
use super::shared::Shared;
use super::wire::actions::{CONTROLLER, TABLE};
use super::wire::packet;
use super::{Task, frame};
use crate::ports::{Place, Ports};
use crate::switch::{Arrival, ProbePort};
use crate::tunnel::dscp_of;

pub(crate) struct OpenFlowPort {
    pub(super) shared: Arc<Shared>,
    pub(super) ports: Arc<Ports>,
    pub(super) queue: Option<u32>,
    pub(super) _supervisor: Arc<Task>,
}

impl OpenFlowPort {
    fn send(&self, in_port: u32, out_port: u32, frame: &[u8]) {
        let queue = self.queue.filter(|_| ![CONTROLLER, TABLE].contains(&out_port));
        let message = packet::out(in_port, queue, out_port, frame);
        if !message.fits() {
            return;
        }
        match self.shared.connection() {
            Some(connection) if connection.post(PROBE_XID, [message]) => {}
            Some(_) => self.shared.overrun("the queue of packet-outs is full"),
            None => self.shared.overrun("there is no connection"),
        }
    }
}

impl ProbePort for OpenFlowPort {
    const FRAMING_BYTES: usize = frame::FRAMING_BYTES;

    fn probe(&mut self, output: &Output, _: u64, message: &[u8]) {
        if output.next_hop.is_none() {
            // The leg ends where it starts.
            let at = Timestamp::now();
            self.shared.arrive(Arrival::Probe { label: None, message: message.into(), at });
        } else if let Ok(Place { handoff, mac }) = self.ports.place(output.link.as_ref()) {
            let priority = dscp_of(output.link.as_ref()).priority();
            let frame = frame::encode(handoff.vlan, mac, output.label, priority, message);
            self.send(CONTROLLER, handoff.port.get(), &frame);
        }
    }

    fn loop_back(&mut self, input: Option<&Link>, message: &[u8]) {
        if input.is_none() {
            self.send(CONTROLLER, CONTROLLER, &frame::encode(None, None, None, 0, message));
        } else if let Ok(Place { handoff, .. }) = self.ports.place(input) {
            self.send(
                handoff.port.get(),
                TABLE,
                &frame::encode(handoff.vlan, None, None, 0, message),
            );
        }
    }

    fn avoid(&mut self, sequences: &BTreeSet<u64>) {
        let mut liveness = self.shared.liveness.lock();
        let changed = liveness.avoid(sequences);
        if !changed.is_empty() {
            liveness.announce(&changed, &self.shared);
            self.shared.notify.notify_one();
        }
    }

    fn handoff_problem(&self, link: Option<&Link>) -> Option<String> {
        let port = match self.ports.place(link) {
            Ok(place) => place.handoff.port,
            Err(problem) => return Some(problem),
        };
        self.shared.port_problem(port.get()).map(|problem| format!("port {port} {problem}"))
    }
}
