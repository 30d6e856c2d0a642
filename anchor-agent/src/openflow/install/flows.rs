//! The steps that add and delete flows.

use std::collections::HashSet;

use super::{Installer, Round};
use crate::openflow::connection::Failure;
use crate::openflow::cookie::{self, RULE_LABELS};
use crate::openflow::held::HeldFlow;
use crate::openflow::record::Record;
use crate::openflow::wire::flow::{self, Cookies};
use crate::openflow::wire::{Command, Message, Refusal};

impl Installer<'_> {
    /// Makes room by deleting the flows of rules that have ended. One whose match another rule now
    /// wants stays, to be replaced in one step.
    pub(super) async fn remove_ended(&mut self, round: &Round) -> Result<(), Failure> {
        let wanted = round.labels.iter().flat_map(|&label| self.wanted.flows(label));
        let mut wanted_keys = None;
        let mut cookies = Vec::new();
        let mut meters = HashSet::new();
        for &label in round.labels.range(RULE_LABELS) {
            let is_reassigned = self.held.reassigned.contains(&label);
            if !is_reassigned && self.wanted.entries(label).is_some() {
                continue;
            }
            let keys: &HashSet<_> =
                wanted_keys.get_or_insert_with(|| wanted.clone().map(|flow| flow.key).collect());
            for flow in self.held.flows(label) {
                if is_reassigned || !keys.contains(&flow.key) {
                    cookies.push(flow.cookie);
                    meters.extend(flow.meter);
                }
            }
        }
        self.unguard(&cookies);
        self.remove_meters_with_flows(meters, &cookies).await?;
        self.delete_flows(cookies).await?;
        self.held.reassigned.retain(|label| !round.labels.contains(label));
        Ok(())
    }

    pub(super) async fn write_flows(&mut self, round: &mut Round) -> Result<(), Failure> {
        let mut messages = Vec::new();
        let mut writes = Vec::new();
        let mut cookies = Vec::new();
        for label in round.ready() {
            for flow in self.wanted.flows(label) {
                cookies.push(flow.cookie);
                // Probes go with no meter if the switch has none to give.
                let meter = flow.policer.and_then(|policer| self.held.meter_id(policer.purpose));
                let held = self.held.flows(label);
                let same = held.iter().find(|it| it.cookie == flow.cookie);
                let command =
                    same.map_or(Some(Command::Add), |it| it.record.command_for(flow.content));
                if command.is_none() && same.is_some_and(|it| it.meter == meter) {
                    continue;
                }
                let is_new = !held.iter().any(|it| it.key == flow.key && it.record.exists());
                if is_new {
                    self.tallies.restart_flow(label, flow.key);
                }
                messages.push(flow::add(flow.cookie, &flow.matching, meter, &flow.actions, is_new));
                let record = Record::planned(flow.content);
                writes.push((
                    HeldFlow { cookie: flow.cookie, key: flow.key, meter, record },
                    flow.content,
                ));
            }
            tokio::task::coop::consume_budget().await;
        }
        self.shared.guarded.lock().extend(cookies);
        let refusals = self.change_flows(messages).await?;
        for ((mut flow, content), refusal) in writes.into_iter().zip(refusals) {
            let label = cookie::label_of(flow.cookie);
            if let Some(refusal) = refusal {
                self.unguard(&[flow.cookie]);
                if RULE_LABELS.contains(&label) {
                    self.reject(round, label, refusal.to_string());
                } else {
                    tracing::warn!("the switch has refused a flow of the agent's own: {refusal}");
                }
                continue;
            }
            let held = self.held.flows.entry(label).or_insert_with(|| Vec::with_capacity(2));
            if let Some(index) = held.iter().position(|it| it.cookie == flow.cookie) {
                flow.record = held.swap_remove(index).record;
            }
            *self.restored += u64::from(flow.record.written(content));
            held.push(flow);
        }
        Ok(())
    }

    /// Deletes what the new flows have left unused.
    pub(super) async fn remove_superseded(&mut self, round: &Round) -> Result<(), Failure> {
        let mut cookies = Vec::new();
        for label in round.ready() {
            let wanted: HashSet<_> = self.wanted.flows(label).iter().map(|it| it.cookie).collect();
            let held = self.held.flows(label).iter().map(|flow| flow.cookie);
            cookies.extend(held.filter(|cookie| !wanted.contains(cookie)));
            tokio::task::coop::consume_budget().await;
        }
        self.unguard(&cookies);
        self.delete_flows(cookies).await?;
        self.remove_rule_groups(round).await
    }

    async fn change_flows(&self, messages: Vec<Message>) -> Result<Vec<Option<Refusal>>, Failure> {
        let changes = messages.len() as u64;
        let refusals = self.connection.change(messages).await;
        self.shared.intake.lock().flow_changes += changes;
        refusals
    }

    fn unguard(&self, cookies: &[u64]) {
        let mut guarded = self.shared.guarded.lock();
        cookies.iter().for_each(|cookie| _ = guarded.remove(cookie));
    }

    /// One that the switch will not delete stays on record, so the next sync tries again.
    async fn delete_flows(&mut self, cookies: Vec<u64>) -> Result<(), Failure> {
        let messages = cookies.iter().map(|&cookie| flow::delete(Cookies::exactly(cookie)));
        let refusals = self.change_flows(messages.collect()).await?;
        for (cookie, refusal) in cookies.into_iter().zip(refusals) {
            match refusal {
                None => self.held.remove_flows(cookie::label_of(cookie), |it| it.cookie == cookie),
                Some(refusal) => tracing::warn!("the switch will not delete a flow: {refusal}"),
            }
        }
        Ok(())
    }
}
