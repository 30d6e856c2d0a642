//! Reads what the switch really holds, and compares it with the records.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use super::connection::{Connection, Failure};
use super::cookie::{self, CLAIM_LABEL, FOREIGN_MARK, Mark};
use super::held::{GROUP_IDS, Held, HeldFlow, is_liveness_group};
use super::policing::Purpose;
use super::record::Record;
use super::shared::Shared;
use super::wire::{ANY, Message, flow, group, meter, part};
use crate::switch::PROBE_LABEL;

/// A switch does little else while it lists flows, so they are asked for about this many at a time.
const FLOWS_PER_REQUEST: usize = 512;
const MAX_REQUESTS: usize = 64;

/// Lists our flows, of which there should be about `expected`. All of one label come in one slice.
pub(super) async fn list_flows(
    connection: &Connection,
    expected: usize,
) -> Result<Vec<Vec<flow::Listed>>, Failure> {
    let requests = expected.div_ceil(FLOWS_PER_REQUEST).next_power_of_two().min(MAX_REQUESTS);
    let mut slices = Vec::new();
    for cookies in cookie::slices(requests as u64) {
        let reply = connection.ask(flow::list(cookies)).await?;
        let mut flows = flow::decode(&reply).ok_or_else(Failure::damaged)?;
        flows.retain(|flow| flow.cookie & cookies.mask == cookies.bits);
        slices.push(flows);
    }
    Ok(slices)
}

/// By id. Empty if the switch keeps none.
pub(super) async fn meter_stats(
    connection: &Connection,
    id: u32,
) -> Result<HashMap<u32, meter::Stats>, Failure> {
    if !connection.features.meters.has(meter::STATS) {
        return Ok(HashMap::new());
    }
    let reply = connection.ask(meter::list_stats(id)).await?;
    let stats = meter::decode_stats(&reply).ok_or_else(Failure::damaged)?;
    Ok(stats.into_iter().map(|stats| (stats.id, stats)).collect())
}

pub(super) struct Survey<'a> {
    pub connection: &'a Connection,
    pub shared: &'a Shared,
    pub held: &'a mut Held,
    pub restored: &'a mut u64,
    pub mark: Mark,
    /// The records may have missed changes of the agent's own, as its connection broke.
    pub is_after_break: bool,
}

/// What the flows say about meters.
#[derive(Default)]
struct MeterUses {
    /// Used by any flow of ours.
    used: HashSet<u32>,
    /// Used by a flow that this agent has no record of, so that no one can have changed it.
    inherited: HashSet<u32>,
    claims: Vec<RangeInclusive<u32>>,
}

