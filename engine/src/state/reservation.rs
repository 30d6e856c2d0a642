//! A reservation, and what can be read from it.

use cxp_proto::Identity;
use cxp_topology::{IxpId, Label, Money, PathRequest, Protection, Timestamp};
use uuid::Uuid;

use super::billing::Item;
use super::interruption::Interruption;
use super::steering::SteeringFault;
use super::{Consent, Direction, Leg, Slot, Stage, directions, slots};

/// A reservation's place in the order of admission.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Serial(pub u64);

impl Serial {
    pub const MIN: Self = Self(0);
    pub const MAX: Self = Self(u64::MAX);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Side {
    /// Names the ingress rule and its meter. A circuit's client sends with it.
    Entry,
    /// A circuit's packets leave with it. It also names the merging of coded legs.
    Exit,
}

impl Side {
    /// The direction whose terminal serves this one. A tree has one entry, and an exit for each receiver.
    pub fn owner(self, direction: Direction) -> Direction {
        if self == Self::Entry { direction.stream() } else { direction }
    }
}

/// A label at one end of a direction. It lasts as long as the reservation, so that moves and
/// failures change nothing for the client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terminal {
    pub direction: Direction,
    pub side: Side,
    pub ixp: IxpId,
    pub label: Label,
}

/// Why a slot has no leg.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub cause: String,
    /// Set once a repair has been tried and has found nothing.
    pub refusal: Option<String>,
}

impl Failure {
    /// For a request that has yet to get its first path.
    pub(super) fn in_queue(refusal: Option<String>) -> Box<Self> {
        Self { cause: "it is waiting in the queue".into(), refusal }.into()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ended {
    pub at: Timestamp,
    pub expired: bool,
    /// Why it ended, where that is neither its owner's wish nor its own term.
    pub cause: Option<Box<str>>,
    /// The legs that it ended on, for the record.
    pub legs: Vec<Leg>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reservation {
    pub id: Uuid,
    pub serial: Serial,
    pub owner: Option<Identity>,
    pub request: PathRequest,
    pub created: Timestamp,
    pub legs: Vec<Leg>,
    pub next_leg: u32,
    pub terminals: Vec<Terminal>,
    /// These two are boxed, since most of very many reservations have neither.
    pub failure: Option<Box<Failure>>,
    pub ended: Option<Box<Ended>>,
    /// After an extension: the legs that are on their way out are booked only until the old end.
    pub former_end: Option<Timestamp>,
    /// A month, as agreed with the client.
    pub price: Option<Money>,
    /// What that price is made of.
    pub agreed: Box<[Item]>,
    /// For each of those items, the slots that it was agreed for. Only a tree or a protected path that
    /// was priced from version 2 has them.
    pub agreed_slots: Box<[Vec<Slot>]>,
    pub interruption: Option<Box<Interruption>>,
    /// No leg of it has been live, so no client relies on its ingress yet. Only known from version 2.
    pub is_new: bool,
    pub consent: Consent,
    /// Each counts only while that direction enters there.
    pub steering_faults: Box<[SteeringFault]>,
}

impl Reservation {
    pub fn new(id: Uuid, serial: Serial, request: PathRequest, created: Timestamp) -> Self {
        Self {
            id,
            serial,
            owner: None,
            request,
            created,
            legs: Vec::new(),
            next_leg: 0,
            terminals: Vec::new(),
            failure: None,
            ended: None,
            former_end: None,
            price: None,
            agreed: Box::default(),
            agreed_slots: Box::default(),
            interruption: None,
            is_new: true,
            consent: Consent::NotNeeded,
            steering_faults: Box::default(),
        }
    }

    pub fn target(&self, slot: Slot) -> Option<&Leg> {
        self.legs.iter().find(|leg| leg.slot == slot && leg.is_target())
    }

    pub fn targets(&self) -> impl Iterator<Item = &Leg> {
        slots(&self.request).filter_map(|slot| self.target(slot))
    }

    pub fn vacant_slots(&self) -> impl Iterator<Item = Slot> {
        slots(&self.request).filter(|&slot| self.target(slot).is_none())
    }

    pub fn is_whole(&self) -> bool {
        self.vacant_slots().next().is_none()
    }

    /// Whether it has legs enough to carry traffic: in each direction or, in a tree, to any receiver.
    pub fn can_serve(&self) -> bool {
        let serves = |direction| self.serves(direction);
        match self.request.is_tree() {
            true => directions(&self.request).any(serves),
            false => directions(&self.request).all(serves),
        }
    }

    pub(super) fn serves(&self, direction: Direction) -> bool {
        let legs =
            self.legs.iter().filter(|leg| leg.slot.direction == direction && leg.is_target());
        legs.count() >= self.request.protection.legs_needed() as usize
    }

    /// Whether its legs are to have rules by now.
    pub fn has_begun(&self, now: Timestamp) -> bool {
        self.request.hold.is_none() && self.request.window.start <= now
    }

    /// Whether a sound leg is still giving way to a successor.
    pub fn is_moving(&self) -> bool {
        self.legs.iter().any(|leg| leg.is_booked() && !leg.is_target())
    }

    /// False for the legs of a new tree while the ingress still sends into the old one.
    pub fn is_fed(&self, leg: &Leg) -> bool {
        let is_old_tree = |old: &Leg| old.retired.is_some() && old.is_steered();
        !leg.is_branch() || leg.retired.is_some() || !self.legs.iter().any(is_old_tree)
    }

    pub fn has_had_a_path(&self) -> bool {
        self.next_leg > 0
    }

    pub fn terminal(&self, direction: Direction, side: Side, ixp: &IxpId) -> Option<Label> {
        let direction = side.owner(direction);
        let wanted = |at: &&Terminal| (at.direction, at.side, &at.ixp) == (direction, side, ixp);
        self.terminals.iter().find(wanted).map(|terminal| terminal.label)
    }

    /// A leg that could fail together with an earlier one of its direction, or has other ends.
    pub fn clash(&self) -> Option<u32> {
        if self.request.is_tree() {
            let ingress = &self.targets().next()?.route.ingress;
            return self.targets().find(|leg| leg.route.ingress != *ingress).map(|leg| leg.id);
        }
        let clashes = |leg: &&Leg| {
            let earlier =
                |other: &&Leg| other.slot.direction == leg.slot.direction && other.slot < leg.slot;
            self.targets()
                .filter(earlier)
                .any(|other| !other.route.protects(&leg.route, self.request.diversity))
        };
        self.targets().find(clashes).map(|leg| leg.id)
    }

    /// The deadline of a request that is in the queue for its first path.
    pub fn waits_until(&self) -> Option<Timestamp> {
        if self.has_had_a_path() || self.ended.is_some() {
            return None;
        }
        Some(self.created + self.request.max_wait?)
    }

    /// The leg that the broker may move for its own ends: none if it is pinned, protected, a tree or moving.
    pub fn movable_leg(&self, slot: Slot) -> Option<&Leg> {
        let older = |leg: &Leg| {
            (leg.slot == slot || leg.retired.is_some()) && !leg.is_target() && !leg.is_leaving()
        };
        let is_single = !self.request.is_tree() && self.request.protection == Protection::None;
        if self.request.pinned || !is_single || self.legs.iter().any(older) {
            return None;
        }
        self.target(slot)
    }

    /// Whether the broker may move it this instant.
    pub fn is_at_rest(&self, slot: Slot) -> bool {
        self.movable_leg(slot).is_some_and(|leg| leg.stage != Stage::Steering)
    }
}
