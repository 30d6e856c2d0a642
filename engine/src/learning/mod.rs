//! Makes one ISP's access pathlets at one exchange follow its announcements. Only the leader keeps
//! those, and only the differences from the state go into the log.
//!
//! `judge` checks the right to an announcement, and `damping` holds back those that flap.
//! Every `now` counts from the start of the leader's term.

mod damping;
mod judge;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use cxp_proto::Identity;
use cxp_proto::convert::{prefix_from_bytes, prefix_to_bytes};
use cxp_proto::v1::RouteReport;
use cxp_topology::Latency;
use ipnet::IpNet;

use self::damping::{Allowance, Flaps};
use self::judge::Announcement;
pub use self::judge::{Origin, Refusal};
use crate::state::{AccessPoint, Rights, State};
use crate::stored::{LearnAccess, learn_access};

/// The most prefixes that one call looks at, and so one command holds.
const BATCH: usize = 8192;
/// The least time between two commands, unless there is a whole batch to look at.
const PAUSE: Duration = Duration::from_millis(250);
/// Everything is judged again after this long, and no sooner than `SWEEP_PAUSE` after the last time.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
const SWEEP_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Entry {
    announcement: Option<Announcement>,
    /// Of the table, when it was last announced.
    generation: u32,
    refusal: Option<Refusal>,
    flaps: Flaps,
    is_queued: bool,
    /// What the ISP had the right to when it was last looked at.
    accepted: Option<Announcement>,
}

/// How far a pass over everything has come: through the announcements, and then the access pathlets.
#[derive(Clone, Copy)]
enum Sweep {
    Announced(Option<IpNet>),
    Learned(Option<IpNet>),
}

pub struct RouteTable {
    point: AccessPoint,
    entries: BTreeMap<IpNet, Entry>,
    refused: usize,
    /// It grows each time that the anchor starts over.
    generation: u32,
    /// Until then, what has not been announced again is left as it is.
    is_complete: bool,
    queue: Vec<IpNet>,
    damped: BTreeSet<(Duration, IpNet)>,
    allowance: Allowance,
    sweep: Option<Sweep>,
    swept: Option<Duration>,
    wants_sweep: bool,
    rights_revision: u64,
    paused_until: Duration,
}

/// One call's means and result.
struct Review<'a> {
    state: &'a State,
    rights: Option<&'a Rights>,
    default_latency: Latency,
    rpki: &'a dyn Fn(IpNet, u32) -> Origin,
    now: Duration,
    limit: u64,
    room: usize,
    change: LearnAccess,
}

impl RouteTable {
    pub fn new(point: AccessPoint) -> Self {
        Self {
            point,
            entries: BTreeMap::new(),
            refused: 0,
            generation: 1,
            is_complete: false,
            queue: Vec::new(),
            damped: BTreeSet::new(),
            allowance: Allowance::default(),
            sweep: None,
            swept: None,
            wants_sweep: false,
            rights_revision: 0,
            paused_until: Duration::ZERO,
        }
    }

    /// The prefixes that it remembers, announced or not.
    pub fn size(&self) -> usize {
        self.entries.len()
    }

    /// Takes at most `room` prefixes that it does not know, and says whether it has left any out.
    pub fn hear(&mut self, report: &RouteReport, room: usize) -> bool {
        if report.starts_over {
            self.generation += 1;
            self.is_complete = false;
        }
        let most = self.entries.len() + room;
        let mut has_left_out = false;
        for bytes in &report.withdrawn {
            match prefix_from_bytes(bytes) {
                Ok(prefix) if self.entries.contains_key(&prefix) => self.set(prefix, None),
                _ => {}
            }
        }
        for route in &report.announced {
            let Ok(prefix) = prefix_from_bytes(&route.prefix) else { continue };
            let announcement =
                Announcement { origin: route.origin_asn, latency_us: route.latency_us };
            match self.entries.len() < most || self.entries.contains_key(&prefix) {
                true => self.set(prefix, Some(announcement)),
                false => has_left_out = true,
            }
        }
        self.wants_sweep |= report.is_complete && !self.is_complete;
        self.is_complete |= report.is_complete;
        has_left_out
    }

    fn set(&mut self, prefix: IpNet, announcement: Option<Announcement>) {
        let entry = self.entries.entry(prefix).or_default();
        entry.announcement = announcement;
        entry.generation = self.generation;
        if !std::mem::replace(&mut entry.is_queued, true) {
            self.queue.push(prefix);
        }
    }

