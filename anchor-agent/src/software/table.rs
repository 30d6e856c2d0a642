//! The software switch's rules, and what they do with a packet. No sockets, no clock.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use cxp_proto::convert::flow_between;
use cxp_proto::v1::{Counters, Output, Rule};
use cxp_topology::{Asn, Bandwidth, FlowMatch, Protection};

use super::classifier::Classifier;
use super::coding::{Merger, Splitter};
use super::impairments::Impairments;
use super::policer::Policer;
use crate::diff::Changes;
use crate::switch::{PROBE_LABEL, Shim, wrap_probe};

/// The labels that say "plain IP follows" (RFC 3032).
pub(super) const IPV4_NULL: u32 = 0;
pub(super) const IPV6_NULL: u32 = 2;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Action {
    Send(SocketAddr, Vec<u8>),
    /// A probe for this anchor, from its first label on.
    Report(Vec<u8>),
}

/// An action, and the latency of the pathlets that it stands for.
pub(super) type Emitted = (Duration, Action);

#[derive(Debug, Default)]
struct Slot {
    rule: Rule,
    flow: Option<FlowMatch>,
    /// Set at the two ends of coded legs.
    coding: Option<Protection>,
    policer: Policer,
    splitter: Splitter,
    counters: Counters,
}

#[derive(Default)]
pub(super) struct Table {
    slots: HashMap<u32, Slot>,
    classifier: Classifier,
    /// By merge label, each with the number of rules that feed it.
    mergers: HashMap<u32, (Merger, usize)>,
    exits: Exits,
}

#[derive(Default)]
struct Exits {
    /// Where each access ISP takes its packets. `None` stands for all others.
    deliveries: HashMap<Option<Asn>, SocketAddr>,
    impairments: Impairments,
}

impl Table {
    pub fn new(deliveries: HashMap<Option<Asn>, SocketAddr>, impairments: Impairments) -> Self {
        Self { exits: Exits { deliveries, impairments }, ..Self::default() }
    }

    pub fn apply(&mut self, changes: Changes) {
        // New legs are counted before old ones go, so that a merger outlives a change of legs.
        for rule in changes.put.iter().filter(|rule| rule.merge_label != 0) {
            self.mergers.entry(rule.merge_label).or_default().1 += 1;
        }
        for label in changes.removed {
            self.take(label);
        }
        for rule in changes.put {
            // A rule that stays with its reservation keeps its bucket, numbering and counters.
            let old =
                self.take(rule.label).filter(|old| old.rule.reservation_id == rule.reservation_id);
            let flow = rule.classifier.as_ref().and_then(|classifier| classifier.flow.as_ref());
            let flow = flow.and_then(|flow| flow_between(flow, None, None).ok());
            if let Some(flow) = flow {
                self.classifier.insert(flow, rule.label);
            }
            let coding = rule
                .protection
                .and_then(|wire| Protection::try_from(wire).ok())
                .filter(|it| it.is_coded());
            self.slots.insert(rule.label, Slot { rule, flow, coding, ..old.unwrap_or_default() });
        }
    }

    pub fn rules(&self) -> Vec<Rule> {
        self.slots.values().map(|slot| slot.rule.clone()).collect()
    }

    pub fn counters(&self) -> HashMap<u32, Counters> {
        self.slots.iter().map(|(&label, slot)| (label, slot.counters)).collect()
    }

