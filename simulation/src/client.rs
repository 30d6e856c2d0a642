//! What clients have asked, and what they have seen of each reservation by watching it.

use std::collections::{BTreeMap, BTreeSet};

use cxp_engine::anchors::AnchorTable;
use cxp_engine::state::Serial;
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::set_exchange_health::Status;
use cxp_engine::stored::{Admit, Placement, Reroute};
use cxp_engine::view;
use cxp_proto::v1::{self, ReservationState, protection};
use uuid::Uuid;

use crate::answers::Expectation;
use crate::orders::Order;
use crate::ports::is_ethernet;
use crate::report::{Verdict, require};
use crate::truth::{rate, start_of};
use crate::world::World;

#[derive(Default)]
pub struct Clients {
    /// When the log last had a command that can cost a reservation a leg.
    last_fault: i64,
    /// By the number of the step that requested each.
    pub reservations: BTreeMap<usize, Watched>,
    /// The calls that have had no answer, by their steps. They are made again to each new leader.
    pub pending: BTreeMap<usize, (Order, Option<Expectation>)>,
    /// A timer has fired since the last step, so its expectation may no longer hold.
    pub has_time_passed: bool,
    /// One was soon due when the last step began.
    pub has_other_timer: bool,
    /// What the last entry has placed, by step. Its later commands may have undone that unseen.
    placed: BTreeMap<usize, Vec<Placement>>,
}

#[derive(Default)]
pub struct Watched {
    pub view: v1::Reservation,
    /// As it was when all was last quiet, with what its ISPs were then paid a month.
    pub quiet: Option<(v1::Reservation, u64)>,
    /// Since then, its owner has changed it, it has been in the way of maintenance, or it has not been diverse.
    pub was_changed: bool,
    pub was_threatened: bool,
    pub was_overlapping: bool,
    /// At some time it has come onto a pathlet that it did not have, or a lost leg has been replaced.
    pub has_moved: bool,
    /// Since then, the receivers that have left it, and the loosest bound that it has had.
    pub leavers: BTreeSet<String>,
    pub loosest_bound: u64,
    /// Its owner has changed it at some time.
    pub has_new_terms: bool,
    /// The price for each Mbit/s of the pathlets that it has stayed on since it took them, where that is certain.
    pub agreed: BTreeMap<String, u64>,
    /// The highest that it has ever had for each pathlet.
    pub highest: BTreeMap<String, u64>,
    /// Each set of legs that maintenance has stopped since it was last whole, with its terms then.
    pub claims: Vec<v1::Reservation>,
    /// It was whole before that, and nothing else has happened that could keep it from returning.
    pub is_claim_intact: bool,
}

/// The id of the reservation that a step requests.
pub fn id_of(step: usize) -> Uuid {
    Uuid::from_u128(0xc0ffee << 64 | step as u128)
}

pub fn step_of(id: Uuid) -> usize {
    id.as_bytes()[15].into()
}

pub fn terms(view: &v1::Reservation) -> &v1::PathRequest {
    view.request.as_ref().expect("a reservation has a request")
}

/// The bound on the way to this endpoint, which as a tree's receiver may have its own.
pub fn bound_to(request: &v1::PathRequest, endpoint: &str) -> u64 {
    let receiver = request.receivers.iter().find(|receiver| receiver.dst == endpoint);
    bound(receiver.and_then(|it| it.max_latency_us).unwrap_or(request.max_latency_us))
}

/// What a field `max_latency_us` allows. With no bound, that is more than any path takes.
pub fn bound(max_latency_us: u64) -> u64 {
    if max_latency_us == 0 { 600_000_000 } else { max_latency_us }
}

pub fn window(request: &v1::PathRequest) -> (i64, i64) {
    (request.start_unix_us.unwrap_or(i64::MIN), request.end_unix_us.unwrap_or(i64::MAX))
}

/// How many legs each direction has, and how many of them packets need.
pub fn leg_counts(protection: Option<v1::Protection>) -> (usize, usize) {
    let protection = protection.unwrap_or_default();
    match protection.kind() {
        protection::Kind::Unspecified => (1, 1),
        protection::Kind::Fec => (
            (protection.data_legs + protection.parity_legs) as usize,
            protection.data_legs as usize,
        ),
        _ => (2, 1),
    }
}

pub fn kbps_per_leg(request: &v1::PathRequest) -> u64 {
    request.bandwidth_kbps.div_ceil(leg_counts(request.protection).1 as u64)
}

pub fn is_open(view: &v1::Reservation) -> bool {
    view.ended_unix_us.is_none()
}

pub fn is_whole(view: &v1::Reservation) -> bool {
    let request = terms(view);
    let directions = request.receivers.len().max(1 + usize::from(request.bidirectional));
    view.legs.len() == directions * leg_counts(request.protection).0
}

