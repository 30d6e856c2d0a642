//! Which anchors are connected to this leader, and what each has confirmed.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use cxp_engine::state::{Leg, Stage, State};
use cxp_proto::v1::{Counters, ProbeArrival, Rule, RuleDump, SendProbe};
use cxp_topology::{IxpId, IxpKey};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot};

use super::causes::Causes;
use crate::rate::Rate;

/// What one exchange's anchor may send, over all its sessions.
const BYTES_PER_SECOND: f64 = (8 << 20) as f64;
const BURST_BYTES: f64 = (128 << 20) as f64;
/// A session starts with all the exchange's rules, so it counts as this much.
const SESSION_COST: usize = 8 << 20;

/// What a switch holds, and what it had been sent by then.
pub struct Dump {
    pub held: RuleDump,
    pub sent: Vec<Rule>,
}

pub(super) enum Errand {
    Probe(SendProbe),
    Measurements,
    Dump(oneshot::Sender<Dump>),
}

struct Connection {
    session: u64,
    anchor_version: u32,
    errands: mpsc::Sender<Errand>,
    /// The latest version that it has confirmed over this connection.
    version: Option<u64>,
    connected: Instant,
    heard: Instant,
    /// By label.
    counters: HashMap<u32, Counters>,
}

#[derive(Default)]
struct Inner {
    connections: HashMap<IxpKey, Connection>,
    sessions: u64,
    rates: HashMap<IxpKey, Rate>,
    acknowledgements: Vec<(IxpKey, RangeInclusive<u64>)>,
    /// Each with the egress that it is for. In a tree it reaches the others too.
    probes: HashMap<u64, (IxpKey, mpsc::Sender<ProbeArrival>)>,
}

#[derive(Default)]
pub struct Anchors {
    inner: Mutex<Inner>,
    bell: Notify,
    pub(super) causes: Causes,
}

impl Anchors {
    /// Starts a session, which closes the errands of any earlier one for the exchange.
    pub(super) fn connect(
        &self,
        exchange: IxpKey,
        anchor_version: u32,
    ) -> (u64, mpsc::Receiver<Errand>) {
        let (mut inner, (errands, receiver)) = (self.inner.lock(), mpsc::channel(64));
        inner.sessions += 1;
        let session = inner.sessions;
        inner.connections.insert(
            exchange,
            Connection {
                session,
                anchor_version,
                errands,
                version: None,
                connected: Instant::now(),
                heard: Instant::now(),
                counters: HashMap::new(),
            },
        );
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
        self.inner.lock().connections.get(&exchange).map(|at| at.anchor_version)
    }

    pub(super) fn disconnect(&self, exchange: IxpKey, session: u64) {
        let connections = &mut self.inner.lock().connections;
        if connections.get(&exchange).is_some_and(|connection| connection.session == session) {
            connections.remove(&exchange);
        }
    }

    pub(super) fn acknowledge(&self, exchange: IxpKey, session: u64, version: u64) {
        let Inner { connections, acknowledgements, .. } = &mut *self.inner.lock();
        if let Some(connection) = connections.get_mut(&exchange).filter(|at| at.session == session)
            && connection.version < Some(version)
        {
            let first = connection.version.replace(version).map_or(0, |before| before + 1);
            acknowledgements.push((exchange, first..=version));
            self.bell.notify_one();
        }
    }

    /// Waits until there may be acknowledgements to take.
    pub(super) async fn acknowledged(&self) {
        self.bell.notified().await;
    }

    /// The versions that anchors have newly confirmed.
    pub(super) fn take_acknowledgements(&self) -> Vec<(IxpKey, RangeInclusive<u64>)> {
        std::mem::take(&mut self.inner.lock().acknowledgements)
    }

    /// Notes that an anchor has spoken, with its news of counters.
    pub(super) fn heard(&self, exchange: IxpKey, counters: HashMap<u32, Counters>) {
        if let Some(connection) = self.inner.lock().connections.get_mut(&exchange) {
            connection.heard = Instant::now();
            connection.counters.extend(counters);
        }
    }

    pub(super) fn forget_counters(&self, exchange: IxpKey, labels: &[u32]) {
        if let Some(connection) = self.inner.lock().connections.get_mut(&exchange) {
            labels.iter().for_each(|label| _ = connection.counters.remove(label));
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

    /// When an anchor connected, and when it last spoke.
    pub(super) fn contact(&self, exchange: IxpKey) -> Option<(Instant, Instant)> {
        self.inner.lock().connections.get(&exchange).map(|at| (at.connected, at.heard))
    }

    pub(super) fn ask_for_measurements(&self, exchange: IxpKey) {
        self.inner
            .lock()
            .connections
            .get(&exchange)
            .map(|at| at.errands.try_send(Errand::Measurements));
    }

    pub fn is_connected(&self, exchange: IxpKey) -> bool {
        self.inner.lock().connections.contains_key(&exchange)
    }

    fn version(&self, state: &State, ixp: &IxpId) -> Option<u64> {
        let exchange = state.topology().exchange_key(ixp).ok()?;
        self.inner.lock().connections.get(&exchange)?.version
    }

    /// Whether an exchange's anchor is connected and has confirmed a full set of rules.
    pub fn is_synced(&self, state: &State, ixp: &IxpId) -> bool {
        self.version(state, ixp).is_some()
    }

    /// The exchanges for which that is not so, in order.
    pub fn away(&self, state: &State) -> Vec<IxpKey> {
        let connections = &self.inner.lock().connections;
        let is_away = |key: &IxpKey| connections.get(key).is_none_or(|at| at.version.is_none());
        (0..state.topology().exchange_count()).map(IxpKey::new).filter(is_away).collect()
    }

    /// The exchanges that have yet to confirm a leg's present stage.
    pub fn missing<'a>(&self, state: &State, leg: &'a Leg) -> Vec<&'a IxpId> {
        // An anchor that has never connected has nothing to delete.
        let concerned = |ixp: &&IxpId| leg.stage != Stage::Removing || state.anchor(ixp).is_some();
        let behind = |ixp: &&IxpId| self.version(state, ixp) < Some(leg.since.version);
        leg.awaited().filter(concerned).filter(behind).collect()
    }

    /// Asks an anchor what its switch holds. `None` if it is not connected, or goes away.
    pub async fn dump(&self, exchange: IxpKey) -> Option<Dump> {
        let (reply, dump) = oneshot::channel();
        self.send(exchange, Errand::Dump(reply)).await?;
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
        let order = Errand::Probe(SendProbe { label, probe_id, leg_index });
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

    async fn send(&self, exchange: IxpKey, errand: Errand) -> Option<()> {
        let errands = self.inner.lock().connections.get(&exchange)?.errands.clone();
        errands.send(errand).await.ok()
    }
}
