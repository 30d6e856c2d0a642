//! Whether, and from when, a demand's ends are within its bound of each other. Hops are not counted.
//!
//! What keeps them apart is mostly a few full pathlets near one end. A search from that end soon runs
//! out of ways, while one from the other covers the whole network. So both run, in turns.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cxp_topology::Timestamp;

use crate::effort;
use crate::network::{Lane, Micros, Sense, UNREACHABLE};
use crate::view::{View, micros};

/// The searches are greedy, and may come back to an exchange with less latency. They give up after so many
/// visits for each exchange.
const MAX_VISITS: usize = 4;
/// How far one search may get ahead of the other.
const TURN_STEPS: u64 = 100;

/// A search that is slower and always ends must decide.
pub(crate) struct Undecided;

pub(crate) fn has_path(view: &View<'_>) -> Result<bool, Undecided> {
    let start = view.demand.window.start;
    Ok(from_both_ends(view, |lane, _| view.has_room(lane).then_some(start))?.is_some())
}

/// The least time, over all paths, by which each pathlet of the path would have had room by itself.
pub(crate) fn first_opening(view: &View<'_>) -> Result<Option<Timestamp>, Undecided> {
    from_both_ends(view, |lane, now| {
        if !lane.is_timed {
            return Some(view.demand.window.start);
        }
        match view.network.blocked_until(lane.key, view.demand) {
            Some(until) if now < until && until < Timestamp::MAX => Some(until),
            _ => view.next_fit(lane.key),
        }
    })
}

/// `opening` gives the time at which a lane first has room. Where that is after the time that it is
/// passed, any lower bound that is also after it will do.
fn from_both_ends(
    view: &View<'_>,
    opening: impl Fn(&Lane, Timestamp) -> Option<Timestamp>,
) -> Result<Option<Timestamp>, Undecided> {
    let [mut search, mut other] = [Sense::Forward, Sense::Backward].map(|it| Search::new(view, it));
    while search.visits <= MAX_VISITS * search.limits.len() && !effort::is_spent() {
        let before = effort::taken();
        match search.advance(&opening) {
            Progress::Arrived => return Ok(Some(search.time)),
            Progress::Exhausted => return Ok(None),
            Progress::Going => search.steps += effort::taken() - before,
        }
        if search.steps > other.steps + TURN_STEPS {
            // No path is there before the time that one of them has had to wait for.
            other.time = search.time;
            std::mem::swap(&mut search, &mut other);
        }
    }
    Err(Undecided)
}

/// The exchanges whose limit is not negative, with that limit, the highest first.
fn rank(limits: &[Micros]) -> Vec<(Micros, u32)> {
    let usable = limits.iter().zip(0_u32..).filter(|(limit, _)| **limit >= 0);
    // One number sorts faster than a pair.
    let mut packed: Vec<_> =
        usable.map(|(limit, at)| (*limit as u64) << 32 | u64::from(at)).collect();
    effort::spend(packed.len());
    packed.sort_unstable();
    packed.into_iter().rev().map(|both| ((both >> 32) as Micros, both as u32)).collect()
}

enum Progress {
    Going,
    Arrived,
    Exhausted,
}

/// An exchange that has been reached, and a neighbour.
type Hop = (u32, u32);

/// A hop that the ledger has yet to be asked about. The least is the most promising.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// Where it leads, as an index into [`Search::ranking`].
    rank: u32,
    /// The latency with which it gets there, by the matrix.
    at_best: Micros,
    at: u32,
}

struct Search<'a> {
    view: &'a View<'a>,
    sense: Sense,
    /// The least latency so far between its own end and each exchange, and the most that can be of use.
    latencies: Vec<Micros>,
    limits: Vec<Micros>,
    /// Exchanges whose latency has fallen, and whose hops have yet to be looked at.
    improved: Vec<usize>,
    /// The exchanges that can be of use, with their limits. The nearest to the other end come first.
    ranking: Vec<(Micros, u32)>,
    /// The best candidate of each exchange that has been reached. Taking one brings in the next.
    hopeful: BinaryHeap<Reverse<Candidate>>,
    /// Hops that would be faster from some time on.
    blocked: BinaryHeap<Reverse<(Timestamp, Hop)>>,
    /// It takes the pathlets that have had room by then.
    time: Timestamp,
    visits: usize,
    steps: u64,
}

impl<'a> Search<'a> {
    fn new(view: &'a View<'a>, sense: Sense) -> Self {
        let limits = view.latency_limits(sense);
        let mut search = Self {
            view,
            sense,
            latencies: vec![UNREACHABLE; view.network.exchanges()],
            ranking: rank(&limits),
            limits,
            improved: Vec::new(),
            hopeful: BinaryHeap::new(),
            blocked: BinaryHeap::new(),
            time: view.demand.window.start,
            visits: 0,
            steps: 0,
        };
        view.starts(sense).for_each(|gate| search.reach(gate.ixp.index(), micros(gate)));
        search
    }