    /// What to do with a datagram. One that no rule takes comes to nothing.
    pub fn forward(&mut self, datagram: &[u8], now: Instant) -> Option<Vec<Emitted>> {
        let (shim, payload) = Shim::split(datagram)?;
        let slot = match shim.label {
            PROBE_LABEL => return Some(vec![(Duration::ZERO, Action::Report(datagram.into()))]),
            IPV4_NULL | IPV6_NULL => self.slots.get_mut(&self.classifier.classify(payload)?),
            // A flow's label only names its rule; no packet may use it to skip the match.
            label => self.slots.get_mut(&label).filter(|slot| slot.flow.is_none()),
        }?;
        let mut ttl = shim.ttl.checked_sub(1).filter(|&ttl| ttl > 0);
        let mut inbound = Duration::ZERO;
        if let Some(classifier) = &slot.rule.classifier {
            // Probes come from anchors, never from clients.
            shim.bottom.then_some(())?;
            if !slot.policer.admits(
                payload.len(),
                Bandwidth::from_kbps(classifier.police_kbps),
                now,
            ) {
                slot.counters.policed_packets += 1;
                return None;
            }
            // A transit pathlet is accounted for where it starts, an access pathlet at its exchange.
            ttl = Some(u8::MAX);
            inbound =
                Duration::from_micros(slot.rule.input.as_ref().map_or(0, |link| link.latency_us));
        }
        let shim = Shim { ttl: ttl?, ..shim };
        let emit = |output: &Output, payload: &[u8]| {
            let label = output.label.unwrap_or(if output.ipv6 { IPV6_NULL } else { IPV4_NULL });
            let is_our_probe = !shim.bottom && output.next_hop.is_none();
            self.exits.leave(
                output,
                inbound,
                if is_our_probe { datagram.into() } else { Shim { label, ..shim }.before(payload) },
                is_our_probe,
            )
        };
        if shim.bottom {
            slot.counters.packets += 1;
            slot.counters.bytes += payload.len() as u64;
        }
        let outputs = slot.rule.outputs.iter();
        let coding = if shim.bottom { slot.coding } else { None };
        Some(match coding {
            Some(coding) if slot.rule.classifier.is_some() => {
                let parts = slot.splitter.split(coding, payload)?;
                outputs
                    .filter_map(|output| emit(output, parts.get(output.leg_index as usize)?))
                    .collect()
            }
            Some(coding) => {
                let packet =
                    self.mergers.get_mut(&slot.rule.merge_label)?.0.merge(coding, payload)?;
                outputs.filter_map(|output| emit(output, &packet)).collect()
            }
            None => outputs.filter_map(|output| emit(output, payload)).collect(),
        })
    }

    pub fn probe(&self, output: &Output, delay: Duration, message: &[u8]) -> Option<Emitted> {
        // A leg within one exchange ends where it starts.
        let is_ours = output.next_hop.is_none();
        let label = if is_ours { None } else { output.label };
        self.exits.leave(output, delay, wrap_probe(label, message), is_ours)
    }

    fn take(&mut self, label: u32) -> Option<Slot> {
        let slot = self.slots.remove(&label)?;
        if let Some(flow) = &slot.flow {
            self.classifier.remove(flow, label);
        }
        if let Some((_, feeders)) = self.mergers.get_mut(&slot.rule.merge_label) {
            *feeders -= 1;
            if *feeders == 0 {
                self.mergers.remove(&slot.rule.merge_label);
            }
        }
        Some(slot)
    }
}

impl Exits {
    fn leave(
        &self,
        output: &Output,
        delay: Duration,
        datagram: Vec<u8>,
        is_our_probe: bool,
    ) -> Option<Emitted> {
        let latency = match &output.link {
            Some(link) => self
                .impairments
                .latency(&link.pathlet_id, Duration::from_micros(link.latency_us))?,
            None => Duration::ZERO,
        };
        let action = if is_our_probe {
            Action::Report(datagram)
        } else {
            Action::Send(self.target(output)?, datagram)
        };
        Some((delay.saturating_add(latency), action))
    }

    fn target(&self, output: &Output) -> Option<SocketAddr> {
        if let Some(next_hop) = &output.next_hop {
            return next_hop.data_address.parse().ok();
        }
        let asn = output.link.as_ref().and_then(|link| Asn::new(link.asn).ok());
        self.deliveries.get(&asn).or_else(|| self.deliveries.get(&None)).copied()
    }
}
