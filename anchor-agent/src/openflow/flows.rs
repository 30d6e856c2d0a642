//! From a rule to its flows and its group, as a plain function.

use std::collections::BTreeSet;
use std::net::IpAddr;

use cxp_proto::v1::{Output, Rule};
use cxp_topology::{FlowMatch, Handoff};
use ipnet::IpNet;

use super::cookie::{self, MARK_LABEL, Mark};
use super::ethernet;
use super::frame::{MPLS, ProbeSource, VLAN};
use super::handshake::Features;
use super::liveness::Exit;
use super::policing::Policer;
use super::wire::actions::{Actions, CONTROLLER, IN_PORT, VLAN_PRESENT};
use super::wire::flow::{self, MAX_ACTION_BYTES};
use super::wire::matching::{Field, Match};
use crate::ports::{Place, Ports};
use crate::switch::{PROBE_LABEL, classified_flow, is_coded, is_standby_ingress, port_of};
use crate::tunnel::dscp_of;

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const IPV6_FRAGMENT: u8 = 44;
/// The group of a standby ingress has this id plus its label.
pub(super) const FIRST_RULE_GROUP: u32 = 0x6370_0000;
/// A standby ingress with more outputs than this has no group.
const MAX_GROUP_OUTPUTS: usize = 64;

#[derive(Debug)]
pub(super) struct Flow {
    pub cookie: u64,
    pub matching: Match,
    pub policer: Option<Policer>,
    pub actions: Actions,
    /// The fingerprint of the match. A switch holds one flow for each.
    pub key: u64,
    /// The fingerprint of all but the meter.
    pub content: u64,
}

impl Flow {
    fn new(label: u32, matching: Match, policer: Option<Policer>, actions: Actions) -> Self {
        let key = matching.fingerprint();
        let content = flow::fingerprint(&matching, &actions);
        Self { cookie: cookie::new(label, key), matching, policer, actions, key, content }
    }

    pub fn for_mark(mark: Mark) -> Self {
        Self { cookie: mark.0, ..Self::new(MARK_LABEL, Mark::matching(), None, Actions::default()) }
    }
}

/// What the switch should hold for one label.
#[derive(Debug, Default)]
pub(super) struct Entries {
    pub flows: Vec<Flow>,
    /// The legs in its fast-failover group, by preference. Empty if it has no group.
    pub legs: Vec<(Exit, Actions)>,
}

/// How a standby ingress chooses its leg.
#[derive(Clone, Copy)]
pub(super) enum Failover<'a> {
    ByGroup,
    /// Its flow names one leg, and is replaced whenever the sequences to avoid call for another.
    ByFlowMod(&'a BTreeSet<u64>),
}

/// The bytes before the IP header of the packets that a match of ours takes.
pub(super) fn header_bytes(matching: &Match) -> u64 {
    let is_tagged = matching.value(Field::VlanId).is_some_and(|id| id != [0, 0]);
    let is_labelled = matching.value(Field::MplsLabel).is_some();
    14 + 4 * u64::from(is_tagged) + 4 * u64::from(is_labelled)
}

/// Whether an ingress would miss all but the first fragment of its packets. Open vSwitch gives later
/// IPv6 fragments the protocol 44. A flow with ports gets no fragment at all from it.
pub(super) fn misses_later_fragments(flow: &FlowMatch) -> bool {
    let names_protocol = flow.protocol.is_some_and(|protocol| protocol != IPV6_FRAGMENT);
    flow.src.addr().is_ipv6() && names_protocol && flow.src_port.or(flow.dst_port).is_none()
}

fn arriving(input: Handoff) -> Match {
    let vlan = input.vlan.map_or(0, |vlan| VLAN_PRESENT | vlan.get());
    Match::default()
        .with(Field::InPort, &input.port.get().to_be_bytes())
        .with(Field::VlanId, &vlan.to_be_bytes())
}

fn labelled(input: Handoff, label: u32) -> Match {
    arriving(input)
        .with(Field::EthType, &MPLS.to_be_bytes())
        .with(Field::MplsLabel, &label.to_be_bytes())
}

fn classified(input: Handoff, flow: &FlowMatch) -> Match {
    let octets = |address: IpAddr| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let (ethertype, fields) = match flow.src {
        IpNet::V4(_) => (IPV4, [Field::Ipv4Src, Field::Ipv4Dst]),
        IpNet::V6(_) => (IPV6, [Field::Ipv6Src, Field::Ipv6Dst]),
    };
    let mut matching = arriving(input).with(Field::EthType, &ethertype.to_be_bytes());
    for (field, prefix) in
        fields.into_iter().zip([flow.src, flow.dst]).filter(|(_, net)| net.prefix_len() > 0)
    {
        matching = matching.masked(field, &octets(prefix.network()), &octets(prefix.netmask()));
    }
    let Some(protocol) = flow.protocol else { return matching };
    let fields = match protocol {
        6 => [Field::TcpSrc, Field::TcpDst],
        17 => [Field::UdpSrc, Field::UdpDst],
        _ => [Field::SctpSrc, Field::SctpDst],
    };
    let ports = fields
        .into_iter()
        .zip([flow.src_port, flow.dst_port])
        .filter_map(|(field, port)| Some((field, port?)));
    ports.fold(matching.with(Field::IpProtocol, &[protocol]), |matching, (field, port)| {
        matching.with(field, &port.to_be_bytes())
    })
}

