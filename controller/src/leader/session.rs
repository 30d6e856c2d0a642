//! One anchor's connection: all its rules, then the differences.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use cxp_engine::state::{Serial, State};
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{RecordUsage, Reject};
use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::controller_message::Kind as Order;
use cxp_proto::v1::{
    AnchorMessage, ControllerMessage, DumpRules, Link, Output, Rule, RuleUpdate, SendMeasurements,
    UsageRecorded, UsageReport,
};
use cxp_topology::IxpKey;
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tonic::{Status, Streaming};
use uuid::Uuid;

use super::anchors::{Dump, Errand};
use super::reports::{ReportLimit, bound_measurements, bounded_latency, check_usage};
use super::{Leader, Task, not_leading};
use crate::feed::{Subscription, Topic};
use crate::replica::Replica;

/// The most requests for a dump that an anchor may leave unanswered.
const MAX_DUMPS: usize = 8;
/// Each message counts as at least this many bytes towards its anchor's rate.
const MIN_MESSAGE_COST: usize = 1 << 10;
/// And one that becomes an entry in the log as this many.
const LOGGED_COST: usize = 1 << 20;

pub struct Session {
    leader: Arc<Leader>,
    replica: Replica,
    exchange: IxpKey,
    number: u64,
    errands: mpsc::Receiver<Errand>,
    changes: Subscription,
    /// The rules that the anchor has been told to hold, as of this version.
    sent: HashMap<Serial, Vec<Rule>>,
    /// The encoded size of each of those, by label, and of all.
    sent_sizes: HashMap<u32, usize>,
    sent_bytes: usize,
    limit: ReportLimit,
    impaired: (Vec<Output>, Vec<Link>),
    version: Option<u64>,
    /// One update is out at a time. What changes meanwhile goes into the next, all together.
    out_since: Option<Instant>,
    dumps: VecDeque<(oneshot::Sender<Dump>, Vec<Rule>)>,
}

impl Session {
    /// `anchor_version` is what the anchor has declared.
    pub fn new(
        leader: Arc<Leader>,
        replica: Replica,
        exchange: IxpKey,
        anchor_version: u32,
        limit: ReportLimit,
    ) -> Self {
        let (number, errands) = leader.anchors.connect(exchange, anchor_version);
        Self {
            changes: replica.feed.subscribe(Topic::Exchange(exchange)),
            leader,
            replica,
            exchange,
            number,
            errands,
            sent: HashMap::new(),
            sent_sizes: HashMap::new(),
            sent_bytes: 0,
            limit,
            impaired: Default::default(),
            version: None,
            out_since: None,
            dumps: VecDeque::new(),
        }
    }

    /// Runs until the anchor goes away, is replaced or `revoked`, or this node stops leading.
    pub async fn run(
        mut self,
        reports: Streaming<AnchorMessage>,
        orders: mpsc::Sender<Result<ControllerMessage, Status>>,
        revoked: impl Future<Output = Status>,
    ) {
        let leader = self.leader.clone();
        let status = tokio::select! {
            Err(status) = self.serve(reports, &orders) => status,
            () = leader.deposed() => not_leading(),
            status = revoked => status,
        };
        drop(self);
        _ = orders.send(Err(status)).await;
    }

    async fn serve(
        &mut self,
        mut reports: Streaming<AnchorMessage>,
        orders: &mpsc::Sender<Result<ControllerMessage, Status>>,
    ) -> Result<Infallible, Status> {
        let gone = || Status::unavailable("the anchor has gone");
        let mut order = self.update().await;
        loop {
            if order.is_some() {
                orders.send(Ok(ControllerMessage { kind: order })).await.map_err(|_| gone())?;
            }
            order = tokio::select! {
                report = reports.message() => {
                    let report = report?.ok_or_else(gone)?;
                    self.pace(&report).await;
                    self.hear(report.kind).await?
                }
                errand = self.errands.recv() => {
                    let replaced = || Status::aborted("another anchor has connected for this exchange");
                    self.relay(errand.ok_or_else(replaced)?)
                }
                () = self.changes.changed(), if self.out_since.is_none() => self.update().await,
            };
        }
    }

    /// An anchor that sends too much is read more slowly, and nothing of it is lost.
    async fn pace(&self, report: &AnchorMessage) {
        let least_cost = match &report.kind {
            Some(Report::UsageReport(_)) => LOGGED_COST,
            Some(Report::Acknowledgement(it)) if !it.rejected.is_empty() => LOGGED_COST,
            _ => MIN_MESSAGE_COST,
        };
        let cost = report.encoded_len().max(least_cost);
        let pause = self.leader.anchors.charge(self.exchange, cost);
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
    }

    async fn hear(&mut self, report: Option<Report>) -> Result<Option<Order>, Status> {
        let anchors = &self.leader.anchors;
        match report {
            Some(Report::Acknowledgement(confirmed)) if Some(confirmed.version) == self.version => {
                // Legs that lack a rule are taken off first, so that this cannot confirm them.
                self.report_rejections(&confirmed.rejected).await?;
                self.out_since
                    .take()
                    .into_iter()
                    .for_each(|sent| self.replica.metrics.count_confirmation(sent.elapsed()));
                anchors.acknowledge(self.exchange, self.number, confirmed.version);
            }
            Some(Report::ProbeArrival(mut arrival)) => {
                arrival.latency_us = bounded_latency(arrival.latency_us);
                anchors.probe_arrived(self.exchange, arrival);
            }
            Some(Report::Measurements(mut measured)) => {
                bound_measurements(&mut measured, &self.sent_sizes);
                anchors.heard(self.exchange, measured.counters);
                self.leader.health.record(
                    &*self.replica.state.read().await,
                    self.exchange,
                    measured.pathlets,
                );
            }
            Some(Report::RuleDump(held)) => {
                if let Some((reply, sent)) = self.dumps.pop_front() {
                    _ = reply.send(Dump { held, sent });
                }
            }
            Some(Report::UsageReport(report)) => return self.record_usage(report).await.map(Some),
            _ => {}
        }
        Ok(None)
    }

