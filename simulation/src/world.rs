//! All that is simulated, and the order in which things happen to it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Write};
use std::time::{Duration, Instant};

use cxp_anchor_agent::Probe;
use cxp_engine::leader::{FinishedSearch, Step};
use cxp_engine::state::{End, Fault, Leg, Reservation, Stage};
use cxp_proto::v1::{Acknowledgement, Measurements, RuleUpdate};
use cxp_topology::{Latency, PathletId, Timestamp};
use fastrand::Rng;

use crate::anchor::Anchor;
use crate::client::Clients;
use crate::cluster::Cluster;
use crate::history::History;
use crate::packets::{Copy, Packets};
use crate::ports::way_in;
use crate::probing::Arrival;
use crate::report::{Tally, Verdict, require};
use crate::routers::{Advert, Routers};
use crate::studies::{Planned, Studies};
use crate::truth::{Impairment, SECOND, TOLERANCE, Truth};

/// The first of January 2030.
pub const EPOCH: i64 = 1_893_456_000 * SECOND;
/// All must be quiet by this long after the last step. The longest hold-down is 256 s.
const PATIENCE: i64 = 400 * SECOND;
/// The most events of one history, and what each anchor's probes may add in a second.
const MAX_EVENTS: u64 = 10_000;
const MAX_PROBES: u64 = 1400;
/// It is not quiet if a timer is due within this time, which test packets need.
const LULL: i64 = SECOND / 5;

/// The number with each message is that of its connection, and with each of the leader's own events its term.
pub enum Event {
    Step(u64),
    Commit(u64, Box<Step>),
    SearchEnds(u64, Box<FinishedSearch>),
    Planned(u64, Box<Planned>),
    MonitorTick(u64),
    Elect,
    Connect(usize),
    Update(usize, u64, Box<RuleUpdate>),
    Question(usize, u64, Vec<String>),
    Acknowledgement(usize, u64, Box<Acknowledgement>),
    Measurements(usize, u64, Box<Measurements>),
    AnchorTick(usize),
    Probe(Box<Arrival>),
    /// That of a heartbeat, or one that has waited for a frozen anchor.
    Echo(usize, Box<Probe>),
    TestArrives(u64, PathletId),
    Recover(usize),
    /// With the number of steps so far.
    Inspect(usize, u64),
    Failover(u64),
    Packet(Copy),
    /// The routers at an exchange begin to act on these.
    Converge(usize, BTreeSet<Advert>),
}

impl Event {
    /// Whether it can recur for ever in a world that is quiet.
    fn is_background(&self) -> bool {
        matches!(
            self,
            Self::Step(_)
                | Self::MonitorTick(_)
                | Self::AnchorTick(_)
                | Self::Echo(..)
                | Self::Measurements(..)
                | Self::Question(..)
        )
    }

    /// The anchor whose agent must be running for it.
    pub fn agent(&self) -> Option<usize> {
        match self {
            Self::Connect(exchange)
            | Self::Update(exchange, ..)
            | Self::Question(exchange, ..)
            | Self::Echo(exchange, _) => Some(*exchange),
            Self::Probe(arrival) => Some(arrival.exchange),
            _ => None,
        }
    }
}

pub struct World {
    pub now: i64,
    /// The instant that stands for the epoch.
    origin: Instant,
    pub rng: Rng,
    /// By time, and then in the order of scheduling.
    agenda: BTreeMap<(i64, u64), Event>,
    scheduled: u64,
    pub cluster: Cluster,
    pub anchors: Vec<Anchor>,
    pub truth: Truth,
    pub clients: Clients,
    pub packets: Packets,
    pub routers: Routers,
    pub studies: Studies,
    /// Nothing has happened since all was last quiet.
    pub is_quiet: bool,
    /// Since then, something that no one planned has happened, which may cost packets and money.
    pub is_disturbed: bool,
    pub tally: Tally,
    pub trace: Option<String>,
}

pub fn exchange_name(index: usize) -> String {
    format!("x{index}")
}

pub fn exchange_index(name: &str) -> usize {
    name[1..].parse().expect("an exchange of the simulation")
}

