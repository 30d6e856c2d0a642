//! Anchors that are lost. Their exchange is down only on evidence that its switch has stopped
//! forwarding. Without any, that is unknown, and nothing moves.

use std::collections::BTreeMap;
use std::time::Duration;

use cxp_proto::v1::Witness;
use cxp_topology::{Exchange, IxpKey, Pathlet, PathletKey};

use super::flaps::{Flaps, HOLD_DOWN};
use super::{LOST, Scene, Verdicts};
use crate::state::{ExchangeFault, Leg, Reservation, Side, State, Version};

/// An anchor of version 1 may have nothing to say, so it is asked after this long. Then the neighbours
/// of a software switch are asked too. The questions are repeated at this interval, and later more rarely.
const QUIET: Duration = Duration::from_millis(1500);
const QUESTION_INTERVAL: Duration = Duration::from_millis(400);
/// A software switch is dead once its neighbours have heard nothing from it for this long.
const DEAD_AIR: Duration = Duration::from_secs(2);
/// How many of its pathlets are asked about, and among how many reservations they are sought.
const WITNESSES: usize = 8;
const SEARCHED: usize = 256;
/// How many probes a test of a switch sends.
const TEST_PROBES: usize = 3;

/// A probe through the rule with this label, for one of its legs.
#[derive(Clone, Copy)]
pub struct LegProbe {
    pub from: IxpKey,
    pub label: u32,
    pub leg_index: u32,
    pub egress: IxpKey,
}

#[derive(Clone, Copy, Default)]
struct Signs {
    /// The latest evidence of each kind, apart from what its anchor says itself.
    life: Duration,
    death: Duration,
    asked: Duration,
    /// When its anchor was last found to be lost.
    lost: Duration,
}

#[derive(Default)]
pub(super) struct Exchanges {
    signs: BTreeMap<IxpKey, Signs>,
    flaps: Flaps<IxpKey>,
}

pub(super) fn outlives_agent(state: &State, exchange: IxpKey) -> bool {
    let hello = state.anchor(&state.topology()[exchange].id);
    hello.and_then(|hello| hello.abilities).is_some_and(|abilities| abilities.outlives_agent)
}

/// Whether the anchor at a pathlet's start is known to have a rule for it, and so to send probes.
fn is_probed(state: &State, key: PathletKey) -> bool {
    let users = state.index().users.under(key).take(SEARCHED);
    let legs = users.filter_map(|serial| state.reservation(serial)).flat_map(|it| &it.legs);
    let mut hops = legs.filter(|leg| leg.is_carrying()).flat_map(|leg| &leg.route.pathlets);
    hops.any(|hop| hop.id == state.topology()[key].id)
}

impl Exchanges {
    pub fn note_life(&mut self, exchange: IxpKey, at: Duration) {
        let signs = self.signs.entry(exchange).or_default();
        signs.life = signs.life.max(at);
    }

    pub fn note_death(&mut self, exchange: IxpKey, at: Duration) {
        let signs = self.signs.entry(exchange).or_default();
        signs.death = signs.death.max(at);
    }

    /// When it was last known to forward.
    pub fn last_alive(&self, scene: Scene<'_>, exchange: IxpKey) -> Duration {
        let seen = scene.anchors.last_seen(exchange);
        self.signs.get(&exchange).map_or(seen, |signs| signs.life.max(seen))
    }

    /// What is heard at the end of a pathlet tells of the exchange at its start.
    pub fn hear_witness(&mut self, scene: Scene<'_>, from: IxpKey, witness: &Witness) {
        let topology = scene.state.topology();
        let key = witness.pathlet_id.parse().ok().and_then(|id| topology.pathlet_key(&id));
        let Some(key) = key.filter(|key| topology.ends(*key).1 == from) else { return };
        let (start, _) = topology.ends(key);
        let quiet = Duration::from_micros(witness.quiet_us);
        if quiet < DEAD_AIR / 2 {
            // A witness has listened for longer than this, so it has really heard something.
            self.note_life(start, scene.now.saturating_sub(quiet));
        } else if quiet >= DEAD_AIR
            && !outlives_agent(scene.state, start)
            && is_probed(scene.state, key)
        {
            self.note_death(start, scene.now);
        }
    }

    pub fn judge(&mut self, scene: Scene<'_>, verdicts: &mut Verdicts) {
        let Scene { state, anchors, now } = scene;
        for (exchange, Exchange { id: ixp, .. }) in state.topology().keyed_exchanges() {
            let quiet = now.saturating_sub(anchors.last_seen(exchange));
            let fault = state.health().exchange_fault(ixp);
            let is_in_use = || state.index().exchanges.under(exchange).next().is_some();
            if fault.is_none() && (quiet < QUIET || state.anchor(ixp).is_none() || !is_in_use()) {
                continue;
            }
            verdicts.is_undecided = true;
            if quiet >= QUIET {
                self.ask(scene, exchange, fault, verdicts);
            }
            if quiet >= LOST || self.has_crashed(scene, exchange) {
                self.signs.entry(exchange).or_default().lost = now;
            }
            let found = self.diagnose(scene, exchange, fault);
            if found != fault && state.version() >= Version::V2 {
                verdicts.commands.push(ExchangeFault::command(found, ixp));
                if found == Some(ExchangeFault::Down) {
                    self.flaps.count(exchange, now);
                }
            }
        }
    }