    /// For when the ROAs have changed, or a command has failed.
    pub fn judge_again(&mut self) {
        self.wants_sweep = true;
    }

    /// Whether the announcement behind an access pathlet would pass with these rights. `None` if it is not known.
    pub fn would_keep(
        &self,
        prefix: IpNet,
        rights: &Rights,
        rpki: &dyn Fn(IpNet, u32) -> Origin,
    ) -> Option<bool> {
        match self.entries.get(&prefix)?.announcement?.judge(
            prefix,
            Some(rights),
            Latency::ZERO,
            rpki,
        ) {
            Err(Refusal::Rpki(Origin::NotYetKnown)) => None,
            judged => Some(judged.is_ok()),
        }
    }

    pub fn refused_count(&self) -> usize {
        self.refused
    }

    /// In order, from the one after `last`. Each has its origin.
    pub fn refused_after(
        &self,
        last: Option<IpNet>,
    ) -> impl Iterator<Item = (IpNet, Option<u32>, Refusal)> {
        self.after(last).filter_map(|(prefix, entry)| {
            let origin = Some(entry.announcement?.origin).filter(|asn| *asn != 0);
            Some((*prefix, origin, entry.refusal?))
        })
    }

    fn after(&self, last: Option<IpNet>) -> impl Iterator<Item = (&IpNet, &Entry)> {
        self.entries.range((last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
    }

    /// Whether [`Self::next_change`] has more to look at now.
    pub fn is_busy(&self, now: Duration) -> bool {
        self.queue.len() >= BATCH
            || self.sweep.is_some()
            || (!self.queue.is_empty() && now >= self.paused_until)
    }

    /// Looks at a batch of prefixes. What it returns must be applied, or have failed, before the next call.
    pub fn next_change(
        &mut self,
        state: &State,
        rpki: &dyn Fn(IpNet, u32) -> Origin,
        now: Duration,
    ) -> Option<LearnAccess> {
        let (ixp, asn) = self.point.clone();
        let terms = state.offers().access_terms(&ixp, asn);
        let Some(default_latency) = terms.and_then(|terms| terms.bgp_latency) else {
            // Wanting them again starts another sweep.
            self.queue
                .drain(..)
                .for_each(|prefix| self.entries.entry(prefix).or_default().is_queued = false);
            self.sweep = None;
            return None;
        };
        self.queue_what_is_due(state, now);
        if !self.is_busy(now) {
            return None;
        }
        let mut review = Review {
            state,
            rights: state.grants().rights(&Identity::Isp(asn)),
            default_latency,
            rpki,
            now,
            limit: state.max_access(&Identity::Isp(asn)),
            room: state.room_for_access(asn),
            change: LearnAccess { ixp: ixp.to_string(), asn: asn.number(), ..Default::default() },
        };
        let has_whole_batch = self.queue.len() >= BATCH;
        for prefix in self.next_batch(state) {
            self.examine(prefix, &mut review);
        }
        let change = review.change;
        if change.announced.is_empty() && change.withdrawn.is_empty() {
            return None;
        }
        self.paused_until = if has_whole_batch { now } else { now + PAUSE };
        Some(change)
    }

    fn queue_what_is_due(&mut self, state: &State, now: Duration) {
        while self.damped.first().is_some_and(|(until, _)| *until <= now)
            && let Some((_, prefix)) = self.damped.pop_first()
        {
            if let Some(entry) = self.entries.get_mut(&prefix).filter(|entry| !entry.is_queued) {
                entry.is_queued = true;
                self.queue.push(prefix);
            }
        }
        let revision = std::mem::replace(&mut self.rights_revision, state.rights_revision());
        self.wants_sweep |= revision != self.rights_revision;
        let interval = if self.wants_sweep { SWEEP_PAUSE } else { SWEEP_INTERVAL };
        let is_idle = self.sweep.is_none() && self.queue.len() < BATCH;
        if is_idle && self.swept.is_none_or(|at| now >= at + interval) {
            self.sweep = Some(Sweep::Announced(None));
            self.swept = Some(now);
            self.wants_sweep = false;
        }
    }

    /// Routers send a table in no order. Neighbouring prefixes are stored together, so every replica takes
    /// them much faster.
    fn take_lowest_queued(&mut self) -> Vec<IpNet> {
        let rest = self.queue.len().saturating_sub(BATCH);
        if rest > 0 {
            self.queue.select_nth_unstable_by_key(rest, |prefix| Reverse(*prefix));
        }
        let mut lowest = self.queue.split_off(rest);
        lowest.sort_unstable();
        lowest
    }

    /// None is repeated, since the state does not show what the batch has decided.
    fn next_batch(&mut self, state: &State) -> Vec<IpNet> {
        let news_go_first = self.queue.len() >= BATCH / 2 || self.sweep.is_none();
        let mut batch = self.take_lowest_queued();
        if news_go_first {
            return batch;
        }
        let room = BATCH - batch.len();
        let swept: Vec<_> = match self.sweep {
            Some(Sweep::Announced(last)) => self.after(last).take(room).map(|it| *it.0).collect(),
            Some(Sweep::Learned(last)) => {
                state.offers().learned_after(&self.point, last).take(room).collect()
            }
            None => Vec::new(),
        };
        let last = swept.last().copied().filter(|_| swept.len() == room);
        self.sweep = match (self.sweep, last) {
            (Some(Sweep::Announced(_)), Some(_)) => Some(Sweep::Announced(last)),
            (Some(Sweep::Announced(_)), None) => Some(Sweep::Learned(None)),
            (_, Some(_)) => Some(Sweep::Learned(last)),
            (_, None) => None,
        };
        batch.extend(swept);
        batch.sort_unstable();
        batch.dedup();
        batch
    }

    fn examine(&mut self, prefix: IpNet, review: &mut Review<'_>) {
        let Review { state, now, .. } = *review;
        let (ixp, asn) = &self.point;
        let entry = self.entries.entry(prefix).or_default();
        entry.is_queued = false;
        if entry.generation != self.generation {
            if !self.is_complete {
                return;
            }
            entry.announcement = None;
        }
        let access = state.topology().access(prefix, *asn, ixp);
        let is_by_hand = access.as_ref().is_some_and(|it| !state.offers().is_learned(it));
        let present =
            access.filter(|_| !is_by_hand).map(|it| state.offers().as_advertised(it).latency);
        let announcement = entry.announcement.filter(|_| !is_by_hand);
        let judged = announcement
            .map(|it| it.judge(prefix, review.rights, review.default_latency, review.rpki));
        let wanted = match (judged, present) {
            (Some(Err(Refusal::Rpki(Origin::NotYetKnown))), Some(latency)) => Some(Ok(latency)),
            _ => judged,
        };
        let mut refusal = wanted.and_then(Result::err);
        let wanted = wanted.and_then(Result::ok);
        // Looking again is no flap, and nor is a new default latency.
        let before =
            std::mem::replace(&mut entry.accepted, announcement.filter(|_| wanted.is_some()));
        if wanted != present {
            if present.is_some() && before != entry.accepted {
                entry.flaps.count(now);
            }
            // What is slower than is sold must be taken at once, or not at all.
            let is_slower = present.is_some() && wanted > present;
            let damped_until = entry.flaps.damped_until(now).filter(|_| !is_slower);
            if wanted.is_some() {
                self.damped.extend(damped_until.map(|until| (until, prefix)));
                refusal = match damped_until {
                    Some(_) => Some(Refusal::Damped),
                    None => review.admit(present.is_none(), &mut self.allowance).err(),
                };
            }
            if refusal.is_some() && wanted.is_some() && wanted < present {
                // It stays at its former latency meanwhile.
                refusal = None;
            } else {
                review.record(prefix, present, wanted.filter(|_| refusal.is_none()));
            }
        }
        self.refused -= usize::from(std::mem::replace(&mut entry.refusal, refusal).is_some());
        self.refused += usize::from(refusal.is_some());
        if entry.announcement.is_none() && !entry.flaps.are_remembered(now) {
            self.entries.remove(&prefix);
        }
    }
}

impl Review<'_> {
    fn admit(&mut self, is_new: bool, allowance: &mut Allowance) -> Result<(), Refusal> {
        let room = self.room.checked_sub(is_new.into()).ok_or(Refusal::OverLimit)?;
        // Enough for a whole table, and for losing its session once.
        if !allowance.take(self.limit.saturating_mul(2), self.now) {
            return Err(Refusal::TooFast);
        }
        self.room = room;
        Ok(())
    }

    fn record(&mut self, prefix: IpNet, present: Option<Latency>, wanted: Option<Latency>) {
        match (present, wanted) {
            (_, Some(latency)) => self.change.announced.push(learn_access::Route {
                prefix: prefix_to_bytes(prefix),
                latency_us: latency.micros(),
            }),
            (Some(_), None) => self.change.withdrawn.push(prefix_to_bytes(prefix)),
            (None, None) => {}
        }
    }
}
