//! Announced outages. The leader moves reservations beforehand; what is left breaks at the start.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use cxp_proto::convert::{Field, required, window};
use cxp_proto::v1::{self, maintenance};
use cxp_stitching::Avoid;
use cxp_topology::{Asn, Invalid, IxpId, PathRequest, PathletId, Timestamp, Topology, Window};

use super::amendment::check_not_past;
use super::authority::check_isp;
use super::{Actor, Change, Outcome, Rejection, Reservation, Route, Serial, State, tenant};
use crate::stored::Receipt;

const MAX_NOTE_BYTES: usize = 256;
/// Every search steps round all of them.
const MAX_PER_ISP: usize = 100;

#[derive(Clone, Debug)]
enum Subject {
    Pathlet(PathletId),
    Isp(Asn),
    Exchange(IxpId),
}

#[derive(Clone, Debug)]
pub struct Maintenance {
    pub announced: v1::Maintenance,
    subject: Subject,
    pub window: Window,
}

impl TryFrom<v1::Maintenance> for Maintenance {
    type Error = Invalid;

    fn try_from(announced: v1::Maintenance) -> Result<Self, Invalid> {
        let subject = match required(announced.subject.as_ref(), "subject")? {
            maintenance::Subject::PathletId(id) => {
                Subject::Pathlet(id.parse().field("pathlet_id")?)
            }
            maintenance::Subject::Asn(number) => Subject::Isp(Asn::new(*number).field("asn")?),
            maintenance::Subject::Ixp(id) => Subject::Exchange(id.parse().field("ixp")?),
        };
        if announced.note.len() > MAX_NOTE_BYTES {
            return Err(Invalid::new("note", format!("longer than {MAX_NOTE_BYTES} bytes")));
        }
        let window = window(announced.start_unix_us, Some(announced.end_unix_us))?;
        Ok(Self { announced, subject, window })
    }
}

impl Maintenance {
    pub fn has_begun(&self, now: Timestamp) -> bool {
        self.window.start <= now
    }

    pub fn is_visible_to(&self, actor: Actor<'_>) -> bool {
        tenant(actor).is_none_or(|identity| identity.to_string() == self.announced.announcer)
    }

    /// What a path must keep clear of while it lasts.
    pub fn closes(&self, topology: &Topology) -> Avoid {
        let mut closed = Avoid::default();
        match &self.subject {
            Subject::Pathlet(id) => closed.pathlets.extend(topology.pathlet_key(id)),
            Subject::Isp(asn) => closed.isps.push(*asn),
            Subject::Exchange(id) => closed.exchanges.extend(topology.exchange_key(id)),
        }
        closed
    }

    pub fn stops(&self, route: &Route, request: &PathRequest) -> bool {
        self.window.overlaps(request.window)
            && match &self.subject {
                Subject::Pathlet(id) => route.pathlets.iter().any(|hop| hop.id == *id),
                Subject::Isp(asn) => {
                    route.pathlets.iter().any(|hop| hop.asn == *asn)
                        || route.access().any(|way| way.asn == *asn)
                }
                Subject::Exchange(id) => route.exchanges().any(|at| at == id),
            }
    }

    pub fn threatens(&self, reservation: &Reservation) -> bool {
        reservation.targets().any(|leg| self.stops(&leg.route, &reservation.request))
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pathlet(id) => write!(f, "pathlet {id}"),
            Self::Isp(asn) => write!(f, "{asn}"),
            Self::Exchange(id) => write!(f, "exchange {id}"),
        }
    }
}

impl fmt::Display for Maintenance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} has maintenance ", self.subject)?;
        self.window.bounds().0.map_or(Ok(()), |start| write!(f, "from {start} "))?;
        write!(f, "until {}", self.window.end)
    }
}

/// The maintenance that has not ended yet.
#[derive(Clone, Default)]
pub struct Calendar {
    /// By id.
    pub(super) windows: BTreeMap<u64, Maintenance>,
    pub(super) last_id: u64,
    /// The reservations with a leg in the way of any, and the first start that each is in the way
    /// of. Neither this nor its inverse is stored.
    pub(super) threatened: BTreeMap<Serial, Timestamp>,
    by_urgency: BTreeSet<(Timestamp, Serial)>,
}

impl Calendar {
    /// The reservations that should move before some maintenance starts, the most urgent first.
    pub fn threatened_from(
        &self,
        first: (Timestamp, Serial),
    ) -> impl Iterator<Item = (Timestamp, Serial)> {
        self.by_urgency.range(first..).copied()
    }

