//! The software switch's rules, and what they do with a packet. No sockets, no clock.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_proto::convert::flow_between;
use cxp_proto::v1::{Counters, Handoff, Rule};
use cxp_topology::{FlowMatch, Protection};
use parking_lot::RwLock;

use super::classifier::Classifier;
use super::coding::{Merger, Splitter};
use super::exits::{Action, Emitted, Exit, Exits, IPV4_NULL, IPV6_NULL};
use super::senders::{Sender, Senders};
use super::shaper::{Bucket, Shaper, Verdict, queue_share};
use crate::switch::{PROBE_LABEL, PROBE_MARK, Shim, is_standby_ingress, port_of};
use crate::tunnel::{self, ETHERNET_HEADER_BYTES};
use crate::vlan;

/// How many packets leave one queue before other rules and probes get their turn.
const RELEASE_BATCH: usize = 32;
/// A queue is woken no sooner than this, so that several packets share a wake-up.
const RELEASE_INTERVAL: Duration = Duration::from_micros(500);

/// What the table shares with the probe port, which must not wait for the table.
#[derive(Default)]
pub(super) struct Shared {
    pub exits: Exits,
    /// The sequences that standby paths keep off.
    pub avoided: RwLock<BTreeSet<u64>>,
    /// Who may send the probes of pathlets.
    pub probers: RwLock<Senders>,
}

/// A rule, made ready for packets.
#[derive(Debug)]
pub(super) struct Entry {
    label: u32,
    reservation_id: String,
    flow: Option<FlowMatch>,
    /// Set where frames enter an Ethernet circuit.
    port: Option<Handoff>,
    sender: Sender,
    /// The sender is the anchor at the start of a pathlet, which probes it.
    sender_probes: bool,
    is_from_tunnel: bool,
    /// Its tunnels have a frame inside, and not a packet behind an Ethernet header.
    carries_frames: bool,
    /// Set at an ingress.
    bucket: Option<Bucket>,
    /// A transit pathlet is accounted for where it starts, an access pathlet at its exchange.
    inbound: Duration,
    exits: Vec<Exit>,
    is_standby: bool,
    /// Set at the two ends of coded legs.
    coding: Option<Protection>,
    merge_label: u32,
}

impl Entry {
    pub fn new(rule: &Rule, exits: &Exits) -> Self {
        let classifier = rule.classifier.as_ref();
        let flow = classifier.and_then(|classifier| classifier.flow.as_ref());
        let protection = rule.protection.and_then(|wire| Protection::try_from(wire).ok());
        let (sender, inbound_us) = match (classifier, &rule.input) {
            (Some(classifier), input) => (
                Sender::parse(&classifier.sender),
                input.as_ref().map_or(0, |link| link.latency_us),
            ),
            (None, Some(input)) => (Sender::at_start_of(input), 0),
            (None, None) => (Sender::Anyone, 0),
        };
        Self {
            label: rule.label,
            reservation_id: rule.reservation_id.clone(),
            flow: flow.and_then(|flow| flow_between(flow, None, None).ok()),
            port: port_of(rule.input.as_ref()),
            sender,
            is_from_tunnel: rule.input.as_ref().is_some_and(|input| input.tunnel.is_some()),
            carries_frames: rule.carries_frames,
            sender_probes: classifier.is_none() && rule.input.is_some(),
            bucket: classifier
                .map(|it| Bucket::new(it.police_kbps, it.burst_us).charging(it.overhead_bytes)),
            inbound: Duration::from_micros(inbound_us),
            exits: rule
                .outputs
                .iter()
                .map(|output| exits.prepare(output, rule.carries_frames))
                .collect(),
            is_standby: is_standby_ingress(rule),
            coding: protection.filter(|it| it.is_coded()),
            merge_label: rule.merge_label,
        }
    }

    /// The label of a flow or a port only names its rule. No packet may use it to skip the match.
    fn takes_its_label(&self) -> bool {
        self.flow.is_none() && self.port.is_none() && !self.is_from_tunnel
    }

