//! Ejection chains: a demand takes a cheap path even if it is full, those that it displaces do the
//! same, and the chain is kept as far as it did good.
//!
//! Good is more demands placed, or as many on cheaper capacity, which leaves room for the next.

use fastrand::Rng;

use super::board::Board;
use super::prices::Market;
use crate::{Path, TimeLeft};

const LENGTH: usize = 6;
/// The search ends after this many sweeps in a row have placed no one more.
const IDLE_SWEEPS: usize = 2000;
/// The share of placed demands that start a chain in a sweep. Every refused one does.
const RESTLESS: f64 = 0.2;

// In demands' worths. Results change little when any of these is halved or doubled.
/// A refused demand whose best path costs more than this is left out.
const HOPELESS: f64 = 1.3;
/// How much a saving in cost counts beside a demand placed.
const THRIFT: f64 = 0.5;
/// How much worse a chain may typically leave things, to get out of dead ends.
const HEAT: f64 = 0.01;
/// When choosing a path: the penalty for each full pathlet, and the noise.
const CROWDING: f64 = 0.3;
const NOISE: f64 = 0.1;

struct Chain<'a, 'b> {
    board: &'a mut Board<'b>,
    market: &'a Market<'b>,
    rng: &'a mut Rng,
    /// Each demand that was changed, and the path that it had.
    journal: Vec<(usize, Option<Path>)>,
    /// What the changes add to the cost of all paths.
    cost: f64,
}

pub(super) fn improve<'b>(
    board: &mut Board<'b>,
    market: &Market<'b>,
    bound: usize,
    rng: &mut Rng,
    time: TimeLeft<'_>,
) {
    let needs_pathlets =
        |demand: &usize| market.sets[*demand].first().is_some_and(|path| !path.pathlets.is_empty());
    let contested: Vec<_> = (0..board.demands.len())
        .filter(needs_pathlets)
        .filter(|&d| board.path(d).is_some() || market.least_cost(d) < HOPELESS)
        .collect();
    let mut chain = Chain { board, market, rng, journal: Vec::new(), cost: 0.0 };
    let mut idle = 0;
    while idle < IDLE_SWEEPS && chain.board.placed() < bound {
        let before = chain.board.placed();
        for (step, &demand) in contested.iter().enumerate() {
            if step % 256 == 0 && time().is_zero() {
                return;
            }
            if chain.board.path(demand).is_none() || chain.rng.f64() < RESTLESS {
                chain.run(demand);
            }
        }
        idle = if chain.board.placed() > before { 0 } else { idle + 1 };
    }
}

impl Chain<'_, '_> {
    fn run(&mut self, first: usize) {
        let before = self.board.placed();
        let mut best = -HEAT * self.rng.f64().ln();
        let mut kept = 0;
        let mut unplaced = vec![first];
        self.cost = 0.0;
        self.set(first, None);
        for _ in 0..LENGTH {
            let Some(demand) = unplaced.pop() else { break };
            self.push_in(demand, &mut unplaced);
            let Some(gained) = self.board.placed().checked_sub(before) else { continue };
            let energy = THRIFT * self.cost - gained as f64;
            if energy <= best {
                best = energy;
                kept = self.journal.len();
            }
        }
        for (demand, path) in self.journal.drain(kept..).rev() {
            self.board.set(demand, path);
        }
        self.journal.clear();
    }

    fn push_in(&mut self, demand: usize, unplaced: &mut Vec<usize>) {
        let found = self.board.search(demand);
        let mut best = None;
        let mut least = f64::INFINITY;
        for path in found.iter().chain(&self.market.sets[demand]) {
            let cost = self.market.cost(demand, path);
            if cost >= least && found.as_ref() != Some(path) {
                break;
            }
            let full =
                path.pathlets.iter().filter(|&&key| !self.board.has_room(demand, key)).count();
            let score = cost + CROWDING * full as f64 + NOISE * self.rng.f64();
            let is_retreat = || {
                self.journal.iter().any(|(who, had)| *who == demand && had.as_ref() == Some(path))
            };
            if score < least && !is_retreat() {
                best = Some(path);
                least = score;
            }
        }
        let Some(path) = best.cloned() else { return };
        for &key in &path.pathlets {
            while !self.board.has_room(demand, key) {
                let Some(&victim) = self.rng.choice(self.board.users(key)) else { return };
                self.set(victim, None);
                unplaced.push(victim);
            }
        }
        self.set(demand, Some(path));
    }

    fn set(&mut self, demand: usize, path: Option<Path>) {
        let cost =
            |path: &Option<Path>| path.as_ref().map_or(0.0, |path| self.market.cost(demand, path));
        let added = cost(&path);
        let old = self.board.set(demand, path);
        self.cost += added - cost(&old);
        self.journal.push((demand, old));
    }
}
