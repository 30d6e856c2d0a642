//! What the probes of one pathlet show: silence, latency, loss, and whether full-size packets pass.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use cxp_proto::v1::{Link, PathletMeasurement};

use super::loopback::Loopback;
use super::{Probe, Purpose};

/// A probe is missed this long after its echo was due, and a pathlet silent after so many in a row.
const GRACE: Duration = Duration::from_millis(100);
pub(super) const MISSES: usize = 4;
/// How many probes are remembered, and how many echoes the latency is the least of.
const RECENT: usize = 64;
const LATENCY_WINDOW: usize = 8;
/// When probes come faster, it is the least of all in this time, which spans three loopbacks.
const LATENCY_SPAN: Duration = Duration::from_millis(750);
/// A delay must last this long, in which an agent's timers would show that it is starved.
const LASTING: Duration = Duration::from_millis(600);
/// The controller takes no notice of a smaller delay.
pub(super) const NOISE_US: u64 = 500;
/// A smaller delay is reported without waiting for a whole window of echoes.
const SMALL_DELAY_US: u64 = 2000;
/// One probe in this many is of full size, and more once one has been lost.
const FULL_SIZE_EVERY: u64 = 8;
/// A pathlet is lossy with this many gaps in so many probes, and until so many in a row have arrived.
const LOSSY_GAPS: usize = 5;
const LOSS_WINDOW: u64 = 400;
const CLEAN_RUN: u64 = 200;
/// A switch may notice only later that it has dropped probes. So a loss counts once it is this old,
/// and an overrun excuses those from this long before it to this long after.
const MATURE: Duration = Duration::from_secs(2);
const EXCUSED_BEFORE: Duration = Duration::from_secs(3);
const EXCUSED_AFTER: Duration = Duration::from_secs(1);

struct Sent {
    number: u64,
    at: Instant,
    is_full_size: bool,
    fillers: u32,
    is_excused: bool,
    /// The time until its echo came.
    echo: Option<Duration>,
    /// It stays unknown if a switch was stalling.
    latency: Option<Reading>,
}

/// A probe's time, one way.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub micros: u64,
    /// It is late, but by no more than the two switches may have added.
    pub is_doubtful: bool,
}

/// A probe that the far anchor has missed, or the last of several in a row.
struct Gap {
    number: u64,
    noticed: Instant,
}

pub(super) struct Evidence {
    next_number: u64,
    /// Oldest first, as are the gaps.
    recent: VecDeque<Sent>,
    gaps: VecDeque<Gap>,
    /// Those since the last full-size probe that arrived.
    full_size_gaps: VecDeque<Gap>,
    /// The far anchor's count of overruns, and when it last echoed.
    far_overruns: Option<(u32, Instant)>,
    /// The far anchor counts what arrives. One of version 1 does not, and would echo a filler.
    is_counted: bool,
    excused_until: Instant,
    /// The probes that have arrived since the last gap.
    clean_run: u64,
    is_lossy: bool,
    /// The number of the probe with which sampling ends.
    sampled_until: u64,
}

fn are_mature(gaps: &VecDeque<Gap>, count: usize, now: Instant) -> bool {
    gaps.get(count - 1).is_some_and(|gap| gap.noticed + MATURE <= now)
}

impl Evidence {
    pub fn new(now: Instant) -> Self {
        Self {
            next_number: fastrand::u64(..u64::MAX / 2 / FULL_SIZE_EVERY) * FULL_SIZE_EVERY,
            recent: VecDeque::new(),
            gaps: VecDeque::new(),
            full_size_gaps: VecDeque::new(),
            far_overruns: None,
            is_counted: false,
            excused_until: now,
            clean_run: CLEAN_RUN,
            is_lossy: false,
            sampled_until: 0,
        }
    }

    /// A follow-up asks only whether the pathlet is alive, so it is small.
    pub fn next_probe(&mut self, link: &Link, is_follow_up: bool, now: Instant) -> Probe {
        let number = self.next_number;
        self.next_number += 1;
        let every = if self.doubts_mtu() { 2 } else { FULL_SIZE_EVERY };
        let is_full_size = link.mtu > 0 && !is_follow_up && number % every == 1;
        if self.recent.len() == RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back(Sent {
            number,
            at: now,
            is_full_size,
            fillers: 0,
            is_excused: false,
            echo: None,
            latency: None,
        });
        let mut probe = Probe::new(Purpose::Pathlet, number).of_pathlet(&link.pathlet_id);
        probe.size = if is_full_size { link.mtu } else { 0 };
        probe
    }

