//! Re-packs a few demands at a time exactly, with all others held where they are.

use std::time::Duration;

use fastrand::Rng;

use super::board::Board;
use super::prices::Market;
use crate::program::{Contender, heur_paths};
use crate::{Path, TimeLeft};

const MEMBERS: usize = 24;
const PATHS_EACH: usize = 4;
const SOLVER_TIME: Duration = Duration::from_millis(50);

/// Says whether the packing is now the best that the sets allow.
pub(super) fn repack_all(board: &mut Board<'_>, market: &Market<'_>, time: TimeLeft<'_>) -> bool {
    let everyone: Vec<_> = (0..board.demands.len()).collect();
    repack(board, market, &everyone, usize::MAX, time())
}

/// Tries each refused demand once, those that came nearest to paying their way first.
pub(super) fn improve(
    board: &mut Board<'_>,
    market: &Market<'_>,
    bound: usize,
    rng: &mut Rng,
    time: TimeLeft<'_>,
) {
    let refused = (0..board.demands.len()).filter(|&demand| board.path(demand).is_none());
    let mut refused: Vec<_> = refused.map(|demand| (market.least_cost(demand), demand)).collect();
    refused.sort_by(|a, b| a.0.total_cmp(&b.0));
    for (_, demand) in refused.into_iter().take_while(|(cost, _)| cost.is_finite()) {
        if time().is_zero() || board.placed() >= bound {
            return;
        }
        let members = conflicts(board, market, demand, rng);
        repack(board, market, &members, PATHS_EACH, time().min(SOLVER_TIME));
    }
}

/// The demand, some of those on its best paths, some of those on theirs, and so on.
fn conflicts(board: &Board<'_>, market: &Market<'_>, first: usize, rng: &mut Rng) -> Vec<usize> {
    let mut members = vec![first];
    let mut next = 0;
    while members.len() < MEMBERS
        && let Some(&member) = members.get(next)
    {
        for &key in market.sets[member].iter().take(PATHS_EACH).flat_map(|path| &path.pathlets) {
            members.extend(rng.choice(board.users(key)).filter(|user| !members.contains(user)));
        }
        next += 1;
    }
    members
}

fn repack(
    board: &mut Board<'_>,
    market: &Market<'_>,
    members: &[usize],
    paths_each: usize,
    time: Duration,
) -> bool {
    let old: Vec<_> = members.iter().map(|&member| board.set(member, None)).collect();
    let demands = board.demands;
    let contender = |(&member, old): (&usize, &Option<Path>)| {
        let others = market.sets[member]
            .iter()
            .filter(|path| old.as_ref() != Some(path) && board.fits(member, path));
        let paths = others.take(paths_each).chain(old).map(|path| (path.clone(), 1.0)).collect();
        Contender { demand: &demands[member], paths, must_fit: false }
    };
    let contenders: Vec<_> = members.iter().zip(&old).map(contender).collect();
    let count = |paths: &[Option<Path>]| paths.iter().flatten().count();
    let solved = heur_paths(&mut board.network, &contenders, time)
        .filter(|(new, _)| count(new) >= count(&old));
    let (paths, is_optimal) = solved.unwrap_or((old, false));
    for (&member, path) in members.iter().zip(paths) {
        board.set(member, path);
    }
    is_optimal
}
