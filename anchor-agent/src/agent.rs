//! The anchor's loop. It never waits for the controller, so probing and failover go on without one.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::controller_message::Kind as Order;
use cxp_proto::v1::{
    Acknowledgement, Counters, InstalledRule, Measurements, ProbeArrival, Rule, RuleDump,
    RuleUpdate, SendProbe,
};
use cxp_topology::Timestamp;
use prost::Message;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use crate::diff::Changes;
use crate::monitor::{Monitor, Probe, Purpose};
use crate::switch::{Disconnected, Event, Rejected, Switch};
use crate::uplink::Reports;
use crate::usage::Usage;

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Each report of usage is an entry in the controllers' log.
const USAGE_INTERVAL: Duration = Duration::from_secs(5);
/// Reading counters is slow on a real switch, so with many rules they are read less often.
const COUNTER_TIME_PER_RULE: Duration = Duration::from_millis(1);

pub(crate) struct Agent<S> {
    switch: S,
    monitor: Monitor,
    echoes: UdpSocket,
    /// What the controller wants. Until it has said, the switch is left as it was found.
    rules: HashMap<u32, Rule>,
    version: Option<u64>,
    reports: Option<Reports>,
    counters: HashMap<u32, Counters>,
    report_due: Instant,
    counters_due: Instant,
    usage: Usage,
    usage_due: Instant,
}

impl<S: Switch> Agent<S> {
    pub fn new(switch: S, monitor: Monitor, echoes: UdpSocket) -> Self {
        let now = Instant::now();
        let (rules, version, reports, counters) = Default::default();
        Self {
            switch,
            monitor,
            echoes,
            rules,
            version,
            reports,
            counters,
            report_due: now,
            counters_due: now,
            usage: Usage::new(),
            usage_due: now,
        }
    }

    /// Returns when the orders end.
    pub async fn run(mut self, mut orders: mpsc::Receiver<(Order, Reports)>) {
        let mut buffer = [0; 512];
        loop {
            let due =
                self.monitor.next_due().map_or(self.report_due, |due| due.min(self.report_due));
            tokio::select! {
                // What has already arrived is heard before anything is declared silent.
                biased;
                Ok(length) = self.echoes.recv(&mut buffer) => {
                    if let Ok(echo) = Probe::decode(&buffer[..length]) {
                        self.monitor.hear(&echo, Instant::now(), Timestamp::now());
                    }
                }
                order = orders.recv() => match order {
                    Some((order, reports)) => self.obey(order, reports).await,
                    None => return,
                },
                event = self.switch.event() => self.notice(event).await,
                () = tokio::time::sleep_until(due.into()) => {}
            }
            if due <= Instant::now() {
                self.tick().await;
            }
        }
    }

    async fn obey(&mut self, order: Order, reports: Reports) {
        self.reports = Some(reports);
        match order {
            Order::RuleUpdate(update) => self.update(update).await,
            Order::SendProbe(order) => self.ping(order),
            Order::SendMeasurements(_) => self.report_measurements(HashMap::new()),
            Order::UsageRecorded(recorded) => {
                if self.usage.recorded(recorded.number) {
                    self.report_usage();
                }
            }
            Order::DumpRules(_) => {
                let held = self.switch.counters().await.unwrap_or_default().into_iter().map(
                    |(label, counters)| {
                        let rule = self
                            .rules
                            .get(&label)
                            .cloned()
                            .unwrap_or(Rule { label, ..Rule::default() });
                        InstalledRule { rule: Some(rule), counters: Some(counters) }
                    },
                );
                self.report_surely(Report::RuleDump(RuleDump { rules: held.collect() }));
            }
        }
    }

    async fn update(&mut self, update: RuleUpdate) {
        let RuleUpdate {
            version,
            complete,
            mut removed_labels,
            rules,
            impaired_outputs,
            impaired_inputs,
            request_ids,
            ..
        } = update;
        if complete {
            tracing::info!(version, rules = rules.len(), "syncing");
            removed_labels = Changes::between(self.rules.values().cloned(), rules.clone()).removed;
            // A new leader has seen no counters.
            self.counters.clear();
        }
        // A rule's count goes with it, and a label may pass to another reservation.
        if removed_labels
            .iter()
            .chain(rules.iter().map(|rule| &rule.label))
            .any(|&label| self.usage.watches(label))
        {
            self.read_counters().await;
        }
        let now = Instant::now();
        let starts_empty = self.version.is_some() || !self.switch.abilities().outlives_agent;
        for old in removed_labels.iter().filter_map(|label| self.rules.remove(label)) {
            self.usage.remove(old.label);
            self.monitor.replace(Some(&old), None, now);
        }
        let labels: Vec<_> = rules.iter().map(|rule| rule.label).collect();
        for rule in rules {
            self.monitor.replace(self.rules.get(&rule.label), Some(&rule), now);
            let is_new = self
                .rules
                .get(&rule.label)
                .is_none_or(|old| old.reservation_id != rule.reservation_id);
            self.usage.put(&rule, is_new && starts_empty);
            self.rules.insert(rule.label, rule);
        }
        self.monitor.set_impaired(impaired_outputs, impaired_inputs, now);
        self.version = Some(version);
        let put = self.as_switched(labels);
        let outcome = match complete {
            true => self.switch.sync(put).await,
            false => self.switch.apply(Changes { removed: removed_labels, put }).await,
        };
        if outcome.is_ok() {
            for (reservation, request_id) in &request_ids {
                tracing::info!(request_id, reservation, version, "applied rules");
            }
        }
        self.acknowledge(outcome);
    }

