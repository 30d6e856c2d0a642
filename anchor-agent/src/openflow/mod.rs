//! Drives an OpenFlow 1.3 switch, and touches nothing on it that is not ours.
//!
//! `flows` turns rules into flows, `wire` encodes them, and `connection` carries them.

mod connection;
mod flows;
mod wire;

use std::collections::{HashMap, HashSet};

use cxp_proto::v1::{Abilities, Counters, Output, Rule};
use cxp_topology::Timestamp;
use tokio::sync::mpsc;

pub(crate) use self::connection::Target;
use self::connection::{Connection, Notice};
use self::flows::{Flow, MPLS, OURS, OURS_MASK, VLAN, label_of};
pub(crate) use self::flows::{Member, Ports, parse_member};
use self::wire::{FlowStats, Message, MeterChange, kind};
use crate::diff::Changes;
use crate::switch::{
    Applied, Arrival, Disconnected, Driver, Event, PROBE_LABEL, ProbePort, Rejected, Switch,
    unwrap_probe, wrap_probe,
};

/// A meter's bucket holds this many milliseconds of its rate, and at least a jumbo frame.
const BURST_MS: u32 = 50;
const MIN_BURST_KBITS: u32 = 74;
/// Probes come from a locally administered address, and go to all where no MAC address is known.
const PROBE_SOURCE: [u8; 6] = [0x02, b'c', b'x', b'p', 0, 0];

/// What the switch holds for one label.
#[derive(Default)]
struct Held {
    cookies: Vec<u64>,
    /// Meters have no cookies. One is ours because a flow of ours uses it.
    meter: Option<u32>,
}

pub(crate) struct OpenFlowSwitch {
    ports: Ports,
    notices: mpsc::Receiver<Notice>,
    connection: Connection,
    most_meters: u32,
    held: HashMap<u32, Held>,
    /// Every meter on the switch, whoever owns it.
    meters: HashSet<u32>,
    last_meter: u32,
    /// Probes on legs that end where they start.
    local_probes: Vec<Arrival>,
}

/// Messages to send, each with the label that it is for.
type Batch = Vec<(u32, Message)>;

impl OpenFlowSwitch {
    /// Waits until the switch is there.
    pub async fn connect(target: Target, ports: Ports) -> Driver<Self, OpenFlowPort> {
        let mut notices = connection::maintain(target);
        loop {
            if let Some(Notice::Connected(mut connection)) = notices.recv().await
                && let Ok(features) = connection.ask(wire::meter_features()).await
            {
                let most_meters =
                    features.first().and_then(|reply| wire::most_meters(reply)).unwrap_or(0);
                tracing::info!(most_meters, "connected to the OpenFlow switch");
                let (held, meters, last_meter, local_probes) = Default::default();
                let switch = Self {
                    ports,
                    notices,
                    connection,
                    most_meters,
                    held,
                    meters,
                    last_meter,
                    local_probes,
                };
                return Driver { switch, port: OpenFlowPort, arrivals: mpsc::channel(1).1 };
            }
        }
    }

    async fn flows(&mut self) -> Result<Vec<FlowStats>, Disconnected> {
        let replies = self.connection.ask(wire::list_flows(OURS, OURS_MASK)).await?;
        Ok(replies.iter().flat_map(|reply| wire::flows_in(reply)).collect())
    }

    async fn meter_drops(&mut self) -> Result<HashMap<u32, (u64, u64)>, Disconnected> {
        let replies = self.connection.ask(wire::list_meters()).await?;
        Ok(replies.iter().flat_map(|reply| wire::meters_in(reply)).collect())
    }

    fn remove(&mut self, label: u32, batch: &mut Batch) {
        let Held { cookies, meter } = self.held.remove(&label).unwrap_or_default();
        batch.extend(cookies.into_iter().map(|cookie| (label, wire::delete_flows(cookie))));
        if let Some(meter) = meter {
            self.meters.remove(&meter);
            batch.push((label, wire::change_meter(meter, MeterChange::Delete)));
        }
    }

