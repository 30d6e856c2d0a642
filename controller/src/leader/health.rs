//! Turns anchors' measurements into changes of health. Only those changes go into the log.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use cxp_engine::state::{Fault, Side, State};
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::PathletMeasurement;
use cxp_topology::{IxpKey, Latency, Pathlet, PathletId};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Leader, Task};
use crate::replica::Replica;

const TICK: Duration = Duration::from_millis(250);
/// A measurement counts for this long, and is forgotten after that.
const FRESH: Duration = Duration::from_secs(60);
/// An anchor that has just connected may not have answered a probe yet.
const SETTLING: Duration = Duration::from_secs(1);
/// An anchor that answers neither probes nor the controller for this long is lost.
const LOST: Duration = Duration::from_secs(3);
/// A pathlet is trusted again after behaving for this long, doubled for each recent fault.
const HOLD_DOWN: Duration = Duration::from_secs(2);
const MAX_DOUBLINGS: u32 = 7;
const FLAP_MEMORY: Duration = Duration::from_secs(600);

/// Measuring is only so exact: a pathlet is slow when it is 5 ms or a tenth over, whichever is more.
fn exceeds(measured: Latency, promised: Latency) -> bool {
    measured > promised + Latency::from_micros((promised.micros() / 10).max(5000))
}

struct Observation {
    measurement: PathletMeasurement,
    at: Instant,
    /// What it shows, and since when it has shown that kind of thing.
    fault: Option<Fault>,
    since: Instant,
}

#[derive(Default)]
struct Inner {
    observations: HashMap<PathletId, Observation>,
    /// Those whose latest observation shows a fault.
    suspects: HashSet<PathletId>,
    /// How many faults each has had lately, and when the last began.
    flaps: HashMap<PathletId, (u32, Instant)>,
}

#[derive(Default)]
pub struct Health {
    inner: Mutex<Inner>,
    bell: Notify,
}

enum Verdict {
    Set(Option<Fault>),
    /// It is silent. Is the anchor at its end there to answer?
    AskAnchor(IxpKey),
    /// That anchor is lost, but its switch may be forwarding. These labels and legs lead through it.
    TestSwitch(IxpKey, Vec<(u32, u32, IxpKey)>),
}

impl Health {
    /// An anchor speaks only for the pathlets that start at its exchange.
    pub(super) fn record(
        &self,
        state: &State,
        from: IxpKey,
        measurements: Vec<PathletMeasurement>,
    ) {
        let (inner, now) = (&mut *self.inner.lock(), Instant::now());
        for measurement in measurements {
            let pathlet = measurement.id.parse().ok().and_then(|id| state.topology().pathlet(&id));
            let Some(pathlet) = pathlet.filter(|pathlet| pathlet.from == state.topology()[from].id)
            else {
                continue;
            };
            let latency = measurement
                .latency_us
                .map(|micros| Latency::checked(micros).unwrap_or(Latency::MAX));
            let slow =
                latency.filter(|&latency| exceeds(latency, pathlet.latency)).map(Fault::Slow);
            let fault = measurement.silent.then_some(Fault::Down).or(slow);
            let kind = |fault: Option<Fault>| fault.map(|fault| fault == Fault::Down);
            let unchanged =
                inner.observations.get(&pathlet.id).filter(|old| kind(old.fault) == kind(fault));
            let since = unchanged.map_or(now, |old| old.since);
            inner
                .observations
                .insert(pathlet.id.clone(), Observation { measurement, at: now, fault, since });
            if fault.is_some() {
                inner.suspects.insert(pathlet.id.clone());
            } else {
                inner.suspects.remove(&pathlet.id);
            }
        }
        if !inner.suspects.is_empty() {
            self.bell.notify_one();
        }
    }

    pub fn measurement(&self, pathlet: &PathletId) -> Option<PathletMeasurement> {
        let inner = self.inner.lock();
        inner
            .observations
            .get(pathlet)
            .filter(|seen| seen.at.elapsed() < FRESH)
            .map(|seen| seen.measurement.clone())
    }
}

impl Leader {
    pub(super) async fn watch_health(&self, replica: &Replica) {
        let mut swept = Instant::now();
        loop {
            _ = tokio::time::timeout(TICK, self.health.bell.notified()).await;
            if swept.elapsed() > FRESH {
                let inner = &mut *self.health.inner.lock();
                inner.observations.retain(|_, seen| seen.at.elapsed() < FRESH);
                inner.suspects.retain(|id| inner.observations.contains_key(id));
                inner.flaps.retain(|_, (_, last)| last.elapsed() < FLAP_MEMORY);
                swept = Instant::now();
            }
            let verdicts = self.verdicts(&*replica.state.read().await);
            futures::future::join_all(
                verdicts.into_iter().map(|(id, verdict)| self.act(id, verdict)),
            )
            .await;
        }
    }