impl World {
    pub fn new(history: &History, is_traced: bool) -> Self {
        let origin = Instant::now();
        fastrand::seed(history.seed);
        Self {
            now: EPOCH,
            origin,
            rng: Rng::with_seed(history.seed),
            agenda: BTreeMap::new(),
            scheduled: 0,
            cluster: Cluster::new(history),
            anchors: (0..history.exchanges)
                .map(|index| history.hardware.contains(&index))
                .map(|outlives_agent| Anchor::new(outlives_agent, history.has_heartbeats, origin))
                .collect(),
            truth: Truth {
                plain_switch: history.plain_switch.map(exchange_name),
                ..Truth::default()
            },
            clients: Clients::default(),
            packets: Packets::default(),
            routers: Routers::new(history.sessions.clone()),
            studies: Studies::default(),
            is_quiet: false,
            is_disturbed: false,
            tally: Tally::default(),
            trace: is_traced.then(String::new),
        }
    }

    pub fn run(&mut self, history: &History) -> Verdict {
        self.found(history)?;
        self.settle()?;
        for step in &history.steps {
            // Each step has its own luck, so that leaving out another changes it little.
            let luck = history.seed << 8 | step.number as u64;
            self.rng.seed(luck);
            fastrand::seed(luck);
            self.tally.steps += 1;
            self.note(format_args!("step {}", step.number));
            self.act(step)?;
            self.is_quiet = false;
            match step.pause {
                Some(micros) => self.run_until(self.now + micros as i64)?,
                None => self.settle()?,
            }
        }
        self.settle()?;
        self.cluster.check_replay()
    }

    pub fn time(&self) -> Timestamp {
        Timestamp::from_micros(self.now)
    }

    pub fn instant(&self) -> Instant {
        self.origin + Duration::from_micros((self.now - EPOCH) as u64)
    }

    pub fn note(&mut self, what: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.trace {
            _ = writeln!(trace, "{:10.4} {what}", (self.now - EPOCH) as f64 / 1e6);
        }
    }

    pub fn schedule(&mut self, at: i64, event: Event) {
        self.scheduled += 1;
        self.agenda.insert((at.max(self.now), self.scheduled), event);
    }

    /// Mostly a millisecond or so, and now and then much more.
    pub fn delay(&mut self) -> i64 {
        let most = if self.rng.u8(..10) == 0 { 60_000 } else { 2000 };
        self.rng.i64(100..most)
    }

    /// Takes the batch that is being replicated off the agenda.
    pub fn take_commit(&mut self) -> Option<Box<Step>> {
        match self.agenda.extract_if(.., |_, event| matches!(event, Event::Commit(..))).next()? {
            (_, Event::Commit(_, step)) => Some(step),
            _ => None,
        }
    }

    pub fn run_until(&mut self, end: i64) -> Verdict {
        while let Some(entry) = self.agenda.first_entry().filter(|entry| entry.key().0 <= end) {
            let ((at, _), event) = entry.remove_entry();
            self.now = at;
            self.tally.events += 1;
            require!(
                0,
                self.tally.events
                    < MAX_EVENTS
                        + self.anchors.len() as u64
                            * MAX_PROBES
                            * ((self.now - EPOCH) / SECOND) as u64,
                "it is busy without end"
            );
            match event.agent().map(|exchange| self.anchors[exchange].next_run(self.now)) {
                Some(run) if run > self.now => self.schedule(run, event),
                _ => self.handle(event)?,
            }
        }
        self.now = end;
        Ok(())
    }

    /// Runs until all is quiet, and checks what must hold then.
    fn settle(&mut self) -> Verdict {
        let deadline = self.now + PATIENCE;
        while let Some(unrest) = self.unrest() {
            require!(0, self.now < deadline, "it never becomes quiet: {unrest}");
            let next = self.agenda.first_key_value().map_or(self.now, |((at, _), _)| *at);
            self.run_until(next.max(self.now + 20_000))?;
        }
        self.note(format_args!("quiet"));
        self.check_quiet()?;
        self.is_quiet = true;
        self.is_disturbed = false;
        self.send_to_all();
        while self.packets.are_in_flight() {
            self.run_until(self.now + 10_000)?;
        }
        // A report that was on its way may have stirred something up.
        self.is_quiet = self.unrest().is_none();
        Ok(())
    }

