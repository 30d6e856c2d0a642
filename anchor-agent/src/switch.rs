//! What the agent needs of a data plane. A switch has two halves, so that probes and failover never
//! wait for rules: [`Switch`] may take its time, and [`ProbePort`] never blocks.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use cxp_proto::convert::flow_between;
use cxp_proto::v1::{Abilities, Counters, Handoff, Link, Output, Reflector, Rule};
use cxp_topology::{FlowMatch, Timestamp};
use tokio::sync::mpsc;

use crate::diff::Changes;

/// On a switch that shapes: how far ahead of its rate a sender may get, unless its rule says otherwise.
pub(crate) const DEFAULT_BURST: Duration = Duration::from_millis(20);
/// A packet that would have to wait for longer is dropped. TCP needs a queue of about a round trip.
pub(crate) const MAX_WAIT: Duration = Duration::from_millis(100);
/// The memory for one shaper's queue.
pub(crate) const MAX_QUEUE_BYTES: usize = 4 << 20;

/// The rules that a switch would not take, by label, each with its reason.
pub(crate) type Rejected = HashMap<u32, String>;

#[derive(Debug, Default)]
pub(crate) struct Applied {
    pub rejected: Rejected,
    /// How many entries had to be restored, because something else had changed or deleted them.
    pub restored: u64,
}

/// Nothing is known of what the switch holds. [`Event::Reconnected`] follows once it can be asked again.
#[derive(Debug)]
pub(crate) struct Disconnected;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Disconnected,
    /// The switch may have lost its rules, and its abilities may have changed.
    Reconnected,
    /// Something else has changed what the switch holds. A [`Switch::sync`] restores it.
    Drifted,
    /// The driver has changes of its own to make, with the next [`Switch::apply`].
    Pending,
}

pub(crate) trait Switch {
    fn abilities(&self) -> Abilities;

    /// Takes probes from these incoming pathlets too, besides those of the rules, from the next
    /// [`Self::sync`] or [`Self::apply`] on.
    fn listen_on(&mut self, inputs: Vec<Link>);

    /// The same for outgoing pathlets and STAMP reflectors, on a switch that needs entries to send probes.
    fn probe_on(&mut self, _outputs: Vec<Output>, _reflectors: Vec<Reflector>) {}

    /// Makes the switch hold these rules and no others of ours, by comparing them with what it really
    /// holds. Those that are right are left alone. The agent also calls it at intervals, to find drift.
    async fn sync(&mut self, rules: Vec<Rule>) -> Result<Applied, Disconnected>;

    /// Returns once the switch has confirmed the changes.
    async fn apply(&mut self, changes: Changes) -> Result<Applied, Disconnected>;

    /// The counters of each rule that the switch really holds, by label. Bytes are those of the IP
    /// packets, or the frames' payloads, that passed the policer. A count runs on for as long as its label stays with one
    /// reservation and this agent runs, whatever happens to the rule, its meter or the switch.
    async fn counters(&mut self) -> Result<HashMap<u32, Counters>, Disconnected>;

    /// Safe to cancel.
    async fn event(&mut self) -> Event;
}

pub(crate) trait ProbePort: Send + 'static {
    /// What a probe has between its first label and its message.
    const FRAMING_BYTES: usize;

    /// Sends a probe along the output's leg or, if it has no label, just across its pathlet.
    /// It first spends `delay_us` on an access pathlet, where latency is emulated.
    fn probe(&mut self, output: &Output, delay_us: u64, message: &[u8]);

    /// Sends a probe through this switch alone, so that it arrives here by the same queues as all
    /// others. With an incoming pathlet, it arrives only if that pathlet's own probes would.
    fn loop_back(&mut self, input: Option<&Link>, message: &[u8]);

    /// From now on each standby ingress uses its first output whose sequence is not one of these, or its
    /// first output if all are. The cost follows the sequences that change, and not the rules.
    fn avoid(&mut self, sequences: &BTreeSet<u64>);

    /// Why no packet can cross a hand-off, if that is known. `None` stands for the port of circuits.
    fn handoff_problem(&self, link: Option<&Link>) -> Option<String>;
}

/// What comes back from a [`ProbePort`], in order.
#[derive(Debug)]
pub(crate) enum Arrival {
    /// A probe has reached the end of its pathlet, or of the leg with this label.
    Probe { label: Option<u32>, message: Vec<u8>, at: Timestamp },
    /// Probes may lately have been lost in this switch, or between it and the agent, either way.
    Overrun,
    /// [`ProbePort::handoff_problem`] may have other answers.
    PortsChanged,
}

/// A switch that is ready for its agent.
pub(crate) struct Driver<S, P> {
    pub switch: S,
    pub port: P,
    pub arrivals: mpsc::Receiver<Arrival>,
}

/// A standby ingress has an output for each leg, by preference, and sends each packet to only one.
pub(crate) fn is_standby_ingress(rule: &Rule) -> bool {
    let is_standby =
        rule.protection.is_some_and(|it| it.kind() == cxp_proto::v1::protection::Kind::Standby);
    is_standby && rule.outputs.len() > 1
}

/// Whether a rule is an end of legs that are duplicated or coded.
pub(crate) fn is_coded(rule: &Rule) -> bool {
    let has_many_legs = rule.outputs.iter().any(|it| it.leg_index != rule.outputs[0].leg_index);
    rule.merge_label != 0 || (has_many_legs && !is_standby_ingress(rule))
}

/// The IP packets that a rule takes, if it is an ingress and no circuit's.
pub(crate) fn classified_flow(rule: &Rule) -> Result<Option<FlowMatch>, String> {
    let flow = rule.classifier.as_ref().and_then(|classifier| classifier.flow.as_ref());
    flow.map(|flow| flow_between(flow, None, None)).transpose().map_err(|bad| bad.to_string())
}

/// The hand-off of a link that is the port of an Ethernet circuit.
pub(crate) fn port_of(link: Option<&Link>) -> Option<Handoff> {
    link.filter(|link| link.is_port())?.handoff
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
    match label {
        Some(label) => Shim { label, bottom: false, ttl: u8::MAX }.before(&marked),
        None => marked,
    }
}

pub(crate) fn unwrap_probe(packet: &[u8]) -> Option<Arrival> {
    let (shim, rest) = Shim::split(packet)?;
    let (label, marked) =
        if shim.label == PROBE_LABEL { (None, packet) } else { (Some(shim.label), rest) };
    Some(Arrival::Probe {
        label,
        message: marked.strip_prefix(&PROBE_MARK)?.into(),
        at: Timestamp::now(),
    })
}