    /// A new flow with an old one's match replaces it in one step, so no packet is lost.
    fn put(&mut self, label: u32, flows: Vec<Flow>, batch: &mut Batch) -> Result<(), String> {
        let police_kbps = flows.iter().find_map(|flow| flow.police_kbps);
        if police_kbps.is_none() && self.held.get(&label).is_some_and(|held| held.meter.is_some()) {
            self.remove(label, batch);
        }
        let Held { cookies: old, mut meter } = self.held.remove(&label).unwrap_or_default();
        let cookies: Vec<_> = flows.iter().map(|flow| flow.cookie).collect();
        if cookies != old
            && let Some(kbps) = police_kbps
        {
            let kbps = u32::try_from(kbps).unwrap_or(u32::MAX);
            let burst_kbits = (kbps / 1000 * BURST_MS).max(MIN_BURST_KBITS);
            let change = if meter.is_some() {
                MeterChange::Modify { kbps, burst_kbits }
            } else {
                MeterChange::Add { kbps, burst_kbits }
            };
            meter = meter.or_else(|| self.free_meter());
            let Some(id) = meter else {
                self.held.insert(label, Held { cookies: old, meter });
                return Err("it has no meter left".into());
            };
            batch.push((label, wire::change_meter(id, change)));
        }
        for flow in flows.iter().filter(|flow| !old.contains(&flow.cookie)) {
            batch.push((label, wire::add_flow(flow.cookie, &flow.matching, meter, &flow.actions)));
        }
        batch.extend(
            old.iter()
                .filter(|cookie| !cookies.contains(cookie))
                .map(|&cookie| (label, wire::delete_flows(cookie))),
        );
        self.held.insert(label, Held { cookies, meter });
        Ok(())
    }

    /// Counts down from the top, away from the low numbers that people choose.
    fn free_meter(&mut self) -> Option<u32> {
        let mut candidates = (1..self.last_meter).rev().chain((1..=self.most_meters).rev());
        self.last_meter = candidates.find(|id| !self.meters.contains(id))?;
        self.meters.insert(self.last_meter);
        Some(self.last_meter)
    }

    async fn send(&mut self, mut batch: Batch, changes: Changes) -> Result<Applied, Disconnected> {
        let mut rejected = Rejected::new();
        changes.removed.into_iter().for_each(|label| self.remove(label, &mut batch));
        for rule in changes.put {
            let put =
                self.ports.flows(&rule).and_then(|flows| self.put(rule.label, flows, &mut batch));
            rejected.extend(put.err().map(|reason| (rule.label, reason)));
        }
        let (labels, messages): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let adds_meter: Vec<_> =
            messages.iter().map(|it| it.kind == kind::METER_MOD && it.body[1] == 0).collect();
        for (index, reply) in self.connection.transact(messages).await? {
            rejected.entry(labels[index]).or_insert_with(|| wire::describe_error(&reply.body));
            // Someone else may have taken that id since it was last listed.
            if adds_meter[index]
                && let Some(held) = self.held.get_mut(&labels[index])
            {
                held.meter = None;
            }
        }
        // Half a rule is worse than none.
        let mut undo = Batch::new();
        rejected.keys().for_each(|&label| self.remove(label, &mut undo));
        if !undo.is_empty() {
            self.connection
                .transact(undo.into_iter().map(|(_, message)| message).collect())
                .await?;
        }
        Ok(Applied { rejected, restored: 0 })
    }
}

impl Switch for OpenFlowSwitch {
    fn abilities(&self) -> Abilities {
        Abilities { polices: self.most_meters > 0, codes: false, outlives_agent: true }
    }

    async fn sync(&mut self, rules: Vec<Rule>) -> Result<Applied, Disconnected> {
        self.meters = self.meter_drops().await?.into_keys().collect();
        self.held.clear();
        for FlowStats { cookie, meter, .. } in self.flows().await? {
            let held = self.held.entry(label_of(cookie)).or_default();
            held.cookies.push(cookie);
            held.meter = held.meter.or(meter);
        }
        let wanted: HashSet<_> = rules.iter().map(|rule| rule.label).chain([PROBE_LABEL]).collect();
        let removed = self.held.keys().copied().filter(|label| !wanted.contains(label)).collect();
        let mut batch = Batch::new();
        _ = self.put(PROBE_LABEL, vec![Flow::for_probes()], &mut batch);
        self.send(batch, Changes { removed, put: rules }).await
    }