    fn has_gone_silent(&self, scene: Scene<'_>, exchange: IxpKey) -> bool {
        let death = self.signs.get(&exchange).map_or(Duration::ZERO, |signs| signs.death);
        death >= self.last_alive(scene, exchange) + DEAD_AIR
    }

    /// A software switch that was connected to this leader, and is no longer, is not merely stalled.
    /// So its neighbours' evidence counts at once.
    fn has_crashed(&self, scene: Scene<'_>, exchange: IxpKey) -> bool {
        let Scene { state, anchors, .. } = scene;
        let has_left =
            anchors.contact(exchange).is_none() && !anchors.last_seen(exchange).is_zero();
        has_left && !outlives_agent(state, exchange) && self.has_gone_silent(scene, exchange)
    }

    fn diagnose(
        &self,
        scene: Scene<'_>,
        exchange: IxpKey,
        fault: Option<ExchangeFault>,
    ) -> Option<ExchangeFault> {
        let Scene { anchors, now, .. } = scene;
        if self.has_crashed(scene, exchange) {
            return Some(ExchangeFault::Down);
        }
        if now < anchors.last_seen(exchange) + LOST {
            let hold_down = match fault {
                Some(ExchangeFault::Down) => self.flaps.hold_down(&exchange) - HOLD_DOWN,
                _ => Duration::ZERO,
            };
            let is_steady = self.signs.get(&exchange).is_none_or(|it| it.lost + hold_down <= now);
            let is_back = is_steady && anchors.confirmed(exchange).is_some();
            return if is_back { None } else { fault };
        }
        let is_dead =
            self.last_alive(scene, exchange) + LOST <= now && self.has_gone_silent(scene, exchange);
        Some(if is_dead { ExchangeFault::Down } else { fault.unwrap_or(ExchangeFault::Unknown) })
    }

    fn ask(
        &mut self,
        scene: Scene<'_>,
        exchange: IxpKey,
        fault: Option<ExchangeFault>,
        verdicts: &mut Verdicts,
    ) {
        let Scene { state, anchors, now } = scene;
        let signs = self.signs.entry(exchange).or_default();
        let interval = if fault.is_some() { DEAD_AIR / 2 } else { QUESTION_INTERVAL };
        if now < signs.asked + interval {
            return;
        }
        signs.asked = now;
        verdicts.questions.entry(exchange).or_default();
        if fault == Some(ExchangeFault::Down) || outlives_agent(state, exchange) {
            return;
        }
        let ixp = &state.topology()[exchange].id;
        let users = state.index().exchanges.under(exchange).take(SEARCHED);
        let legs = users.filter_map(|serial| state.reservation(serial)).flat_map(|it| &it.legs);
        let hops = legs.filter(|leg| leg.is_carrying()).flat_map(|leg| &leg.route.pathlets);
        let mut asked = Vec::new();
        for hop in hops.filter(|hop| hop.from == *ixp) {
            let Ok(end) = state.topology().exchange_key(&hop.to) else { continue };
            if asked.len() < WITNESSES
                && !asked.contains(&&hop.id)
                && anchors.confirmed(end).is_some()
            {
                asked.push(&hop.id);
                verdicts.questions.entry(end).or_default().push(hop.id.to_string());
            }
        }
    }
}

/// Probes that would cross a pathlet and the switch at its end. There are none where every leg ends
/// there, or no anchor could send or take them.
pub(super) fn test_probes(scene: Scene<'_>, key: PathletKey, pathlet: &Pathlet) -> Vec<LegProbe> {
    let Scene { state, anchors, .. } = scene;
    let (from, to) = state.topology().ends(key);
    if anchors.confirmed(from).is_none() {
        return Vec::new();
    }
    let probe = |reservation: &Reservation, leg: &Leg| {
        let hop = leg.route.pathlets.iter().position(|hop| hop.id == pathlet.id)?;
        let label = match hop.checked_sub(1) {
            Some(before) => leg.labels[before],
            None => reservation.terminal(leg.slot.direction, Side::Entry, &pathlet.from)?,
        };
        let egress = state.topology().exchange_key(&leg.route.egress.ixp).ok()?;
        let is_witnessed = leg.is_carrying() && egress != to && anchors.confirmed(egress).is_some();
        let leg_index = leg.slot.index;
        is_witnessed.then_some(LegProbe { from, label: label.value(), leg_index, egress })
    };
    let users = state.index().users.under(key).take(SEARCHED);
    let users = users.filter_map(|serial| state.reservation(serial));
    let probes = users.flat_map(|user| user.targets().filter_map(|leg| probe(user, leg)));
    let probes: Vec<_> = probes.take(TEST_PROBES).collect();
    probes.into_iter().cycle().take(TEST_PROBES).collect()
}