pub(super) struct Compiler<'a> {
    pub ports: &'a Ports,
    pub features: Features,
    pub probe_rate: u32,
    pub queue: Option<u32>,
}

impl Compiler<'_> {
    /// Brings the probes of the pathlets that end in a hand-off to the agent.
    pub fn probe_flow(&self, handoff: Handoff) -> Flow {
        let mut actions = Actions::default();
        actions.output(CONTROLLER);
        let policer = self.probe_policer(ProbeSource { handoff, is_on_leg: false });
        Flow::new(PROBE_LABEL, labelled(handoff, PROBE_LABEL), policer, actions)
    }

    fn probe_policer(&self, source: ProbeSource) -> Option<Policer> {
        Policer::for_probes(self.features.meters, source, self.probe_rate)
    }

    /// Every flow matches the port and VLAN of its input, so an ISP can use no other's labels.
    pub fn compile(
        &self,
        rule: &Rule,
        failover: Failover,
        takes_later_fragments: bool,
    ) -> Result<Entries, String> {
        if is_coded(rule) {
            return Err("OpenFlow cannot duplicate or code packets".into());
        }
        let input = self.ports.place(rule.input.as_ref())?.handoff;
        let flow = classified_flow(rule)?;
        let with_bottom = |bottom| labelled(input, rule.label).with(Field::MplsBottom, &[bottom]);
        let is_from_port = port_of(rule.input.as_ref()).is_some();
        let to_port = rule.outputs.iter().find(|output| port_of(output.link.as_ref()).is_some());
        if (is_from_port || to_port.is_some()) && !self.features.wraps_frames {
            return Err("it cannot put a frame inside another".into());
        }
        let matching = match flow {
            Some(flow) => classified(input, &flow),
            None if is_from_port => ethernet::frames(input),
            None => with_bottom(1),
        };
        let policer = rule.classifier.as_ref().map(|classifier| {
            Policer::for_rule(self.features.meters, rule.label, classifier, header_bytes(&matching))
                .ok_or("it has no meters that can police")
        });
        let policer = policer.transpose()?;

        let packet = Packet {
            input,
            is_tagged: input.vlan.is_some() && !is_from_port,
            is_labelled: flow.is_none() && !is_from_port,
            is_ingress: policer.is_some(),
            has_priority: dscp_of(rule.input.as_ref()).priority() != 0,
        };
        let mut first = self.enqueue(Actions::default());
        if is_from_port && to_port.is_none() {
            first.0.extend(ethernet::enter(input).0);
        }
        let mut entries = Entries { flows: Vec::with_capacity(2), legs: Vec::new() };
        let actions = if let Some(output) = to_port {
            let exit = self.ports.place(output.link.as_ref())?.handoff;
            ethernet::leave(first, input, packet.is_labelled, exit, way_out(input, exit))
        } else if !is_standby_ingress(rule) {
            self.copy(packet, first, rule.outputs.iter())?
        } else if let Failover::ByFlowMod(avoided) = failover {
            let live = rule.outputs.iter().find(|output| !avoided.contains(&output.sequence));
            self.copy(packet, first, live.or(rule.outputs.first()).into_iter())?
        } else {
            entries.legs = self.legs(input, &rule.outputs)?;
            packet.to_group(first, FIRST_RULE_GROUP + rule.label)
        };
        if let Some(flow) = flow
            && takes_later_fragments
        {
            let fragments = classified(input, &FlowMatch { protocol: Some(IPV6_FRAGMENT), ..flow });
            entries.flows.push(Flow::new(rule.label, fragments, policer, actions.clone()));
        }
        entries.flows.push(Flow::new(rule.label, matching, policer, actions));

        // Probes have a second label. They never enter, they stop at the egress, and in transit they
        // need a flow of their own: Open vSwitch 3.1 caches a swap with the bottom-of-stack bit of the
        // first packet, and would give that bit to all that follow.
        if !packet.is_ingress {
            let mut actions = Actions::default();
            let mut policer = None;
            if rule.outputs.iter().any(|output| output.next_hop.is_none()) {
                actions.output(CONTROLLER);
                policer = self.probe_policer(ProbeSource { handoff: input, is_on_leg: true });
            }
            let onward = rule.outputs.iter().filter(|output| output.next_hop.is_some());
            if onward.clone().next().is_some() {
                actions = self.enqueue(actions);
            }
            let actions = self.copy(packet, actions, onward)?;
            entries.flows.push(Flow::new(rule.label, with_bottom(0), policer, actions));
        }
        Ok(entries)
    }

    /// Has the outputs that follow use the queue of reserved traffic.
    fn enqueue(&self, mut actions: Actions) -> Actions {
        self.queue.into_iter().for_each(|queue| actions.set_queue(queue));
        actions
    }

    /// Whether a standby ingress is one that a group can serve.
    pub fn suits_group(&self, rule: &Rule) -> bool {
        self.features.has_fast_failover
            && rule.outputs.len() <= MAX_GROUP_OUTPUTS
            && rule.outputs.iter().all(|output| output.label.is_some())
    }

    /// A bucket is an action set, whose order is fixed: tags are pushed before fields are set.
    fn legs(&self, input: Handoff, outputs: &[Output]) -> Result<Vec<(Exit, Actions)>, String> {
        let leg = |output: &Output| {
            let Place { handoff, mac } = self.ports.place(output.link.as_ref())?;
            let priority = dscp_of(output.link.as_ref()).priority();
            let mut actions = Actions::default();
            tag(&mut actions, handoff, priority);
            actions.set(Field::MplsLabel, &output.label().to_be_bytes());
            if priority != 0 {
                actions.set(Field::MplsClass, &[priority]);
            }
            if let Some(mac) = mac {
                actions.set(Field::EthDst, &mac);
            }
            actions.output(way_out(input, handoff));
            Ok((Exit { sequence: output.sequence, port: handoff.port.get() }, actions))
        };
        outputs.iter().map(leg).collect()
    }

    /// Sends a copy to each output. The actions work on one packet in turn, so each undoes its tag,
    /// and those that push or pop the label come after those that do not.
    fn copy<'a>(
        &self,
        packet: Packet,
        mut actions: Actions,
        outputs: impl Iterator<Item = &'a Output>,
    ) -> Result<Actions, String> {
        let Packet { input, mut is_tagged, mut is_labelled, is_ingress, mut has_priority } = packet;
        let placed = outputs.map(|output| Ok((output, self.ports.place(output.link.as_ref())?)));
        let mut placed = placed.collect::<Result<Vec<_>, String>>()?;
        placed.sort_by_key(|(output, place)| {
            (output.label.is_some() != is_labelled, place.mac.is_some())
        });
        let mut has_ttl = false;
        for (output, Place { handoff: exit, mac }) in placed {
            if std::mem::replace(&mut is_tagged, exit.vlan.is_some()) {
                actions.pop_vlan();
            }
            match (std::mem::replace(&mut is_labelled, output.label.is_some()), output.label) {
                (false, Some(_)) => actions.push_mpls(MPLS),
                (true, None) => actions.pop_mpls(if output.ipv6 { IPV6 } else { IPV4 }),
                _ => {}
            }
            let priority = dscp_of(output.link.as_ref()).priority();
            if let Some(label) = output.label {
                actions.set(Field::MplsLabel, &label.to_be_bytes());
                if std::mem::replace(&mut has_priority, priority != 0) || priority != 0 {
                    actions.set(Field::MplsClass, &[priority]);
                }
                match std::mem::replace(&mut has_ttl, true) {
                    false if is_ingress => actions.set_mpls_ttl(u8::MAX),
                    false => actions.decrement_mpls_ttl(),
                    true => {}
                }
            }
            if let Some(mac) = mac {
                actions.set(Field::EthDst, &mac);
            }
            tag(&mut actions, exit, priority);
            actions.output(way_out(input, exit));
        }
        if actions.0.len() > MAX_ACTION_BYTES {
            return Err("it has too many outputs for one OpenFlow message".into());
        }
        Ok(actions)
    }
}

