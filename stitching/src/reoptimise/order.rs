//! Orders a group of moves so that each books its new layout before it frees its old one.

use super::board::{Board, Change};
use super::{Goal, added_crossings};
use crate::placement::Objective;

/// Puts each change on the board once it fits, and returns them in that order. Where the rest wait for
/// each other in a cycle, one member steps aside onto a spare layout. With no spare, nothing is changed.
pub(super) fn put_in_safe_order(
    board: &mut Board<'_>,
    goal: Goal,
    mut waiting: Vec<Change>,
) -> Option<Vec<Change>> {
    let mut ordered = Vec::new();
    let mut spares_left = waiting.len();
    while !waiting.is_empty() {
        let next = match waiting.iter().position(|change| fits(board, change)) {
            Some(ready) => Some(waiting.remove(ready)),
            None if spares_left > 0 => {
                spares_left -= 1;
                step_aside(board, goal, &mut waiting)
            }
            None => None,
        };
        let Some(change) = next else {
            board.undo(&ordered);
            return None;
        };
        board.put(change.member, &change.to);
        ordered.push(change);
    }
    Some(ordered)
}

fn fits(board: &mut Board<'_>, Change { member, from, to }: &Change) -> bool {
    let added = added_crossings(board.members[*member].service.shape, &from.layout, &to.layout);
    board.book(*member, &added);
    let fits = added.iter().all(|key| !board.is_overbooked(*member, *key));
    board.release(*member, &added);
    fits
}

/// The move of a member that is in another's way, to a layout that is in no one's.
fn step_aside(board: &mut Board<'_>, goal: Goal, waiting: &mut [Change]) -> Option<Change> {
    let added = |it: &Change| {
        added_crossings(board.members[it.member].service.shape, &it.from.layout, &it.to.layout)
    };
    let wanted: Vec<_> = waiting.iter().flat_map(added).collect();
    let is_in_the_way =
        |it: &&mut Change| it.from.is_whole && wanted.iter().any(|key| it.from.crosses(*key));
    waiting.iter_mut().filter(is_in_the_way).find_map(|change| {
        let member = change.member;
        let limit = board.price_limit(goal, member);
        let spare = board.search(member, Objective::CHEAPEST, limit, &wanted)?;
        let aside = Change { member, from: change.from.clone(), to: spare.clone() };
        fits(board, &aside).then(|| {
            change.from = spare;
            aside
        })
    })
}