pub fn carries(view: &v1::Reservation) -> bool {
    matches!(view.state(), ReservationState::Active | ReservationState::Degraded)
}

pub fn is_flow(request: &v1::PathRequest) -> bool {
    request.src.contains('.') && request.dst.contains('.')
}

pub fn shape(view: &v1::Reservation) -> (&'static str, &'static str) {
    let request = terms(view);
    let shape = match request.protection.unwrap_or_default().kind() {
        _ if !request.receivers.is_empty() => "tree",
        protection::Kind::Standby => "standby",
        protection::Kind::Duplicate => "duplicate",
        protection::Kind::Fec => "fec",
        protection::Kind::Unspecified if request.bidirectional => "two-way",
        protection::Kind::Unspecified => "plain",
    };
    let claim = match is_flow(request) {
        _ if is_ethernet(request) => "ports",
        true => "flow",
        false => "circuit",
    };
    (shape, claim)
}

impl Clients {
    pub fn are_waiting(&self) -> bool {
        !self.pending.is_empty()
    }

    pub fn open(&self) -> impl Iterator<Item = (usize, &Watched)> {
        self.reservations
            .iter()
            .map(|(step, watched)| (*step, watched))
            .filter(|(_, watched)| is_open(&watched.view))
    }
}

impl World {
    /// What `show` would print now.
    pub fn show(&self, serial: Serial) -> Option<v1::Reservation> {
        let state = &self.cluster.state;
        let no_anchors = AnchorTable::default();
        let anchors = self.cluster.leader.as_ref().map_or(&no_anchors, |leader| &leader.anchors);
        Some(view::reservation(state.reservation(serial)?, state, anchors))
    }

    /// Looks again at the reservations that the cluster says have changed.
    pub fn watch(&mut self, serials: Vec<Serial>) -> Verdict {
        for serial in BTreeSet::from_iter(serials) {
            let Some(view) = self.show(serial) else { continue };
            let step = step_of(view.id.parse().expect("an id"));
            self.check_secrets(&view.owner, &view.reason)?;
            let watched = self.clients.reservations.entry(step).or_default();
            let old = std::mem::replace(&mut watched.view, view.clone());
            let placed = self.clients.placed.remove(&step);
            if old == view {
                continue;
            }
            require!(
                0,
                old.id.is_empty() || is_open(&old) || !is_open(&view),
                "#{step} has ended and is open again"
            );
            let request = terms(&view);
            let closure = |leg| self.truth.first_closure(leg, window(request));
            watched.was_threatened |=
                view.legs.iter().chain(&old.legs).any(|leg| closure(leg).is_some());
            watched.was_overlapping |= view.diversity_lost;
            let is_closed = old.legs.iter().filter_map(closure).any(|start| start <= self.now);
            let has_lost_legs = view.legs.len() < old.legs.len();
            let was_used =
                BTreeSet::from_iter(old.legs.iter().flat_map(|leg| leg.pathlet_ids.clone()));
            let mut used = view.legs.iter().flat_map(|leg| &leg.pathlet_ids);
            let is_repaired =
                !old.id.is_empty() && !is_whole(&old) && view.legs.len() > old.legs.len();
            self.studies.has_repaired |= is_repaired;
            watched.has_moved |= old.price_micros.is_some()
                && (is_repaired || used.any(|id| !was_used.contains(id)));
            if is_closed {
                self.is_disturbed = true;
                watched.is_claim_intact = watched.claims.is_empty()
                    && is_whole(&old)
                    && self.clients.last_fault < self.now;
                watched.claims.push(old);
            }
            let is_under_way = |work: &v1::Maintenance| start_of(work) <= self.now;
            if let Some(placed) = placed
                && self.truth.maintenance.values().any(is_under_way)
            {
                let leg = |(to, index): (Placement, u32)| {
                    let [ingress, egress] = [to.ingress, to.egress].map(Option::unwrap_or_default);
                    v1::Leg {
                        pathlet_ids: to.pathlet_ids,
                        index,
                        ingress_asn: Some(ingress.asn).filter(|asn| *asn != 0),
                        egress_asn: Some(egress.asn).filter(|asn| *asn != 0),
                        ingress_ixp: ingress.ixp,
                        egress_ixp: egress.ixp,
                        ..v1::Leg::default()
                    }
                };
                let unseen: Vec<_> = placed
                    .into_iter()
                    // One that moved in the same batch is claimed where it is now.
                    .filter(|to| {
                        is_closed || view.legs.iter().all(|it| it.pathlet_ids != to.pathlet_ids)
                    })
                    .zip(0..)
                    .map(leg)
                    .collect();
                if !unseen.is_empty() {
                    self.is_disturbed = true;
                    watched.is_claim_intact = false;
                    watched.claims.push(v1::Reservation {
                        legs: [unseen, view.legs.clone()].concat(),
                        ..view.clone()
                    });
                }
            }
            if is_whole(&view) || !is_open(&view) {
                watched.claims.clear();
            }
            let used: BTreeSet<_> = view.legs.iter().flat_map(|leg| &leg.pathlet_ids).collect();
            // A lost leg may come back on its old terms, but one that has moved has given them up.
            let may_return =
                |id: &String| !is_whole(&view) && (has_lost_legs || !was_used.contains(id));
            watched.agreed.retain(|id, _| used.contains(id) || may_return(id));
            if self.trace.is_some() {
                let legs: Vec<_> = view
                    .legs
                    .iter()
                    .map(|leg| format!("{}:{}", leg.ingress_ixp, leg.pathlet_ids.join("+")))
                    .collect();
                self.note(format_args!(
                    "#{step} is {} on {legs:?} for {:?}: {}",
                    view.state().word(),
                    view.price_micros.map(|micros| micros as f64 / 1e6),
                    view.reason
                ));
            }
        }
        Ok(())
    }