    /// What is not counted of each packet.
    fn header_bytes(&self) -> usize {
        let carries_frames = self.port.is_some() || self.exits.iter().any(Exit::is_port);
        if carries_frames { ETHERNET_HEADER_BYTES } else { 0 }
    }

    fn exits_in_use(&self, shared: &Shared) -> &[Exit] {
        if !self.is_standby {
            return &self.exits;
        }
        let avoided = shared.avoided.read();
        let first = self.exits.iter().position(|exit| !avoided.contains(&exit.sequence));
        std::slice::from_ref(&self.exits[first.unwrap_or(0)])
    }
}

/// What a rule keeps for as long as its label stays with one reservation.
#[derive(Debug, Default)]
struct Traffic {
    shaper: Option<Shaper>,
    /// When the release that is waiting for the shaper's queue is due.
    release: Option<Instant>,
    splitter: Splitter,
    counters: Counters,
}

#[derive(Debug)]
struct Slot {
    entry: Entry,
    traffic: Traffic,
}

/// A datagram was dropped since it came from someone who may not use its label.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct WrongSender {
    pub label: u32,
}

#[derive(Default)]
pub(super) struct Table {
    shared: Arc<Shared>,
    slots: HashMap<u32, Slot>,
    classifier: Classifier,
    /// The labels of the Ethernet circuits that start here.
    ports: HashMap<Handoff, u32>,
    /// By merge label, each with the number of rules that feed it.
    mergers: HashMap<u32, (Merger, usize)>,
    ingresses: usize,
    /// What is to be done, in order. The caller takes it.
    pub emitted: Vec<Emitted>,
}