    /// What is still going on, if anything.
    fn unrest(&self) -> Option<&'static str> {
        let state = &self.cluster.state;
        if !self.agenda.values().all(Event::is_background)
            || !self.cluster.is_idle()
            || self.clients.are_waiting()
        {
            return Some("the cluster is busy");
        }
        if state.next_event().is_some_and(|due| due.micros() < self.now + LULL) {
            return Some("a timer is due");
        }
        let reservations = || state.reservations().onwards_from(Default::default());
        if reservations()
            .flat_map(|it| &it.legs)
            .any(|leg| !matches!(leg.stage, Stage::Booked | Stage::Live))
        {
            return Some("a leg is between stages");
        }
        if self.anchors.iter().any(|anchor| anchor.offline_until > self.now)
            || state
                .topology()
                .exchanges()
                .any(|it| state.health().exchange_fault(&it.id).is_some())
            || self
                .cluster
                .leader
                .as_ref()
                .is_some_and(|leader| !leader.anchors.away(state).is_empty())
        {
            return Some("an anchor is not back");
        }
        if self.anchors.iter().any(Anchor::avoids_any) {
            return Some("an ingress keeps off a leg");
        }
        let live = || {
            let legs = reservations().flat_map(|it| it.legs.iter().map(move |leg| (it, leg)));
            legs.filter(|(_, leg)| leg.stage == Stage::Live)
        };
        let in_use = live().flat_map(|(_, leg)| &leg.route.pathlets).map(|hop| &hop.id);
        if !in_use.chain(state.health().faults().map(|(id, _)| id)).all(|id| self.is_known(id)) {
            return Some("a pathlet's health is not known");
        }
        let is_too_slow = |(reservation, leg): (&Reservation, &Leg)| {
            let delays =
                leg.route.pathlets.iter().map(|hop| self.truth.extra_delay(hop.id.as_str()));
            let real = leg.route.latency() + Latency::from_micros(delays.sum::<u64>() as u32);
            real > leg.slot.direction.max_latency(&reservation.request)
                + Latency::from_micros(TOLERANCE as u32)
        };
        if live().any(is_too_slow) {
            return Some("a leg is over its bound");
        }
        let drops = |end: &End, reservation: &Reservation| {
            let asn = end.access.as_ref().map_or(0, |access| access.asn.number());
            let way_in = way_in(asn, end.port.map(Into::into));
            self.truth.port_drops(end.ixp.as_str(), way_in, reservation.request.mtu.bytes())
        };
        let is_bad = |((ixp, way_in), mtu): (&(String, u32), &u32)| {
            self.truth.port_drops(ixp, *way_in, *mtu)
        };
        let is_wrong = !self.truth.closed_ports.iter().all(is_bad)
            || live()
                .any(|(it, leg)| drops(&leg.route.ingress, it) || drops(&leg.route.egress, it));
        is_wrong.then_some("a port's health is not known")
    }

    /// Whether the state has the fault that a pathlet really has.
    fn is_known(&self, id: &PathletId) -> bool {
        let offer = &self.truth.pathlets[id.as_str()];
        let real = offer.latency_us + self.truth.extra_delay(id.as_str());
        match (self.cluster.state.health().fault(id), self.truth.impaired.get(id.as_str())) {
            (None, None | Some(Impairment::Late))
            | (Some(Fault::Down), Some(Impairment::Cut))
            | (Some(Fault::Lossy), Some(Impairment::Lossy))
            | (Some(Fault::DropsFullSize), Some(Impairment::Narrow)) => true,
            (Some(Fault::BadHandoff), Some(impairment)) => impairment.is_of_an_anchor(),
            (Some(Fault::Slow(known)), Some(Impairment::Slow)) => {
                real.abs_diff(known.micros().into()) <= 5000
            }
            (Some(Fault::Slow(known)), Some(Impairment::Late)) => {
                u64::from(known.micros()) <= real + 2000
            }
            // No one is asked again about a pathlet that was found to be cut, and is still silent.
            (Some(Fault::Down), Some(Impairment::Filtered)) => {
                self.truth.at_fault.contains_key(id.as_str())
            }
            // Maintenance keeps it silent for now.
            (Some(Fault::Down), _) => {
                self.truth.maintenance.values().any(|work| {
                    crate::truth::start_of(work) <= self.now && Truth::stops(work, offer)
                })
            }
            _ => false,
        }
    }
}
