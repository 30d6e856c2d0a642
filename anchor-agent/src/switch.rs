//! What the agent needs of a data plane.

use std::collections::HashMap;

use cxp_proto::v1::{Abilities, Counters, Output, Rule};
use cxp_topology::Timestamp;

use crate::diff::Changes;

/// The rules that a switch would not take, by label, each with its reason.
pub(crate) type Rejected = HashMap<u32, String>;

/// Nothing is known of what the switch holds until [`Event::Reconnected`].
#[derive(Debug)]
pub(crate) struct Disconnected;

pub(crate) enum Event {
    /// A probe has reached the end of its pathlet, or of the leg with this label.
    Probe { label: Option<u32>, message: Vec<u8>, at: Timestamp },
    /// The switch may have lost its rules.
    Reconnected,
}

pub(crate) trait Switch {
    fn abilities(&self) -> Abilities;

    /// Makes the switch hold these rules and no others of ours, leaving alone those that are right.
    async fn sync(&mut self, rules: Vec<Rule>) -> Result<Rejected, Disconnected>;

    /// Returns once the switch has confirmed the changes.
    async fn apply(&mut self, changes: Changes) -> Result<Rejected, Disconnected>;

    /// The counters of each rule that the switch really holds, by label.
    async fn counters(&mut self) -> Result<HashMap<u32, Counters>, Disconnected>;

    /// Sends a probe along the output's leg or, if it has no label, just across its pathlet.
    /// It first spends `delay` on an access pathlet, where latency is emulated.
    fn probe(&mut self, output: &Output, delay_us: u64, message: &[u8]);

    /// Safe to cancel.
    async fn event(&mut self) -> Event;
}

/// Probes are marked as in RFC 5586: the associated channel label, alone or under a leg's label,
/// then a channel header with the experimental type 0x7ff8.
pub(crate) const PROBE_LABEL: u32 = 13;
pub(crate) const PROBE_MARK: [u8; 8] = [0x00, 0x00, 0xd1, 0x01, 0x10, 0x00, 0x7f, 0xf8];

/// One entry of a label stack (RFC 3032).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shim {
    pub label: u32,
    pub bottom: bool,
    pub ttl: u8,
}

impl Shim {
    pub fn split(datagram: &[u8]) -> Option<(Self, &[u8])> {
        let (entry, rest) = datagram.split_first_chunk()?;
        let word = u32::from_be_bytes(*entry);
        Some((Self { label: word >> 12, bottom: word & 0x100 != 0, ttl: word as u8 }, rest))
    }

    pub fn before(self, payload: &[u8]) -> Vec<u8> {
        let word = self.label << 12 | u32::from(self.bottom) << 8 | u32::from(self.ttl);
        [&word.to_be_bytes(), payload].concat()
    }
}

/// A probe from its first label on.
pub(crate) fn wrap_probe(label: Option<u32>, message: &[u8]) -> Vec<u8> {
    let marked = [&PROBE_MARK, message].concat();
    label.map_or_else(
        || marked.clone(),
        |label| Shim { label, bottom: false, ttl: u8::MAX }.before(&marked),
    )
}

pub(crate) fn unwrap_probe(packet: &[u8]) -> Option<Event> {
    let (shim, rest) = Shim::split(packet)?;
    let (label, marked) =
        if shim.label == PROBE_LABEL { (None, packet) } else { (Some(shim.label), rest) };
    Some(Event::Probe {
        label,
        message: marked.strip_prefix(&PROBE_MARK)?.into(),
        at: Timestamp::now(),
    })
}