    async fn record_usage(&self, report: UsageReport) -> Result<Order, Status> {
        check_usage(&report)?;
        let (ixp, number) = (
            self.replica.state.read().await.topology()[self.exchange].id.to_string(),
            report.number,
        );
        let command = Kind::RecordUsage(RecordUsage { ixp, report: Some(report) });
        self.leader.submit(Default::default(), None, Task::Write(command.into())).await?;
        Ok(Order::UsageRecorded(UsageRecorded { number }))
    }

    async fn report_rejections(&self, rejected: &HashMap<u32, String>) -> Result<(), Status> {
        let Some(reason) = rejected.values().min() else { return Ok(()) };
        let rules = self.sent.values().flatten().filter(|rule| rejected.contains_key(&rule.label));
        let reject = Reject {
            ixp: self.replica.state.read().await.topology()[self.exchange].id.to_string(),
            reason: reason.chars().filter(|c| !c.is_control()).take(200).collect(),
            reservation_ids: rules
                .filter_map(|rule| Some(rule.reservation_id.parse::<Uuid>().ok()?.into()))
                .collect(),
        };
        self.leader
            .submit(Default::default(), None, Task::Write(Kind::Reject(reject).into()))
            .await
            .map(drop)
    }

    fn relay(&mut self, errand: Errand) -> Option<Order> {
        match errand {
            Errand::Probe(probe) => Some(Order::SendProbe(probe)),
            Errand::Measurements => Some(Order::SendMeasurements(SendMeasurements {})),
            Errand::Dump(_) if self.dumps.len() >= MAX_DUMPS => None,
            Errand::Dump(reply) => {
                // The stream is in order, so the dump must show exactly what has been sent by now.
                self.dumps.push_back((reply, self.sent.values().flatten().cloned().collect()));
                Some(Order::DumpRules(DumpRules {}))
            }
        }
    }

    /// Lets the anchor's messages be as large as it takes to report on its rules after an update.
    fn count_sent(&mut self, update: &RuleUpdate) {
        for label in &update.removed_labels {
            self.sent_bytes -= self.sent_sizes.remove(label).unwrap_or(0);
        }
        for rule in &update.rules {
            let size = rule.encoded_len();
            self.sent_bytes += size;
            self.sent_bytes -= self.sent_sizes.insert(rule.label, size).unwrap_or(0);
        }
        let probed_bytes: usize = update.impaired_outputs.iter().map(Message::encoded_len).sum();
        self.limit.allow_for(self.sent_bytes + probed_bytes);
    }

    /// The next update, unless the anchor has nothing to do and nothing to confirm.
    async fn update(&mut self) -> Option<Order> {
        let state = self.replica.state.clone().read_owned().await;
        let (version, complete) = (state.now().version, self.version.is_none());
        let mut serials = self.changes.take();
        if complete {
            serials.extend(state.index().exchanges.under(self.exchange));
        }
        let mut update =
            RuleUpdate { term: self.leader.term, version, complete, ..RuleUpdate::default() };
        for serial in serials {
            self.compare(&state, serial, &mut update);
        }
        let unconfirmed =
            (self.exchange, self.version.map_or(0, |sent| sent + 1))..=(self.exchange, u64::MAX);
        let awaited = state.index().awaited.between(unconfirmed).next().is_some();
        let impaired = state.impaired_at(&state.topology()[self.exchange].id);
        if !(complete || awaited)
            && impaired == self.impaired
            && update.rules.is_empty()
            && update.removed_labels.is_empty()
        {
            return None;
        }
        self.leader.anchors.forget_counters(self.exchange, &update.removed_labels);
        (update.impaired_outputs, update.impaired_inputs) = impaired.clone();
        self.impaired = impaired;
        self.count_sent(&update);
        (self.version, self.out_since) = (Some(version), Some(Instant::now()));
        Some(Order::RuleUpdate(update))
    }

    fn compare(&mut self, state: &State, serial: Serial, update: &mut RuleUpdate) {
        let wanted = state.rules(serial, &state.topology()[self.exchange].id);
        let before = self.sent.remove(&serial).unwrap_or_default();
        let gone = before.iter().filter(|old| wanted.iter().all(|new| new.label != old.label));
        update.removed_labels.extend(gone.map(|rule| rule.label));
        update.rules.extend(wanted.iter().filter(|rule| !before.contains(rule)).cloned());
        let changed = state.reservation(serial).filter(|_| wanted != before && !update.complete);
        update.request_ids.extend(changed.and_then(|held| {
            self.leader.anchors.causes.of(held.id).map(|cause| (held.id.to_string(), cause))
        }));
        if !wanted.is_empty() {
            self.sent.insert(serial, wanted);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.leader.anchors.disconnect(self.exchange, self.number);
    }
}
