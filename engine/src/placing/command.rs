//! From the legs that a search has found to the command that books them.

use cxp_stitching::placement::Layout;
use uuid::Uuid;

use super::search::Member;
use super::{Legs, Problem, Terms};
use crate::state::{Direction, Leg, Rejection, Reservation, Route, Slot, Version, directions};
use crate::stored::{Admit, Placement, Reroute};

fn withdrawn() -> Rejection {
    Rejection::Stale("part of the path has been withdrawn".into())
}

/// The routes of each direction that has any.
fn routes(terms: Terms<'_>, member: Member<'_>) -> Result<Vec<(Direction, Vec<Route>)>, Rejection> {
    let directions = member.attempt.directions.iter().zip(member.paths);
    let spelled = directions.map(|(&direction, paths)| {
        let routes = paths.iter().map(|path| terms.route_of(direction, path));
        Some((direction, routes.collect::<Option<_>>()?))
    });
    spelled.collect::<Option<_>>().ok_or_else(withdrawn)
}

pub fn admission(terms: Terms<'_>, id: Uuid, member: Member<'_>) -> Result<Admit, Rejection> {
    let mut placements = Vec::new();
    for (direction, routes) in routes(terms, member)? {
        placements.extend(
            (0..).zip(routes).map(|(index, route)| route.placement(Slot { direction, index })),
        );
    }
    Ok(Admit { id: id.into(), request: Some(terms.request.into()), placements, refusal: None })
}

/// The ways to put a reservation on these legs, the gentlest first. `change` holds its new terms, if any.
///
/// Moving slot by slot touches only the legs that change, but each new leg can count only on what its
/// own slot has booked. Replacing all at one stroke can count on everything. It is also the only way
/// to move a receiver of a tree without losing or repeating a packet.
pub fn reroute(
    terms: Terms<'_>,
    reservation: &Reservation,
    change: &Reroute,
    problem: &Problem,
    legs: &Legs,
) -> Result<Vec<Reroute>, Rejection> {
    let mut all = Vec::new();
    for member in problem.members(legs) {
        for (direction, routes) in routes(terms, member)? {
            all.extend(assign_slots(terms, direction, routes));
        }
    }
    Ok(commands(terms, reservation, change, &all))
}

/// The same for a layout that has every direction, on unchanged terms.
pub fn reroute_to(
    terms: Terms<'_>,
    reservation: &Reservation,
    layout: &Layout,
) -> Result<Vec<Reroute>, Rejection> {
    let mut all = Vec::new();
    for (direction, paths) in directions(terms.request).zip(layout) {
        let routes = paths.iter().map(|path| terms.route_of(direction, path));
        all.extend(assign_slots(
            terms,
            direction,
            routes.collect::<Option<_>>().ok_or_else(withdrawn)?,
        ));
    }
    Ok(commands(terms, reservation, &Reroute::default(), &all))
}

fn commands(
    terms: Terms<'_>,
    reservation: &Reservation,
    change: &Reroute,
    all: &[(Slot, Placement)],
) -> Vec<Reroute> {
    let stays = |(slot, placement): &(Slot, Placement)| {
        reservation.target(*slot).is_some_and(|leg| leg.route.placement(*slot) == *placement)
    };
    let is_dropped = |leg: &&Leg| {
        let is_wanted = leg.slot.index < terms.request.protection.legs()
            && all.iter().any(|(slot, _)| slot.direction == leg.slot.direction);
        is_wanted && all.iter().all(|(slot, _)| *slot != leg.slot)
    };
    let dropped: Vec<_> = reservation.targets().filter(is_dropped).map(|leg| leg.slot).collect();
    let changed: Vec<_> =
        all.iter().filter(|it| !stays(it)).map(|(slot, _)| *slot).chain(dropped.clone()).collect();
    let command = |is_included: &dyn Fn(Slot) -> bool, at_one_stroke| {
        let is_concerned = |slot: &Slot| change.concerns(slot.direction, terms.request);
        let included = all.iter().filter(|(slot, _)| is_concerned(slot) || is_included(*slot));
        let placements = included.map(|(_, placement)| placement.clone()).collect();
        Reroute { id: reservation.id.into(), placements, at_one_stroke, ..change.clone() }
    };

    let can_switch = terms.context.state.version() >= Version::V2;
    let moves_a_receiver = changed.iter().any(|slot| {
        reservation.target(*slot).is_some_and(|leg| leg.is_branch() && leg.is_steered())
    });
    let mut commands = Vec::new();
    if dropped.is_empty() && !(moves_a_receiver && can_switch) {
        commands.push(command(&|slot| changed.contains(&slot), false));
    }
    if can_switch && !changed.is_empty() {
        let is_in_changed_stream =
            |slot: Slot| changed.iter().any(|it| it.direction.stream() == slot.direction.stream());
        commands.push(command(&is_in_changed_stream, true));
    }
    commands
}

/// A leg that stays keeps its slot. New ones replace the legs that go, and then fill the vacancies.
fn assign_slots(
    terms: Terms<'_>,
    direction: Direction,
    mut routes: Vec<Route>,
) -> Vec<(Slot, Placement)> {
    let mut assigned = Vec::new();
    let mut open = Vec::new();
    for index in 0..terms.request.protection.legs() {
        let slot = Slot { direction, index };
        let present = terms
            .targets(direction)
            .find(|leg| leg.slot == slot)
            .map(|leg| leg.route.placement(slot));
        match routes
            .iter()
            .position(|route| present.as_ref().is_some_and(|it| *it == route.placement(slot)))
        {
            Some(position) => assigned.push((slot, routes.remove(position).placement(slot))),
            None => open.push((present.is_none(), slot)),
        }
    }
    open.sort_unstable();
    assigned.extend(
        open.into_iter().zip(routes).map(|((_, slot), route)| (slot, route.placement(slot))),
    );
    assigned.sort_by_key(|(slot, _)| *slot);
    assigned
}