impl Survey<'_> {
    /// Changes nothing on the switch, but to delete flows that copy the cookie of one of ours.
    pub async fn run(mut self) -> Result<(), Failure> {
        let slices = list_flows(self.connection, 2 * self.held.flows.len()).await?;
        if slices.iter().flatten().any(|flow| self.mark.is_contradicted_by(flow.cookie)) {
            tracing::error!("leaving the OpenFlow switch: {FOREIGN_MARK}");
            return Err(self.connection.close());
        }
        let mut meters = Vec::new();
        if self.connection.features.meters.max_meters > 0 {
            let reply = self.connection.ask(meter::list_configs()).await?;
            meters = meter::decode_configs(&reply).ok_or_else(Failure::damaged)?;
        }
        let mut stats = HashMap::new();
        if slices.iter().flatten().any(|flow| cookie::label_of(flow.cookie) == CLAIM_LABEL) {
            stats = meter_stats(self.connection, ANY).await?;
        }
        let version = self.shared.liveness.lock().version();
        let mut groups = Vec::new();
        if self.connection.features.has_fast_failover {
            groups = self.connection.ask(Message::multipart(part::GROUP_DESC, &[])).await?;
        }
        let groups = group::decode(&groups).ok_or_else(Failure::damaged)?;

        // All has been read, so the records now change together.
        self.compare_groups(&groups, version);
        let mut uses = MeterUses::default();
        let mut cookies = HashSet::new();
        let mut copies = Vec::new();
        for mut flows in slices {
            flows.sort_unstable_by_key(|flow| flow.cookie);
            for same in flows.chunk_by(|a, b| a.cookie == b.cookie) {
                cookies.insert(same[0].cookie);
                copies.extend(self.compare_flow(same, &mut uses));
            }
            tokio::task::yield_now().await;
        }
        for flow in self.held.flows.values_mut().flatten() {
            if !cookies.contains(&flow.cookie) {
                flow.record.not_listed();
            }
        }
        self.held.has_claims = !uses.claims.is_empty();
        self.compare_meters(&meters, &uses, &stats);
        if self.has_lost_probes() {
            self.shared.overrun("a flow or a meter for probes has drifted");
        }
        self.connection.change(copies).await.map(drop)
    }

    fn has_lost_probes(&self) -> bool {
        let mut meters = self.held.meters.iter().filter(|it| matches!(it.0, Purpose::Probes(_)));
        self.held.flows(PROBE_LABEL).iter().any(|flow| flow.record.has_drifted())
            || meters.any(|(_, meter)| meter.record.has_drifted())
    }

    /// Takes all the flows with one cookie. Returns the deletions of all but one.
    fn compare_flow(&mut self, same: &[flow::Listed], uses: &mut MeterUses) -> Vec<Message> {
        let cookie = same[0].cookie;
        let label = cookie::label_of(cookie);
        if label == CLAIM_LABEL {
            uses.claims.extend(same.iter().filter_map(|flow| cookie::claimed_by(&flow.matching)));
            return Vec::new();
        }
        let flows = self.held.flows.entry(label).or_default();
        let known = flows.iter_mut().find(|flow| flow.cookie == cookie);
        let mut kept = 0;
        if same.len() > 1 {
            let is_original = |listed: &flow::Listed| match &known {
                Some(flow) => flow.record.recognises(listed.encoding, || listed.fingerprint()),
                None => cookie::new(label, listed.matching.fingerprint()) == cookie,
            };
            kept = same.iter().position(is_original).unwrap_or_default();
        }
        let listed = &same[kept];
        uses.used.extend(listed.meter);
        if let Some(flow) = known {
            *self.restored +=
                u64::from(flow.record.listed(listed.encoding, || listed.fingerprint()));
            if flow.meter != listed.meter {
                flow.record.changed();
            }
        } else {
            uses.inherited.extend(listed.meter);
            let record = Record::found(listed.fingerprint(), listed.encoding);
            let key = listed.matching.fingerprint();
            flows.push(HeldFlow { cookie, key, meter: listed.meter, record });
        }
        let copies = same.iter().enumerate().filter(|(index, _)| *index != kept);
        copies.map(|(_, copy)| copy.delete()).collect()
    }

    fn compare_meters(
        &mut self,
        listed: &[meter::Listed],
        uses: &MeterUses,
        stats: &HashMap<u32, meter::Stats>,
    ) {
        let mut unknown: HashMap<_, _> = listed.iter().map(|it| (it.id, it.fingerprint)).collect();
        let is_claimed = |id: u32| {
            let has_users =
                stats.get(&id).is_some_and(|it| it.flows.is_some_and(|flows| flows > 0));
            !has_users && uses.claims.iter().any(|claim| claim.contains(&id))
        };
        // A meter that nothing of ours points to, and that has changed, may be a new one of another's.
        let is_still_ours = |id: u32, record: &Record, content: u64| {
            uses.used.contains(&id) || record.may_be(content) || is_claimed(id)
        };
        self.held.meters.retain(|_, meter| match unknown.get(&meter.id).copied() {
            Some(content) if is_still_ours(meter.id, &meter.record, content) => {
                unknown.remove(&meter.id);
                *self.restored += u64::from(meter.record.listed(content, || content));
                true
            }
            Some(_) => false,
            None => {
                meter.record.not_listed();
                true
            }
        });
        let spare = std::mem::take(&mut self.held.spare_meters);
        for (id, content) in unknown {
            let was_spare = spare.get(&id).is_some_and(|record| is_still_ours(id, record, content));
            if was_spare || uses.inherited.contains(&id) || is_claimed(id) {
                self.held.spare_meters.insert(id, Record::found(content, content));
            }
        }
        let planned = self.held.meters.values().map(|meter| meter.id);
        self.held.meter_ids = listed.iter().map(|meter| meter.id).chain(planned).collect();
    }

    fn compare_groups(&mut self, listed: &[group::Listed], version: u64) {
        let mut ids = HashSet::new();
        for group in listed.iter().filter(|group| GROUP_IDS.contains(&group.id)) {
            ids.insert(group.id);
            let Some(record) = self.held.groups.get_mut(&group.id) else {
                let mut record = Record::found(group.fingerprint(), group.encoding());
                if is_liveness_group(group.id) {
                    // Writing it tells the other half that it is there.
                    record.outdated();
                    self.held.found_empty.extend(group.is_empty().then_some(group.id));
                }
                self.held.groups.insert(group.id, record);
                continue;
            };
            let should_be_empty = match self.held.exit_of.get(&group.id) {
                Some(&exit) => self.shared.liveness.lock().was_avoided(exit, version),
                None => Some(false),
            };
            match should_be_empty {
                _ if is_liveness_group(group.id) && self.is_after_break => record.outdated(),
                None => {}
                Some(should_be_empty) if should_be_empty != group.is_empty() => record.changed(),
                Some(true) => record.present(),
                Some(false) => {
                    *self.restored +=
                        u64::from(record.listed(group.encoding(), || group.fingerprint()));
                }
            }
        }
        for (_, record) in self.held.groups.iter_mut().filter(|(id, _)| !ids.contains(id)) {
            record.not_listed();
        }
    }
}
