//! The faults of pathlets. One goes on an ISP's record only if both anchors vouch for their own part.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::mem::discriminant;
use std::time::Duration;

use cxp_proto::v1::{PathletMeasurement, Witness};
use cxp_topology::{IxpKey, Latency, Pathlet, PathletId, PathletKey};

use super::exchanges::{Exchanges, outlives_agent, test_probes};
use super::flaps::Flaps;
use super::handoffs::Handoffs;
use super::latency::{BLAME_FROM, NOISE, assumed, exceeds, too_late};
use super::{LOST, Scene, Verdicts};
use crate::state::{ExchangeFault, Fault, Version};
use crate::stored::SetHealth;
use crate::stored::command::Kind;

/// A measurement counts for this long, and is forgotten after that.
const FRESH: Duration = Duration::from_secs(60);
/// An anchor of version 1 is no witness. If it has just connected, it may have had outdated rules.
const SETTLING: Duration = Duration::from_secs(1);
/// How long the missed probes of an anchor of version 1 take at least.
const RELEASED_SILENCE: Duration = Duration::from_millis(400);
/// A question about a silent pathlet is repeated after half its silence so far, within these bounds.
const QUESTION_INTERVALS: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(1)];
/// A switch is tested once a pathlet into it has been silent for this long, and has this long to pass a probe on.
const TEST_AFTER: Duration = Duration::from_millis(1500);
const TEST_TIMEOUT: Duration = Duration::from_secs(1);
/// A small delay counts once it has lasted this long. Legs are summed at half that interval.
const LASTING: Duration = Duration::from_secs(2);

struct Observation {
    measurement: PathletMeasurement,
    at: Duration,
    /// What it shows by itself, whether it is over the advertised latency at all, and since when both.
    fault: Option<Fault>,
    is_late: bool,
    since: Duration,
    /// The latencies of the latest reports, the newest first.
    latencies: [Latency; 3],
    silence: Silence,
}

/// What has been found out since it fell silent.
#[derive(Clone, Copy, Default)]
struct Silence {
    asked: Option<Duration>,
    /// The anchor at its end has heard nothing in all the time that the missed probes were due.
    is_witnessed: bool,
    /// When a test of the switch at its end began, and when one last passed.
    tested: Option<Duration>,
    passed: Duration,
}

impl Observation {
    fn least_latency(&self) -> Latency {
        self.latencies.into_iter().fold(Latency::MAX, Ord::min)
    }
}

#[derive(Default)]
pub(super) struct Pathlets {
    observations: HashMap<PathletId, Observation>,
    /// Those whose latest observation shows a fault, and those that it shows to be late.
    suspects: BTreeSet<PathletId>,
    late: BTreeSet<PathletId>,
    flaps: Flaps<PathletId>,
    swept: Duration,
    summed: Duration,
}

/// A change of health.
struct Finding {
    fault: Option<Fault>,
    is_blameless: bool,
}

impl Finding {
    fn measured(fault: Option<Fault>) -> Option<Self> {
        Some(Self { fault, is_blameless: false })
    }

    fn slow(pathlet: &Pathlet, latency: Latency) -> Self {
        Self {
            fault: Some(Fault::Slow(latency)),
            is_blameless: latency < pathlet.latency + BLAME_FROM,
        }
    }
}

fn set_member(set: &mut BTreeSet<PathletId>, id: &PathletId, is_member: bool) {
    if is_member {
        set.insert(id.clone());
    } else {
        set.remove(id);
    }
}

