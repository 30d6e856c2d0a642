//! Notices probes that the switch has dropped on their way to the agent, which it does not report:
//! its counters then run ahead of the packet-ins that have come.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::time::{Duration, Instant};

use super::connection::Connection;
use super::cookie;
use super::frame::ProbeSource;
use super::shared::Shared;
use super::wire::{counter_at, flow, meter};

const POLL: Duration = Duration::from_millis(100);
/// With more meters than this, they take turns.
const METERS_PER_POLL: usize = 16;
/// Adding up flows costs the switch a pass over its table, so that is done in fewer polls.
const POLLS_PER_AGGREGATE: usize = 5;
/// A meter's drops are overruns for this many polls in a minute. More is a flood from that hand-off,
/// which must not blind the monitor to the others, and costs only that hand-off's own probes.
const EXCUSED_POLLS: u32 = 10;
const EXCUSE_PERIOD: Duration = Duration::from_secs(60);

/// The packet-ins that have come, and the meters that they came through.
#[derive(Default)]
pub(super) struct Intake {
    /// By the source that a meter is for, or `None` if it is for all: its id, and the packet-ins.
    meters: HashMap<Option<ProbeSource>, (u32, u64)>,
    total: u64,
    /// Rises whenever the agent changes flows, since their counters come and go with them.
    pub flow_changes: u64,
}

impl Intake {
    pub fn receive(&mut self, source: ProbeSource) {
        self.total += 1;
        for key in [Some(source), None] {
            self.meters.entry(key).and_modify(|(_, received)| *received += 1);
        }
    }

    pub fn add_meter(&mut self, source: Option<ProbeSource>, id: u32) {
        self.meters.entry(source).or_default().0 = id;
    }

    pub fn remove_meter(&mut self, source: Option<ProbeSource>) {
        self.meters.remove(&source);
    }
}

/// How far a counter in the switch is ahead of the packet-ins. A lead that comes and goes is made
/// of packets on their way, and one that stays of packets that were lost.
#[derive(Default)]
struct Lead {
    latest: VecDeque<i128>,
    accounted: i128,
    last_sent: u64,
}

impl Lead {
    const READINGS: usize = 20;

    fn shows_loss(&mut self, sent: u64, received: u64) -> bool {
        let lead = i128::from(sent) - i128::from(received);
        if sent < std::mem::replace(&mut self.last_sent, sent) {
            self.latest.clear();
        }
        let before = self.latest.back().copied();
        self.latest.push_back(lead);
        if self.latest.len() > Self::READINGS {
            self.latest.pop_front();
        }
        let Some(before) = before else {
            self.accounted = lead;
            return false;
        };
        let lasting = lead.min(before);
        let has_grown = lasting > self.accounted;
        let highest = self.latest.iter().copied().max().unwrap_or(lead);
        self.accounted = self.accounted.max(lasting).min(highest);
        has_grown
    }
}

#[derive(Default)]
struct Watched {
    lead: Lead,
    dropped: Option<u64>,
    /// When the present period of excuses began, and how many polls in it have found drops.
    excuses: Option<(Instant, u32)>,
}

impl Watched {
    fn has_excused_drops(&mut self, dropped: u64, source: Option<ProbeSource>) -> bool {
        if self.dropped.replace(dropped).is_none_or(|before| dropped <= before) {
            return false;
        }
        let Some(source) = source else { return true };
        self.excuses.take_if(|(since, _)| since.elapsed() > EXCUSE_PERIOD);
        let (_, polls) = self.excuses.get_or_insert((Instant::now(), 0));
        *polls += 1;
        if *polls == EXCUSED_POLLS {
            tracing::warn!(handoff = %source.handoff, "a hand-off floods the agent with probes");
        }
        *polls <= EXCUSED_POLLS
    }
}

/// Runs for as long as the connection does.
pub(super) async fn watch(shared: &Shared, connection: &Connection) -> Infallible {
    let mut watcher = Watcher {
        shared,
        connection,
        meters: HashMap::new(),
        turns: Vec::new(),
        flows: (0, Lead::default()),
        has_meter_counts: connection.features.meters.has(meter::STATS),
    };
    let mut polls = 0;
    loop {
        tokio::time::sleep(POLL).await;
        shared.repeat_ports_changed();
        polls = (polls + 1) % POLLS_PER_AGGREGATE;
        if watcher.has_meter_counts {
            watcher.poll_meters().await;
        } else if polls == 0 {
            watcher.poll_flows().await;
        }
    }
}

struct Watcher<'a> {
    shared: &'a Shared,
    connection: &'a Connection,
    meters: HashMap<u32, Watched>,
    /// The meters that have not had their turn yet.
    turns: Vec<(Option<ProbeSource>, u32)>,
    /// The lead of the flows' counters, since this change of flows.
    flows: (u64, Lead),
    /// Meters are preferred: Open vSwitch reads their counters live, and those of flows late.
    has_meter_counts: bool,
}

impl Watcher<'_> {
    async fn poll_meters(&mut self) {
        if self.turns.is_empty() {
            let intake = self.shared.intake.lock();
            self.turns.extend(intake.meters.iter().map(|(source, (id, _))| (*source, *id)));
            self.meters.retain(|id, _| self.turns.iter().any(|turn| turn.1 == *id));
        }
        for (source, id) in self.turns.split_off(self.turns.len().saturating_sub(METERS_PER_POLL)) {
            self.poll_meter(source, id).await;
        }
    }

    async fn poll_meter(&mut self, source: Option<ProbeSource>, id: u32) -> Option<()> {
        let reply = self.connection.ask(meter::list_stats(id)).await.ok()?;
        let stats = meter::decode_stats(&reply)?.pop()?;
        let received = self.shared.intake.lock().meters.get(&source)?.1;
        self.has_meter_counts = stats.offered.is_some() && stats.dropped.is_some();
        let dropped = stats.dropped?.packets;
        let sent = stats.offered?.packets.saturating_sub(dropped);
        let watched = self.meters.entry(id).or_default();
        if watched.has_excused_drops(dropped, source) {
            self.shared.overrun("a meter has dropped probes");
        }
        if watched.lead.shows_loss(sent, received) {
            self.shared.overrun("packet-ins are missing");
        }
        Some(())
    }

    async fn poll_flows(&mut self) -> Option<()> {
        let changes = self.shared.intake.lock().flow_changes;
        let reply = self.connection.ask(flow::count_to_controller(cookie::OURS)).await.ok()?;
        let sent = counter_at(&reply, 0)?;
        let intake = self.shared.intake.lock();
        if self.flows.0 != intake.flow_changes {
            self.flows = (changes, Lead::default());
        }
        if self.flows.1.shows_loss(sent, intake.total) {
            self.shared.overrun("packet-ins are missing");
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_on_their_way_are_no_loss_and_each_loss_shows_once() {
        let mut lead = Lead::default();
        let readings =
            [(10, 0), (23, 10), (30, 20), (41, 30), (51, 40), (61, 50), (3, 60), (13, 70)];
        let losses = readings.map(|(sent, received)| lead.shows_loss(sent, received));
        assert_eq!(losses, [false, false, false, false, true, false, false, false]);
    }

    #[test]
    fn a_lasting_flood_from_one_handoff_stops_being_an_overrun() {
        let source = ProbeSource { handoff: "7".parse().unwrap(), is_on_leg: false };
        let overruns = |source| {
            let mut watched = Watched::default();
            (0..=100).filter(|&dropped| watched.has_excused_drops(dropped, source)).count()
        };
        assert_eq!(overruns(Some(source)), EXCUSED_POLLS as usize);
        assert_eq!(overruns(None), 100);
    }
}
