//! The half of the driver that may take its time: rules and counters.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cxp_proto::v1::{Abilities, Counters, Link, Rule};
use tokio::time::Instant;

use super::Task;
use super::connection::{Connection, Failure};
use super::cookie::Mark;
use super::counters::Tallies;
use super::flows::FIRST_RULE_GROUP;
use super::held::{Held, is_liveness_group};
use super::install::Installer;
use super::shared::Shared;
use super::survey::{self, Survey};
use super::wanted::Wanted;
use super::wire::{ANY, meter};
use crate::diff::Changes;
use crate::switch::{Applied, Disconnected, Event, Switch};

/// A switch that has failed a request is left alone for this long. Its probes go on meanwhile.
const PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct OpenFlowSwitch {
    shared: Arc<Shared>,
    _supervisor: Arc<Task>,
    mark: Mark,
    /// The connection that the agent has been told of.
    connection: Option<Arc<Connection>>,
    /// Until then, no connection is taken up. It is set by a failure that the agent must hear of.
    paused_until: Option<Instant>,
    /// The records may be out of step with the switch, so it must be read before it is changed.
    is_after_break: bool,
    wanted: Wanted,
    held: Held,
    tallies: Tallies,
    restored: u64,
}

impl OpenFlowSwitch {
    pub(super) fn new(
        shared: Arc<Shared>,
        supervisor: Arc<Task>,
        mark: Mark,
        connection: Arc<Connection>,
        wanted: Wanted,
    ) -> Self {
        Self {
            shared,
            _supervisor: supervisor,
            mark,
            connection: Some(connection),
            paused_until: None,
            is_after_break: true,
            wanted,
            held: Held::default(),
            tallies: Tallies::default(),
            restored: 0,
        }
    }

    fn usable_connection(&self) -> Result<Arc<Connection>, Disconnected> {
        match &self.connection {
            Some(connection) if self.paused_until.is_none() => Ok(connection.clone()),
            _ => Err(Disconnected),
        }
    }

    fn fail(&mut self, failure: Failure) -> Disconnected {
        if let Failure::Unanswered(reason) = failure {
            tracing::warn!("the switch has failed a request: {reason}");
            self.paused_until = Some(Instant::now() + PAUSE);
        }
        Disconnected
    }

    fn set(&mut self, label: u32, rule: Option<Rule>) {
        match (self.wanted.rules().get(&label), &rule) {
            (Some(old), Some(new)) if old.reservation_id != new.reservation_id => {
                self.tallies.remove(label);
                self.held.reassigned.insert(label);
            }
            (_, None) => self.tallies.remove(label),
            _ => {}
        }
        self.wanted.set(label, rule);
    }

    async fn reconcile(&mut self, must_survey: bool) -> Result<Applied, Disconnected> {
        let connection = self.usable_connection()?;
        // This stays set if the work fails, or is cancelled.
        let is_after_break = std::mem::replace(&mut self.is_after_break, true);
        self.wanted.avoid(self.shared.liveness.lock().avoided());
        let done = if must_survey || is_after_break {
            self.restore(&connection, is_after_break).await
        } else {
            self.install(&connection, BTreeSet::new()).await
        };
        let rejected = std::mem::take(&mut self.wanted.rejected);
        done.map_err(|failure| self.fail(failure))?;
        self.is_after_break = false;
        Ok(Applied { rejected, restored: std::mem::take(&mut self.restored) })
    }

    async fn restore(
        &mut self,
        connection: &Connection,
        is_after_break: bool,
    ) -> Result<(), Failure> {
        self.shared.has_drifted.store(false, Ordering::Relaxed);
        self.shared.liveness.lock().end_inheritance(&self.shared);
        self.survey(connection, is_after_break).await?;
        let groups = self.held.groups.keys().filter(|&&id| !is_liveness_group(id));
        let mut labels: BTreeSet<_> = groups.map(|id| id - FIRST_RULE_GROUP).collect();
        labels.extend(self.held.flows.keys());
        labels.extend(self.wanted.labels());
        self.install(connection, labels).await?;

        let flows = self.held.flows.values().flatten().map(|flow| &flow.record);
        let meters = self.held.meters.values().map(|meter| &meter.record);
        if flows.chain(meters).chain(self.held.groups.values()).any(|it| it.awaits_listing()) {
            self.survey(connection, false).await?;
        }
        Ok(())
    }