    /// Notes what an accepted command means for the reservations that it concerns.
    pub fn follow_command(&mut self, command: &Kind) {
        let is_fault = match command {
            Kind::UpdatePathlet(_)
            | Kind::WithdrawPathlet(_)
            | Kind::WithdrawAccess(_)
            | Kind::RemoveExchange(_)
            | Kind::Reject(_)
            | Kind::RegisterAnchor(_)
            | Kind::SetGrant(_) => true,
            Kind::LearnAccess(change) => !change.withdrawn.is_empty(),
            Kind::SetAccessDelay(delay) => delay.latency_us.is_some(),
            Kind::SetAccessTerms(change) => change.capacity_kbps.is_some(),
            Kind::SetAccessHealth(health) => health.problem.is_some(),
            Kind::SetExchangeHealth(health) => health.status() == Status::Down,
            Kind::SetHealth(health) => health.down || health.slow_latency_us.is_some(),
            _ => false,
        };
        self.studies.has_mended |= matches!(command, Kind::SetHealth(_)) && !is_fault;
        self.routers.has_new_access |= matches!(command, Kind::PutAccess(_) | Kind::LearnAccess(_));
        self.routers.had_accident |= is_fault
            && matches!(
                command,
                Kind::RegisterAnchor(_) | Kind::SetExchangeHealth(_) | Kind::RemoveExchange(_)
            );
        if is_fault {
            self.is_disturbed = true;
            self.clients.last_fault = self.now;
        }
        if let Kind::Admit(Admit { id, placements, .. })
        | Kind::Reroute(Reroute { id, placements, .. }) = command
        {
            let step = id[15].into();
            let watched = self.clients.reservations.entry(step).or_default();
            for pathlet in
                placements.iter().flat_map(|to| &to.pathlet_ids).map(|id| &self.truth.pathlets[id])
            {
                // One that it comes back to may be on either tariff.
                if !watched.highest.contains_key(&pathlet.id) {
                    watched.agreed.insert(pathlet.id.clone(), rate(pathlet));
                }
                let highest = watched.highest.entry(pathlet.id.clone()).or_default();
                *highest = rate(pathlet).max(*highest);
            }
            // A lost leg that is placed elsewhere gives up its tariffs, even if no client sees it there.
            if !placements.is_empty() {
                let standing = watched.view.legs.iter().map(|leg| &leg.pathlet_ids);
                let placed = placements.iter().map(|to| &to.pathlet_ids);
                let used: BTreeSet<_> = standing.chain(placed).flatten().collect();
                watched.agreed.retain(|id, _| used.contains(id));
            }
            self.clients.placed.insert(step, placements.clone());
        }
        for (step, watched) in &mut self.clients.reservations {
            watched.is_claim_intact &= !is_fault;
            match command {
                Kind::Reroute(change)
                    if change.changes_terms() && change.id == id_of(*step).as_bytes() =>
                {
                    watched.was_changed = true;
                    let stays_away = |dst: &&String| change.join.iter().all(|it| it.dst != **dst);
                    watched.leavers.extend(change.leave.iter().filter(stays_away).cloned());
                    let own_bounds = change.join.iter().filter_map(|it| it.max_latency_us);
                    let bounds = own_bounds.chain(change.max_latency_us).map(bound);
                    watched.loosest_bound = bounds.fold(watched.loosest_bound, u64::max);
                    watched.has_new_terms = true;
                    watched.is_claim_intact = false;
                    self.tally.meet(shape(&watched.view), "change");
                }
                Kind::WithdrawPathlet(id) => _ = watched.agreed.remove(id),
                _ => {}
            }
        }
        self.start_probing();
    }
}