    /// In the order of their ids.
    pub fn maintenance_from(&self, id: u64) -> impl Iterator<Item = &Maintenance> {
        self.windows.range(id..).map(|(_, work)| work)
    }

    /// What would interrupt a request on this route.
    pub fn maintenance_on(
        &self,
        route: &Route,
        request: &PathRequest,
    ) -> impl Iterator<Item = &Maintenance> {
        self.windows.values().filter(|work| work.stops(route, request))
    }

    pub(super) fn next_event(&self, now: Timestamp) -> Option<Timestamp> {
        let next = |work: &Maintenance| {
            if work.has_begun(now) { work.window.end } else { work.window.start }
        };
        self.windows.values().map(next).min()
    }
}

impl State {
    /// Checks that this announcement makes sense, and is the actor's to make.
    pub fn check_maintenance(
        &self,
        wire: &v1::Maintenance,
        actor: Actor<'_>,
        now: Timestamp,
    ) -> Result<Maintenance, Rejection> {
        let announcer = actor.map(ToString::to_string).unwrap_or_default();
        let work = Maintenance::try_from(v1::Maintenance {
            id: self.calendar.last_id + 1,
            announcer,
            ..wire.clone()
        })?;
        match &work.subject {
            Subject::Pathlet(id) => check_isp(
                actor,
                self.offers.topology[self.offers.pathlet_key(id.as_str())?].asn.number(),
            )?,
            Subject::Isp(asn) => {
                check_isp(actor, asn.number())?;
                let has_transit =
                    self.offers.pathlet_counts.get(asn).is_some_and(|count| *count > 0);
                if !has_transit
                    && self.offers.topology.access_after(None).all(|access| access.asn != *asn)
                {
                    return Err(Invalid::new("asn", format!("{asn} offers no pathlet")).into());
                }
            }
            Subject::Exchange(_) if tenant(actor).is_some() => {
                return Err(Rejection::Forbidden("only an operator can close an exchange".into()));
            }
            Subject::Exchange(id) => _ = self.offers.topology.exchange_key(id).field("ixp")?,
        }
        check_not_past("end_unix_us", work.window.end, now)?;
        let own = self.calendar.windows.values().filter(|other| other.is_visible_to(actor));
        if tenant(actor).is_some() && own.count() >= MAX_PER_ISP {
            return Err(Rejection::Exhausted(format!(
                "an ISP may have {MAX_PER_ISP} windows of maintenance at a time"
            )));
        }
        Ok(work)
    }

    pub(super) fn announce(&mut self, wire: &v1::Maintenance, actor: Actor<'_>) -> Outcome {
        let work = self.check_maintenance(wire, actor, self.now.time)?;
        self.calendar.last_id = work.announced.id;
        self.calendar.windows.insert(self.calendar.last_id, work.clone());
        let threatened = self.reservations.open().filter(|reservation| work.threatens(reservation));
        self.review_threats(threatened.map(|reservation| reservation.serial).collect());
        // This voids the leader's plans.
        self.revision += 1;
        if work.has_begun(self.now.time) {
            self.begin(&work);
        }
        Ok(Receipt { maintenance: self.calendar.last_id, ..Receipt::default() })
    }

    /// Another's maintenance looks just like one that does not exist.
    fn own_maintenance(&self, id: u64, actor: Actor<'_>) -> Result<&Maintenance, Rejection> {
        let own = self.calendar.windows.get(&id).filter(|work| work.is_visible_to(actor));
        own.ok_or_else(|| Rejection::NotFound(format!("there is no maintenance {id}")))
    }

    /// The maintenance as a change would leave it.
    pub fn changed_maintenance(
        &self,
        change: &v1::ChangeMaintenanceRequest,
        actor: Actor<'_>,
        now: Timestamp,
    ) -> Result<Maintenance, Rejection> {
        let old = self.own_maintenance(change.id, actor)?;
        let announced = old.announced.clone();
        let new = Maintenance::try_from(v1::Maintenance {
            start_unix_us: change.start_unix_us.or(announced.start_unix_us),
            end_unix_us: change.end_unix_us.unwrap_or(announced.end_unix_us),
            note: change.note.clone().unwrap_or(announced.note),
            ..announced
        })?;
        if old.has_begun(now) && new.window.start != old.window.start {
            let problem = "this maintenance has begun; cancel it and announce another";
            return Err(Invalid::new("start_unix_us", problem).into());
        }
        check_not_past("end_unix_us", new.window.end, now)?;
        Ok(new)
    }