impl Pathlets {
    /// Says whether it shows a fault that the last did not.
    pub fn record(
        &mut self,
        Scene { state, now, .. }: Scene<'_>,
        from: IxpKey,
        measurement: PathletMeasurement,
        handoffs: &Handoffs,
        exchanges: &mut Exchanges,
    ) -> bool {
        let topology = state.topology();
        let key = measurement.id.parse().ok().and_then(|id| topology.pathlet_key(&id));
        let Some(key) = key.filter(|key| topology.ends(*key).0 == from) else { return false };
        let pathlet = &topology[key];
        if handoffs.explain(topology.ends(key), &pathlet.id) {
            self.observations.remove(&pathlet.id);
            return false;
        }
        let latency = measurement
            .latency_us
            .map_or(pathlet.latency, |micros| Latency::checked(micros).unwrap_or(Latency::MAX));
        let fault = match &measurement {
            PathletMeasurement { silent: true, .. } => Some(Fault::Down),
            PathletMeasurement { lossy: true, .. } => Some(Fault::Lossy),
            PathletMeasurement { drops_full_size: true, .. } => Some(Fault::DropsFullSize),
            _ => exceeds(latency, pathlet.latency).then_some(Fault::Slow(latency)),
        };
        if !measurement.silent {
            let echoed = now.saturating_sub(Duration::from_micros(measurement.echo_age_us));
            exchanges.note_life(topology.ends(key).1, echoed);
        }
        let is_late = fault.is_none() && latency > pathlet.latency + NOISE;
        let kind = |fault: Option<Fault>| fault.as_ref().map(discriminant);
        let old = self.observations.get(&pathlet.id);
        let old = old.filter(|old| kind(old.fault) == kind(fault) && old.is_late == is_late);
        let is_news = old.is_none() && fault.is_some();
        let observation = Observation {
            measurement,
            at: now,
            fault,
            is_late,
            since: old.map_or(now, |old| old.since),
            latencies: old
                .map_or([latency; 3], |old| [latency, old.latencies[0], old.latencies[1]]),
            silence: Silence {
                is_witnessed: false,
                ..old.map(|old| old.silence).unwrap_or_default()
            },
        };
        self.observations.insert(pathlet.id.clone(), observation);
        set_member(&mut self.suspects, &pathlet.id, fault.is_some());
        set_member(&mut self.late, &pathlet.id, is_late);
        is_news
    }

    pub fn hear_witness(
        &mut self,
        Scene { state, now, .. }: Scene<'_>,
        from: IxpKey,
        witness: &Witness,
    ) {
        let pathlet = witness.pathlet_id.parse().ok().and_then(|id| state.topology().pathlet(&id));
        let Some(pathlet) = pathlet.filter(|it| it.to == state.topology()[from].id) else { return };
        let Some(seen) = self.observations.get_mut(&pathlet.id) else { return };
        let silence = match seen.measurement.silent_us {
            0 => RELEASED_SILENCE,
            micros => Duration::from_micros(micros).saturating_sub(pathlet.latency.into()),
        };
        let due_since = (now - seen.at).saturating_add(silence);
        seen.silence.is_witnessed = Duration::from_micros(witness.quiet_us) >= due_since;
    }

    pub fn note_passage(&mut self, pathlet: &PathletId, now: Duration) {
        if let Some(seen) = self.observations.get_mut(pathlet) {
            seen.silence.tested = None;
            seen.silence.passed = now;
        }
    }

    pub fn measurement(&self, pathlet: &PathletId, now: Duration) -> Option<&PathletMeasurement> {
        let seen = self.observations.get(pathlet)?;
        (now < seen.at + FRESH).then_some(&seen.measurement)
    }