    /// These rules as the switch is to hold them: a standby ingress has only its chosen output.
    fn as_switched(&self, labels: impl IntoIterator<Item = u32>) -> Vec<Rule> {
        let rules = labels.into_iter().filter_map(|label| self.rules.get(&label));
        rules.map(|rule| self.monitor.narrow(rule)).collect()
    }

    fn acknowledge(&self, outcome: Result<Rejected, Disconnected>) {
        if let (Some(version), Ok(rejected)) = (self.version, outcome) {
            for (label, reason) in rejected.iter().take(3) {
                tracing::warn!(label, "the switch rejected a rule: {reason}");
            }
            self.report_surely(Report::Acknowledgement(Acknowledgement { version, rejected }));
        }
    }

    async fn notice(&mut self, event: Event) {
        match event {
            Event::Reconnected if self.version.is_some() => {
                self.usage.suspect_reset();
                let outcome = self.switch.sync(self.as_switched(self.rules.keys().copied())).await;
                self.acknowledge(outcome);
            }
            Event::Reconnected => {}
            Event::Probe { label, message, at } => {
                let Ok(probe) = Probe::decode(message.as_slice()) else { return };
                let probe = probe.arrived(at);
                let echo_to =
                    match (probe.purpose(), label.and_then(|label| self.rules.get(&label))) {
                        (Purpose::Ping, _) => {
                            return self.report(Report::ProbeArrival(ProbeArrival {
                                probe_id: probe.number,
                                latency_us: probe.latency_us,
                            }));
                        }
                        (Purpose::Heartbeat, Some(rule)) => {
                            rule.ingress_monitor_address.parse().ok()
                        }
                        (Purpose::Pathlet, _) => self.monitor.upstream_of(&probe.pathlet_id),
                        _ => None,
                    };
                // Echoes go only where the controller has said, whatever a packet claims.
                if let Some(address) = echo_to {
                    _ = self.echoes.try_send_to(&probe.encode_to_vec(), address);
                }
            }
        }
    }

    fn ping(&mut self, order: SendProbe) {
        let Some(rule) = self.rules.get(&order.label) else { return };
        let in_use = self.monitor.narrow(rule).outputs.first().map(|output| output.leg_index);
        let leg = order.leg_index.or(in_use);
        let starts_at_client = rule.classifier.is_some() && order.leg_index.is_none();
        let access_us = match &rule.input {
            Some(access) if starts_at_client => access.latency_us,
            _ => 0,
        };
        let message = Probe::ping(order.probe_id, Timestamp::now()).encode_to_vec();
        for output in rule.outputs.iter().filter(|output| Some(output.leg_index) == leg) {
            self.switch.probe(output, access_us, &message);
        }
    }

    async fn tick(&mut self) {
        let now = Instant::now();
        let switch = &mut self.switch;
        let news = self.monitor.tick(now, |output, probe| {
            switch.probe(output, 0, &probe.sent(Timestamp::now()).encode_to_vec())
        });
        if !news.switched.is_empty() {
            let put = self.as_switched(news.switched.iter().copied());
            _ = self.switch.apply(Changes { removed: Vec::new(), put }).await;
            tracing::info!(labels = ?news.switched, "switched legs");
        }
        let mut changed = HashMap::new();
        if self.counters_due <= now
            && self.report_due <= now
            && (!self.usage.is_idle() || self.reports.as_ref().is_some_and(|to| !to.is_closed()))
        {
            changed = self.read_counters().await;
            let before = std::mem::replace(&mut self.counters, changed.clone());
            changed.retain(|label, now| before.get(label).copied().unwrap_or_default() != *now);
            self.counters_due = now + COUNTER_TIME_PER_RULE * self.rules.len() as u32;
        }
        if self.usage_due <= now && self.report_due <= now {
            self.report_usage();
        }
        if news.silence_changed || self.report_due <= now {
            self.report_due = now + REPORT_INTERVAL;
            if !self.monitor.is_idle() || !changed.is_empty() {
                self.report_measurements(changed);
            }
        }
    }

    async fn read_counters(&mut self) -> HashMap<u32, Counters> {
        let counters = self.switch.counters().await.unwrap_or_default();
        self.usage.read(&counters, Timestamp::now());
        counters
    }

    fn report_usage(&mut self) {
        if let Some(report) = self.usage.report() {
            self.usage_due = Instant::now() + USAGE_INTERVAL;
            self.report(Report::UsageReport(report));
        }
    }

    fn report_measurements(&mut self, counters: HashMap<u32, Counters>) {
        let pathlets = self.monitor.take_measurements(Instant::now());
        self.report(Report::Measurements(Measurements { pathlets, counters }));
    }

    /// Dropped if the controller is not keeping up, with room left for what must not be.
    fn report(&self, report: Report) {
        if self.reports.as_ref().is_some_and(|to| to.capacity() > to.max_capacity() / 2) {
            self.report_surely(report);
        }
    }

    fn report_surely(&self, report: Report) {
        self.reports.as_ref().map(|to| to.try_send(report));
    }
}