    /// The most that a way to an exchange may take, to be of use.
    fn worthwhile(&self, at: usize) -> Micros {
        self.limits[at].min(self.latencies[at] - 1)
    }

    fn reach(&mut self, at: usize, latency: Micros) {
        if latency <= self.worthwhile(at) {
            self.latencies[at] = latency;
            self.improved.push(at);
        }
    }

    fn advance(&mut self, opening: impl Fn(&Lane, Timestamp) -> Option<Timestamp>) -> Progress {
        if let Some(at) = self.improved.pop() {
            return self.look_around(at);
        }
        let is_due = self.blocked.peek().is_some_and(|Reverse((time, _))| *time <= self.time);
        let hopeful = if is_due { None } else { self.take_candidate() };
        let hop = match hopeful {
            Some(hop) => hop,
            None => {
                let Some(Reverse((time, hop))) = self.blocked.pop() else {
                    return Progress::Exhausted;
                };
                self.time = self.time.max(time);
                hop
            }
        };
        self.try_hop(hop, opening);
        Progress::Going
    }

    fn look_around(&mut self, at: usize) -> Progress {
        let view = self.view;
        let so_far = self.latencies[at];
        let mut goals = view.starts(self.sense.opposite());
        if goals.any(|gate| gate.ixp.index() == at && so_far + micros(gate) <= view.bound()) {
            return Progress::Arrived;
        }
        self.visits += 1;
        effort::spend(1 + (view.demand.sources.len() + view.demand.sinks.len()) / 2);
        self.hopeful.extend(self.candidate(at, 0).map(Reverse));
        Progress::Going
    }

    /// The first hop from an exchange that may be of use, to one of at least this rank.
    fn candidate(&self, at: usize, first: usize) -> Option<Candidate> {
        // The matrix has the hops out of an exchange far apart, so lower bounds in one row go first.
        let hops = match self.sense {
            Sense::Forward => self.view.network.distances(Sense::Forward).hops(at),
            Sense::Backward => self.view.matrix.towards(at),
        };
        let so_far = self.latencies[at];
        let found = self.ranking[first..].iter().zip(first..).find_map(|(&(limit, next), rank)| {
            let next = next as usize;
            let worthwhile = limit.min(self.latencies[next] - 1);
            if so_far + hops[next] > worthwhile {
                return None;
            }
            let at_best = self.at_best(at, next);
            (at_best <= worthwhile).then_some(Candidate {
                rank: rank as u32,
                at_best,
                at: at as u32,
            })
        });
        let end = found.map_or(self.ranking.len(), |found| found.rank as usize);
        effort::spend(1 + (end - first) / 4);
        found
    }

    fn at_best(&self, at: usize, next: usize) -> Micros {
        let (from, to) = self.sense.ends(at, next);
        self.latencies[at] + self.view.matrix.get(from, to)
    }

    fn take_candidate(&mut self) -> Option<Hop> {
        loop {
            let Reverse(Candidate { rank, at_best, at }) = *self.hopeful.peek()?;
            let (_, next) = self.ranking[rank as usize];
            // An exchange that has been reached sooner since has begun its candidates again.
            let is_current = at_best == self.at_best(at as usize, next as usize);
            let successor =
                if is_current { self.candidate(at as usize, rank as usize + 1) } else { None };
            match successor {
                Some(successor) => *self.hopeful.peek_mut()? = Reverse(successor),
                None => _ = self.hopeful.pop(),
            }
            if is_current {
                return Some((at, next));
            }
        }
    }

    fn try_hop(&mut self, hop: Hop, opening: impl Fn(&Lane, Timestamp) -> Option<Timestamp>) {
        let (at, next) = (hop.0 as usize, hop.1 as usize);
        let (from, to) = self.sense.ends(at, next);
        let so_far = self.latencies[at];
        let limit = self.worthwhile(next) - so_far;
        effort::spend(2);
        if self.view.matrix.get(from, to) > limit {
            return;
        }
        let mut soonest = None;
        for lane in self.view.lanes_at_any_time(from, to, limit) {
            let Some(time) = opening(lane, self.time) else { continue };
            if time <= self.time {
                self.reach(next, so_far + lane.latency);
                break;
            }
            soonest = Some(time.min(soonest.unwrap_or(time)));
        }
        self.blocked.extend(soonest.map(|time| Reverse((time, hop))));
    }
}
