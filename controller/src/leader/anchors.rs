//! Which anchors are connected to this leader, and what each has confirmed.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::{Duration, Instant};

use cxp_engine::anchors::AnchorTable;
use cxp_engine::state::State;
use cxp_proto::v1::{
    Counters, Measurements, ProbeArrival, RouterReport, Rule, RuleDump, SendProbe,
};
use cxp_topology::IxpKey;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tokio::sync::{Notify, mpsc, oneshot};

use super::causes::Causes;
use crate::rate::Rate;

/// What one exchange's anchor may send, over all its sessions.
const BYTES_PER_SECOND: f64 = (8 << 20) as f64;
const BURST_BYTES: f64 = (128 << 20) as f64;
/// A session starts with all the exchange's rules, so it counts as this much.
const SESSION_COST: usize = 8 << 20;
/// If reviews are further apart, the leader has been too busy to read what anchors have sent.
const MAX_REVIEW_INTERVAL: Duration = Duration::from_millis(750);

/// What a switch holds, and what it had been sent by then.
pub struct Dump {
    pub held: RuleDump,
    pub sent: Vec<Rule>,
}

pub(super) enum AnchorCommand {
    Probe(SendProbe),
    /// With the incoming pathlets that it is to be a witness of.
    Measurements(Vec<String>),
    Dump(oneshot::Sender<Dump>),
}

/// An anchor speaks of its routers every second.
const ROUTERS_FRESH: Duration = Duration::from_secs(5);

struct Connection {
    session: u64,
    /// The leader's uptime when it began.
    since: Duration,
    commands: mpsc::Sender<AnchorCommand>,
    /// By label.
    counters: HashMap<u32, Counters>,
    /// The latest of all that it has said of its routers.
    routers: RouterReport,
    routers_heard: Duration,
}

#[derive(Default)]
struct Inner {
    connections: HashMap<IxpKey, Connection>,
    sessions: u64,
    reviewed: Duration,
    rates: HashMap<IxpKey, Rate>,
    /// Each with the egress that it is for. In a tree it reaches the others too.
    probes: HashMap<u64, (IxpKey, mpsc::Sender<ProbeArrival>)>,
}

pub struct Anchors {
    elected: Instant,
    inner: Mutex<Inner>,
    /// Written only while `inner` is locked.
    table: RwLock<AnchorTable>,
    notify: Notify,
    pub(super) causes: Causes,
}

impl Anchors {
    pub(super) fn new() -> Self {
        Self {
            elected: Instant::now(),
            inner: Mutex::default(),
            table: RwLock::default(),
            notify: Notify::new(),
            causes: Causes::default(),
        }
    }

    /// The time since this node was elected, which is the engine's steady clock.
    pub fn uptime(&self) -> Duration {
        self.elected.elapsed()
    }

