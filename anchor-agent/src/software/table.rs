//! The software switch's rules, and what they do with a packet. No sockets, no clock.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use cxp_proto::convert::flow_between;
use cxp_proto::v1::{InstalledRule, Link, Output, Rule};
use cxp_topology::{Asn, Bandwidth, FlowMatch};

use super::classifier::Classifier;
use super::packet::{IPV4_NULL, IPV6_NULL, Probe, Shim, null_label};
use super::policer::Policer;
use crate::diff::Changes;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Action {
    Send(SocketAddr, Vec<u8>),
    Report(Probe),
}

/// An action, and the advertised latency of the pathlets that it stands for.
pub(super) type Emitted = (Duration, Action);

#[derive(Debug, Default)]
struct Slot {
    rule: Rule,
    flow: Option<FlowMatch>,
    /// Where each of the rule's outputs leads, if that is known.
    targets: Vec<Option<SocketAddr>>,
    policer: Policer,
    packets: u64,
    bytes: u64,
    policed_packets: u64,
}

#[derive(Debug, Default)]
pub(super) struct Table {
    slots: HashMap<u32, Slot>,
    classifier: Classifier,
    /// Where each access ISP takes its packets. `None` stands for all others.
    deliveries: HashMap<Option<Asn>, SocketAddr>,
}

impl Table {
    pub fn new(deliveries: HashMap<Option<Asn>, SocketAddr>) -> Self {
        Self { deliveries, ..Self::default() }
    }

    pub fn apply(&mut self, changes: Changes) {
        for label in changes.removed {
            self.take(label);
        }
        for rule in changes.put {
            // A rule that stays with its reservation keeps its bucket and its counters.
            let old =
                self.take(rule.label).filter(|old| old.rule.reservation_id == rule.reservation_id);
            let flow = rule.classifier.as_ref().and_then(|classifier| classifier.flow.as_ref());
            let flow = flow.and_then(|flow| flow_between(flow, None, None).ok());
            if let Some(flow) = flow {
                self.classifier.insert(flow, rule.label);
            }
            let targets = rule.outputs.iter().map(|output| self.target(output)).collect();
            self.slots.insert(rule.label, Slot { rule, flow, targets, ..old.unwrap_or_default() });
        }
    }

    pub fn dump(&self) -> Vec<InstalledRule> {
        let installed = self.slots.values().map(|slot| InstalledRule {
            rule: Some(slot.rule.clone()),
            packets: slot.packets,
            bytes: slot.bytes,
            policed_packets: slot.policed_packets,
        });
        installed.collect()
    }

    /// What to do with a datagram. One that no rule takes comes to nothing.
    pub fn forward(&mut self, datagram: &[u8], now: Instant) -> Option<Vec<Emitted>> {
        let (shim, payload) = Shim::split(datagram)?;
        let slot = match shim.label {
            IPV4_NULL | IPV6_NULL => self.slots.get_mut(&self.classifier.classify(payload)?),
            // A flow's label only names its rule; no packet may use it to skip the match.
            label => self.slots.get_mut(&label).filter(|slot| slot.flow.is_none()),
        }?;
        let mut ttl = shim.ttl.checked_sub(1).filter(|&ttl| ttl > 0);
        if let Some(classifier) = &slot.rule.classifier {
            // Probes come from anchors, never from clients.
            shim.bottom.then_some(())?;
            if !slot.policer.admits(
                payload.len(),
                Bandwidth::from_kbps(classifier.police_kbps),
                now,
            ) {
                slot.policed_packets += 1;
                return None;
            }
            ttl = Some(u8::MAX);
        }
        let shim = Shim { ttl: ttl?, ..shim };
        if shim.bottom {
            slot.packets += 1;
            slot.bytes += payload.len() as u64;
        }
        Some(slot.emit(shim, payload))
    }

    pub fn originate(&self, label: u32, probe: Probe) -> Option<Vec<Emitted>> {
        let shim = Shim { label, bottom: false, ttl: u8::MAX };
        Some(self.slots.get(&label)?.emit(shim, &probe.encode()))
    }

    fn take(&mut self, label: u32) -> Option<Slot> {
        let slot = self.slots.remove(&label)?;
        if let Some(flow) = &slot.flow {
            self.classifier.remove(flow, label);
        }
        Some(slot)
    }

    fn target(&self, output: &Output) -> Option<SocketAddr> {
        if let Some(next_hop) = &output.next_hop {
            return next_hop.data_address.parse().ok();
        }
        let asn = output.link.as_ref().and_then(|link| Asn::new(link.asn).ok());
        self.deliveries.get(&asn).or_else(|| self.deliveries.get(&None)).copied()
    }
}

impl Slot {
    fn emit(&self, shim: Shim, payload: &[u8]) -> Vec<Emitted> {
        let latency = |link: Option<&Link>| Duration::from_micros(link.map_or(0, |l| l.latency_us));
        // A transit pathlet is accounted for where it starts, an access pathlet at its exchange.
        let inbound = latency(self.rule.input.as_ref().filter(|_| self.rule.classifier.is_some()));
        let emit = |(output, target): (&Output, &Option<SocketAddr>)| {
            let action = if output.next_hop.is_none() && !shim.bottom {
                Action::Report(Probe::decode(payload)?)
            } else {
                let label = output.label.unwrap_or_else(|| null_label(payload));
                Action::Send((*target)?, Shim { label, ..shim }.before(payload))
            };
            Some((inbound.saturating_add(latency(output.link.as_ref())), action))
        };
        self.rule.outputs.iter().zip(&self.targets).filter_map(emit).collect()
    }
}
