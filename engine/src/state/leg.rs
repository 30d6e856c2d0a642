//! One stitched path of a reservation, and the stages of its life on the switches.

use std::iter;
use std::sync::Arc;
use std::time::Duration;

use cxp_topology::{
    Access, Asn, Bandwidth, Diversity, Handoff, IxpId, Label, Latency, Money, Mtu, PathRequest,
    Pathlet, Protection, Tariff, Timestamp,
};

use super::{Direction, Side, Slot};

/// Time for packets still queued in a switch, on top of the leg's own latency.
const DRAIN_MARGIN: Duration = Duration::from_millis(250);
/// How long an ISP's routers get to act on a withdrawal.
const CONVERGENCE: Duration = Duration::from_secs(2);
/// By then, routers have dropped the routes of an agent that is down. A leg's capacity is sold again
/// meanwhile, so it cannot wait for ever.
const WITHDRAWAL_TIMEOUT: Duration = Duration::from_secs(150);

/// A log index, and the leader's clock when it made that entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    pub version: u64,
    pub time: Timestamp,
}

/// Make before break: a leg goes down this list, and overlaps with its successor.
///
/// A tree's legs share their ingress rule, so there it is the egress that is pointed at a leg, unless
/// the whole tree is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Its window has not begun, so it has no rules.
    Booked,
    /// Every anchor but the ingress is getting its rule.
    Installing,
    /// The ingress is being pointed at it.
    Steering,
    Live,
    /// It still carries the traffic while a successor is installed.
    Replaced,
    /// The ingress is being pointed at the successor.
    Bypassed,
    /// The ingress has switched, and the last packets are on their way.
    Draining,
    /// It has no successor at its ingress, whose anchor is withdrawing its flow from a router. From
    /// here on it books nothing.
    Withdrawing,
    /// It takes the packets that routers send until they have acted on that. Then it goes through
    /// these two stages once more, unannounced, so that the ingress stops before the rest goes.
    Lingering,
    /// Its rules are being deleted. Its labels stay taken until that is confirmed.
    Removing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct End {
    pub ixp: IxpId,
    /// `None` where the endpoint is the exchange itself.
    pub access: Option<Access>,
    /// Where the frames of an Ethernet circuit enter or leave.
    pub port: Option<Handoff>,
    /// What was agreed for its access.
    pub tariff: Tariff,
}

/// A path with the terms of its pathlets copied in, so that its rules outlive a withdrawal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub ingress: End,
    /// Each is the topology's own record, for as long as the two are equal.
    pub pathlets: Vec<Arc<Pathlet>>,
    pub egress: End,
}

impl Route {
    pub fn latency(&self) -> Latency {
        let access = self.access().map(|access| access.latency);
        access.chain(self.pathlets.iter().map(|pathlet| pathlet.latency)).sum()
    }

    /// The least MTU of its transit pathlets, if it has any.
    pub fn mtu(&self) -> Option<Mtu> {
        self.pathlets.iter().map(|pathlet| pathlet.payload_mtu()).min()
    }

    pub fn carries(&self, mtu: Mtu) -> bool {
        self.pathlets.iter().all(|pathlet| pathlet.payload_mtu() >= mtu)
    }

    pub fn access(&self) -> impl Iterator<Item = &Access> {
        self.ingress.access.iter().chain(&self.egress.access)
    }

    /// Its ends that have an access ISP.
    pub fn access_ends(&self) -> impl Iterator<Item = (Side, &End, Asn)> {
        let ends = [(Side::Entry, &self.ingress), (Side::Exit, &self.egress)];
        ends.into_iter().filter_map(|(side, end)| Some((side, end, end.access.as_ref()?.asn)))
    }

    /// Whether two routes join the same ends and share nothing that could fail.
    pub fn protects(&self, other: &Self, diversity: Diversity) -> bool {
        let ends = |route: &Self| {
            [&route.ingress, &route.egress]
                .map(|end| (end.ixp.clone(), end.access.as_ref().map(|way| way.asn)))
        };
        let shared = |a: &Pathlet, b: &Pathlet| {
            a.id == b.id
                || a.risk_groups.iter().any(|group| b.risk_groups.contains(group))
                || (diversity.isps && a.asn == b.asn)
                || (diversity.exchanges && a.to == b.to && a.to != self.egress.ixp)
        };
        ends(self) == ends(other)
            && !self.pathlets.iter().any(|a| other.pathlets.iter().any(|b| shared(a, b)))
    }

    /// For how many pathlets two routes go the same way from the same exchange.
    pub fn shared_hops(&self, other: &Self) -> usize {
        let way = |hop: &Pathlet| {
            (hop.id.clone(), hop.from_handoff, hop.to_handoff, hop.asn, hop.to.clone())
        };
        let hops = self.pathlets.iter().zip(&other.pathlets);
        hops.take_while(|(a, b)| a.from == b.from && way(a) == way(b)).count()
    }