impl Table {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, ..Self::default() }
    }

    pub fn apply(&mut self, removed: &[u32], put: Vec<Entry>) {
        // New rules are counted before old ones go, so that what they share outlives the change.
        for entry in &put {
            if entry.merge_label != 0 {
                self.mergers.entry(entry.merge_label).or_default().1 += 1;
            }
            if entry.sender_probes {
                self.shared.probers.write().add(entry.sender);
            }
        }
        for &label in removed {
            self.take(label);
        }
        for entry in put {
            let old = self.take(entry.label);
            let old = old.filter(|old| old.entry.reservation_id == entry.reservation_id);
            let mut traffic = old.map(|old| old.traffic).unwrap_or_default();
            match (entry.bucket, &mut traffic.shaper) {
                (Some(bucket), Some(shaper)) => shaper.resize(bucket),
                (bucket, shaper) => *shaper = bucket.map(Shaper::new),
            }
            if let Some(flow) = entry.flow {
                self.classifier.insert(flow, entry.label);
            }
            self.ports.extend(entry.port.map(|handoff| (handoff, entry.label)));
            self.ingresses += usize::from(entry.bucket.is_some());
            self.slots.insert(entry.label, Slot { entry, traffic });
        }
    }

    pub fn counters(&self) -> HashMap<u32, Counters> {
        self.slots.iter().map(|(&label, slot)| (label, slot.traffic.counters)).collect()
    }

    /// Handles a datagram. One that no rule takes comes to nothing.
    pub fn receive(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
        now: Instant,
    ) -> Result<(), WrongSender> {
        if let Some((identifier, frame)) = tunnel::decode(datagram) {
            if self.receive_from_tunnel(from, identifier, frame) {
                return Ok(());
            }
            return self.receive_at_port(from, identifier, frame, now);
        }
        let Some((shim, payload)) = Shim::split(datagram) else { return Ok(()) };
        let slot = match shim.label {
            PROBE_LABEL => return self.receive_probe(from, datagram),
            IPV4_NULL | IPV6_NULL => {
                self.classifier.classify(payload).and_then(|label| self.slots.get_mut(&label))
            }
            label => self.slots.get_mut(&label).filter(|slot| slot.entry.takes_its_label()),
        };
        let Some(slot) = slot else { return Ok(()) };
        if !slot.entry.sender.admits(from) {
            return Err(WrongSender { label: slot.entry.label });
        }
        if slot.entry.bucket.is_none() {
            let merger = self.mergers.get_mut(&slot.entry.merge_label).map(|(merger, _)| merger);
            slot.swap(shim, payload, merger, &self.shared, &mut self.emitted);
        } else if shim.bottom {
            // Anything else would be a probe, and those come from anchors, never from clients.
            let share = queue_share(self.ingresses);
            slot.shape(payload, share, now, &self.shared, &mut self.emitted);
        }
        Ok(())
    }

    /// Performs an [`Action::Release`]. One that a rule before this one asked for does nothing.
    pub fn release(&mut self, label: u32, now: Instant) {
        if let Some(slot) = self.slots.get_mut(&label)
            && slot.traffic.release.take_if(|due| *due <= now).is_some()
        {
            slot.push_due(now, &self.shared, &mut self.emitted);
            slot.schedule_release(now, &mut self.emitted);
        }
    }

    /// Says whether it was a tunnel's. A port may have the same number as a label, but another sender.
    fn receive_from_tunnel(&mut self, from: SocketAddr, label: u32, frame: &[u8]) -> bool {
        let probe = tunnel::probe_in(frame);
        if let (PROBE_LABEL, Some(message)) = (label, probe) {
            return self.receive_probe(from, &[&PROBE_MARK, message].concat()).is_ok();
        }
        let is_its_end =
            |slot: &&mut Slot| slot.entry.is_from_tunnel && slot.entry.sender.admits(from);
        let Some(slot) = self.slots.get_mut(&label).filter(is_its_end) else { return false };
        let marked = probe.map(|message| [&PROBE_MARK, message].concat());
        let data = if slot.entry.carries_frames { frame } else { &frame[ETHERNET_HEADER_BYTES..] };
        let shim = Shim { label, bottom: probe.is_none(), ttl: u8::MAX };
        let merger = self.mergers.get_mut(&slot.entry.merge_label).map(|(merger, _)| merger);
        slot.swap(shim, marked.as_deref().unwrap_or(data), merger, &self.shared, &mut self.emitted);
        true
    }

    fn receive_at_port(
        &mut self,
        from: SocketAddr,
        port: u32,
        frame: &[u8],
        now: Instant,
    ) -> Result<(), WrongSender> {
        let label_at = |vlan| self.ports.get(&Handoff { port, vlan }).copied();
        let untagged;
        let (label, bytes) = match label_at(None) {
            Some(label) => (Some(label), frame),
            None => {
                let Some((id, bytes)) = vlan::untag(frame) else { return Ok(()) };
                untagged = bytes;
                (label_at(Some(id.into())), untagged.as_slice())
            }
        };
        let Some(slot) = label.and_then(|label| self.slots.get_mut(&label)) else { return Ok(()) };
        if !slot.entry.sender.admits(from) {
            return Err(WrongSender { label: slot.entry.label });
        }
        slot.shape(bytes, queue_share(self.ingresses), now, &self.shared, &mut self.emitted);
        Ok(())
    }

    fn receive_probe(&mut self, from: SocketAddr, datagram: &[u8]) -> Result<(), WrongSender> {
        if !self.shared.probers.read().admit(from) {
            return Err(WrongSender { label: PROBE_LABEL });
        }
        if let Some(message) = datagram.strip_prefix(&PROBE_MARK) {
            let report = Action::Report { label: None, message: message.into() };
            self.emitted.push((Duration::ZERO, report));
        }
        Ok(())
    }

    fn take(&mut self, label: u32) -> Option<Slot> {
        let slot = self.slots.remove(&label)?;
        let entry = &slot.entry;
        if let Some(flow) = &entry.flow {
            self.classifier.remove(flow, label);
        }
        if let Some(handoff) = entry.port
            && self.ports.get(&handoff) == Some(&label)
        {
            self.ports.remove(&handoff);
        }
        if entry.sender_probes {
            self.shared.probers.write().remove(entry.sender);
        }
        if let Some((_, feeders)) = self.mergers.get_mut(&entry.merge_label) {
            *feeders -= 1;
            if *feeders == 0 {
                self.mergers.remove(&entry.merge_label);
            }
        }
        self.ingresses -= usize::from(entry.bucket.is_some());
        Some(slot)
    }
}

