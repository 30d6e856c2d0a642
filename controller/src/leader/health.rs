//! Carries out the monitor's verdicts on the pathlets.

use std::time::Duration;

use cxp_engine::monitor::{Conclusion, LegProbe, Monitor, Verdict};
use cxp_engine::state::State;
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::PathletMeasurement;
use cxp_topology::{IxpKey, PathletId};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Leader, Task};
use crate::replica::Replica;

const TICK: Duration = Duration::from_millis(250);
/// A switch is tested with this many probes, and has this long to pass one on.
const TEST_PROBES: usize = 3;
const TEST_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Health {
    monitor: Mutex<Monitor>,
    notify: Notify,
}

impl Leader {
    pub(super) fn record_measurements(
        &self,
        state: &State,
        from: IxpKey,
        measurements: Vec<PathletMeasurement>,
    ) {
        let mut monitor = self.health.monitor.lock();
        monitor.record(state, from, measurements, self.anchors.uptime());
        if monitor.has_suspects() {
            self.health.notify.notify_one();
        }
    }

    pub fn measurement(&self, pathlet: &PathletId) -> Option<PathletMeasurement> {
        self.health.monitor.lock().measurement(pathlet, self.anchors.uptime()).cloned()
    }

    pub(super) async fn watch_health(&self, replica: &Replica) {
        loop {
            _ = tokio::time::timeout(TICK, self.health.notify.notified()).await;
            let state = replica.state.read().await;
            let anchors = self.anchors.table().clone();
            let verdicts =
                self.health.monitor.lock().verdicts(&state, &anchors, self.anchors.uptime());
            drop(state);
            futures::future::join_all(
                verdicts.into_iter().map(|(id, verdict)| self.act(replica, id, verdict)),
            )
            .await;
        }
    }

    async fn act(&self, replica: &Replica, id: PathletId, verdict: Verdict) {
        let conclusion = match verdict {
            Verdict::Set(conclusion) => conclusion,
            Verdict::AskAnchor(exchange) => return self.anchors.ask_for_measurements(exchange),
            Verdict::TestSwitch(exchange, probes) => {
                if self.any_arrives(exchange, probes).await {
                    return self.health.monitor.lock().switch_forwards(&id, self.anchors.uptime());
                }
                Conclusion::Unreachable
            }
        };
        tracing::info!(pathlet = %id, ?conclusion, "a pathlet's health has changed");
        let state = replica.state.read().await;
        let command =
            self.health.monitor.lock().conclude(&state, &id, conclusion, self.anchors.uptime());
        drop(state);
        _ = self
            .submit(Default::default(), None, Task::Write(Kind::SetHealth(command).into()))
            .await;
    }

    async fn any_arrives(&self, from: IxpKey, probes: Vec<LegProbe>) -> bool {
        let (arrivals, mut arrived) = tokio::sync::mpsc::channel(1);
        for LegProbe { label, leg_index, egress } in probes.into_iter().cycle().take(TEST_PROBES) {
            self.anchors.probe((from, egress), label, Some(leg_index), arrivals.clone()).await;
        }
        tokio::time::timeout(TEST_TIMEOUT, arrived.recv()).await.is_ok()
    }
}
