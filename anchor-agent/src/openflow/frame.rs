//! Probes as Ethernet frames.

use std::num::NonZeroU16;

use cxp_topology::Handoff;

use super::wire::u16_at;
use crate::ports::{BROADCAST, Mac, SOURCE_MAC};
use crate::switch::{Arrival, PROBE_LABEL, Shim, unwrap_probe, wrap_probe};

pub(super) const MPLS: u16 = 0x8847;
pub(super) const VLAN: u16 = 0x8100;
/// The channel header, and the length of the message, which it needs as Ethernet pads short frames.
pub(super) const FRAMING_BYTES: usize = 4 + 2;

/// A stream of probes that has a meter of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ProbeSource {
    pub handoff: Handoff,
    /// Under the label of a leg, rather than just across a pathlet.
    pub is_on_leg: bool,
}

pub(super) fn encode(
    vlan: Option<NonZeroU16>,
    destination: Option<Mac>,
    label: Option<u32>,
    priority: u8,
    message: &[u8],
) -> Vec<u8> {
    let mut frame = [destination.unwrap_or(BROADCAST), SOURCE_MAC].concat();
    if let Some(vlan) = vlan {
        frame.extend(VLAN.to_be_bytes());
        frame.extend((u16::from(priority) << 13 | vlan.get()).to_be_bytes());
    }
    frame.extend(MPLS.to_be_bytes());
    let mut packet = wrap_probe(label, &[&(message.len() as u16).to_be_bytes(), message].concat());
    // The traffic class of its first label.
    packet[2] |= priority << 1;
    frame.extend(packet);
    frame
}

/// An MPLS frame.
pub(super) struct Frame<'a> {
    vlan: Option<u16>,
    /// From its first label on.
    packet: &'a [u8],
}

pub(super) fn decode(frame: &[u8]) -> Option<Frame<'_>> {
    let mut rest = frame.get(12..)?;
    let mut vlan = None;
    if let Some(tag) = rest.strip_prefix(&VLAN.to_be_bytes()) {
        vlan = Some(u16_at(tag, 0)? & 0xfff);
        rest = &tag[2..];
    }
    Some(Frame { vlan, packet: rest.strip_prefix(&MPLS.to_be_bytes())? })
}

impl Frame<'_> {
    /// `None` if it came by no hand-off.
    pub fn source(&self, in_port: Option<u32>) -> Option<ProbeSource> {
        let handoff = Handoff::new(in_port?, self.vlan.map(u32::from)).ok()?;
        Some(ProbeSource { handoff, is_on_leg: Shim::split(self.packet)?.0.label != PROBE_LABEL })
    }

    pub fn probe(&self) -> Option<Arrival> {
        let Arrival::Probe { label, message, at } = unwrap_probe(self.packet)? else { return None };
        let (length, padded) = message.split_first_chunk()?;
        let message = padded.get(..u16::from_be_bytes(*length).into())?.into();
        Some(Arrival::Probe { label, message, at })
    }
}