    pub fn judge(
        &mut self,
        scene: Scene<'_>,
        handoffs: &Handoffs,
        exchanges: &mut Exchanges,
        verdicts: &mut Verdicts,
    ) {
        let Scene { state, now, .. } = scene;
        if now > self.swept + FRESH {
            self.observations.retain(|_, seen| now < seen.at + FRESH);
            self.suspects.retain(|id| self.observations.contains_key(id));
            self.late.retain(|id| self.observations.contains_key(id));
            self.flaps.forget_old(now);
            self.swept = now;
        }
        let mut findings = BTreeMap::new();
        let cleared =
            state.health().faults().map(|(id, _)| id).filter(|id| !self.suspects.contains(id));
        for id in self.suspects.iter().chain(cleared) {
            let Some(key) = state.topology().pathlet_key(id) else { continue };
            let Some(seen) = self.observations.get_mut(id) else { continue };
            let is_unusable = state.mismatch(&state.topology()[key]).is_some();
            if is_unusable || handoffs.explain(state.topology().ends(key), id) {
                // It has to behave anew once it can be used again.
                self.observations.remove(id);
                continue;
            }
            let finding = match seen.fault {
                Some(Fault::Down) => judge_silence(scene, key, seen, exchanges, verdicts),
                _ => judge_echoes(scene, key, seen, self.flaps.hold_down(id)),
            };
            findings.extend(finding.map(|finding| (id.clone(), finding)));
        }
        if now >= self.summed + LASTING / 2 {
            self.summed = now;
            findings.extend(self.judge_legs(scene));
        }
        for (id, Finding { mut fault, is_blameless }) in findings {
            if fault.is_some() {
                self.flaps.count(id.clone(), now);
            }
            let is_released = state.version() == Version::V1;
            if is_released && matches!(fault, Some(Fault::Lossy | Fault::DropsFullSize)) {
                fault = Some(Fault::Down);
            }
            let blameless = is_blameless && !is_released;
            verdicts
                .commands
                .push(Kind::SetHealth(SetHealth { blameless, ..Fault::command(fault, &id) }));
        }
    }

    fn judge_legs(&self, Scene { state, now, .. }: Scene<'_>) -> Vec<(PathletId, Finding)> {
        let lasting = |id| {
            let seen = self.observations.get(id).filter(|seen| seen.at >= seen.since + LASTING)?;
            let is_later =
                seen.least_latency() > assumed(state, state.topology().pathlet(id)?) + NOISE;
            (is_later && now < seen.at + FRESH).then_some((id, seen.least_latency()))
        };
        let slow = self
            .suspects
            .iter()
            .filter(|id| matches!(state.health().fault(id), Some(Fault::Slow(_))));
        let late: BTreeMap<_, _> = self.late.iter().chain(slow).filter_map(lasting).collect();
        let finding = |id: PathletId| {
            let finding = Finding::slow(state.topology().pathlet(&id)?, late[&id]);
            Some((id, finding))
        };
        too_late(state, &late).into_iter().filter_map(finding).collect()
    }
}

/// A change for the worse counts at once, and one for the better after the hold-down.
fn judge_echoes(
    Scene { state, .. }: Scene<'_>,
    key: PathletKey,
    seen: &Observation,
    hold_down: Duration,
) -> Option<Finding> {
    let pathlet = &state.topology()[key];
    let is_steady = seen.at >= seen.since + hold_down;
    match (state.health().fault(&pathlet.id), seen.fault) {
        (known, seen) if known == seen => None,
        // Its ISP may have advertised the higher latency since.
        (None, Some(Fault::Slow(latency))) if !exceeds(latency, pathlet.latency) => None,
        (None, worse) => Finding::measured(worse),
        (Some(Fault::Slow(old)), Some(Fault::Slow(new))) if exceeds(new, old) => {
            Finding::measured(seen.fault)
        }
        (Some(Fault::Slow(old)), Some(Fault::Slow(new))) if !exceeds(old, new) => None,
        (Some(Fault::Slow(_)), Some(Fault::Lossy | Fault::DropsFullSize)) => {
            Finding::measured(seen.fault)
        }
        // Version 1 calls these down.
        (Some(Fault::Down), Some(Fault::Lossy | Fault::DropsFullSize))
            if state.version() == Version::V1 =>
        {
            None
        }
        _ if !is_steady => None,
        (Some(Fault::Slow(old)), None)
            if seen.is_late && seen.least_latency() > pathlet.latency + NOISE =>
        {
            let latest = seen.latencies.into_iter().fold(Latency::ZERO, Ord::max);
            (old > latest + BLAME_FROM).then(|| Finding::slow(pathlet, latest))
        }
        (Some(_), better) => Finding::measured(better),
    }
}