    pub(super) fn change_maintenance(
        &mut self,
        change: &v1::ChangeMaintenanceRequest,
        actor: Actor<'_>,
    ) -> Outcome {
        let new = self.changed_maintenance(change, actor, self.now.time)?;
        let old = self.calendar.windows.insert(change.id, new.clone());
        if let Some(old) = old.filter(|old| old.window != new.window) {
            self.put_cause_in_the_past(&old.to_string(), &new.to_string());
            let is_concerned = |it: &&Reservation| old.threatens(it) || new.threatens(it);
            let concerned = self.reservations.open().filter(is_concerned);
            self.review_threats(concerned.map(|reservation| reservation.serial).collect());
            self.revision += 1;
            if new.has_begun(self.now.time) {
                self.begin(&new);
            }
        }
        Ok(Receipt { maintenance: change.id, ..Receipt::default() })
    }

    pub(super) fn cancel_maintenance(&mut self, id: u64, actor: Actor<'_>) -> Outcome {
        self.own_maintenance(id, actor)?;
        self.finish(id);
        Ok(Receipt::default())
    }

    /// Begins and ends what has fallen due since `before`.
    pub(super) fn follow_maintenance(&mut self, before: Timestamp) {
        let now = self.now.time;
        let is_due = |work: &&Maintenance| {
            work.window.end <= now || (work.has_begun(now) && !work.has_begun(before))
        };
        for work in self.calendar.windows.values().filter(is_due).cloned().collect::<Vec<_>>() {
            if work.window.end <= now { self.finish(work.announced.id) } else { self.begin(&work) }
        }
    }

    /// Called after every change of a reservation.
    pub(super) fn review_threat(&mut self, serial: Serial) {
        let Calendar { windows, threatened, by_urgency, .. } = &mut self.calendar;
        if let Some(start) = threatened.remove(&serial) {
            by_urgency.remove(&(start, serial));
        }
        let Some(reservation) = self.reservations.by_serial.get(&serial) else { return };
        let threats = windows.values().filter(|work| work.threatens(reservation));
        if let Some(start) = threats.map(|work| work.window.start).min() {
            threatened.insert(serial, start);
            by_urgency.insert((start, serial));
        }
    }

    /// The same after a change of the calendar, which its watchers must hear of.
    fn review_threats(&mut self, serials: Vec<Serial>) {
        for serial in serials {
            self.review_threat(serial);
            self.changes.push(Change { serial: Some(serial), exchanges: Vec::new() });
        }
    }

    /// Whether maintenance that is under way stops any of its suspended legs.
    pub fn awaits_end_of_maintenance(&self, reservation: &Reservation) -> bool {
        reservation.suspended_legs().iter().any(|suspended| {
            let mut stopping =
                self.calendar.maintenance_on(&suspended.leg.route, &reservation.request);
            stopping.any(|work| work.has_begun(self.now.time))
        })
    }

    fn begin(&mut self, work: &Maintenance) {
        let is_hit = |reservation: &&Reservation| {
            reservation.legs.iter().any(|leg| work.stops(&leg.route, &reservation.request))
        };
        let hit: Vec<_> = self
            .reservations
            .by_serial
            .values()
            .filter(is_hit)
            .map(|reservation| reservation.serial)
            .collect();
        let cause = work.to_string();
        for serial in hit {
            self.edit(serial, |reservation, now| {
                if work.threatens(reservation) {
                    reservation.suspend();
                }
                let request = reservation.request.clone();
                reservation.break_legs(|leg| work.stops(&leg.route, &request), &cause, now);
            });
        }
    }

    pub(super) fn cancel_maintenance_of_pathlets(&mut self, pathlets: &BTreeSet<PathletId>) {
        self.cancel_all(|subject| matches!(subject, Subject::Pathlet(id) if pathlets.contains(id)));
    }

    pub(super) fn cancel_maintenance_of_exchange(&mut self, ixp: &IxpId) {
        self.cancel_all(|subject| matches!(subject, Subject::Exchange(id) if id == ixp));
    }

    fn cancel_all(&mut self, is_gone: impl Fn(&Subject) -> bool) {
        let chosen = self.calendar.windows.iter().filter(|(_, work)| is_gone(&work.subject));
        let ids: Vec<_> = chosen.map(|(id, _)| *id).collect();
        ids.into_iter().for_each(|id| self.finish(id));
    }

    fn finish(&mut self, id: u64) {
        let Some(work) = self.calendar.windows.remove(&id) else { return };
        self.put_cause_in_the_past(&work.to_string(), &format!("{} had maintenance", work.subject));
        let is_relieved = |serial: &Serial| work.threatens(&self.reservations.by_serial[serial]);
        self.review_threats(self.calendar.threatened.keys().copied().filter(is_relieved).collect());
    }
}
