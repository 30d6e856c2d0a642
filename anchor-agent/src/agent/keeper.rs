//! Keeps the switch equal to the rules, tells routers of their flows, and reads the counters.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::controller_message::Kind as Order;
use cxp_proto::v1::{Acknowledgement, Counters, Hello, InstalledRule, Rule, RuleDump, RuleUpdate};
use cxp_topology::Timestamp;
use tokio::sync::{mpsc, watch};

use super::shared::Shared;
use crate::diff::Changes;
use crate::monitor::with_sequences;
use crate::routers::Routers;
use crate::switch::{Applied, Disconnected, Event, ProbePort, Switch};
use crate::uplink::Reports;
use crate::usage::Usage;

const COUNTER_INTERVAL: Duration = Duration::from_secs(1);
/// Each report of usage is an entry in the controllers' log.
const USAGE_INTERVAL: Duration = Duration::from_secs(5);
/// How often a switch that others can change is compared with the rules.
const COMPARISON_INTERVAL: Duration = Duration::from_secs(3);
/// Reading is slow on a real switch, so with many rules it is done less often.
const COUNTER_TIME_PER_RULE: Duration = Duration::from_millis(1);
const COMPARISON_TIME_PER_RULE: Duration = Duration::from_millis(3);
/// The least time between two repairs, in case something keeps undoing them.
const REPAIR_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Keeper<'a, S, P> {
    switch: S,
    routers: Routers,
    shared: &'a Shared<P>,
    hello: watch::Sender<Hello>,
    /// The latest update's version, and the session that it came from. Until there is one, the switch
    /// is left as it was found.
    latest: Option<(u64, Reports)>,
    /// As the controller last heard them.
    counters: HashMap<u32, Counters>,
    counters_due: Instant,
    compared: Instant,
    comparison_due: Instant,
    usage: Usage,
    usage_due: Instant,
}

impl<'a, S: Switch, P: ProbePort> Keeper<'a, S, P> {
    pub fn new(
        switch: S,
        routers: Routers,
        shared: &'a Shared<P>,
        hello: watch::Sender<Hello>,
    ) -> Self {
        let now = Instant::now();
        Self {
            switch,
            routers,
            shared,
            hello,
            latest: None,
            counters: HashMap::new(),
            counters_due: now,
            compared: now,
            comparison_due: now,
            usage: Usage::new(),
            usage_due: now,
        }
    }

    pub async fn run(mut self, mut orders: mpsc::Receiver<(Order, Reports)>) {
        loop {
            let due = self.counters_due.min(self.comparison_due).min(self.usage_due);
            tokio::select! {
                biased;
                event = self.switch.event() => self.notice(event).await,
                problems = self.routers.problems() => self.shared.lock().set_router_problems(problems),
                order = orders.recv() => match order {
                    Some((order, reports)) => self.obey(order, reports).await,
                    None => return,
                },
                () = tokio::time::sleep_until(due.into()) => {}
            }
            self.tick().await;
        }
    }

    async fn obey(&mut self, order: Order, reports: Reports) {
        match order {
            Order::RuleUpdate(update) => self.update(update, reports).await,
            Order::UsageRecorded(recorded) => {
                if self.usage.recorded(recorded.number) {
                    self.report_usage();
                }
            }
            Order::DumpRules(_) => {
                let held = self.switch.counters().await.unwrap_or_default();
                let rules = &self.shared.lock().rules;
                let installed = held.into_iter().map(|(label, counters)| {
                    let rule =
                        rules.get(&label).cloned().unwrap_or(Rule { label, ..Rule::default() });
                    InstalledRule { rule: Some(rule), counters: Some(counters) }
                });
                _ = reports.try_send(Report::RuleDump(RuleDump { rules: installed.collect() }));
            }
            Order::SendProbe(_) | Order::SendMeasurements(_) => {}
        }
    }

    async fn update(&mut self, mut update: RuleUpdate, reports: Reports) {
        let version = update.version;
        if update.complete {
            tracing::info!(version, rules = update.rules.len(), "syncing");
            let kept: HashSet<_> = update.rules.iter().map(|rule| rule.label).collect();
            update.removed_labels = self.shared.lock().rules.keys().copied().collect();
            update.removed_labels.retain(|label| !kept.contains(label));
            // A new leader has seen no counters.
            self.counters.clear();
        }
        self.routers.follow(&update, &reports);
        self.routers.withdraw(&update.removed_labels, &update.rules).await;
        // A rule's count goes with it, and a label may pass to another reservation.
        let replaced = update.rules.iter().map(|rule| &rule.label);
        if update.removed_labels.iter().chain(replaced).any(|&label| self.usage.watches(label)) {
            self.read_counters().await;
        }
        let labels: Vec<_> = update.rules.iter().map(|rule| rule.label).collect();
        self.remember(&mut update);
        let put: Vec<_> = {
            let rules = &self.shared.lock().rules;
            labels.iter().map(|label| with_sequences(&rules[label])).collect()
        };
        self.latest = Some((version, reports));
        self.switch.listen_on(update.impaired_inputs);
        self.switch.probe_on(update.impaired_outputs, update.reflectors);
        let outcome = match update.complete {
            true => self.switch.sync(put).await,
            false => self.switch.apply(Changes { removed: update.removed_labels, put }).await,
        };
        if update.complete {
            self.plan_comparison();
        }
        if outcome.is_ok() {
            for (reservation, request_id) in &update.request_ids {
                tracing::info!(request_id, reservation, version, "applied rules");
            }
        }
        self.conclude(outcome, true).await;
    }

