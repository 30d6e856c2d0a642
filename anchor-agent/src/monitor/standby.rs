//! Chooses the leg of each standby path, by heartbeats from end to end.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cxp_proto::v1::protection::Kind;
use cxp_proto::v1::{Output, Rule};

use super::{Probe, Purpose};

const HEARTBEAT: Duration = Duration::from_millis(5);
/// A leg is left when another has been heard from this much later. Comparing the legs, not the
/// clock, means that a busy agent or a dead egress agent switches nothing.
const SILENCE: Duration = Duration::from_millis(20);
/// A preferred leg that has failed is taken back once it has been steady for this long.
const REVERT: Duration = Duration::from_secs(2);

struct Leg {
    output: Output,
    name: u64,
    /// When its latest unbroken run of echoes began, and its latest echo.
    heard: Option<(Instant, Instant)>,
    added: Instant,
    has_failed: bool,
}

struct Path {
    /// By preference.
    legs: Vec<Leg>,
    chosen: u32,
}

#[derive(Default)]
pub(super) struct Standby {
    paths: HashMap<u32, Path>,
    due: Option<Instant>,
}

impl Standby {
    pub fn replace(&mut self, old: Option<&Rule>, new: Option<&Rule>, now: Instant) {
        let before = old.and_then(|rule| self.paths.remove(&rule.label));
        let is_standby = |rule: &&Rule| {
            rule.protection.is_some_and(|it| it.kind() == Kind::Standby) && rule.outputs.len() > 1
        };
        let Some(rule) = new.filter(is_standby) else { return };
        // The leg in use stays in use, also when it was the only one.
        let in_use = before
            .as_ref()
            .map(|path| path.chosen)
            .or(old.and_then(|rule| Some(rule.outputs.first()?.leg_index)));
        let mut known = before.map(|path| path.legs).unwrap_or_default();
        let mut leg = |output: &Output| match known.iter().position(|leg| {
            leg.output.label == output.label && leg.output.leg_index == output.leg_index
        }) {
            Some(at) => Leg { output: output.clone(), ..known.swap_remove(at) },
            None => Leg {
                output: output.clone(),
                name: fastrand::u64(..),
                heard: None,
                added: now,
                has_failed: false,
            },
        };
        let legs: Vec<_> = rule.outputs.iter().map(&mut leg).collect();
        let chosen = legs
            .iter()
            .find(|leg| Some(leg.output.leg_index) == in_use)
            .unwrap_or(&legs[0])
            .output
            .leg_index;
        self.paths.insert(rule.label, Path { legs, chosen });
        self.due.get_or_insert(now);
    }

    pub fn chosen(&self, label: u32) -> Option<u32> {
        self.paths.get(&label).map(|path| path.chosen)
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.due
    }

    pub fn hear(&mut self, echo: &Probe, now: Instant) {
        let mut legs = self.paths.get_mut(&echo.label).into_iter().flat_map(|path| &mut path.legs);
        if let Some(leg) = legs.find(|leg| leg.name == echo.number) {
            let unbroken = leg.heard.filter(|(_, last)| now - *last < 5 * SILENCE);
            leg.has_failed |= leg.heard.is_some_and(|(_, last)| now - last > SILENCE);
            leg.heard = Some((unbroken.map_or(now, |(since, _)| since), now));
        }
    }

    /// Returns the labels of the rules that have switched.
    pub fn tick(&mut self, now: Instant, send: &mut impl FnMut(&Output, Probe)) -> Vec<u32> {
        let mut switched = Vec::new();
        if self.due.is_some_and(|due| due <= now) {
            for (&label, path) in &mut self.paths {
                for leg in &path.legs {
                    send(&leg.output, Probe { label, ..Probe::new(Purpose::Heartbeat, leg.name) });
                }
                switched
                    .extend(path.better_leg().map(|better| path.chosen = better).map(|()| label));
            }
            self.due = (!self.paths.is_empty()).then_some(now + HEARTBEAT);
        }
        switched
    }
}

impl Path {
    fn better_leg(&self) -> Option<u32> {
        let present = self.legs.iter().find(|leg| leg.output.leg_index == self.chosen)?;
        // A new leg gets time for its first echo, however long it is.
        let last_heard =
            present.heard.map_or(present.added + Duration::from_secs(1), |(_, last)| last);
        let is_better = |leg: &&Leg| {
            leg.heard.is_some_and(|(since, last)| {
                let is_preferred = leg.output.leg_index < self.chosen
                    && (!leg.has_failed || last - since >= REVERT);
                last > last_heard + SILENCE || (is_preferred && last >= last_heard)
            })
        };
        self.legs.iter().find(is_better).map(|leg| leg.output.leg_index)
    }
}