    /// Says how many fillers are to go ahead of the latest probe: this many, or none.
    pub fn add_fillers(&mut self, wanted: u32) -> u32 {
        let fillers = if self.is_counted && !self.wants_samples() { wanted } else { 0 };
        if let Some(latest) = self.recent.back_mut() {
            latest.fillers = fillers;
        }
        fillers
    }

    fn doubts_mtu(&self) -> bool {
        (1..MISSES).contains(&self.full_size_gaps.len())
    }

    /// Whether more probes would settle a question of loss sooner.
    pub fn wants_samples(&self) -> bool {
        self.is_lossy || self.doubts_mtu() || self.next_number < self.sampled_until
    }

    pub fn forget_mtu(&mut self) {
        self.full_size_gaps.clear();
    }

    fn latencies(&self) -> impl Iterator<Item = Reading> {
        self.recent.iter().rev().filter_map(|probe| probe.latency).take(LATENCY_WINDOW)
    }

    fn last_echo(&self) -> Option<Instant> {
        self.recent.iter().filter_map(|probe| Some(probe.at + probe.echo?)).max()
    }

    /// How long an echo takes. Until one has come, the way back is taken to be as long as the way there.
    pub fn round_trip(&self, link: &Link) -> Duration {
        let measured =
            self.recent.iter().rev().filter_map(|probe| probe.echo).take(LATENCY_WINDOW).min();
        measured.unwrap_or(2 * Duration::from_micros(link.latency_us))
    }

    /// When each probe was sent that has come after the last echo and the last excuse, newest first.
    pub fn unanswered(&self) -> impl Iterator<Item = Instant> {
        let open = self.recent.iter().rev().take_while(|it| it.echo.is_none() && !it.is_excused);
        open.map(|probe| probe.at)
    }

    /// When the probe should arrive whose loss would make the pathlet silent, if it has been sent.
    pub fn deciding_arrival(&self, link: &Link) -> Option<Instant> {
        let later_ones = self.unanswered().count().checked_sub(MISSES)?;
        Some(self.unanswered().nth(later_ones)? + Duration::from_micros(link.latency_us))
    }

    /// If it is silent, when the first of the latest missed probes was sent. A probe is missed only if
    /// this switch is known to have worked until the probe should have arrived.
    pub fn silent_since(&self, link: &Link, loopback: &Loopback, now: Instant) -> Option<Instant> {
        let latency = Duration::from_micros(link.latency_us);
        let patience = self.round_trip(link).saturating_sub(latency) + GRACE;
        let is_missed = |sent: &Instant| {
            loopback.cleared(*sent + latency).is_some_and(|at| at + patience <= now)
        };
        self.unanswered().filter(is_missed).nth(MISSES - 1)
    }

    /// This anchor may have lost probes itself.
    pub fn excuse(&mut self, now: Instant) {
        let open =
            self.recent.iter_mut().rev().take_while(|it| it.echo.is_none() && !it.is_excused);
        open.for_each(|probe| probe.is_excused = true);
        self.excuse_gaps(now, now);
    }

    fn excuse_gaps(&mut self, overrun_after: Instant, now: Instant) {
        self.gaps.retain(|gap| gap.noticed + EXCUSED_BEFORE < overrun_after);
        self.full_size_gaps.retain(|gap| gap.noticed + EXCUSED_BEFORE < overrun_after);
        self.excused_until = now + EXCUSED_AFTER;
    }

    /// Says whether it is the first echo of a recent probe.
    pub fn hear(&mut self, echo: &Probe, latency: Option<Reading>, now: Instant) -> bool {
        let Some(index) = self.recent.iter().rposition(|it| it.number == echo.number) else {
            return false;
        };
        let probe = &mut self.recent[index];
        if probe.echo.is_some() {
            return false;
        }
        probe.echo = Some(now.saturating_duration_since(probe.at));
        probe.latency = latency;
        if probe.is_full_size {
            self.full_size_gaps.clear();
        }
        // A filler may only have been overtaken, so it is no gap. Samples will show what is lost.
        if echo.fillers < probe.fillers {
            self.sampled_until = self.next_number + CLEAN_RUN;
        }
        self.is_counted = echo.missed.is_some();
        // It was only overtaken.
        self.gaps.retain(|gap| gap.number != echo.number);
        if let Some((overruns, last_echo)) = self.far_overruns.replace((echo.overruns, now))
            && overruns != echo.overruns
        {
            self.excuse_gaps(last_echo, now);
        }
        self.count_gap(index, echo.missed.unwrap_or(0) as usize, now);
        true
    }