    /// Takes an update's rules.
    fn remember(&mut self, update: &mut RuleUpdate) {
        let now = Instant::now();
        let starts_empty = self.latest.is_some() || !self.switch.abilities().outlives_agent;
        let inner = &mut *self.shared.lock();
        let removed = update.removed_labels.iter().filter_map(|label| inner.rules.remove(label));
        let removed: Vec<_> = removed.collect();
        for old in &removed {
            self.usage.remove(old.label);
            self.counters.remove(&old.label);
            inner.changed_counters.remove(&old.label);
        }
        inner.rules.reserve(update.rules.len().saturating_sub(inner.rules.len()));
        for mut rule in std::mem::take(&mut update.rules) {
            // Decoding has left room for four.
            rule.outputs = rule.outputs.drain(..).collect();
            let old = inner.rules.get(&rule.label);
            let is_new = old.is_none_or(|old| old.reservation_id != rule.reservation_id);
            inner.monitor.replace(old, Some(&rule), now);
            self.usage.put(&rule, is_new && starts_empty);
            inner.rules.insert(rule.label, rule);
        }
        // Last, so that what is known of a pathlet outlasts the rules that it has lost.
        inner.monitor.watch_impaired(update, now);
        removed.iter().for_each(|old| inner.monitor.replace(Some(old), None, now));
        inner.review_handoffs(false);
        inner.follow_monitor();
        self.shared.wake_prober();
    }

    /// A rejection is always reported. Otherwise only what the controller may be waiting for is.
    async fn conclude(&mut self, outcome: Result<Applied, Disconnected>, is_awaited: bool) {
        let (Some((version, reports)), Ok(Applied { rejected, restored })) =
            (&self.latest, outcome)
        else {
            return;
        };
        self.shared.lock().monitor.confirm(Instant::now());
        self.routers.announce(rejected.keys().copied()).await;
        let mut inner = self.shared.lock();
        if restored > 0 {
            tracing::warn!(restored, "something else had changed the switch's entries");
            inner.restored += restored;
        }
        for (label, reason) in rejected.iter().take(3) {
            tracing::warn!(label, "the switch rejected a rule: {reason}");
        }
        let mut acknowledgement = Acknowledgement { version: *version, ..Default::default() };
        if !rejected.is_empty() {
            acknowledgement.handoff_problems = inner.monitor.handoff_problems();
            acknowledgement.rejected = rejected;
        } else if !is_awaited {
            return;
        }
        _ = reports.try_send(Report::Acknowledgement(acknowledgement));
    }

    async fn notice(&mut self, event: Event) {
        match event {
            Event::Disconnected => self.set_away(true),
            Event::Reconnected => {
                let abilities = Some(self.switch.abilities());
                self.hello.send_if_modified(|hello| {
                    std::mem::replace(&mut hello.abilities, abilities) != abilities
                });
                self.compare(true).await;
                self.set_away(false);
            }
            Event::Drifted => {
                self.comparison_due = self.comparison_due.min(self.compared + REPAIR_INTERVAL)
            }
            Event::Pending if self.latest.is_some() => {
                let outcome = self.switch.apply(Changes::default()).await;
                self.conclude(outcome, false).await;
            }
            Event::Pending => {}
        }
    }

    fn set_away(&self, is_away: bool) {
        let mut inner = self.shared.lock();
        inner.switch_is_away = is_away;
        inner.monitor.overrun(Instant::now());
        inner.review_handoffs(true);
        inner.report_measurements();
    }

    async fn compare(&mut self, is_awaited: bool) {
        if self.latest.is_some() {
            let rules = self.shared.lock().rules.values().map(with_sequences).collect();
            let outcome = self.switch.sync(rules).await;
            self.conclude(outcome, is_awaited).await;
        }
        self.compared = Instant::now();
    }

    fn plan_comparison(&mut self) {
        let rules = self.shared.lock().rules.len() as u32;
        let interval = COMPARISON_INTERVAL.max(COMPARISON_TIME_PER_RULE * rules);
        self.comparison_due = Instant::now() + interval;
    }

    async fn tick(&mut self) {
        let now = Instant::now();
        let rules = self.shared.lock().rules.len() as u32;
        if self.comparison_due <= now {
            if self.switch.abilities().outlives_agent && !self.shared.lock().switch_is_away {
                self.compare(false).await;
            }
            self.plan_comparison();
        }
        if self.counters_due <= now {
            let is_connected = self.latest.as_ref().is_some_and(|(_, to)| !to.is_closed());
            // Only what enters is shown or billed, and a switch forwards slowly while it is read.
            let has_ingress = self.shared.lock().rules.values().any(|it| it.classifier.is_some());
            if has_ingress && (is_connected || !self.usage.is_idle()) {
                self.read_counters().await;
            }
            self.counters_due =
                Instant::now() + COUNTER_INTERVAL.max(COUNTER_TIME_PER_RULE * rules);
        }
        if self.usage_due <= now {
            self.usage_due = now + COUNTER_INTERVAL;
            self.report_usage();
        }
    }

    async fn read_counters(&mut self) {
        let Ok(counters) = self.switch.counters().await else { return };
        self.usage.read(&counters, Timestamp::now());
        let before = std::mem::replace(&mut self.counters, counters);
        let changed = self.counters.iter().map(|(label, counted)| (*label, *counted));
        let changed = changed
            .filter(|(label, counted)| before.get(label).copied().unwrap_or_default() != *counted);
        let inner = &mut *self.shared.lock();
        inner.changed_counters.extend(changed.filter(|(label, _)| inner.rules.contains_key(label)));
    }

    fn report_usage(&mut self) {
        if let Some(report) = self.usage.report() {
            self.usage_due = Instant::now() + USAGE_INTERVAL;
            self.shared.lock().report(Report::UsageReport(report));
        }
    }
}