/// The packets of a rule as they arrive or, from the port of a circuit, once they are wrapped.
#[derive(Clone, Copy)]
struct Packet {
    input: Handoff,
    is_tagged: bool,
    is_labelled: bool,
    is_ingress: bool,
    /// Its label has the traffic class that another ISP has asked for.
    has_priority: bool,
}

impl Packet {
    /// Does what is the same for all legs, and leaves the rest to the group.
    fn to_group(self, mut actions: Actions, id: u32) -> Actions {
        if self.is_tagged {
            actions.pop_vlan();
        }
        if !self.is_labelled {
            actions.push_mpls(MPLS);
        }
        actions.set_mpls_ttl(u8::MAX);
        actions.group(id);
        actions
    }
}

/// Pushes the tag of a hand-off, if it has one.
fn tag(actions: &mut Actions, exit: Handoff, priority: u8) {
    let Some(vlan) = exit.vlan else { return };
    actions.push_vlan(VLAN);
    actions.set(Field::VlanId, &(VLAN_PRESENT | vlan.get()).to_be_bytes());
    if priority != 0 {
        actions.set(Field::VlanPriority, &[priority]);
    }
}

/// A switch drops what is sent back to its own port, unless told in so many words.
fn way_out(input: Handoff, exit: Handoff) -> u32 {
    if exit.port == input.port { IN_PORT } else { exit.port.get() }
}
