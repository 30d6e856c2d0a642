//! The steps that add, change and delete meters. At every moment, each of ours is used by a flow of
//! ours or claimed by one, so none is lost when the agent dies.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::{Installer, Round};
use crate::openflow::connection::Failure;
use crate::openflow::cookie::{self, CLAIM_LABEL};
use crate::openflow::flows::header_bytes;
use crate::openflow::held::{HeldFlow, HeldMeter};
use crate::openflow::policing::{Policer, Purpose};
use crate::openflow::record::Record;
use crate::openflow::survey::meter_stats;
use crate::openflow::wire::actions::Actions;
use crate::openflow::wire::{ANY, Command, Refusal, flow, meter};
use crate::switch::PROBE_LABEL;

struct Write {
    policer: Policer,
    command: Command,
    id: u32,
}

impl Installer<'_> {
    /// Sorts out which meters are spare. One that an earlier agent has left is adopted if the flow
    /// that uses it is still wanted.
    pub(super) fn retire_meters(&mut self, round: &Round) {
        let is_retired = |purpose: &Purpose, _: &mut HeldMeter| match purpose {
            Purpose::Rule(label) if self.held.reassigned.contains(label) => true,
            _ => !self.wanted.meters.has(purpose),
        };
        for (purpose, HeldMeter { id, record }) in self.held.meters.extract_if(is_retired) {
            self.held.spare_meters.insert(id, record);
            if let Purpose::Probes(source) = purpose {
                self.shared.intake.lock().remove_meter(source);
            }
        }
        if self.held.spare_meters.is_empty() {
            return;
        }
        for &label in round.labels.iter().filter(|label| !self.held.reassigned.contains(label)) {
            for flow in self.wanted.flows(label) {
                if let Some(Policer { purpose, .. }) = flow.policer
                    && !self.held.meters.contains_key(&purpose)
                    && let Some(old) = self.held.flows(label).iter().find(|it| it.key == flow.key)
                    && let Some(id) = old.meter
                    && let Some(record) = self.held.spare_meters.remove(&id)
                {
                    self.held.meters.insert(purpose, HeldMeter { id, record });
                }
            }
        }
    }

    /// Claims the meters that stay while all the flows that use them give way to others.
    pub(super) async fn claim_meters_between_flows(
        &mut self,
        round: &Round,
    ) -> Result<(), Failure> {
        let keeps_meter = |flow: &HeldFlow| {
            let label = cookie::label_of(flow.cookie);
            let successor = self.wanted.flows(label).iter().find(|it| it.key == flow.key);
            let policer = successor.and_then(|successor| successor.policer);
            flow.record.exists()
                && !self.held.reassigned.contains(&label)
                && policer.and_then(|policer| self.held.meter_id(policer.purpose)) == flow.meter
        };
        let flows = round.labels.iter().flat_map(|&label| self.held.flows(label));
        let leaving = flows.filter(|flow| flow.meter.is_some() && !keeps_meter(flow));
        let mut ids: BTreeSet<_> = leaving.filter_map(|flow| flow.meter).collect();
        ids.retain(|id| {
            self.held.meter_ids.contains(id) && !self.held.spare_meters.contains_key(id)
        });
        if ids.is_empty() {
            return Ok(());
        }
        for flow in self.held.flows.values().flatten() {
            if let Some(id) = flow.meter
                && ids.contains(&id)
                && keeps_meter(flow)
            {
                ids.remove(&id);
            }
        }
        self.claim(ids).await.map(drop)
    }

    /// Deletes those of these meters that are spare, and used only by the flows with these cookies.
    /// The switch deletes the flows in the same step, so the meters need no claim.
    pub(super) async fn remove_meters_with_flows(
        &mut self,
        mut ids: HashSet<u32>,
        cookies: &[u64],
    ) -> Result<(), Failure> {
        ids.retain(|id| self.held.spare_meters.contains_key(id));
        if ids.is_empty() {
            return Ok(());
        }
        let cookies: HashSet<_> = cookies.iter().collect();
        for flow in self.held.flows.values().flatten() {
            if let Some(id) = flow.meter
                && !cookies.contains(&flow.cookie)
            {
                ids.remove(&id);
            }
        }
        self.delete_meters(ids.into_iter().collect()).await
    }

    async fn delete_meters(&mut self, mut ids: Vec<u32>) -> Result<(), Failure> {
        // An id whose meter has vanished may be another's by now.
        for id in ids.extract_if(.., |id| !self.held.spare_meters[id].exists()).collect::<Vec<_>>()
        {
            self.held.spare_meters.remove(&id);
        }
        let refusals =
            self.connection.change(ids.iter().copied().map(meter::delete).collect()).await?;
        for (id, _) in ids.into_iter().zip(refusals).filter(|(_, refusal)| refusal.is_none()) {
            self.held.spare_meters.remove(&id);
            self.held.meter_ids.remove(&id);
        }
        Ok(())
    }

    /// The last step. Claims end once every meter is used or gone.
    pub(super) async fn remove_spare_meters(&mut self) -> Result<(), Failure> {
        self.retire_meters(&Round::default());
        self.delete_meters(self.held.spare_meters.keys().copied().collect()).await?;
        if self.held.has_claims && self.held.spare_meters.is_empty() && !self.has_idle_meter() {
            let end = flow::delete(cookie::with_label(CLAIM_LABEL));
            self.held.has_claims = self.connection.change(vec![end]).await?[0].is_some();
        }
        Ok(())
    }

    /// Whether a meter waits for a flow for probes, which the switch has refused.
    fn has_idle_meter(&self) -> bool {
        let policers = self.wanted.flows(PROBE_LABEL).iter().filter_map(|flow| flow.policer);
        let mut ids = policers.filter_map(|policer| self.held.meter_id(policer.purpose));
        ids.any(|id| self.held.flows(PROBE_LABEL).iter().all(|flow| flow.meter != Some(id)))
    }

    pub(super) async fn write_meters(&mut self, round: &mut Round) -> Result<(), Failure> {
        let mut writes = self.plan_meters(round);
        let added = writes.iter().filter(|it| it.command == Command::Add).map(|write| write.id);
        let unclaimed =
            self.claim(added.chain(self.held.spare_meters.keys().copied()).collect()).await?;
        let is_unclaimed =
            |it: &mut Write| it.command == Command::Add && unclaimed.contains_key(&it.id);
        for write in writes.extract_if(.., is_unclaimed).collect::<Vec<_>>() {
            self.meter_refused(round, &write, unclaimed[&write.id]);
        }

        self.count_before_or_after(&writes).await?;
        let messages = writes.iter().map(|it| it.policer.meter.message(it.command, it.id));
        let refusals = self.connection.change(messages.collect()).await?;
        for (write, refusal) in writes.iter().zip(refusals) {
            if let Some(refusal) = refusal {
                self.meter_refused(round, write, refusal);
            } else if let Some(held) = self.held.meters.get_mut(&write.policer.purpose) {
                *self.restored += u64::from(held.record.written(write.policer.meter.fingerprint()));
            }
        }
        self.count_before_or_after(&writes).await
    }

    fn plan_meters(&mut self, round: &mut Round) -> Vec<Write> {
        let flows = round.labels.iter().flat_map(|&label| self.wanted.flows(label));
        let mut policers: Vec<_> = flows.filter_map(|flow| flow.policer).collect();
        let mut purposes = HashSet::new();
        policers.retain(|policer| purposes.insert(policer.purpose));
        let mut writes = Vec::new();
        for policer in policers {
            let Policer { purpose, meter } = policer;
            if !self.held.meters.contains_key(&purpose) {
                let Some(id) = self.held.take_meter_id(self.wanted.features.meters.max_meters)
                else {
                    if let Purpose::Rule(label) = purpose {
                        self.reject(round, label, Refusal::OUT_OF_METERS.to_string());
                    }
                    continue;
                };
                let record = Record::planned(meter.fingerprint());
                self.held.meters.insert(purpose, HeldMeter { id, record });
            }
            let HeldMeter { id, record } = self.held.meters[&purpose];
            let command = record.command_for(meter.fingerprint());
            match purpose {
                Purpose::Probes(source) => self.shared.intake.lock().add_meter(source, id),
                Purpose::Rule(label) if command == Some(Command::Add) => {
                    self.tallies.restart_meter(label)
                }
                Purpose::Rule(_) => {}
            }
            writes.extend(command.map(|command| Write { policer, command, id }));
        }
        writes
    }

    /// Adds one flow for each run of ids. Returns the ids whose claim was refused.
    async fn claim(&mut self, ids: BTreeSet<u32>) -> Result<HashMap<u32, Refusal>, Failure> {
        let ids: Vec<_> = ids.into_iter().collect();
        let runs = ids.chunk_by(|a, b| a + 1 == *b);
        let runs: Vec<_> = runs.map(|run| run[0]..=run[run.len() - 1]).collect();
        let cookie = cookie::new(CLAIM_LABEL, 0);
        let claim = |run| flow::add(cookie, &cookie::claim(run), None, &Actions::default(), true);
        self.held.has_claims |= !runs.is_empty();
        let refusals = self.connection.change(runs.iter().map(claim).collect()).await?;
        let mut unclaimed = HashMap::new();
        for (run, refusal) in runs.into_iter().zip(refusals) {
            unclaimed.extend(run.filter_map(|id| Some((id, refusal?))));
        }
        Ok(unclaimed)
    }

    fn meter_refused(&mut self, round: &mut Round, write: &Write, refusal: Refusal) {
        let purpose = write.policer.purpose;
        // Someone else has taken that id since the meters were last listed.
        let is_taken = refusal == Refusal::METER_EXISTS;
        if write.command == Command::Add {
            self.held.meters.remove(&purpose);
            if !is_taken {
                self.held.meter_ids.remove(&write.id);
            }
            if let Purpose::Probes(source) = purpose {
                self.shared.intake.lock().remove_meter(source);
            }
        }
        if is_taken && !round.is_last {
            let is_user = |&&label: &&u32| {
                let mut policers = self.wanted.flows(label).iter().filter_map(|flow| flow.policer);
                policers.any(|policer| policer.purpose == purpose)
            };
            round.postponed.extend(round.labels.iter().filter(is_user));
        } else if let Purpose::Rule(label) = purpose {
            self.reject(round, label, refusal.to_string());
        }
    }

    /// A Modify may zero a meter's counters, so they are read on both sides of it.
    async fn count_before_or_after(&mut self, writes: &[Write]) -> Result<(), Failure> {
        let modified = writes.iter().filter_map(|write| match write.policer.purpose {
            Purpose::Rule(label) if write.command == Command::Modify => Some((label, write.id)),
            _ => None,
        });
        let modified: Vec<_> = modified.collect();
        let asked = match modified[..] {
            [] => return Ok(()),
            [(_, id)] => id,
            _ => ANY,
        };
        let stats = meter_stats(self.connection, asked).await?;
        for (label, id) in modified {
            if let Some(stats) = stats.get(&id)
                && let Some(flow) = self.wanted.flows(label).first()
            {
                self.tallies.read_meter(label, header_bytes(&flow.matching), stats);
            }
        }
        Ok(())
    }
}
