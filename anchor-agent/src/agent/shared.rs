//! The rules, the monitor and the fast half of the switch. The lock is never held across a wait.

use std::collections::HashMap;
use std::time::Instant;

use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::{Counters, Measurements, Rule, SendProbe};
use cxp_topology::Timestamp;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::monitor::{Monitor, Probe, ProbeLimits, with_sequences};
use crate::routers::Problems;
use crate::switch::{ProbePort, is_standby_ingress};
use crate::uplink::Reports;

pub(super) struct Shared<P> {
    inner: Mutex<Inner<P>>,
    changed: Notify,
}

pub(super) struct Inner<P> {
    /// What the controller wants, by label.
    pub rules: HashMap<u32, Rule>,
    pub monitor: Monitor,
    pub port: P,
    router_problems: Problems,
    /// The session that the latest order came from.
    pub reports: Option<Reports>,
    /// When one last arrived here, at the end of its leg.
    pub last_heartbeat: Option<Instant>,
    /// These three go with the next measurements.
    pub changed_counters: HashMap<u32, Counters>,
    pub restored: u64,
    pub switch_is_away: bool,
}

impl<P: ProbePort> Shared<P> {
    pub fn new(port: P, limits: ProbeLimits) -> Self {
        let inner = Inner {
            rules: HashMap::new(),
            monitor: Monitor::new(limits, Instant::now()),
            port,
            router_problems: Problems::new(),
            reports: None,
            last_heartbeat: None,
            changed_counters: HashMap::new(),
            restored: 0,
            switch_is_away: false,
        };
        Self { inner: Mutex::new(inner), changed: Notify::new() }
    }

    pub fn lock(&self) -> MutexGuard<'_, Inner<P>> {
        self.inner.lock()
    }

    /// Its next probe may now be due sooner.
    pub fn wake_prober(&self) {
        self.changed.notify_one();
    }

    pub async fn changed(&self) {
        self.changed.notified().await;
    }
}

impl<P: ProbePort> Inner<P> {
    /// Acts on what the monitor has found since the last call.
    pub fn follow_monitor(&mut self) {
        let news = self.monitor.take_news();
        if news.has_switched {
            self.port.avoid(self.monitor.avoided());
            tracing::info!(avoided_sequences = self.monitor.avoided().len(), "switched legs");
        }
        if news.is_urgent {
            self.report_measurements();
        }
    }

    pub fn review_handoffs(&mut self, all: bool) {
        self.monitor.review_handoffs(all, Instant::now(), |link| {
            let access = link.filter(|link| link.pathlet_id.is_empty());
            let of_router = || self.router_problems.get(&access?.asn).cloned();
            self.port.handoff_problem(link).or_else(of_router)
        });
    }

    /// An ISP whose routers cannot be told of flows has its access closed, as if its port were down.
    pub fn set_router_problems(&mut self, problems: Problems) {
        self.router_problems = problems;
        self.review_handoffs(true);
        self.follow_monitor();
    }

    pub fn answer(&mut self, witness_pathlet_ids: Vec<String>) {
        self.monitor.ask_for_witnesses(witness_pathlet_ids, Instant::now());
        self.report_measurements();
    }

    pub fn ping(&mut self, order: SendProbe) {
        let Some(rule) = self.rules.get(&order.label).map(with_sequences) else { return };
        let mut usable = rule.outputs.iter().filter(|output| {
            !is_standby_ingress(&rule) || !self.monitor.avoided().contains(&output.sequence)
        });
        let in_use = usable.next().or(rule.outputs.first()).map(|output| output.leg_index);
        let leg = order.leg_index.or(in_use);
        let starts_at_client = rule.classifier.is_some() && order.leg_index.is_none();
        let access_us = match &rule.input {
            Some(access) if starts_at_client => access.latency_us,
            _ => 0,
        };
        let message = Probe::ping(order.probe_id, Timestamp::now()).to_bytes(P::FRAMING_BYTES);
        for output in rule.outputs.iter().filter(|output| Some(output.leg_index) == leg) {
            self.port.probe(output, access_us, &message);
        }
    }

    pub fn report_measurements(&mut self) {
        let measurements = self.monitor.take_measurements(Instant::now());
        if self.has_room() {
            let measurements = Measurements {
                counters: std::mem::take(&mut self.changed_counters),
                restored: std::mem::take(&mut self.restored),
                switch_is_away: self.switch_is_away || measurements.switch_is_away,
                ..measurements
            };
            self.report(Report::Measurements(measurements));
        }
    }

    /// Half of the queue is kept for what must not be dropped.
    fn has_room(&self) -> bool {
        let to = self.reports.as_ref();
        to.is_some_and(|to| !to.is_closed() && to.capacity() > to.max_capacity() / 2)
    }

    /// Dropped if the controller is not keeping up.
    pub fn report(&self, report: Report) {
        if self.has_room()
            && let Some(to) = &self.reports
        {
            _ = to.try_send(report);
        }
    }
}
