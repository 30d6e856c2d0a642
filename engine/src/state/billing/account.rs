//! One reservation's history, as far as money depends on it.

use cxp_proto::Identity;
use cxp_topology::{Customer, IxpId, Timestamp, Window};
use uuid::Uuid;

use super::Item;
use super::usage::Usage;
use crate::state::{Direction, Leg, Reservation, directions, slots};

/// The times for which an item is owed. The last has no end while it runs.
#[derive(Clone, Debug)]
pub(super) struct Line {
    pub item: Item,
    /// Set on what an ISP is paid, and not on what the client pays.
    pub commission_ppm: Option<u32>,
    pub spans: Vec<Window>,
}

/// So many legs out of so many.
pub(super) type Share = (u32, u32);

#[derive(Clone, Debug)]
pub struct Account {
    pub(super) id: Uuid,
    pub(super) owner: Option<Identity>,
    pub(super) customer: Option<Customer>,
    /// From when it first carried traffic.
    pub(super) service: Window,
    pub(super) lines: Vec<Line>,
    pub(super) outages: Vec<(Window, Share)>,
    pub(super) usage: Usage,
    /// Each is paid for as if it were in use, while that exchange is down.
    pub(super) compensated: Vec<(IxpId, Item)>,
}

fn from(start: Timestamp) -> Window {
    Window { start, end: Timestamp::MAX }
}

fn is_open(span: &Window) -> bool {
    span.end == Timestamp::MAX
}

pub(super) fn is_in_use(leg: &Leg) -> bool {
    leg.is_steered() && !leg.broken
}

/// How much of its guarantee a reservation lacks, if only these legs count. A path with a direction
/// that carries nothing lacks all of it.
fn shortfall(reservation: &Reservation, counts: impl Fn(&Leg) -> bool) -> Option<Share> {
    let request = &reservation.request;
    let lost_of = |way: Direction| {
        let legs =
            || reservation.legs.iter().filter(|leg| leg.slot.direction == way && counts(leg));
        let is_lost = |index| legs().all(|leg| leg.slot.index != index && leg.retired.is_none());
        (0..request.protection.legs()).filter(|&index| is_lost(index)).count() as u32
    };
    let lost: Vec<_> = directions(request).map(lost_of).collect();
    let spare = request.protection.legs() - request.protection.legs_needed();
    match lost.iter().sum() {
        0 => None,
        _ if !request.is_tree() && lost.iter().any(|&lost| lost > spare) => Some((1, 1)),
        lost => Some((lost, slots(request).count() as u32)),
    }
}

impl Account {
    pub(super) fn open(reservation: &Reservation, now: Timestamp) -> Option<Self> {
        let costs = || {
            !reservation.agreed.is_empty()
                || reservation.items(reservation.legs.iter()).next().is_some()
        };
        let serves = || shortfall(reservation, Leg::is_carrying).is_none_or(|(lost, of)| lost < of);
        (reservation.legs.iter().any(Leg::is_carrying) && costs() && serves()).then(|| Self {
            id: reservation.id,
            owner: reservation.owner.clone(),
            customer: reservation.request.customer.clone(),
            service: from(now),
            lines: Vec::new(),
            outages: Vec::new(),
            usage: Usage::default(),
            compensated: Vec::new(),
        })
    }

    pub(super) fn served_until(&self, now: Timestamp) -> Window {
        Window { end: self.service.end.min(now), ..self.service }
    }

    pub(super) fn follow(
        &mut self,
        reservation: &Reservation,
        commission_ppm: u32,
        now: Timestamp,
    ) {
        // With no leader, a reservation ends on time and is only found to have ended later.
        if let Some(end) = reservation.ended.as_ref().map(|ended| ended.at) {
            self.service.end = end;
            self.compensated.clear();
            self.run_lines(Vec::new(), end);
            return self.set_outage(None, end);
        }
        let invoiced = reservation.agreed.iter().map(|item| (item.clone(), None));
        let used = reservation
            .items(reservation.legs.iter().filter(|leg| is_in_use(leg) && reservation.is_fed(leg)));
        let used = used.chain(self.compensated.iter().map(|(_, item)| item.clone()));
        self.run_lines(
            invoiced.chain(used.map(|item| (item, Some(commission_ppm)))).collect(),
            now,
        );
        // A leg that is only being resized is no outage. One that is new must be confirmed to end one.
        let is_out = self.outages.last().is_some_and(|(span, _)| is_open(span));
        let counts = |leg: &Leg| {
            reservation.is_fed(leg)
                && (leg.is_carrying() || (!is_out && is_in_use(leg)))
                && reservation.steering_fault(leg).is_none()
        };
        self.set_outage(shortfall(reservation, counts), now);
    }

    /// Keeps these lines running, and stops the others.
    fn run_lines(&mut self, mut wanted: Vec<(Item, Option<u32>)>, now: Timestamp) {
        for Line { item, commission_ppm, spans } in &mut self.lines {
            let Some(running) = spans.last_mut().filter(|span| is_open(span)) else { continue };
            let is_this = |it: &(Item, Option<u32>)| {
                it.0 == *item && it.1.is_some() == commission_ppm.is_some()
            };
            match wanted.iter().position(is_this) {
                Some(at) => _ = wanted.remove(at),
                None => running.end = now,
            }
        }
        for (item, commission_ppm) in wanted {
            let resumed = self.lines.iter_mut().find(|line| {
                (&line.item, line.commission_ppm) == (&item, commission_ppm)
                    && !line.spans.last().is_some_and(is_open)
            });
            match resumed {
                Some(line) => line.spans.push(from(now)),
                None => self.lines.push(Line { item, commission_ppm, spans: vec![from(now)] }),
            }
        }
    }

    fn set_outage(&mut self, share: Option<Share>, now: Timestamp) {
        match self.outages.last_mut().filter(|(span, _)| is_open(span)) {
            Some((_, present)) if Some(*present) == share => return,
            Some((span, _)) => span.end = now,
            None => {}
        }
        self.outages.extend(share.map(|share| (from(now), share)));
    }

    /// Dates all that is later than `now` then. The next `follow` ends the service again if need be.
    pub(super) fn rewind(&mut self, now: Timestamp) {
        self.service.start = self.service.start.min(now);
        if self.service.end > now {
            self.service.end = Timestamp::MAX;
        }
        let lines = self.lines.iter_mut().flat_map(|line| &mut line.spans);
        for span in lines.chain(self.outages.iter_mut().map(|(span, _)| span)) {
            span.start = span.start.min(now);
            if !is_open(span) {
                span.end = span.end.min(now);
            }
        }
        self.usage.rewind(now);
    }

    /// Says whether anything is left.
    pub(super) fn forget_before(&mut self, horizon: Timestamp) -> bool {
        self.lines.iter_mut().for_each(|line| line.spans.retain(|span| span.end > horizon));
        self.lines.retain(|line| !line.spans.is_empty());
        self.outages.retain(|(span, _)| span.end > horizon);
        self.usage.forget_before(horizon);
        self.service.end > horizon
    }
}