    fn verdicts(&self, state: &State) -> Vec<(PathletId, Verdict)> {
        let inner = self.health.inner.lock();
        let cleared =
            state.health().faults().map(|(id, _)| id).filter(|id| !inner.suspects.contains(id));
        let judge = |id: &PathletId| {
            let (seen, pathlet) = (inner.observations.get(id)?, state.topology().pathlet(id)?);
            let flaps = inner.flaps.get(id).map_or(0, |(count, _)| count - 1).min(MAX_DOUBLINGS);
            let is_steady = seen.at - seen.since >= HOLD_DOWN * 2_u32.pow(flaps);
            let verdict = match (state.health().fault(id), seen.fault) {
                (Some(Fault::Down), Some(Fault::Down)) => return None,
                (_, Some(Fault::Down)) => self.judge_silence(state, pathlet, seen)?,
                (None, worse) => Verdict::Set(worse),
                (Some(Fault::Slow(old)), Some(Fault::Slow(new))) if exceeds(new, old) => {
                    Verdict::Set(seen.fault)
                }
                (Some(Fault::Slow(old)), Some(Fault::Slow(new))) if !exceeds(old, new) => {
                    return None;
                }
                (Some(_), better) => is_steady.then_some(Verdict::Set(better))?,
            };
            Some((id.clone(), verdict))
        };
        inner.suspects.iter().chain(cleared).filter_map(judge).collect()
    }

    /// Silence is the pathlet's fault only if the anchor at its end could have answered.
    fn judge_silence(
        &self,
        state: &State,
        pathlet: &Pathlet,
        seen: &Observation,
    ) -> Option<Verdict> {
        let key = state.topology().pathlet_key(&pathlet.id)?;
        let (from, to) = state.topology().ends(key);
        if let Some((connected, heard)) =
            self.anchors.contact(to).filter(|(_, heard)| *heard > seen.since)
        {
            let is_settled = heard > connected + SETTLING;
            return Some(if is_settled {
                Verdict::Set(Some(Fault::Down))
            } else {
                Verdict::AskAnchor(to)
            });
        }
        if seen.since.elapsed() < LOST {
            return Some(Verdict::AskAnchor(to));
        }
        if !state.anchor(&pathlet.to)?.abilities.is_some_and(|abilities| abilities.outlives_agent) {
            return Some(Verdict::Set(Some(Fault::Down)));
        }
        // Where every leg ends at the lost anchor, no one can tell, and nothing is moved.
        let users = state.index().users.under(key).filter_map(|serial| state.reservation(serial));
        let labels = users
            .flat_map(|reservation| reservation.targets().map(move |leg| (reservation, leg)))
            .filter_map(|(reservation, leg)| {
                let hop = leg.route.pathlets.iter().position(|hop| hop.id == pathlet.id)?;
                let label = hop.checked_sub(1).map(|before| leg.labels[before]);
                let label = label.or_else(|| {
                    reservation.terminal(leg.slot.direction, Side::Entry, &pathlet.from)
                })?;
                let is_witnessed = leg.is_steered()
                    && leg.route.egress.ixp != pathlet.to
                    && self.anchors.is_synced(state, &leg.route.egress.ixp);
                let egress = state.topology().exchange_key(&leg.route.egress.ixp).ok()?;
                is_witnessed.then_some((label.value(), leg.slot.index, egress))
            });
        let rules: Vec<_> = labels.take(3).collect();
        (!rules.is_empty() && self.anchors.is_synced(state, &pathlet.from))
            .then_some(Verdict::TestSwitch(from, rules))
    }

    async fn act(&self, id: PathletId, verdict: Verdict) {
        let fault = match verdict {
            Verdict::Set(fault) => fault,
            Verdict::AskAnchor(exchange) => return self.anchors.ask_for_measurements(exchange),
            Verdict::TestSwitch(exchange, rules) => {
                let (arrivals, mut arrived) = tokio::sync::mpsc::channel(1);
                for (label, leg, egress) in rules.into_iter().cycle().take(3) {
                    self.anchors
                        .probe((exchange, egress), label, Some(leg), arrivals.clone())
                        .await;
                }
                if tokio::time::timeout(Duration::from_secs(1), arrived.recv()).await.is_ok() {
                    // Traffic flows. Ask again after another wait.
                    self.health
                        .inner
                        .lock()
                        .observations
                        .entry(id)
                        .and_modify(|seen| seen.since = Instant::now());
                    return;
                }
                Some(Fault::Down)
            }
        };
        tracing::info!(pathlet = %id, ?fault, "a pathlet's health has changed");
        if fault.is_some() {
            let mut inner = self.health.inner.lock();
            let count = inner.flaps.get(&id).map_or(0, |(count, _)| *count);
            inner.flaps.insert(id.clone(), (count + 1, Instant::now()));
        }
        _ = self
            .submit(
                Default::default(),
                None,
                Task::Write(Kind::SetHealth(Fault::command(fault, &id)).into()),
            )
            .await;
    }
}
