//! The model's flows, meters and groups.

use std::collections::BTreeMap;

use super::Traits;
use crate::openflow::wire::actions::CONTROLLER;
use crate::openflow::wire::matching::{Field, Match};
use crate::openflow::wire::{ANY, Count, Message, Refusal, kind, split, u16_at, u32_at, u64_at};

const UNKNOWN_METER: Refusal = Refusal { class: 12, code: 3 };
const BAD_OUT_GROUP: Refusal = Refusal { class: 2, code: 9 };
const BAD_WATCH: Refusal = Refusal { class: 6, code: 13 };
/// An entry has pointed to one that was not there yet.
pub const MISSING: [Refusal; 3] = [UNKNOWN_METER, BAD_OUT_GROUP, BAD_WATCH];

#[derive(Clone, Debug, PartialEq)]
pub struct Flow {
    pub cookie: u64,
    pub priority: u16,
    pub flags: u16,
    pub matching: Match,
    pub meter: Option<u32>,
    pub actions: Vec<u8>,
    pub count: Count,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Meter {
    pub flags: u16,
    pub rate: u32,
    pub burst: u32,
    pub offered: Count,
    pub dropped: Count,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tables {
    pub flows: Vec<Flow>,
    pub meters: BTreeMap<u32, Meter>,
    /// The buckets of each.
    pub groups: BTreeMap<u32, Vec<u8>>,
    /// The cookies of removed flows that are still to be reported.
    pub removed: Vec<u64>,
}

/// The argument of the first action of a type.
fn argument(actions: &[u8], action_type: u16) -> Option<u32> {
    let actions = split(actions, 2, 8).unwrap();
    u32_at(actions.into_iter().find(|it| u16_at(it, 0) == Some(action_type))?, 4)
}

impl Flow {
    pub fn label(&self) -> u32 {
        self.cookie as u32 & 0xf_ffff
    }

    pub fn group(&self) -> Option<u32> {
        argument(&self.actions, 22)
    }

    pub fn output(&self) -> Option<u32> {
        argument(&self.actions, 0)
    }

    pub fn carries_probes(&self) -> bool {
        self.label() == 13 || self.matching.value(Field::MplsBottom) == Some(&[0])
    }
}

impl Tables {
    pub fn remove_flows(&mut self, is_removed: impl Fn(&Flow) -> bool) {
        let removed = self.flows.extract_if(.., |flow| is_removed(flow));
        self.removed.extend(removed.filter(|flow| flow.flags & 1 == 1).map(|flow| flow.cookie));
    }

    pub fn remove_meter(&mut self, id: u32) {
        self.meters.remove(&id);
        self.remove_flows(|flow| flow.meter == Some(id));
    }

    pub fn remove_group(&mut self, id: u32) {
        self.groups.remove(&id);
        self.remove_flows(|flow| flow.group() == Some(id));
    }

    /// The flow that carries a label's traffic.
    pub fn flow(&mut self, label: u32) -> Option<&mut Flow> {
        self.flows.iter_mut().find(|flow| flow.label() == label && !flow.carries_probes())
    }

    /// The port that a label's traffic leaves by, while these ports are up.
    pub fn way_out(&self, label: u32, is_up: &dyn Fn(u32) -> bool) -> Option<u32> {
        let flow =
            self.flows.iter().find(|flow| flow.label() == label && !flow.carries_probes())?;
        match flow.group() {
            Some(group) => argument(&self.live_bucket(group, is_up)?[16..], 0),
            None => flow.output(),
        }
    }

    fn live_bucket(&self, group: u32, is_up: &dyn Fn(u32) -> bool) -> Option<&[u8]> {
        split(self.groups.get(&group)?, 0, 16)?.into_iter().find(|bucket| {
            match u32_at(bucket, 4).unwrap() {
                ANY => self.live_bucket(u32_at(bucket, 8).unwrap(), is_up).is_some(),
                port => is_up(port),
            }
        })
    }

    /// Counts frames of one size on a label's flow, some of which its meter drops.
    pub fn offer(&mut self, label: u32, frame_bytes: u64, passed: u64, dropped: u64) {
        let add = |count: &mut Count, packets| {
            count.packets += packets;
            count.bytes += packets * frame_bytes;
        };
        let flow = self.flow(label).unwrap();
        add(&mut flow.count, passed + dropped);
        if let Some(meter) = flow.meter.and_then(|id| self.meters.get_mut(&id)) {
            add(&mut meter.offered, passed + dropped);
            add(&mut meter.dropped, dropped);
        }
    }

    /// The cookie of the flow that sends an MPLS frame to the controller, if one does.
    pub fn punt(&mut self, in_port: u32, frame: &[u8]) -> Option<u64> {
        let is_tagged = u16_at(frame, 12) == Some(0x8100);
        let vlan = if is_tagged { 0x1000 | u16_at(frame, 14)? } else { 0 };
        let shim = u32_at(frame, if is_tagged { 18 } else { 14 })?;
        let packet = Match::default()
            .with(Field::InPort, &in_port.to_be_bytes())
            .with(Field::VlanId, &vlan.to_be_bytes())
            .with(Field::EthType, &[0x88, 0x47])
            .with(Field::MplsLabel, &(shim >> 12).to_be_bytes())
            .with(Field::MplsBottom, &[(shim >> 8) as u8 & 1]);
        let fits = |flow: &&mut Flow| {
            flow.matching.fields().all(|it| packet.fields().any(|has| has == it))
        };
        let flow = self.flows.iter_mut().find(fits)?;
        flow.count.packets += 1;
        if let Some(meter) = flow.meter.and_then(|id| self.meters.get_mut(&id)) {
            meter.offered.packets += 1;
        }
        (flow.output() == Some(CONTROLLER)).then_some(flow.cookie)
    }

    pub fn change(&mut self, message: &Message, traits: &Traits) -> Result<(), Refusal> {
        match message.kind {
            kind::FLOW_MOD => self.change_flows(&message.body, traits),
            kind::METER_MOD => self.change_meter(&message.body, traits),
            _ => self.change_group(&message.body, traits),
        }
    }

    fn change_flows(&mut self, body: &[u8], traits: &Traits) -> Result<(), Refusal> {
        let cookie = u64_at(body, 0).unwrap();
        let mask = u64_at(body, 8).unwrap();
        let priority = u16_at(body, 22).unwrap();
        let (matching, instructions) = Match::decode(&body[40..]).unwrap();
        let key = matching.fingerprint();
        let is_same = |flow: &Flow| {
            flow.priority == priority
                && flow.matching.0.len() == matching.0.len()
                && flow.matching.fingerprint() == key
        };
        if body[17] != 0 {
            let is_strict = body[17] == 4;
            self.remove_flows(|it| {
                it.cookie & mask == cookie & mask && (!is_strict || is_same(it))
            });
            return Ok(());
        }
        let old = self.flows.iter().position(is_same);
        let instructions = split(instructions, 2, 8).unwrap();
        let instruction = |wanted| instructions.iter().find(|it| u16_at(it, 0) == Some(wanted));
        let mut flow = Flow {
            cookie,
            priority,
            flags: u16_at(body, 36).unwrap(),
            matching,
            meter: instruction(6).and_then(|it| u32_at(it, 4)),
            actions: instruction(4).map(|it| it[8..].into()).unwrap_or_default(),
            count: Count::default(),
        };
        if flow.meter.is_some_and(|id| !self.meters.contains_key(&id)) {
            return Err(UNKNOWN_METER);
        }
        if flow.group().is_some_and(|id| !self.groups.contains_key(&id)) {
            return Err(BAD_OUT_GROUP);
        }
        match old.map(|index| self.flows.swap_remove(index)) {
            Some(old) if flow.flags & 4 == 0 => flow.count = old.count,
            None if self.flows.len() >= traits.max_flows => return Err(Refusal::TABLE_FULL),
            _ => {}
        }
        self.flows.push(flow);
        Ok(())
    }

    fn change_meter(&mut self, body: &[u8], traits: &Traits) -> Result<(), Refusal> {
        let id = u32_at(body, 4).unwrap();
        if body[1] == 2 {
            self.remove_meter(id);
            return Ok(());
        }
        let flags = u16_at(body, 2).unwrap();
        let step = if traits.rewrites_entries { 64 } else { 1 };
        let rate = u32_at(body, 12).unwrap().next_multiple_of(step);
        let mut meter = Meter { flags, rate, burst: u32_at(body, 16).unwrap(), ..Meter::default() };
        match (body[1], self.meters.get(&id)) {
            _ if !(1..=traits.max_meters).contains(&id) => {
                return Err(Refusal { class: 12, code: 2 });
            }
            _ if flags & !traits.meter_flags != 0 => return Err(Refusal { class: 12, code: 5 }),
            (0, Some(_)) => return Err(Refusal::METER_EXISTS),
            (1, None) => return Err(UNKNOWN_METER),
            (_, Some(old)) if traits.modify_keeps_offered => meter.offered = old.offered,
            _ => {}
        }
        self.meters.insert(id, meter);
        Ok(())
    }

    fn change_group(&mut self, body: &[u8], traits: &Traits) -> Result<(), Refusal> {
        let id = u32_at(body, 4).unwrap();
        let buckets = split(&body[8..], 0, 16).unwrap();
        let mut watched = buckets.iter().filter_map(|it| u32_at(it, 8)).filter(|&id| id != ANY);
        match (body[1], self.groups.contains_key(&id)) {
            _ if !traits.has_groups => return Err(Refusal::BAD_TYPE),
            (2, _) => self.remove_group(id),
            (0, true) => return Err(Refusal { class: 6, code: 0 }),
            (1, false) => return Err(Refusal { class: 6, code: 8 }),
            _ if !traits.can_watch_groups && watched.next().is_some() => {
                return Err(Refusal { class: 6, code: 6 });
            }
            _ if watched.any(|id| !self.groups.contains_key(&id)) => return Err(BAD_WATCH),
            _ => _ = self.groups.insert(id, body[8..].into()),
        }
        Ok(())
    }
}