impl Slot {
    /// Takes a client's packet at the ingress.
    fn shape(
        &mut self,
        packet: &[u8],
        share: usize,
        now: Instant,
        shared: &Shared,
        emitted: &mut Vec<Emitted>,
    ) {
        self.push_due(now, shared, emitted);
        let Some(shaper) = &mut self.traffic.shaper else { return };
        match shaper.offer(packet, share, now) {
            Verdict::Pass => self.push(packet, shared, emitted),
            Verdict::Queued => self.schedule_release(now, emitted),
            Verdict::Dropped => self.traffic.counters.policed_packets += 1,
        }
    }

    fn push_due(&mut self, now: Instant, shared: &Shared, emitted: &mut Vec<Emitted>) {
        for _ in 0..RELEASE_BATCH {
            let due = self.traffic.shaper.as_mut().and_then(|shaper| shaper.pop_due(now));
            let Some(packet) = due else { return };
            self.push(&packet, shared, emitted);
        }
    }

    fn schedule_release(&mut self, now: Instant, emitted: &mut Vec<Emitted>) {
        if self.traffic.release.is_none()
            && let Some(due) = self.traffic.shaper.as_ref().and_then(Shaper::next_due)
        {
            let wait = if due <= now { Duration::ZERO } else { RELEASE_INTERVAL.max(due - now) };
            self.traffic.release = Some(now + wait);
            emitted.push((wait, Action::Release(self.entry.label)));
        }
    }

    /// Puts a packet that has passed the shaper on its legs.
    fn push(&mut self, packet: &[u8], shared: &Shared, emitted: &mut Vec<Emitted>) {
        self.count(packet);
        let entry = &self.entry;
        let shim = Shim { label: entry.label, bottom: true, ttl: u8::MAX };
        let send = |exit, payload: &[u8]| shared.exits.send(exit, entry.inbound, shim, payload);
        let exits = entry.exits_in_use(shared).iter();
        match entry.coding {
            Some(coding) => {
                let parts = self.traffic.splitter.split(coding, packet).unwrap_or_default();
                emitted.extend(
                    exits.filter_map(|exit| send(exit, parts.get(exit.leg_index as usize)?)),
                );
            }
            None => emitted.extend(exits.filter_map(|exit| send(exit, packet))),
        }
    }

    /// Takes a packet or a probe from the anchor before this one.
    fn swap(
        &mut self,
        shim: Shim,
        payload: &[u8],
        merger: Option<&mut Merger>,
        shared: &Shared,
        emitted: &mut Vec<Emitted>,
    ) {
        if shim.ttl <= 1 {
            return;
        }
        let shim = Shim { ttl: shim.ttl - 1, ..shim };
        let mut merged = None;
        if shim.bottom {
            self.count(payload);
            if let Some(coding) = self.entry.coding {
                let whole = merger.and_then(|merger| merger.merge(coding, payload));
                let Some(packet) = whole else { return };
                merged = Some(packet);
            }
        }
        let payload = merged.as_deref().unwrap_or(payload);
        emitted.extend(self.entry.exits.iter().filter_map(|exit| {
            if exit.is_egress && !shim.bottom {
                shared.exits.report(exit, shim.label, payload.strip_prefix(&PROBE_MARK)?)
            } else {
                shared.exits.send(exit, Duration::ZERO, shim, payload)
            }
        }));
    }

    fn count(&mut self, packet: &[u8]) {
        self.traffic.counters.packets += 1;
        self.traffic.counters.bytes +=
            packet.len().saturating_sub(self.entry.header_bytes()) as u64;
    }
}
