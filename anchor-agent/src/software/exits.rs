//! Where a packet goes when it leaves by an output, and how long that takes where latency is emulated.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use cxp_proto::v1::{Handoff, Output};
use cxp_topology::{Asn, Dscp};

use super::impairments::Impairments;
use super::port_frames;
use super::socket::canonical;
use super::tunnels::Tunnels;
use crate::switch::{PROBE_LABEL, PROBE_MARK, Shim, port_of, wrap_probe};
use crate::tunnel::{self, Ends, dscp_of};

/// The labels that say "plain IP follows" (RFC 3032).
pub(super) const IPV4_NULL: u32 = 0;
pub(super) const IPV6_NULL: u32 = 2;
const SHIM_BYTES: usize = 4;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// To the next anchor.
    Forward(SocketAddr, Dscp, Vec<u8>),
    /// To an access ISP or a client.
    Deliver(SocketAddr, Vec<u8>),
    /// A probe for this anchor.
    Report { label: Option<u32>, message: Vec<u8> },
    /// Sends on what is due in the queue of the rule with this label.
    Release(u32),
}

impl Action {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Forward(.., datagram) | Self::Deliver(_, datagram) => datagram.len(),
            Self::Report { message, .. } => message.len(),
            Self::Release(_) => 0,
        }
    }
}

/// An action, and how long it is to wait.
pub(super) type Emitted = (Duration, Action);

/// An output, made ready for packets.
#[derive(Debug)]
pub(super) struct Exit {
    pub leg_index: u32,
    pub sequence: u64,
    /// The leg ends at this exchange.
    pub is_egress: bool,
    label: u32,
    framing: Framing,
    dscp: Dscp,
    target: Option<SocketAddr>,
    pathlet_id: String,
    latency: Duration,
}

#[derive(Clone, Copy, Debug)]
enum Framing {
    Mpls,
    Tunnel {
        carries_frames: bool,
    },
    /// Frames leave an Ethernet circuit.
    Port(Handoff),
}

impl Exit {
    pub fn is_port(&self) -> bool {
        matches!(self.framing, Framing::Port(_))
    }

    fn encode(&self, shim: Shim, payload: &[u8]) -> Option<Vec<u8>> {
        match self.framing {
            Framing::Mpls => Some(Shim { label: self.label, ..shim }.before(payload)),
            Framing::Port(handoff) => port_frames::encode(handoff, payload),
            Framing::Tunnel { .. } if !shim.bottom => {
                Some(tunnel::wrap_probe(self.label, payload.strip_prefix(&PROBE_MARK)?))
            }
            Framing::Tunnel { carries_frames: true } => tunnel::wrap_frame(self.label, payload),
            Framing::Tunnel { carries_frames: false } => {
                Some(tunnel::wrap_packet(self.label, payload))
            }
        }
    }
}

fn is_tunnel(output: &Output) -> bool {
    output.link.as_ref().is_some_and(|link| link.tunnel.is_some())
}

#[derive(Default)]
pub(super) struct Exits {
    /// Where each access ISP takes its packets. `None` stands for all others.
    pub deliveries: HashMap<Option<Asn>, SocketAddr>,
    pub tunnels: Tunnels,
    pub emulates_latency: bool,
    pub impairments: Impairments,
}

/// The pathlet's id and its advertised latency.
fn pathlet_of(output: &Output) -> (&str, Duration) {
    match &output.link {
        Some(link) => (&link.pathlet_id, Duration::from_micros(link.latency_us)),
        None => ("", Duration::ZERO),
    }
}

impl Exits {
    pub fn prepare(&self, output: &Output, carries_frames: bool) -> Exit {
        let (pathlet_id, latency) = pathlet_of(output);
        Exit {
            leg_index: output.leg_index,
            sequence: output.sequence,
            is_egress: output.next_hop.is_none(),
            label: output.label.unwrap_or(if output.ipv6 { IPV6_NULL } else { IPV4_NULL }),
            framing: match port_of(output.link.as_ref()) {
                Some(handoff) => Framing::Port(handoff),
                None if is_tunnel(output) => Framing::Tunnel { carries_frames },
                None => Framing::Mpls,
            },
            dscp: dscp_of(output.link.as_ref()),
            target: self.target(output),
            pathlet_id: pathlet_id.into(),
            latency,
        }
    }

    /// Sends a payload on with the exit's label, after it has spent `inbound` on an access pathlet.
    pub fn send(
        &self,
        exit: &Exit,
        inbound: Duration,
        shim: Shim,
        payload: &[u8],
    ) -> Option<Emitted> {
        let target = exit.target?;
        let latency = self.cross(&exit.pathlet_id, exit.latency, inbound, payload.len())?;
        let datagram = exit.encode(shim, payload)?;
        Some(match exit.is_egress {
            true => (latency, Action::Deliver(target, datagram)),
            false => (latency, Action::Forward(target, exit.dscp, datagram)),
        })
    }

    /// Reports a probe that has reached the end of its leg, as late as a packet would be delivered.
    pub fn report(&self, exit: &Exit, label: u32, message: &[u8]) -> Option<Emitted> {
        let latency = self.cross(&exit.pathlet_id, exit.latency, Duration::ZERO, message.len())?;
        Some((latency, Action::Report { label: Some(label), message: message.into() }))
    }

    pub fn probe(&self, output: &Output, inbound: Duration, message: &[u8]) -> Option<Emitted> {
        let (pathlet_id, advertised) = pathlet_of(output);
        // A leg within one exchange ends where it starts.
        if output.next_hop.is_none() {
            let latency = self.cross(pathlet_id, advertised, inbound, message.len())?;
            return Some((latency, Action::Report { label: None, message: message.into() }));
        }
        let labelled = wrap_probe(output.label, message);
        let latency = self.cross(pathlet_id, advertised, inbound, labelled.len() - SHIM_BYTES)?;
        let datagram = match is_tunnel(output) {
            true => tunnel::wrap_probe(output.label.unwrap_or(PROBE_LABEL), message),
            false => labelled,
        };
        let dscp = dscp_of(output.link.as_ref());
        Some((latency, Action::Forward(self.target(output)?, dscp, datagram)))
    }

    /// `None` if the packet is lost.
    fn cross(
        &self,
        pathlet_id: &str,
        advertised: Duration,
        inbound: Duration,
        bytes: usize,
    ) -> Option<Duration> {
        if !self.emulates_latency {
            return Some(Duration::ZERO);
        }
        Some(self.impairments.cross(pathlet_id, advertised, bytes)?.saturating_add(inbound))
    }

    fn target(&self, output: &Output) -> Option<SocketAddr> {
        if let Some(ends) = output.link.as_ref().and_then(Ends::of) {
            return self.tunnels.problem(output.link.as_ref()).is_none().then_some(ends.remote);
        }
        if let Some(next_hop) = &output.next_hop {
            return next_hop.data_address.parse().ok().map(canonical);
        }
        if let Some(remote) = output.link.as_ref().and_then(|link| link.data_address.parse().ok()) {
            return Some(canonical(remote));
        }
        let asn = output.link.as_ref().and_then(|link| Asn::new(link.asn).ok());
        self.deliveries.get(&asn).or_else(|| self.deliveries.get(&None)).copied()
    }
}
