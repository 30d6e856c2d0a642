//! Carries out the monitor's verdicts.

use std::time::Duration;

use cxp_engine::monitor::{LegProbe, Monitor, Verdicts};
use cxp_engine::state::State;
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::{AccessMeasurement, Measurements, PathletMeasurement};
use cxp_topology::{IxpKey, PathletId};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::{Leader, Task};
use crate::replica::Replica;

const TICK: Duration = Duration::from_millis(100);
/// However many anchors have news, verdicts are at least this far apart.
const MIN_PAUSE: Duration = Duration::from_millis(5);
/// How long a test waits for its probe.
const TEST_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Health {
    monitor: Mutex<Monitor>,
    notify: Notify,
}

impl Leader {
    pub(super) fn record_measurements(&self, state: &State, from: IxpKey, report: Measurements) {
        let mut monitor = self.health.monitor.lock();
        let now = self.anchors.uptime();
        if monitor.record(state, &self.anchors.table(), from, report, now) {
            self.health.notify.notify_one();
        }
    }

    pub(super) fn record_access(&self, state: &State, from: IxpKey, all: &[AccessMeasurement]) {
        let mut monitor = self.health.monitor.lock();
        monitor.record_access(state, &self.anchors.table(), from, all, self.anchors.uptime());
    }

    pub fn measurement(&self, pathlet: &PathletId) -> Option<PathletMeasurement> {
        self.health.monitor.lock().measurement(pathlet, self.anchors.uptime()).cloned()
    }

    pub(super) async fn watch_health(&self, replica: &Replica) {
        let (test, mut requested) = mpsc::unbounded_channel();
        let judge = async {
            loop {
                _ = tokio::time::timeout(TICK, self.health.notify.notified()).await;
                let Verdicts { commands, questions, tests, .. } = self.verdicts(replica).await;
                for (exchange, pathlets) in questions {
                    self.anchors.ask_for_measurements(exchange, pathlets);
                }
                tests.into_iter().for_each(|probe| _ = test.send(probe));
                futures::future::join_all(commands.into_iter().map(|it| self.log(it))).await;
                tokio::time::sleep(MIN_PAUSE).await;
            }
        };
        // A test takes seconds, and no other verdict waits for it.
        let run_tests = async {
            let mut running = FuturesUnordered::new();
            loop {
                tokio::select! {
                    Some((id, probe)) = requested.recv() => running.push(self.test(replica, id, probe)),
                    Some(()) = running.next() => {}
                }
            }
        };
        tokio::select! {
            () = judge => {}
            () = run_tests => {}
        }
    }

    async fn verdicts(&self, replica: &Replica) -> Verdicts {
        let state = replica.state.read().await;
        self.anchors.review(&state);
        let anchors = self.anchors.table().clone();
        self.health.monitor.lock().verdicts(&state, &anchors, self.anchors.uptime())
    }

    async fn log(&self, command: Kind) {
        tracing::info!(?command, "health has changed");
        _ = self.submit(Default::default(), None, Task::Write(command.into())).await;
    }

    async fn test(&self, replica: &Replica, pathlet: PathletId, probe: LegProbe) {
        let LegProbe { from, label, leg_index, egress } = probe;
        let (arrivals, mut arrived) = mpsc::channel(1);
        self.anchors.probe((from, egress), label, Some(leg_index), arrivals).await;
        if let Ok(Some(_)) = tokio::time::timeout(TEST_TIMEOUT, arrived.recv()).await {
            let state = replica.state.read().await;
            self.health.monitor.lock().switch_forwards(&state, &pathlet, self.anchors.uptime());
        }
    }
}