    /// From the ingress to the egress.
    pub fn exchanges(&self) -> impl Iterator<Item = &IxpId> {
        iter::once(&self.ingress.ixp).chain(self.pathlets.iter().map(|pathlet| &pathlet.to))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leg {
    /// Unique within its reservation.
    pub id: u32,
    pub slot: Slot,
    pub route: Route,
    /// The label on each pathlet, which belongs to the exchange at its far end.
    pub labels: Vec<Label>,
    pub bandwidth: Bandwidth,
    /// An ISP took away something that it needs. It books nothing, but may forward until replaced.
    pub broken: bool,
    /// It gave way while its steering was unconfirmed, so it is not known to carry traffic.
    pub unconfirmed: bool,
    /// Set, to the protection that it serves, once all legs are being replaced at one stroke.
    pub retired: Option<Protection>,
    /// Its ingress anchor tells a router of its flow or, once it is leaving, still feeds it.
    pub is_announced: bool,
    pub stage: Stage,
    pub since: Moment,
}

impl Leg {
    pub fn enter(&mut self, stage: Stage, now: Moment) {
        match stage {
            Stage::Steering => self.unconfirmed = false,
            Stage::Replaced => self.unconfirmed = self.stage == Stage::Steering,
            _ => {}
        }
        self.stage = stage;
        self.since = now;
    }

    /// Whether this is the leg that its slot is on, or moving to.
    pub fn is_target(&self) -> bool {
        self.stage <= Stage::Live
    }

    /// Whether it has the bandwidth, latency and MTU that a request asks of it.
    pub fn meets(&self, request: &PathRequest) -> bool {
        self.bandwidth >= request.bandwidth_per_leg()
            && self.route.latency() <= self.slot.direction.max_latency(request)
            && self.route.carries(request.mtu_per_leg())
    }

    /// Each pathlet with its label.
    pub fn hops(&self) -> impl Iterator<Item = (&Pathlet, Label)> {
        self.route.pathlets.iter().map(Arc::as_ref).zip(self.labels.iter().copied())
    }

    /// A month, as if it shared no pathlet with another leg.
    pub fn price(&self) -> Money {
        self.route.pathlets.iter().map(|hop| hop.tariff.price(self.bandwidth)).sum()
    }

    pub fn is_branch(&self) -> bool {
        matches!(self.slot.direction, Direction::Branch(_))
    }

    /// Whether its anchors have confirmed that it carries the traffic.
    pub fn is_carrying(&self) -> bool {
        !self.broken && !self.unconfirmed && (Stage::Live..=Stage::Bypassed).contains(&self.stage)
    }

    pub fn is_booked(&self) -> bool {
        !self.broken && !self.is_leaving()
    }

    /// Whether it only waits for its rules to go.
    pub fn is_leaving(&self) -> bool {
        self.stage >= Stage::Withdrawing
    }

    /// Whether the ingress sends into it what routers still bring.
    pub fn takes_stragglers(&self) -> bool {
        self.is_announced && matches!(self.stage, Stage::Withdrawing | Stage::Lingering)
    }

    /// The packets that are on their way then have time to arrive.
    pub(super) fn give_up_stragglers(&mut self, now: Moment) {
        self.is_announced = false;
        self.enter(Stage::Withdrawing, now);
    }

    /// Whether the ingress should send traffic into it.
    pub fn is_steered(&self) -> bool {
        (Stage::Steering..=Stage::Replaced).contains(&self.stage)
    }

    /// Whether the exchanges after the ingress should hold its rules.
    pub fn is_installed(&self) -> bool {
        (Stage::Installing..=Stage::Lingering).contains(&self.stage)
    }

    /// The exchanges whose anchors must confirm this stage before the next can begin.
    pub fn awaited(&self) -> impl Iterator<Item = &IxpId> {
        let (skip, take) = match self.stage {
            Stage::Installing | Stage::Steering if self.is_branch() => (0, usize::MAX),
            Stage::Installing => (1, usize::MAX),
            Stage::Steering | Stage::Withdrawing => (0, 1),
            Stage::Removing => (0, usize::MAX),
            _ => (0, 0),
        };
        self.route.exchanges().skip(skip).take(take)
    }

    /// When its stage ends, whatever its anchors say until then.
    pub fn times_out_at(&self) -> Option<Timestamp> {
        let wait = match self.stage {
            Stage::Draining => DRAIN_MARGIN,
            Stage::Withdrawing => WITHDRAWAL_TIMEOUT,
            Stage::Lingering if self.is_announced => CONVERGENCE,
            Stage::Lingering => DRAIN_MARGIN,
            _ => return None,
        };
        Some(self.since.time + Duration::from(self.route.latency()) + wait)
    }
}
