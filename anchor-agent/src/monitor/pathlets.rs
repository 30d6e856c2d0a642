//! Liveness, latency and loss of the pathlets that start here.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use cxp_proto::v1::{Output, PathletMeasurement};
use cxp_topology::Timestamp;

use super::{Probe, Purpose};

/// The pace for a pathlet in doubt, and for all of them while the rate allows.
const INTERVAL: Duration = Duration::from_millis(100);
/// A probe is missed this long after its echo was due, and a pathlet silent after so many in a row.
const GRACE: Duration = Duration::from_millis(100);
const MISSES: usize = 4;
/// How many probes the loss is counted over, and how many echoes the latency is the least of.
const LOSS_WINDOW: usize = 50;
const LATENCY_WINDOW: usize = 8;

struct Sent {
    number: u64,
    due: Instant,
    latency_us: Option<u64>,
}

struct Watch {
    /// With no label, so that its probes stop at the pathlet's end.
    output: Output,
    uses: usize,
    due: Instant,
    /// Oldest first.
    sent: VecDeque<Sent>,
    silent: bool,
}

pub(super) struct Pathlets {
    rate: u32,
    watches: HashMap<String, Watch>,
    schedule: BTreeSet<(Instant, String)>,
    unreported: HashSet<String>,
}

/// Only an anchor answers probes.
fn pathlet_of(output: &Output) -> Option<&String> {
    output.next_hop.as_ref().filter(|next| next.has_anchor)?;
    output.link.as_ref().map(|link| &link.pathlet_id)
}

impl Watch {
    fn advertised(&self) -> Duration {
        Duration::from_micros(self.output.link.as_ref().map_or(0, |link| link.latency_us))
    }

    fn latencies(&self) -> impl Iterator<Item = u64> {
        self.sent.iter().rev().filter_map(|probe| probe.latency_us)
    }

    /// The overdue probes since the last that had an echo.
    fn misses(&self, now: Instant) -> usize {
        let unanswered = self.sent.iter().rev().take_while(|probe| probe.latency_us.is_none());
        unanswered.filter(|probe| probe.due <= now).count()
    }
}

impl Pathlets {
    pub fn new(rate: u32) -> Self {
        Self {
            rate: rate.max(1),
            watches: HashMap::new(),
            schedule: BTreeSet::new(),
            unreported: HashSet::new(),
        }
    }

    pub fn watch(&mut self, output: &Output, now: Instant) {
        let Some(id) = pathlet_of(output) else { return };
        // Spread out, and late enough for the far end to have heard of the pathlet too.
        let due = now + INTERVAL + self.interval().mul_f64(fastrand::f64());
        let watch = self.watches.entry(id.clone()).or_insert_with(|| {
            self.schedule.insert((due, id.clone()));
            Watch { output: Output::default(), uses: 0, due, sent: VecDeque::new(), silent: false }
        });
        watch.output = Output { label: None, ..output.clone() };
        watch.uses += 1;
    }

    pub fn unwatch(&mut self, output: &Output) {
        if let Some(id) = pathlet_of(output)
            && let Some(watch) = self.watches.get_mut(id)
        {
            watch.uses -= 1;
            if watch.uses == 0 {
                self.schedule.remove(&(watch.due, id.clone()));
                self.watches.remove(id);
            }
        }
    }

    fn interval(&self) -> Duration {
        INTERVAL.max(Duration::from_secs(1) * self.watches.len() as u32 / self.rate)
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.schedule.first().map(|(due, _)| *due)
    }

    /// Says whether a pathlet has fallen silent or is answering again.
    pub fn tick(&mut self, now: Instant, send: &mut impl FnMut(&Output, Probe)) -> bool {
        let mut changed = false;
        let interval = self.interval();
        while self.next_due().is_some_and(|due| due <= now)
            && let Some((_, id)) = self.schedule.pop_first()
            && let Some(watch) = self.watches.get_mut(&id)
        {
            let misses = watch.misses(now);
            let silent = misses >= MISSES;
            changed |= std::mem::replace(&mut watch.silent, silent) != silent;
            // The way back is taken to be no slower than the way there.
            let number = fastrand::u64(..);
            let due = now + 2 * watch.advertised() + GRACE;
            if watch.sent.len() == LOSS_WINDOW {
                watch.sent.pop_front();
            }
            watch.sent.push_back(Sent { number, due, latency_us: None });
            send(
                &watch.output,
                Probe { pathlet_id: id.clone(), ..Probe::new(Purpose::Pathlet, number) },
            );
            watch.due = now + if (1..MISSES).contains(&misses) { INTERVAL } else { interval };
            self.unreported.insert(id.clone());
            self.schedule.insert((watch.due, id));
        }
        changed
    }

    pub fn hear(&mut self, echo: &Probe, time: Timestamp) {
        let mut sent = self
            .watches
            .get_mut(&echo.pathlet_id)
            .into_iter()
            .flat_map(|watch| watch.sent.iter_mut().rev());
        if let Some(probe) = sent.find(|probe| probe.number == echo.number) {
            // If the far clock is ahead, the round trip is the better bound.
            let round_trip = echo.clone().arrived(time).latency_us;
            probe.latency_us = Some(echo.latency_us.min(round_trip));
        }
    }

    pub fn take_measurements(&mut self, now: Instant) -> Vec<PathletMeasurement> {
        let measure = |id: String| {
            let watch = self.watches.get(&id)?;
            let settled =
                || watch.sent.iter().filter(|probe| probe.latency_us.is_some() || probe.due <= now);
            let loss = settled().filter(|probe| probe.latency_us.is_none()).count() as f64
                / settled().count().max(1) as f64;
            let latest: Vec<_> = watch.latencies().take(LATENCY_WINDOW).collect();
            // A few slow echoes may just have met a busy moment.
            let latency_us = latest.iter().min().copied().filter(|&least| {
                latest.len() == LATENCY_WINDOW
                    || Duration::from_micros(least) < watch.advertised() + Duration::from_millis(2)
            });
            (watch.silent || latency_us.is_some()).then_some(PathletMeasurement {
                id,
                silent: watch.silent,
                latency_us,
                loss,
            })
        };
        self.unreported.drain().filter_map(measure).collect()
    }
}
