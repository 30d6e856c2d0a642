//! Makes room for a request or a change that fits only if others move.

use std::collections::BTreeSet;
use std::time::Duration;

use cxp_stitching::placement::{Layout, Service, Shape, place};
use cxp_stitching::reconfigure::{Planner, PriceLimit, RerouteBudget, Step};
use cxp_stitching::{Network, Sampler, effort};
use cxp_topology::{Bandwidth, Window};

use super::movable::{LegId, MovableLegs};
use super::tentative::TentativeBatch;
use super::{Plan, STEP};
use crate::placing::{Problem, crediting};
use crate::state::{Booking, Serial};

/// After a failed search, a busy leader makes no room for that caller for 19 times its duration, times
/// the number of callers. This caps all failed searches together at 5% of its time.
const PAUSE: u32 = 19;
/// How many layouts are tried for a protected service or a tree.
const MAX_LAYOUTS: usize = 4;

/// Each caller has its own, so that one's refusals never cost another a path.
#[derive(Default)]
pub struct Rerouter {
    budget: RerouteBudget,
    /// Until then, a busy leader refuses without searching.
    paused_until: Duration,
}

impl Rerouter {
    /// Notes the answer to a request, which shows how scarce capacity is.
    pub fn record(&mut self, size: Bandwidth, was_refused: bool) {
        self.budget.record(size, was_refused);
    }

    pub fn is_paused(&self, now: Duration) -> bool {
        now < self.paused_until
    }

    /// A plan after which the problem has a solution. The reservations in `busy` are not moved.
    pub fn plan(
        &mut self,
        batch: &mut TentativeBatch<'_>,
        problem: &Problem,
        busy: &BTreeSet<Serial>,
        now: Duration,
        callers: u32,
    ) -> Option<Plan> {
        let context = batch.context;
        let attempt = problem.attempts.iter().rfind(|it| !it.ignores_faults)?;
        // The planner knows nothing of diversity.
        if attempt.second.is_some() || !attempt.service.apart.is_empty() {
            return None;
        }
        let mut service = attempt.service.clone();
        service.directions.iter_mut().for_each(|it| context.keep_to_live_anchors(&mut it.demand));
        let service = &service;
        let vacant = context.state.vacant();
        let network = batch.network();
        let search = effort::within(2 * context.settings.inline_steps(network), || {
            let ideal = place(vacant, service, &mut Sampler::default()).ok()?;
            let mut movable = MovableLegs::new(context, busy);
            movable.newcomer =
                PriceLimit { max_price: service.max_price, agreed: service.agreed.clone() };
            movable.credit = &problem.credit;
            crediting(network, &problem.credit, |network| {
                let is_single = service.shape != Shape::Tree
                    && service.directions.iter().all(|it| it.wanted == 1);
                match is_single {
                    true => room_for_paths(Planner::new(network, vacant, &movable), service),
                    false => room_for_layout(
                        Planner::new(network, vacant, &movable),
                        vacant,
                        service,
                        ideal,
                    ),
                }
            })
        });
        let plan = search.result.and_then(|(mut steps, layout)| {
            let is_affordable =
                service.max_price.is_none_or(|limit| service.price(vacant, &layout) <= limit);
            let is_worthwhile = self.budget.allows(&steps);
            steps.retain(|step| step.from.is_some());
            let wanted = wanted_bookings(service, &layout, &problem.credit);
            let is_short = (1..=context.settings.max_moves).contains(&steps.len());
            let is_possible = !needs_credit(&steps, &problem.credit, batch.network());
            let plan = Plan { steps, wanted, revision: context.state.revision() };
            (is_affordable && is_worthwhile && is_short && is_possible).then_some(plan)
        });
        if plan.is_none() {
            self.paused_until = now + STEP * search.steps as u32 * PAUSE * callers;
        }
        plan
    }
}

type Rerouted = (Vec<Step<LegId>>, Layout);

/// Each direction has one leg, which can choose its pathlets hop by hop as they are won.
fn room_for_paths(
    mut planner: Planner<'_, MovableLegs<'_>>,
    service: &Service,
) -> Option<Rerouted> {
    let mut directions = service.directions.iter().enumerate();
    let fits = directions
        .all(|(index, request)| planner.make_room(LegId::Newcomer(index), &request.demand));
    let steps = planner.rewind();
    let layout =
        steps.iter().filter(|step| step.from.is_none()).map(|step| vec![step.to.clone()]).collect();
    fits.then_some((steps, layout))
}

/// Clears the best layout in the empty network or, where a pathlet stays full, the best without it.
fn room_for_layout(
    mut planner: Planner<'_, MovableLegs<'_>>,
    vacant: &Network,
    service: &Service,
    mut layout: Layout,
) -> Option<Rerouted> {
    let mut service = service.clone();
    for _ in 0..MAX_LAYOUTS {
        let demand = &service.directions[0].demand;
        let Err(full) = planner.clear(&service.crossings(&layout), demand) else {
            let mut steps = planner.rewind();
            let newcomers = layout.iter().flatten().map(|path| Step {
                id: LegId::Newcomer(0),
                demand: demand.clone(),
                from: None,
                to: path.clone(),
            });
            steps.extend(newcomers);
            return Some((steps, layout));
        };
        service.directions.iter_mut().for_each(|request| request.demand.avoid.pathlets.push(full));
        layout = place(vacant, &service, &mut Sampler::default()).ok()?;
    }
    None
}

/// Whether the moves together need capacity that the newcomer gives up only after they are made.
fn needs_credit(steps: &[Step<LegId>], credit: &[Booking], network: &Network) -> bool {
    credit.iter().any(|(key, ..)| {
        let was_on_it = |step: &&Step<LegId>| step.from.iter().any(|it| it.pathlets.contains(key));
        let is_on_it = |step: &&Step<LegId>| step.to.pathlets.contains(key);
        let arrivals = || steps.iter().filter(|step| is_on_it(step) && !was_on_it(step));
        let departures = || steps.iter().filter(|step| was_on_it(step) && !is_on_it(step));
        arrivals().any(|arrival| {
            let window = arrival.demand.window;
            let meets = |step: &&Step<LegId>| step.demand.window.overlaps(window);
            let bandwidth = |step: &Step<LegId>| step.demand.bandwidth;
            let added: Bandwidth = arrivals().filter(meets).map(bandwidth).sum();
            let freed: Bandwidth = departures().filter(meets).map(bandwidth).sum();
            added > network.free(*key, window) + freed
        })
    })
}

/// What a layout needs on top of what its reservation has booked.
fn wanted_bookings(service: &Service, layout: &Layout, credit: &[Booking]) -> Vec<Booking> {
    let window = service.directions[0].demand.window;
    let crossings = service.crossings(layout);
    let mut wanted = Vec::new();
    for key in BTreeSet::from_iter(crossings.iter().copied()) {
        let needed: Bandwidth =
            crossings.iter().filter(|on| **on == key).map(|_| service.bandwidth()).sum();
        let own = credit.iter().filter(|(on, ..)| *on == key);
        let booked =
            own.clone().map(|(_, bandwidth, _)| *bandwidth).min().unwrap_or_default().min(needed);
        let booked_until = own.map(|(.., window)| window.end).max().unwrap_or(window.end);
        wanted.push((key, needed.saturating_sub(booked), window));
        if booked_until < window.end {
            wanted.push((key, booked, Window { start: booked_until, ..window }));
        }
    }
    wanted
}
