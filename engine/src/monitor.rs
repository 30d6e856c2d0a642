//! Turns anchors' measurements into changes of health. Only those changes go into the log.
//!
//! Every `now` here counts from the start of the leader's term.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use cxp_proto::v1::PathletMeasurement;
use cxp_topology::{IxpKey, Latency, Pathlet, PathletId};

use crate::anchors::AnchorTable;
use crate::state::{Fault, Leg, Reservation, Side, State, Version};
use crate::stored::SetHealth;

/// A measurement counts for this long, and is forgotten after that.
const FRESH: Duration = Duration::from_secs(60);
/// An anchor that has just connected may have had outdated rules, and so have probed a pathlet that
/// the other end no longer answers for, or not have answered itself.
const SETTLING: Duration = Duration::from_secs(1);
/// An anchor that answers neither probes nor the controller for this long is lost.
const LOST: Duration = Duration::from_secs(3);
/// A pathlet is trusted again after behaving for this long, doubled for each recent fault.
const HOLD_DOWN: Duration = Duration::from_secs(2);
const MAX_DOUBLINGS: u32 = 7;
const FLAP_MEMORY: Duration = Duration::from_secs(600);
/// How many legs a test of a switch probes.
const TESTED_LEGS: usize = 3;

/// Measuring is only so exact: a pathlet is slow when it is 5 ms or a tenth over, whichever is more.
fn exceeds(measured: Latency, promised: Latency) -> bool {
    measured > promised + Latency::from_micros((promised.micros() / 10).max(5000))
}

struct Observation {
    measurement: PathletMeasurement,
    at: Duration,
    /// What it shows, and since when it has shown that kind of thing.
    fault: Option<Fault>,
    since: Duration,
}

#[derive(Default)]
pub struct Monitor {
    observations: HashMap<PathletId, Observation>,
    /// The pathlets whose latest observation shows a fault.
    suspects: BTreeSet<PathletId>,
    /// How many faults each has had lately, and when the last began.
    flaps: HashMap<PathletId, (u32, Duration)>,
    swept: Duration,
}

/// What to do about one pathlet.
pub enum Verdict {
    /// Log what [`Monitor::conclude`] makes of this.
    Set(Conclusion),
    /// It is silent. Ask the anchor at its end for measurements, to see whether that is there.
    AskAnchor(IxpKey),
    /// That anchor is lost, but its switch may be forwarding. Send probes from the pathlet's start
    /// along these legs. If one arrives, call [`Monitor::switch_forwards`]. Otherwise it is [`Conclusion::Unreachable`].
    TestSwitch(IxpKey, Vec<LegProbe>),
}

#[derive(Clone, Copy, Debug)]
pub enum Conclusion {
    /// The probes show this, or that the pathlet is well.
    Measured(Option<Fault>),
    /// Nothing answers at its end. No path can use it, but its ISP is not to blame.
    Unreachable,
}

fn measured(fault: Option<Fault>) -> Option<Verdict> {
    Some(Verdict::Set(Conclusion::Measured(fault)))
}

/// A probe through the rule with this label, for one of its legs.
#[derive(Clone, Copy)]
pub struct LegProbe {
    pub label: u32,
    pub leg_index: u32,
    pub egress: IxpKey,
}

