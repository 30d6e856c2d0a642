//! One anchor's connection: all its rules, then the differences.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use cxp_engine::rule_sync::RuleSync;
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{RecordUsage, SetSteering};
use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::controller_message::Kind as Order;
use cxp_proto::v1::{
    Acknowledgement, AnchorMessage, ControllerMessage, DumpRules, RouterReport, Rule, RuleUpdate,
    SendMeasurements, Steering, UsageRecorded, UsageReport,
};
use cxp_topology::{Asn, IxpKey};
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tonic::{Status, Streaming};
use uuid::Uuid;

use super::anchors::{AnchorCommand, Dump};
use super::reports::{
    ReportLimit, bound_measurements, bound_routers, bounded_latency, check_usage,
};
use super::{Leader, Task, not_leading};
use crate::feed::{Subscription, Topic};
use crate::replica::Replica;

/// The most requests for a dump that an anchor may leave unanswered.
const MAX_DUMPS: usize = 8;
/// Each message counts as at least this many bytes towards its anchor's rate.
const MIN_MESSAGE_COST: usize = 1 << 10;
/// And one that becomes an entry in the log as this many.
const LOGGED_COST: usize = 1 << 20;
const MAX_LOGGED_FLOWS: usize = 512;

pub struct Session {
    leader: Arc<Leader>,
    replica: Replica,
    exchange: IxpKey,
    number: u64,
    anchor_version: u32,
    commands: mpsc::Receiver<AnchorCommand>,
    changes: Subscription,
    rules: RuleSync,
    /// The encoded size of each rule that it has been sent, by label, and of all.
    sent_sizes: HashMap<u32, usize>,
    sent_bytes: usize,
    /// The reservation of each that is an ingress.
    ingresses: HashMap<u32, Uuid>,
    limit: ReportLimit,
    /// The ISPs whose announcements it has been asked for.
    learned_asns: Vec<u32>,
    /// One update is out at a time. What changes meanwhile goes into the next, all together.
    out_since: Option<Instant>,
    dumps: VecDeque<(oneshot::Sender<Dump>, Vec<Rule>)>,
    /// Its exchange has been removed. The session ends once the switch has deleted its rules.
    is_removed: bool,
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
        let (number, commands) = leader.anchors.connect(exchange, anchor_version);
        Self {
            changes: replica.feed.subscribe(Topic::Exchange(exchange)),
            rules: RuleSync::new(exchange, leader.term, anchor_version),
            anchor_version,
            leader,
            replica,
            exchange,
            number,
            commands,
            sent_sizes: HashMap::new(),
            sent_bytes: 0,
            ingresses: HashMap::new(),
            limit,
            learned_asns: Vec::new(),
            out_since: None,
            dumps: VecDeque::new(),
            is_removed: false,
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
            if self.is_removed && self.out_since.is_none() {
                return Err(Status::failed_precondition("this exchange has been removed"));
            }
            order = tokio::select! {
                report = reports.message() => {
                    let report = report?.ok_or_else(gone)?;
                    self.pace(&report).await;
                    self.hear(report.kind).await?
                }
                command = self.commands.recv() => {
                    let replaced = || Status::aborted("another anchor has connected for this exchange");
                    self.relay(command.ok_or_else(replaced)?)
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
            Some(Report::Acknowledgement(confirmed))
                if Some(confirmed.version) == self.rules.version() =>
            {
                // Legs that lack a rule are taken off first, so that this cannot confirm them.
                self.report_rejections(&confirmed).await?;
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
                anchors.heard(self.exchange, &measured);
                self.replica.metrics.count_restored(measured.restored);
                let state = self.replica.state.read().await;
                self.leader.record_measurements(&state, self.exchange, measured);
            }
            Some(Report::RouterReport(mut report)) => {
                bound_routers(&mut report, &self.sent_sizes);
                if report.is_whole {
                    let state = self.replica.state.read().await;
                    self.leader.record_access(&state, self.exchange, &report.measurements);
                }
                self.record_steering(&report).await?;
                anchors.heard_of_routers(self.exchange, report);
            }
            Some(Report::RouteReport(report)) if self.learned_asns.contains(&report.asn) => {
                let ixp = self.replica.state.read().await.topology()[self.exchange].id.clone();
                if let Ok(asn) = Asn::new(report.asn) {
                    self.leader.routes.hear((ixp, asn), &report).await;
                }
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

    async fn record_steering(&self, report: &RouterReport) -> Result<(), Status> {
        let state = self.replica.state.read().await;
        let ixp = &state.topology()[self.exchange].id;
        let change = |(label, steering): (&u32, &Steering)| {
            let fault = steering.is_anchors_fault.then_some(steering.problem.as_str());
            state.steering_change(ixp, (*self.ingresses.get(label)?, *label), fault)
        };
        let flows: Vec<_> = report.steering.iter().filter_map(change).collect();
        let ixp = ixp.to_string();
        drop(state);
        for flows in flows.chunks(MAX_LOGGED_FLOWS) {
            tokio::time::sleep(self.leader.anchors.charge(self.exchange, LOGGED_COST)).await;
            let command = Kind::SetSteering(SetSteering { ixp: ixp.clone(), flows: flows.into() });
            self.leader.submit(Default::default(), None, Task::Write(command.into())).await?;
        }
        Ok(())
    }

    async fn record_usage(&self, report: UsageReport) -> Result<Order, Status> {
        check_usage(&report)?;
        let ixp = self.replica.state.read().await.topology()[self.exchange].id.to_string();
        let number = report.number;
        let command = Kind::RecordUsage(RecordUsage { ixp, report: Some(report) });
        self.leader.submit(Default::default(), None, Task::Write(command.into())).await?;
        Ok(Order::UsageRecorded(UsageRecorded { number }))
    }

    async fn report_rejections(&self, acknowledgement: &Acknowledgement) -> Result<(), Status> {
        if acknowledgement.rejected.is_empty() {
            return Ok(());
        }
        let rejections = self.rules.rejections(&*self.replica.state.read().await, acknowledgement);
        for reject in rejections {
            let task = Task::Write(Kind::Reject(reject).into());
            self.leader.submit(Default::default(), None, task).await?;
        }
        Ok(())
    }

    fn relay(&mut self, command: AnchorCommand) -> Option<Order> {
        match command {
            AnchorCommand::Probe(probe) => Some(Order::SendProbe(probe)),
            AnchorCommand::Measurements(mut witness_pathlet_ids) => {
                if self.anchor_version < 2 {
                    witness_pathlet_ids.clear();
                }
                Some(Order::SendMeasurements(SendMeasurements { witness_pathlet_ids }))
            }
            AnchorCommand::Dump(_) if self.dumps.len() >= MAX_DUMPS => None,
            AnchorCommand::Dump(reply) => {
                // The stream is in order, so the dump must show exactly what has been sent by now.
                self.dumps.push_back((reply, self.rules.sent_rules().cloned().collect()));
                Some(Order::DumpRules(DumpRules {}))
            }
        }
    }

    /// Lets the anchor's messages be as large as it takes to report on its rules after an update.
    fn count_sent(&mut self, update: &RuleUpdate) {
        for label in &update.removed_labels {
            self.sent_bytes -= self.sent_sizes.remove(label).unwrap_or(0);
            self.ingresses.remove(label);
        }
        for rule in &update.rules {
            let id = rule.classifier.as_ref().and_then(|_| rule.reservation_id.parse().ok());
            self.ingresses.extend(id.map(|id| (rule.label, id)));
            let size = rule.encoded_len();
            self.sent_bytes += size;
            self.sent_bytes -= self.sent_sizes.insert(rule.label, size).unwrap_or(0);
        }
        let probed_bytes: usize = update.impaired_outputs.iter().map(Message::encoded_len).sum();
        let watched = update.impaired_inputs.iter().chain(&update.closed_access);
        let watched_bytes: usize = watched.map(Message::encoded_len).sum();
        self.limit.allow_for(self.sent_bytes + probed_bytes + watched_bytes);
    }

    /// The next update, unless the anchor has nothing to do and nothing to confirm.
    async fn update(&mut self) -> Option<Order> {
        let state = self.replica.state.clone().read_owned().await;
        let ixp = state.topology()[self.exchange].id.clone();
        self.is_removed = state.anchor(&ixp).is_none();
        let causes = &self.leader.anchors.causes;
        let update = self.rules.next_update(&state, self.changes.take(), |id| causes.of(id))?;
        self.leader.anchors.forget_labels(self.exchange, &update.removed_labels);
        self.count_sent(&update);
        drop(state);
        if update.complete || self.learned_asns != update.learned_asns {
            self.learned_asns.clone_from(&update.learned_asns);
            let is_wanted = |asn: &Asn| update.learned_asns.contains(&asn.number());
            self.leader.routes.tables().await.retain(|(at, asn), _| *at != ixp || is_wanted(asn));
        }
        self.out_since = Some(Instant::now());
        self.leader.anchors.await_confirmation(self.exchange, self.number);
        Some(Order::RuleUpdate(update))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.leader.anchors.disconnect(self.exchange, self.number);
    }
}