    /// What each anchor has confirmed. No other method may be called while this is held.
    pub fn table(&self) -> RwLockReadGuard<'_, AnchorTable> {
        self.table.read_recursive()
    }

    /// Starts a session, which closes the commands of any earlier one for the exchange.
    pub(super) fn connect(
        &self,
        exchange: IxpKey,
        anchor_version: u32,
    ) -> (u64, mpsc::Receiver<AnchorCommand>) {
        let mut inner = self.inner.lock();
        let (commands, receiver) = mpsc::channel(64);
        inner.sessions += 1;
        let session = inner.sessions;
        let (counters, routers) = Default::default();
        let since = self.uptime();
        let connection =
            Connection { session, since, commands, counters, routers, routers_heard: since };
        inner.connections.insert(exchange, connection);
        self.table.write().connect(exchange, anchor_version, self.uptime());
        self.notify.notify_one();
        (session, receiver)
    }

    /// Counts bytes against an exchange's rate, and returns how long its anchor must now wait.
    pub(super) fn charge(&self, exchange: IxpKey, bytes: usize) -> Duration {
        let rates = &mut self.inner.lock().rates;
        let fresh = || Rate::new(BYTES_PER_SECOND, BURST_BYTES);
        rates.entry(exchange).or_insert_with(fresh).take(bytes as f64)
    }

    /// Whether an exchange's rate has room for another session now.
    pub fn admit_session(&self, exchange: IxpKey) -> bool {
        let has_room = self.charge(exchange, 0).is_zero();
        if has_room {
            self.charge(exchange, SESSION_COST);
        }
        has_room
    }

    /// What an exchange's anchor has declared, while it is connected.
    pub fn anchor_version(&self, exchange: IxpKey) -> Option<u32> {
        self.table().contact(exchange).map(|contact| contact.version)
    }

    pub(super) fn disconnect(&self, exchange: IxpKey, session: u64) {
        let connections = &mut self.inner.lock().connections;
        if connections.get(&exchange).is_some_and(|connection| connection.session == session) {
            connections.remove(&exchange);
            self.table.write().disconnect(exchange, self.uptime());
            self.notify.notify_one();
        }
    }

    pub(super) fn acknowledge(&self, exchange: IxpKey, session: u64, version: u64) {
        let connections = &self.inner.lock().connections;
        if connections.get(&exchange).is_some_and(|connection| connection.session == session) {
            self.table.write().confirm(exchange, version, self.uptime());
            self.notify.notify_one();
        }
    }

    pub(super) fn await_confirmation(&self, exchange: IxpKey, session: u64) {
        let connections = &self.inner.lock().connections;
        if connections.get(&exchange).is_some_and(|connection| connection.session == session) {
            self.table.write().await_confirmation(exchange, self.uptime());
        }
    }

    /// Finds the anchors that have stopped answering or confirming.
    pub(super) fn review(&self, state: &State) {
        let mut inner = self.inner.lock();
        let mut table = self.table.write();
        let now = self.uptime();
        let pause = now - std::mem::replace(&mut inner.reviewed, now);
        if pause > MAX_REVIEW_INTERVAL {
            table.excuse(pause, now);
        }
        if table.review(state, now) {
            self.notify.notify_one();
        }
    }

    /// Waits until an anchor may have come, gone or confirmed something.
    pub(super) async fn changed(&self) {
        self.notify.notified().await;
    }

    /// Notes that an anchor has spoken, with its news of counters.
    pub(super) fn heard(&self, exchange: IxpKey, measurements: &Measurements) {
        if let Some(connection) = self.inner.lock().connections.get_mut(&exchange) {
            if self.table.write().hear(exchange, measurements.switch_is_away, self.uptime()) {
                self.notify.notify_one();
            }
            connection.counters.extend(&measurements.counters);
        }
    }

    pub(super) fn heard_of_routers(&self, exchange: IxpKey, report: RouterReport) {
        let mut inner = self.inner.lock();
        if let Some(Connection { routers, routers_heard, .. }) =
            inner.connections.get_mut(&exchange)
        {
            *routers_heard = self.uptime();
            routers.steering.extend(report.steering);
            if report.is_whole {
                routers.sessions = report.sessions;
                routers.measurements = report.measurements;
            }
        }
    }

    /// Reads what an anchor has said of its routers, unless it has fallen silent.
    pub fn routers<T>(&self, exchange: IxpKey, read: impl FnOnce(&RouterReport) -> T) -> Option<T> {
        let inner = self.inner.lock();
        let connection = inner.connections.get(&exchange)?;
        (self.uptime() < connection.routers_heard + ROUTERS_FRESH)
            .then(|| read(&connection.routers))
    }

    pub(super) fn forget_labels(&self, exchange: IxpKey, labels: &[u32]) {
        if let Some(connection) = self.inner.lock().connections.get_mut(&exchange) {
            for label in labels {
                connection.counters.remove(label);
                connection.routers.steering.remove(label);
            }
        }
    }

    pub fn counters(&self, exchange: IxpKey, label: u32) -> Option<Counters> {
        Some(
            self.inner
                .lock()
                .connections
                .get(&exchange)?
                .counters
                .get(&label)
                .copied()
                .unwrap_or_default(),
        )
    }

    /// For how long an exchange's anchor has been connected.
    pub(super) fn connected_for(&self, exchange: IxpKey) -> Option<Duration> {
        let since = self.inner.lock().connections.get(&exchange)?.since;
        Some(self.uptime().saturating_sub(since))
    }

    pub(super) fn ask_for_measurements(&self, exchange: IxpKey, pathlets: Vec<String>) {
        self.inner
            .lock()
            .connections
            .get(&exchange)
            .map(|at| at.commands.try_send(AnchorCommand::Measurements(pathlets)));
    }

    pub fn is_connected(&self, exchange: IxpKey) -> bool {
        self.inner.lock().connections.contains_key(&exchange)
    }

    /// Asks an anchor what its switch holds. `None` if it is not connected, or goes away.
    pub async fn dump(&self, exchange: IxpKey) -> Option<Dump> {
        let (reply, dump) = oneshot::channel();
        self.send(exchange, AnchorCommand::Dump(reply)).await?;
        dump.await.ok()
    }

    /// Has an anchor send a probe along a leg. Its arrival, if any, comes to `arrivals`.
    pub async fn probe(
        &self,
        (exchange, egress): (IxpKey, IxpKey),
        label: u32,
        leg_index: Option<u32>,
        arrivals: mpsc::Sender<ProbeArrival>,
    ) -> Option<()> {
        // Random, so that a late probe of an earlier leader is not taken for one of these.
        let probe_id = uuid::Uuid::new_v4().as_u64_pair().1;
        {
            let probes = &mut self.inner.lock().probes;
            probes.retain(|_, (_, waiting)| !waiting.is_closed());
            probes.insert(probe_id, (egress, arrivals));
        }
        // An anchor that has stopped reading must not hold up whoever is testing it.
        let order = AnchorCommand::Probe(SendProbe { label, probe_id, leg_index });
        tokio::time::timeout(std::time::Duration::from_secs(1), self.send(exchange, order))
            .await
            .ok()?
    }

    pub(super) fn probe_arrived(&self, exchange: IxpKey, arrival: ProbeArrival) {
        if let Entry::Occupied(probe) = self.inner.lock().probes.entry(arrival.probe_id)
            && probe.get().0 == exchange
        {
            _ = probe.remove().1.try_send(arrival);
        }
    }

    async fn send(&self, exchange: IxpKey, command: AnchorCommand) -> Option<()> {
        let commands = self.inner.lock().connections.get(&exchange)?.commands.clone();
        commands.send(command).await.ok()
    }
}