    async fn survey(
        &mut self,
        connection: &Connection,
        is_after_break: bool,
    ) -> Result<(), Failure> {
        let Self { shared, held, restored, mark, .. } = self;
        Survey { connection, shared, held, restored, mark: *mark, is_after_break }.run().await
    }

    async fn install(
        &mut self,
        connection: &Connection,
        labels: BTreeSet<u32>,
    ) -> Result<(), Failure> {
        let Self { shared, wanted, held, tallies, restored, .. } = self;
        Installer { connection, shared, wanted, held, tallies, restored }.run(labels).await
    }

    async fn read_counters(
        &mut self,
        connection: &Connection,
    ) -> Result<HashMap<u32, Counters>, Failure> {
        // Meters come last: where flows must say what was offered, the drops are then the later count.
        let slices = survey::list_flows(connection, 2 * self.held.flows.len()).await?;
        let meters = survey::meter_stats(connection, ANY).await?;
        let mut counters = HashMap::new();
        for flows in slices {
            counters.extend(self.tallies.read(flows, &meters));
            tokio::task::yield_now().await;
        }
        let rules = self.wanted.rules();
        // OpenFlow 1.3 has no event for a flow that goes with its meter.
        let is_metered = |label: &u32| rules.get(label).is_some_and(|it| it.classifier.is_some());
        if self.held.flows.keys().any(|label| is_metered(label) && !counters.contains_key(label)) {
            self.shared.has_drifted.store(true, Ordering::Relaxed);
        }
        self.tallies.retain(|label| counters.contains_key(&label) || rules.contains_key(&label));
        Ok(counters)
    }

    fn next_event(&mut self) -> Option<Event> {
        let is_paused = self.paused_until.is_some();
        if self.connection.take_if(|connection| is_paused || connection.is_closed()).is_some() {
            self.is_after_break = true;
            return Some(Event::Disconnected);
        }
        self.paused_until.take_if(|until| *until <= Instant::now());
        if self.paused_until.is_some() {
            return None;
        }
        if self.connection.is_none() {
            let connection = self.shared.connection()?;
            self.wanted.set_features(connection.features);
            self.connection = Some(connection);
            return Some(Event::Reconnected);
        }
        let mut liveness = self.shared.liveness.lock();
        if self.wanted.lags_behind(liveness.avoided()) {
            self.wanted.avoid(liveness.avoided());
            return Some(Event::Pending);
        }
        liveness.end_inheritance(&self.shared);
        self.shared.has_drifted.swap(false, Ordering::Relaxed).then_some(Event::Drifted)
    }
}

impl Switch for OpenFlowSwitch {
    fn abilities(&self) -> Abilities {
        let polices = self.wanted.features.meters.has(meter::KBPS);
        let ethernet = self.wanted.features.wraps_frames;
        Abilities { polices, codes: false, outlives_agent: true, ethernet, ..Abilities::default() }
    }

    fn listen_on(&mut self, inputs: Vec<Link>) {
        self.wanted.listen_on(&inputs);
    }

    async fn sync(&mut self, rules: Vec<Rule>) -> Result<Applied, Disconnected> {
        let kept: HashSet<_> = rules.iter().map(|rule| rule.label).collect();
        let ended = self.wanted.rules().keys().filter(|label| !kept.contains(label));
        for label in ended.copied().collect::<Vec<_>>() {
            self.set(label, None);
        }
        self.wanted.expect(rules.len());
        for rule in rules {
            self.set(rule.label, Some(rule));
            tokio::task::coop::consume_budget().await;
        }
        self.reconcile(true).await
    }

    async fn apply(&mut self, changes: Changes) -> Result<Applied, Disconnected> {
        let kept: HashSet<_> = changes.put.iter().map(|rule| rule.label).collect();
        for label in changes.removed.into_iter().filter(|label| !kept.contains(label)) {
            self.set(label, None);
        }
        for rule in changes.put {
            self.set(rule.label, Some(rule));
            tokio::task::coop::consume_budget().await;
        }
        self.reconcile(false).await
    }

    async fn counters(&mut self) -> Result<HashMap<u32, Counters>, Disconnected> {
        let connection = self.usable_connection()?;
        self.read_counters(&connection).await.map_err(|failure| self.fail(failure))
    }

    async fn event(&mut self) -> Event {
        loop {
            if let Some(event) = self.next_event() {
                return event;
            }
            let notified = self.shared.notify.notified();
            match self.paused_until {
                Some(until) => _ = tokio::time::timeout_at(until, notified).await,
                None => notified.await,
            }
        }
    }
}
