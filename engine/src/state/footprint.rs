//! Everything that one reservation holds, worked out from the reservation alone.
//!
//! No code books or frees anything by hand. A change is a new version of the reservation, and the
//! difference between the two footprints is what gets booked and freed, whole or not at all.

use cxp_proto::Identity;
use cxp_stitching::Network;
use cxp_topology::{Asn, Bandwidth, IxpId, IxpKey, Label, PathletKey, Timestamp, Topology, Window};

use super::authority::tenant;
use super::claims::Claim;
use super::holdings::Holdings;
use super::ports::CircuitEnd;
use super::{AccessBooking, Consent, Reservation, State};

pub type Booking = (PathletKey, Bandwidth, Window);

/// Runs `work` as if these bookings were not there.
pub fn crediting<T>(
    network: &mut Network,
    booked: &[Booking],
    work: impl FnOnce(&Network) -> T,
) -> T {
    booked.iter().for_each(|&(key, bandwidth, window)| network.release(&[key], bandwidth, window));
    let result = work(network);
    booked.iter().for_each(|&(key, bandwidth, window)| network.book(&[key], bandwidth, window));
    result
}

/// What the leader or the clock owes a reservation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Queue {
    /// It has just lost a leg.
    Displaced,
    /// A repair found nothing, and is worth another try when capacity returns.
    Failed,
    /// It has never had a path, and gets its turn after those that have.
    Waiting,
    /// It is whole, and moves when a cheaper way returns.
    DearDetour,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Footprint {
    pub bookings: Vec<Booking>,
    pub access: Vec<AccessBooking>,
    /// The ISPs at the ends of its legs that are suspended or not leaving, in order.
    pub access_isps: Vec<Asn>,
    /// The ingresses that still take its stragglers.
    pub lingering: Vec<IxpKey>,
    pub claims: Vec<Claim>,
    pub(super) circuit_ends: Vec<CircuitEnd>,
    /// The id of the reservation that it is to be diverse from.
    pub named: Option<u128>,
    /// What it takes of its owner's quota.
    pub usage: Option<(Identity, Bandwidth)>,
    pub labels: Vec<(IxpKey, Label)>,
    /// Where it has rules, or rules to be deleted.
    pub exchanges: Vec<IxpKey>,
    /// The anchors that it waits for, each with the version to confirm.
    pub awaited: Vec<(IxpKey, u64)>,
    pub queue: Option<Queue>,
    pub timer: Option<Timestamp>,
    /// Its tenant's legs that wait only for their rules to be deleted.
    pub undeleted_legs: Option<(Identity, u64)>,
    /// Its owner and when it ended, once nothing of it is left on any switch.
    pub archived: Option<(Option<Identity>, Timestamp)>,
}

fn bookings(holdings: Holdings<'_>, topology: &Topology) -> Vec<Booking> {
    let booked = holdings.into_iter();
    booked
        .filter_map(|((id, window), rate)| Some((topology.pathlet_key(id)?, rate, window)))
        .collect()
}

fn queue_of(reservation: &Reservation) -> Option<Queue> {
    match &reservation.failure {
        _ if reservation.consent == Consent::Awaited => None,
        Some(failure) if failure.refusal.is_none() => Some(Queue::Displaced),
        Some(_) if reservation.waits_until().is_some() => Some(Queue::Waiting),
        Some(_) => Some(Queue::Failed),
        None => reservation.is_on_dear_detour().then_some(Queue::DearDetour),
    }
}

impl State {
    /// Holdings by their keys in the ledger.
    pub fn bookings(&self, holdings: Holdings<'_>) -> Vec<Booking> {
        bookings(holdings, &self.offers.topology)
    }
}

impl Footprint {
    pub fn of(reservation: &Reservation, topology: &Topology) -> Self {
        let Reservation { request, legs, ended, .. } = reservation;
        if legs.is_empty()
            && let Some(ended) = ended.as_ref()
        {
            return Self {
                archived: Some((reservation.owner.clone(), ended.at)),
                ..Self::default()
            };
        }
        let key = |id: &IxpId| topology.lasting_key(id);
        let terminals = reservation.terminals.iter().map(|at| (&at.ixp, &at.label));
        let hops = legs.iter().flat_map(|leg| leg.route.exchanges().skip(1).zip(&leg.labels));
        let awaited = legs.iter().flat_map(|leg| leg.awaited().map(|id| (id, leg.since.version)));
        let mut exchanges: Vec<_> =
            legs.iter().flat_map(|l| l.route.exchanges()).flat_map(key).collect();
        exchanges.sort_unstable();
        exchanges.dedup();
        let mut labels: Vec<_> =
            terminals.chain(hops).filter_map(|(id, label)| Some((key(id)?, *label))).collect();
        if request.is_tree() {
            labels.sort_unstable();
            labels.dedup();
        }
        let undeleted = legs.iter().filter(|leg| leg.is_leaving()).count() as u64;
        let staying = legs.iter().filter(|leg| !leg.is_leaving());
        let suspended = reservation.suspended_legs().iter().map(|it| &it.leg);
        let mut access_isps: Vec<_> = staying
            .chain(suspended)
            .flat_map(|leg| leg.route.access())
            .map(|access| access.asn)
            .collect();
        access_isps.sort_unstable();
        access_isps.dedup();
        let lingering = legs.iter().filter(|leg| leg.takes_stragglers());
        let undeleted_legs = match tenant(reservation.owner.as_ref()) {
            Some(owner) if undeleted > 0 => Some((owner.clone(), undeleted)),
            _ => None,
        };
        let (usage, claims, named) = match ended {
            Some(_) => (None, Vec::new(), None),
            None => {
                let owner = tenant(reservation.owner.as_ref());
                let usage = owner.map(|owner| (owner.clone(), request.bandwidth));
                (usage, Claim::of(request).collect(), request.diverse_from.as_ref().map(|it| it.id))
            }
        };
        Self {
            undeleted_legs,
            bookings: bookings(reservation.holdings(), topology),
            access: reservation.access_holdings(topology, |_| true),
            access_isps,
            lingering: lingering.filter_map(|leg| key(&leg.route.ingress.ixp)).collect(),
            usage,
            claims,
            named,
            circuit_ends: reservation.circuit_ends(),
            labels,
            exchanges,
            awaited: awaited.filter_map(|(id, version)| Some((key(id)?, version))).collect(),
            queue: queue_of(reservation),
            timer: reservation.next_event(),
            archived: None,
        }
    }
}