    async fn apply(&mut self, changes: Changes) -> Result<Applied, Disconnected> {
        self.send(Batch::new(), changes).await
    }

    async fn counters(&mut self) -> Result<HashMap<u32, Counters>, Disconnected> {
        let drops = self.meter_drops().await?;
        let mut counters = HashMap::new();
        for FlowStats { cookie, packets, bytes, meter } in self.flows().await? {
            let label = label_of(cookie);
            // A rule's first flow carries its traffic. One that should not be there shows too.
            let is_spare =
                self.held.get(&label).is_some_and(|held| held.cookies.first() != Some(&cookie));
            if label != PROBE_LABEL && !is_spare {
                let (policed_packets, policed_bytes) =
                    meter.and_then(|id| drops.get(&id).copied()).unwrap_or_default();
                let packets = packets.saturating_sub(policed_packets);
                let bytes = bytes.saturating_sub(policed_bytes);
                counters.insert(label, Counters { packets, bytes, policed_packets });
            }
        }
        Ok(counters)
    }

    fn listen_on(&mut self, _: Vec<cxp_proto::v1::Link>) {}

    async fn event(&mut self) -> Event {
        loop {
            match self.notices.recv().await.expect("the connection's task lives as long as this") {
                Notice::Connected(connection) => {
                    tracing::info!("connected to the OpenFlow switch again");
                    self.connection = connection;
                    return Event::Reconnected;
                }
                Notice::Frame(frame) => {
                    self.local_probes.extend(probe_in(&frame));
                }
            }
        }
    }
}

fn probe_in(frame: &[u8]) -> Option<Arrival> {
    let tagged = frame.get(12..)?;
    let untagged =
        tagged.strip_prefix(&VLAN.to_be_bytes()).and_then(|tag| tag.get(2..)).unwrap_or(tagged);
    let Arrival::Probe { label, message, at } =
        unwrap_probe(untagged.strip_prefix(&MPLS.to_be_bytes())?)?
    else {
        return None;
    };
    let (length, padded) = message.split_first_chunk()?;
    Some(Arrival::Probe {
        label,
        message: padded.get(..u16::from_be_bytes(*length).into())?.into(),
        at,
    })
}

impl OpenFlowSwitch {
    fn probe(&mut self, output: &Output, _: u64, message: &[u8]) {
        if output.next_hop.is_none() {
            self.local_probes.push(Arrival::Probe {
                label: None,
                message: message.into(),
                at: Timestamp::now(),
            });
        } else if let Ok((handoff, mac)) = self.ports.place(output.link.as_ref()) {
            // Ethernet pads short frames, so the message is given a length of its own.
            let message = [&(message.len() as u16).to_be_bytes(), message].concat();
            let tag = handoff
                .vlan
                .map(|vlan| [VLAN.to_be_bytes(), vlan.get().to_be_bytes()].concat())
                .unwrap_or_default();
            let frame = [
                &mac.unwrap_or([0xff; 6])[..],
                &PROBE_SOURCE,
                &tag,
                &MPLS.to_be_bytes(),
                &wrap_probe(output.label, &message),
            ];
            self.connection.post(&wire::packet_out(handoff.port.get(), &frame.concat()));
        }
    }
}

pub(crate) struct OpenFlowPort;

impl ProbePort for OpenFlowPort {
    const FRAMING_BYTES: usize = 6;

    fn probe(&mut self, _: &Output, _: u64, _: &[u8]) {}

    fn loop_back(&mut self, _: Option<&cxp_proto::v1::Link>, _: &[u8]) {}

    fn avoid(&mut self, _: &std::collections::BTreeSet<u64>) {}

    fn handoff_problem(&self, _: Option<&cxp_proto::v1::Link>) -> Option<String> {
        None
    }
}
