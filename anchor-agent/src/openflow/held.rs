//! What the switch holds, as far as the driver knows.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::RangeInclusive;

use super::flows::FIRST_RULE_GROUP;
use super::liveness::Exit;
use super::policing::Purpose;
use super::record::Record;

const FIRST_LIVENESS_GROUP: u32 = 0x6380_0000;
const LIVENESS_GROUPS: u32 = 1 << 23;
/// Groups have no cookies, but ids enough. Those in this range are ours.
pub(super) const GROUP_IDS: RangeInclusive<u32> =
    FIRST_RULE_GROUP..=FIRST_LIVENESS_GROUP + LIVENESS_GROUPS - 1;

pub(super) fn is_liveness_group(id: u32) -> bool {
    id >= FIRST_LIVENESS_GROUP
}

#[derive(Debug)]
pub(super) struct HeldFlow {
    pub cookie: u64,
    /// The fingerprint of its match.
    pub key: u64,
    pub meter: Option<u32>,
    pub record: Record,
}

#[derive(Debug)]
pub(super) struct HeldMeter {
    pub id: u32,
    pub record: Record,
}

#[derive(Default)]
pub(super) struct Held {
    /// By label.
    pub flows: HashMap<u32, Vec<HeldFlow>>,
    /// The labels that have passed to another reservation, whose old flows must go first.
    pub reassigned: HashSet<u32>,

    pub meters: HashMap<Purpose, HeldMeter>,
    /// Our meters with no purpose, by id. They are deleted, unless a flow shows what one is for.
    pub spare_meters: HashMap<u32, Record>,
    /// Every id in use, whoever owns it.
    pub meter_ids: BTreeSet<u32>,
    pub last_meter_id: u32,
    /// Flows that claim meter ids may be on the switch.
    pub has_claims: bool,

    pub groups: HashMap<u32, Record>,
    /// The id of each liveness group, and the other way round.
    pub exits: HashMap<Exit, u32>,
    pub exit_of: HashMap<u32, Exit>,
    /// The liveness groups that an earlier agent has left with no buckets.
    pub found_empty: HashSet<u32>,
}

impl Held {
    pub fn flows(&self, label: u32) -> &[HeldFlow] {
        self.flows.get(&label).map_or(&[], Vec::as_slice)
    }

    pub fn remove_flows(&mut self, label: u32, is_gone: impl Fn(&HeldFlow) -> bool) {
        if let Some(flows) = self.flows.get_mut(&label) {
            flows.retain(|flow| !is_gone(flow));
            if flows.is_empty() {
                self.flows.remove(&label);
            }
        }
    }

    /// The id of a meter that the switch has.
    pub fn meter_id(&self, purpose: Purpose) -> Option<u32> {
        self.meters.get(&purpose).filter(|meter| meter.record.exists()).map(|meter| meter.id)
    }

    /// Counts down from the top, away from the low numbers that people choose.
    pub fn take_meter_id(&mut self, max_meters: u32) -> Option<u32> {
        if self.meter_ids.len() >= max_meters as usize {
            return None;
        }
        let below_last = 1..self.last_meter_id.min(max_meters);
        let mut candidates = below_last.rev().chain((1..=max_meters).rev());
        self.last_meter_id = candidates.find(|id| !self.meter_ids.contains(id))?;
        self.meter_ids.insert(self.last_meter_id);
        Some(self.last_meter_id)
    }

    /// The id follows from the exit, so that an agent that starts again comes to the same.
    pub fn liveness_group(&mut self, exit: Exit) -> u32 {
        if let Some(&id) = self.exits.get(&exit) {
            return id;
        }
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(&exit.port.to_be_bytes(), exit.sequence);
        let mut offset = hash as u32 % LIVENESS_GROUPS;
        while self.exit_of.contains_key(&(FIRST_LIVENESS_GROUP + offset)) {
            offset = (offset + 1) % LIVENESS_GROUPS;
        }
        let id = FIRST_LIVENESS_GROUP + offset;
        self.exits.insert(exit, id);
        self.exit_of.insert(id, exit);
        id
    }
}
