//! One anchor's connection: all its rules, then the differences.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;

use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::controller_message::Kind as Order;
use cxp_proto::v1::{AnchorMessage, ControllerMessage, DumpRules, Rule, RuleUpdate};
use cxp_topology::IxpKey;
use tokio::sync::{mpsc, oneshot};
use tonic::{Status, Streaming};

use super::anchors::{Dump, Errand};
use super::{Leader, not_leading};
use crate::feed::{Subscription, Topic};
use crate::replica::Replica;
use crate::state::{Serial, State};

pub struct Session {
    leader: Arc<Leader>,
    replica: Replica,
    exchange: IxpKey,
    number: u64,
    errands: mpsc::Receiver<Errand>,
    changes: Subscription,
    /// The rules that the anchor has been told to hold, as of this version.
    sent: HashMap<Serial, Vec<Rule>>,
    version: Option<u64>,
    /// One update is out at a time. What changes meanwhile goes into the next, all together.
    awaiting_acknowledgement: bool,
    dumps: VecDeque<(oneshot::Sender<Dump>, Vec<Rule>)>,
}

impl Session {
    pub fn new(leader: Arc<Leader>, replica: Replica, exchange: IxpKey) -> Self {
        let (number, errands) = leader.anchors.connect(exchange);
        let changes = replica.feed.subscribe(Topic::Exchange(exchange));
        let (sent, version, awaiting_acknowledgement, dumps) = Default::default();
        Self {
            leader,
            replica,
            exchange,
            number,
            errands,
            changes,
            sent,
            version,
            awaiting_acknowledgement,
            dumps,
        }
    }

    /// Runs until the anchor goes away, another takes its place, or this node stops leading.
    pub async fn run(
        mut self,
        reports: Streaming<AnchorMessage>,
        orders: mpsc::Sender<Result<ControllerMessage, Status>>,
    ) {
        let leader = self.leader.clone();
        let status = tokio::select! {
            Err(status) = self.serve(reports, &orders) => status,
            () = leader.deposed() => not_leading(),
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
                    self.hear(report?.ok_or_else(gone)?.kind);
                    None
                }
                errand = self.errands.recv() => {
                    let replaced = || Status::aborted("another anchor has connected for this exchange");
                    Some(self.relay(errand.ok_or_else(replaced)?))
                }
                () = self.changes.changed(), if !self.awaiting_acknowledgement => self.update().await,
            };
        }
    }

    fn hear(&mut self, report: Option<Report>) {
        let anchors = &self.leader.anchors;
        match report {
            Some(Report::Acknowledgement(confirmed)) if Some(confirmed.version) == self.version => {
                self.awaiting_acknowledgement = false;
                anchors.acknowledge(self.exchange, self.number, confirmed.version);
            }
            Some(Report::ProbeArrival(arrival)) => anchors.probe_arrived(arrival),
            Some(Report::RuleDump(held)) => {
                if let Some((reply, sent)) = self.dumps.pop_front() {
                    _ = reply.send(Dump { held, sent });
                }
            }
            _ => {}
        }
    }

    fn relay(&mut self, errand: Errand) -> Order {
        match errand {
            Errand::Probe(probe) => Order::SendProbe(probe),
            Errand::Dump(reply) => {
                // The stream is in order, so the dump must show exactly what has been sent by now.
                self.dumps.push_back((reply, self.sent.values().flatten().cloned().collect()));
                Order::DumpRules(DumpRules {})
            }
        }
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
        if !(complete || awaited) && update.rules.is_empty() && update.removed_labels.is_empty() {
            return None;
        }
        (self.version, self.awaiting_acknowledgement) = (Some(version), true);
        Some(Order::RuleUpdate(update))
    }

    fn compare(&mut self, state: &State, serial: Serial, update: &mut RuleUpdate) {
        let wanted = state.rules(serial, &state.topology()[self.exchange].id);
        let before = self.sent.remove(&serial).unwrap_or_default();
        let gone = before.iter().filter(|old| wanted.iter().all(|new| new.label != old.label));
        update.removed_labels.extend(gone.map(|rule| rule.label));
        update.rules.extend(wanted.iter().filter(|rule| !before.contains(rule)).cloned());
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