/// Silence is the pathlet's fault only if the anchor at its end could have heard the probes, and did not.
fn judge_silence(
    scene: Scene<'_>,
    key: PathletKey,
    seen: &mut Observation,
    exchanges: &mut Exchanges,
    verdicts: &mut Verdicts,
) -> Option<Finding> {
    let Scene { state, anchors, now } = scene;
    let pathlet = &state.topology()[key];
    let (from, to) = state.topology().ends(key);
    let is_down = state.health().fault(&pathlet.id) == Some(Fault::Down);
    let is_settled = (is_down && !state.health().is_blameless(&pathlet.id))
        || state.health().exchange_fault(&pathlet.to) == Some(ExchangeFault::Down);
    // Its anchor reports it again for as long as it probes it in vain.
    if is_settled || now > seen.at + 3 * LOST {
        return None;
    }
    verdicts.is_undecided = true;
    let was_settling =
        |end| anchors.contact(end).is_some_and(|it| seen.at <= it.connected + SETTLING);
    let is_vouched_for = match anchors.contact(to) {
        _ if anchors.confirmed(from).is_none() => false,
        Some(contact) if contact.version >= 2 => seen.silence.is_witnessed,
        Some(contact) => contact.last_heard > seen.since && !was_settling(to),
        None => false,
    };
    if is_vouched_for && !was_settling(from) {
        return Finding::measured(Some(Fault::Down));
    }
    let [shortest, longest] = QUESTION_INTERVALS;
    let interval = ((now - seen.since) / 2).clamp(shortest, longest);
    if seen.silence.asked.is_none_or(|asked| asked + interval <= now) {
        seen.silence.asked = Some(now);
        verdicts.questions.entry(to).or_default().push(pathlet.id.to_string());
    }
    let last_seen = anchors.last_seen(to);
    let has_lost_anchor = now >= last_seen + TEST_AFTER && seen.at > last_seen;
    if is_down || !has_lost_anchor || !is_cut_off(scene, key, seen, verdicts) {
        return None;
    }
    exchanges.note_death(to, now);
    // If the exchange is alive by other signs, it is this pathlet alone. No one can say why.
    let began = seen.since.max(seen.silence.passed);
    let is_alone = exchanges.last_alive(scene, to) > began + TEST_AFTER;
    let is_due = now >= began + LOST && now >= anchors.last_seen(to) + LOST;
    (is_due && (is_alone || state.version() == Version::V1))
        .then_some(Finding { fault: Some(Fault::Down), is_blameless: true })
}

/// Whether packets are known to get no further than the end of a silent pathlet, whose anchor is lost.
fn is_cut_off(
    scene: Scene<'_>,
    key: PathletKey,
    seen: &mut Observation,
    verdicts: &mut Verdicts,
) -> bool {
    let Scene { state, now, .. } = scene;
    let pathlet = &state.topology()[key];
    if !outlives_agent(state, state.topology().ends(key).1) {
        // A software switch echoes only for the pathlets that it has rules for.
        let users = state.index().users.under(key).filter_map(|serial| state.reservation(serial));
        let mut confirmed = users.flat_map(|user| user.targets()).filter(|leg| leg.is_steered());
        return confirmed.any(|leg| leg.route.pathlets.iter().any(|hop| hop.id == pathlet.id));
    }
    let probes = test_probes(scene, key, pathlet);
    let silence = &mut seen.silence;
    match silence.tested {
        _ if probes.is_empty() => silence.tested = None,
        Some(began) if now >= began + LOST => silence.tested = None,
        Some(began) => return now >= began + TEST_TIMEOUT + Duration::from(pathlet.latency),
        None if now < silence.passed + TEST_TIMEOUT => {}
        None => {
            silence.tested = Some(now);
            verdicts.tests.extend(probes.into_iter().map(|probe| (pathlet.id.clone(), probe)));
        }
    }
    false
}