impl Monitor {
    /// An anchor speaks only for the pathlets that start at its exchange.
    pub fn record(
        &mut self,
        state: &State,
        from: IxpKey,
        measurements: Vec<PathletMeasurement>,
        now: Duration,
    ) {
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
                self.observations.get(&pathlet.id).filter(|old| kind(old.fault) == kind(fault));
            let since = unchanged.map_or(now, |old| old.since);
            self.observations
                .insert(pathlet.id.clone(), Observation { measurement, at: now, fault, since });
            if fault.is_some() {
                self.suspects.insert(pathlet.id.clone());
            } else {
                self.suspects.remove(&pathlet.id);
            }
        }
    }

    pub fn has_suspects(&self) -> bool {
        !self.suspects.is_empty()
    }

    pub fn measurement(&self, pathlet: &PathletId, now: Duration) -> Option<&PathletMeasurement> {
        let seen = self.observations.get(pathlet)?;
        (now < seen.at + FRESH).then_some(&seen.measurement)
    }

    /// Compares the measurements with the state. Call it a few times a second, and when there are suspects.
    pub fn verdicts(
        &mut self,
        state: &State,
        anchors: &AnchorTable,
        now: Duration,
    ) -> Vec<(PathletId, Verdict)> {
        if now > self.swept + FRESH {
            self.observations.retain(|_, seen| now < seen.at + FRESH);
            self.suspects.retain(|id| self.observations.contains_key(id));
            self.flaps.retain(|_, (_, last)| now < *last + FLAP_MEMORY);
            self.swept = now;
        }
        let cleared =
            state.health().faults().map(|(id, _)| id).filter(|id| !self.suspects.contains(id));
        let judge = |id: &PathletId| Some((id.clone(), self.judge(state, anchors, id, now)?));
        self.suspects.iter().chain(cleared).filter_map(judge).collect()
    }

    fn judge(
        &self,
        state: &State,
        anchors: &AnchorTable,
        id: &PathletId,
        now: Duration,
    ) -> Option<Verdict> {
        let seen = self.observations.get(id)?;
        let pathlet = state.topology().pathlet(id)?;
        let doublings = self.flaps.get(id).map_or(0, |(count, _)| count - 1).min(MAX_DOUBLINGS);
        let is_steady = seen.at >= seen.since + HOLD_DOWN * 2_u32.pow(doublings);
        match (state.health().fault(id), seen.fault) {
            (Some(Fault::Down), Some(Fault::Down)) => None,
            (_, Some(Fault::Down)) => judge_silence(state, anchors, pathlet, seen, now),
            // Its ISP may have advertised the higher latency since.
            (None, Some(Fault::Slow(latency))) if !exceeds(latency, pathlet.latency) => None,
            (None, worse) => measured(worse),
            (Some(Fault::Slow(old)), Some(Fault::Slow(new))) if exceeds(new, old) => {
                measured(seen.fault)
            }
            (Some(Fault::Slow(old)), Some(Fault::Slow(new))) if !exceeds(old, new) => None,
            (Some(_), better) if is_steady => measured(better),
            (Some(_), _) => None,
        }
    }

    /// A probe has got through, so the question is put again after another wait.
    pub fn switch_forwards(&mut self, pathlet: &PathletId, now: Duration) {
        if let Some(seen) = self.observations.get_mut(pathlet) {
            seen.since = now;
        }
    }

    /// The command for a change of health. A fault lengthens the pathlet's next hold-down.
    pub fn conclude(
        &mut self,
        state: &State,
        pathlet: &PathletId,
        conclusion: Conclusion,
        now: Duration,
    ) -> SetHealth {
        let (fault, is_blameless) = match conclusion {
            Conclusion::Measured(fault) => (fault, false),
            Conclusion::Unreachable => (Some(Fault::Down), state.version() >= Version::V2),
        };
        if fault.is_some() {
            let count = self.flaps.get(pathlet).map_or(0, |(count, _)| *count);
            self.flaps.insert(pathlet.clone(), (count + 1, now));
        }
        SetHealth { blameless: is_blameless, ..Fault::command(fault, pathlet) }
    }
}

/// Silence is the pathlet's fault only if the anchor at its end could have answered.
fn judge_silence(
    state: &State,
    anchors: &AnchorTable,
    pathlet: &Pathlet,
    seen: &Observation,
    now: Duration,
) -> Option<Verdict> {
    let key = state.topology().pathlet_key(&pathlet.id)?;
    let (from, to) = state.topology().ends(key);
    let since = seen.since;
    let was_settling =
        |end| anchors.contact(end).is_some_and(|it| seen.at <= it.connected + SETTLING);
    match anchors.contact(to).filter(|contact| contact.last_heard > since) {
        Some(_) if was_settling(from) || was_settling(to) => return None,
        Some(_) => return measured(Some(Fault::Down)),
        None if now < since + LOST => return Some(Verdict::AskAnchor(to)),
        None => {}
    }
    if !state.anchor(&pathlet.to)?.abilities.is_some_and(|abilities| abilities.outlives_agent) {
        return Some(Verdict::Set(Conclusion::Unreachable));
    }
    // Where every leg ends at the lost anchor, no one can tell, and nothing is moved.
    let probe = |reservation: &Reservation, leg: &Leg| {
        let hop = leg.route.pathlets.iter().position(|hop| hop.id == pathlet.id)?;
        let label = match hop.checked_sub(1) {
            Some(before) => leg.labels[before],
            None => reservation.terminal(leg.slot.direction, Side::Entry, &pathlet.from)?,
        };
        let egress = state.topology().exchange_key(&leg.route.egress.ixp).ok()?;
        let is_witnessed = leg.is_steered() && egress != to && anchors.confirmed(egress).is_some();
        is_witnessed.then_some(LegProbe { label: label.value(), leg_index: leg.slot.index, egress })
    };
    let users = state.index().users.under(key).filter_map(|serial| state.reservation(serial));
    let probes = users.flat_map(|user| user.targets().filter_map(|leg| probe(user, leg)));
    let probes: Vec<_> = probes.take(TESTED_LEGS).collect();
    (!probes.is_empty() && anchors.confirmed(from).is_some())
        .then_some(Verdict::TestSwitch(from, probes))
}