    /// Only the far anchor knows whether a probe was lost on the pathlet, or its echo on the way back.
    fn count_gap(&mut self, before: usize, missed: usize, now: Instant) {
        let last_missed = (missed > 0 && before > 0).then(|| &self.recent[before - 1]);
        let Some(probe) = last_missed else {
            self.clean_run += 1;
            return;
        };
        let is_of_mtu = probe.is_full_size && missed == 1;
        if !is_of_mtu {
            self.clean_run = 0;
        }
        if probe.is_excused || now < self.excused_until {
            return;
        }
        // A first full-size probe may have been lost by chance, like any other.
        if !is_of_mtu || self.full_size_gaps.is_empty() {
            self.sampled_until = self.next_number + CLEAN_RUN;
        }
        let gaps = if is_of_mtu { &mut self.full_size_gaps } else { &mut self.gaps };
        if gaps.len() < RECENT {
            gaps.push_back(Gap { number: probe.number, noticed: now });
        }
    }

    /// Whether the least of the latest latencies is the pathlet's own, and not that of a busy moment.
    fn is_certain(&self, least_us: u64, link: &Link) -> bool {
        let excess_us = least_us.saturating_sub(link.latency_us);
        if self.latencies().any(|reading| reading.is_doubtful) {
            return excess_us <= NOISE_US;
        }
        let has_lasted = || self.outlasts_a_stall(link.latency_us + excess_us / 2);
        excess_us < SMALL_DELAY_US || (self.latencies().count() == LATENCY_WINDOW && has_lasted())
    }

    /// One stall of a switch holds back many probes, whose echoes then come together. This says whether
    /// probes sent after the first slow echo had come were slower than `threshold_us` too, and for long enough.
    fn outlasts_a_stall(&self, threshold_us: u64) -> bool {
        let read = self.recent.iter().rev().filter_map(|probe| Some((probe, probe.latency?)));
        let slow = read.clone().take_while(|(_, reading)| reading.micros > threshold_us);
        let mut sent = slow.clone().map(|(probe, _)| probe.at);
        let span = sent.next().zip(sent.last()).map(|(latest, first)| latest - first);
        // At a very short interval, not so many probes are remembered.
        let fills_memory = self.recent.len() == RECENT && slow.clone().count() == read.count();
        if span < Some(LASTING) && !fills_memory {
            return false;
        }
        let first_echo = slow.clone().filter_map(|(probe, _)| Some(probe.at + probe.echo?)).min();
        slow.filter(|(probe, _)| Some(probe.at) > first_echo).count() >= LATENCY_WINDOW / 2
    }

    /// `None` while nothing can be said.
    pub fn measure(
        &mut self,
        link: &Link,
        loopback: &Loopback,
        now: Instant,
    ) -> Option<PathletMeasurement> {
        self.gaps.retain(|gap| gap.number + LOSS_WINDOW >= self.next_number);
        if self.is_lossy && self.clean_run >= CLEAN_RUN {
            self.is_lossy = false;
            self.gaps.clear();
        }
        self.is_lossy |= are_mature(&self.gaps, LOSSY_GAPS, now);
        let drops_full_size = are_mature(&self.full_size_gaps, MISSES, now);
        let silent_since = self.silent_since(link, loopback, now);
        let patience = self.round_trip(link) + GRACE;
        let is_settled = |probe: &&Sent| probe.echo.is_some() || probe.at + patience <= now;
        let settled = || self.recent.iter().filter(is_settled).filter(|it| !it.is_full_size);
        let is_answering = settled().next_back().is_some_and(|probe| probe.echo.is_some());
        let is_faulty = silent_since.is_some() || self.is_lossy || drops_full_size;
        let is_in_doubt = !self.full_size_gaps.is_empty() || self.gaps.len() >= LOSSY_GAPS;
        let counted = || settled().filter(|probe| !probe.is_excused);
        let lost = counted().filter(|probe| probe.echo.is_none()).count();
        let in_span = self.recent.iter().rev().take_while(|probe| probe.at + LATENCY_SPAN >= now);
        let latencies = self.latencies().chain(in_span.filter_map(|probe| probe.latency));
        let least = latencies.map(|reading| reading.micros).min();
        let latency_us = least.filter(|least| self.is_certain(*least, link));
        (is_faulty || (is_answering && !is_in_doubt && latency_us.is_some())).then(|| {
            PathletMeasurement {
                id: link.pathlet_id.clone(),
                silent: silent_since.is_some(),
                latency_us,
                loss: lost as f64 / counted().count().max(1) as f64,
                silent_us: silent_since.map_or(0, |since| (now - since).as_micros() as u64),
                lossy: self.is_lossy,
                drops_full_size,
                echo_age_us: self
                    .last_echo()
                    .map_or(0, |at| now.saturating_duration_since(at).as_micros() as u64),
            }
        })
    }
}
