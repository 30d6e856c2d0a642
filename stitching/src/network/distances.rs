//! The least latency between any two exchanges, if every pathlet had room. No path is faster.
//!
//! A pathlet that goes or slows down is not taken out. That leaves these bounds lower, and still true.

use std::sync::{Arc, OnceLock};

use super::matrix::{Micros, UNREACHABLE, row_steps};
use super::vectorised;
use crate::effort;

/// Whether a search goes with the packets or against them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sense {
    Forward,
    Backward,
}

impl Sense {
    pub fn opposite(self) -> Self {
        match self {
            Self::Forward => Self::Backward,
            Self::Backward => Self::Forward,
        }
    }

    /// The start and the end of the pathlets that such a search takes from one exchange to the next.
    pub fn ends(self, at: usize, next: usize) -> (usize, usize) {
        match self {
            Self::Forward => (at, next),
            Self::Backward => (next, at),
        }
    }
}

/// In one [`Sense`].
#[derive(Clone, Debug)]
pub(crate) struct Distances {
    /// The fastest pathlet of each pair, by the exchange that a search leaves and then the next.
    hops: Vec<Micros>,
    /// From each exchange. A row is worked out when a search first needs it.
    rows: Vec<OnceLock<Arc<[Micros]>>>,
}

impl Distances {
    pub(super) fn new(
        exchanges: usize,
        fastest: impl Iterator<Item = ((usize, usize), Micros)>,
    ) -> Self {
        let mut hops = vec![UNREACHABLE; exchanges * exchanges];
        fastest.for_each(|((from, to), latency)| hops[from * exchanges + to] = latency);
        Self { hops, rows: vec![OnceLock::new(); exchanges] }
    }

    pub(super) fn add_hop(&mut self, (from, to): (usize, usize), latency: Micros) {
        let hop = &mut self.hops[from * self.rows.len() + to];
        if latency >= *hop {
            return;
        }
        *hop = latency;
        for row in &mut self.rows {
            if row.get().is_some_and(|row| row[from] + latency < row[to]) {
                row.take();
            }
        }
    }

    /// The fastest pathlet from an exchange to each other.
    pub fn hops(&self, from: usize) -> &[Micros] {
        &self.hops[from * self.rows.len()..][..self.rows.len()]
    }

    /// `None` if it has yet to be worked out, and the effort is spent.
    pub fn row(&self, from: usize) -> Option<&[Micros]> {
        let row = &self.rows[from];
        let is_at_hand = row.get().is_some() || !effort::is_spent();
        let work_out = || {
            vectorised(
                #[inline(always)]
                || self.run_dijkstra(from),
            )
        };
        is_at_hand.then(|| &**row.get_or_init(|| work_out().into()))
    }

    #[inline(always)]
    fn run_dijkstra(&self, source: usize) -> Vec<Micros> {
        let exchanges = self.rows.len();
        let mut least = vec![UNREACHABLE; exchanges];
        least[source] = 0;
        // The same, for just the exchanges whose hops have yet to be followed.
        let mut open = least.clone();
        while let Some((at, so_far)) = nearest(&open) {
            effort::spend(3 * row_steps(exchanges));
            let both = least.iter_mut().zip(&mut open);
            match self.rows[at].get() {
                // That row already has all that lies beyond those whose best way is through it.
                Some(row) => both.zip(row.iter()).for_each(|((least, open), rest)| {
                    *open = if so_far + rest <= *open { UNREACHABLE } else { *open };
                    *least = (*least).min(so_far + rest);
                }),
                None => both.zip(&self.hops[at * exchanges..]).for_each(|((least, open), hop)| {
                    *open = if so_far + hop < *least { so_far + hop } else { *open };
                    *least = (*least).min(so_far + hop);
                }),
            }
            open[at] = UNREACHABLE;
        }
        least
    }
}

/// The first of the least latencies, with its exchange. The two passes vectorise, which one would not.
#[inline(always)]
fn nearest(latencies: &[Micros]) -> Option<(usize, Micros)> {
    let least = latencies.iter().copied().min().filter(|least| *least < UNREACHABLE)?;
    Some((latencies.iter().position(|latency| *latency == least)?, least))
}

#[test]
fn every_row_equals_floyd_and_warshalls_as_hops_are_added() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let count = rng.usize(2..12);
        let mut distances = Distances::new(count, std::iter::empty());
        let mut least = vec![vec![UNREACHABLE; count]; count];
        (0..count).for_each(|at| least[at][at] = 0);
        for _ in 0..40 {
            let [from, to, asked] = [(); 3].map(|()| rng.usize(..count));
            let latency = rng.i32(0..20);
            distances.add_hop((from, to), latency);
            least[from][to] = least[from][to].min(latency);
            for via in 0..count {
                for (from, to) in (0..count * count).map(|pair| (pair / count, pair % count)) {
                    least[from][to] = least[from][to].min(least[from][via] + least[via][to]);
                }
            }
            assert_eq!(distances.row(asked), Some(&least[asked][..]), "seed {seed}");
        }
    }
}
