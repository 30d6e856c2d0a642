//! The anchors' probes of their pathlets, and what the leader concludes from them.

use std::time::Duration;

use cxp_anchor_agent::{Probe, Way};
use cxp_engine::leader::Task;
use cxp_engine::monitor::{LegProbe, Verdicts};
use cxp_proto::v1::{Measurements, Output};
use cxp_topology::{IxpKey, PathletId, Timestamp};

use crate::ailments::Ailment;
use crate::cluster::{Addressee, Cluster};
use crate::truth::{Impairment, SECOND};
use crate::world::{Event, World, exchange_index};

const MONITOR_TICK: i64 = SECOND / 10;
/// A lossy pathlet loses one packet in this many.
const LOSS_ONE_IN: u8 = 8;

/// A probe on its way from a switch to its agent.
pub struct Arrival {
    pub exchange: usize,
    /// The anchor that sent it, and when.
    sender: usize,
    sent: i64,
    /// The time that it has spent on a pathlet. The agents do not wait for that.
    delay: i64,
    probe: Probe,
}

impl World {
    /// Called whenever probes may have something new to tell.
    pub fn start_probing(&mut self) {
        for exchange in 0..self.anchors.len() {
            let anchor = &mut self.anchors[exchange];
            anchor.probes_until = anchor.probes_until.max(self.now + SECOND);
            self.tick_by(exchange, self.now);
        }
    }

    fn tick_by(&mut self, exchange: usize, at: i64) {
        if at < self.anchors[exchange].tick_due {
            self.anchors[exchange].tick_due = at;
            self.schedule(at, Event::AnchorTick(exchange));
        }
    }

    /// Tells an anchor's monitor of its ports, the new ones or all.
    pub fn review_handoffs(&mut self, exchange: usize, all: bool) {
        let now = self.instant();
        let idle = cxp_anchor_agent::Monitor::new(Default::default(), now);
        let mut monitor = std::mem::replace(&mut self.anchors[exchange].monitor, idle);
        monitor.review_handoffs(all, now, |link| self.handoff_problem(exchange, link));
        self.anchors[exchange].monitor = monitor;
    }

    fn is_an_anchor_unwell(&self) -> bool {
        self.anchors.iter().any(|it| it.ailment.is_some() || it.offline_until + SECOND > self.now)
    }

    pub fn probe(&mut self, exchange: usize) {
        if self.anchors[exchange].tick_due != self.now {
            return;
        }
        self.anchors[exchange].tick_due = i64::MAX;
        let run = self.anchors[exchange].next_run(self.now);
        if run > self.now {
            self.anchors[exchange].late_since.get_or_insert(self.now);
            return self.tick_by(exchange, run);
        }
        let now = self.instant();
        let due = self.anchors[exchange].late_since.take().unwrap_or(self.now);
        let lateness = Duration::from_micros((self.now - due) as u64);
        self.anchors[exchange].monitor.note_lateness(lateness, now);
        self.anchors[exchange].end_inheritance(now);
        let mut outgoing = Vec::new();
        let mut returning = Vec::new();
        self.anchors[exchange].monitor.tick(now, |way, probe| match way {
            Way::Out(output) => outgoing.push((output.clone(), probe)),
            Way::Back(_) => returning.push(probe),
        });
        for (output, probe) in outgoing {
            match output.label {
                Some(_) => self.send_heartbeat(exchange, &output, probe),
                None => self.send_probe(exchange, &output, probe),
            }
        }
        for probe in returning {
            self.reach_switch(Arrival {
                exchange,
                sender: exchange,
                sent: self.now,
                delay: 0,
                probe,
            });
        }
        if self.is_an_anchor_unwell()
            || self.anchors[exchange].avoids_any()
            || !self.truth.closed_ports.is_empty()
        {
            self.anchors[exchange].probes_until = self.now + 2 * SECOND;
        }
        let anchor = &mut self.anchors[exchange];
        if anchor.monitor.take_news().is_urgent || anchor.report_due <= self.now {
            anchor.report_due = self.now + SECOND;
            self.report(exchange);
        }
        let anchor = &self.anchors[exchange];
        if self.now < anchor.probes_until {
            let wait = anchor.monitor.next_due().map(|due| due.saturating_duration_since(now));
            let due = wait.map_or(i64::MAX, |wait| self.now + 1 + wait.as_micros() as i64);
            self.tick_by(exchange, due.min(anchor.report_due));
        }
    }

    fn send_probe(&mut self, sender: usize, output: &Output, probe: Probe) {
        let (Some(link), Some(next)) = (&output.link, &output.next_hop) else { return };
        let impairment = self.truth.impaired.get(&link.pathlet_id).copied();
        let delay = self.truth.delay(link, self.now);
        if delay != Some(link.latency_us) && !impairment.is_some_and(Impairment::is_of_an_anchor) {
            self.truth.at_fault.insert(link.pathlet_id.clone(), link.asn);
        }
        let health = self.cluster.state.health();
        let is_flagged = link.pathlet_id.parse().is_ok_and(|id| health.fault(&id).is_some());
        if is_flagged || impairment.is_some() || delay != Some(link.latency_us) {
            self.anchors[sender].probes_until = self.now + 2 * SECOND;
        }
        if is_flagged || impairment.is_some() {
            // The far anchor may have a problem with the hand-off to find, or a doubt to take back.
            let far = exchange_index(&next.ixp);
            self.anchors[far].probes_until = self.now + 2 * SECOND;
            self.tick_by(far, self.anchors[far].report_due.max(self.now));
        }
        if impairment == Some(Impairment::Firewalled) {
            self.refuse_probe(sender, &link.pathlet_id);
        }
        let is_dropped = match impairment {
            Some(Impairment::Lossy) => self.loses_one(),
            Some(Impairment::Narrow) => probe.size > 0,
            _ => false,
        };
        if let Some(delay) = delay
            && !is_dropped
            && !self.overflows(sender)
        {
            let exchange = exchange_index(&next.ixp);
            self.reach_switch(Arrival {
                exchange,
                sender,
                sent: self.now,
                delay: delay as i64,
                probe,
            });
        }
    }

    /// Whether a lossy pathlet loses the next packet.
    pub fn loses_one(&mut self) -> bool {
        self.rng.u8(..LOSS_ONE_IN) == 0
    }

    /// Whether an anchor drops a probe for being overloaded.
    pub fn overflows(&mut self, exchange: usize) -> bool {
        let is_dropped =
            self.anchors[exchange].ailment == Some(Ailment::Overloaded) && self.rng.bool();
        if is_dropped {
            let now = self.instant();
            self.anchors[exchange].monitor.overrun(now);
        }
        is_dropped
    }

    fn reach_switch(&mut self, arrival: Arrival) {
        let anchor = &self.anchors[arrival.exchange];
        let ailment = anchor.ailment;
        let impairment = self.truth.impaired.get(&arrival.probe.pathlet_id).copied();
        match ailment {
            _ if impairment == Some(Impairment::Filtered) => {}
            // A loopback too goes behind all that has been waiting.
            _ if anchor.is_short_of_time() || anchor.recovers == self.now => {
                self.schedule(self.now, Event::Probe(arrival.into()))
            }
            Some(Ailment::Drifted) if !arrival.probe.pathlet_id.is_empty() => {}
            Some(Ailment::Slow(micros)) => {
                self.schedule(self.now + micros, Event::Probe(arrival.into()))
            }
            _ if self.overflows(arrival.exchange) => {}
            _ => self.reach_agent(arrival),
        }
    }

    pub fn reach_agent(&mut self, Arrival { exchange, sender, sent, delay, probe }: Arrival) {
        let now = self.instant();
        let time = Timestamp::from_micros(self.now + delay);
        let probe = probe.sent(Timestamp::from_micros(sent)).arrived(time);
        let echo = self.anchors[exchange].monitor.arrive(probe, now);
        if let Some((_, echo)) = echo
            && self.anchors[sender].ailment != Some(Ailment::EchoesLost)
        {
            match self.anchors[sender].next_run(self.now) > self.now {
                true => self.schedule(self.now, Event::Echo(sender, echo.into())),
                false => self.anchors[sender].monitor.hear(&echo, now, time),
            }
        }
        if sent != self.now {
            self.tick_by(sender, self.now);
        }
    }

    pub fn hear_echo(&mut self, exchange: usize, echo: &Probe) {
        let now = self.instant();
        let time = self.time();
        let anchor = &mut self.anchors[exchange];
        anchor.monitor.hear(echo, now, time);
        anchor.end_inheritance(now);
        if anchor.avoids_any() {
            self.tick_by(exchange, self.now + SECOND / 100);
        }
    }

    pub fn report(&mut self, exchange: usize) {
        let now = self.instant();
        let measurements = self.anchors[exchange].monitor.take_measurements(now);
        self.send(exchange, false, |number| {
            Event::Measurements(exchange, number, measurements.into())
        });
    }

    pub fn answer_question(&mut self, exchange: usize, pathlets: Vec<String>) {
        let now = self.instant();
        self.anchors[exchange].monitor.ask_for_witnesses(pathlets, now);
        self.report(exchange);
        self.tick_by(exchange, self.now);
    }

    pub fn judge_health(&mut self, term: u64) {
        let uptime = self.uptime();
        let is_unwell = self.is_an_anchor_unwell();
        let Cluster { state, leader: Some(leader), term: present, .. } = &mut self.cluster else {
            return;
        };
        if term != *present || leader.monitor_due != self.now {
            return;
        }
        leader.monitor_due = i64::MAX;
        // A real anchor reports each second. One that has paused here would have had nothing to say.
        let mut has_changed = false;
        for (exchange, _) in self.anchors.iter().enumerate().filter(|(_, it)| it.ailment.is_none())
        {
            has_changed |= leader.anchors.hear(IxpKey::new(exchange), false, uptime);
        }
        has_changed |= leader.anchors.review(state, uptime);
        let verdicts = match leader.unlogged_verdicts {
            0 => leader.monitor.verdicts(state, &leader.anchors, uptime),
            _ => Verdicts { is_undecided: true, ..Verdicts::default() },
        };
        leader.unlogged_verdicts += verdicts.commands.len();
        if has_changed {
            self.wake_engine();
        }
        if is_unwell || verdicts.is_undecided || !verdicts.commands.is_empty() {
            self.monitor_by(self.now + MONITOR_TICK);
        }
        for (exchange, pathlets) in verdicts.questions {
            let exchange = exchange.index();
            self.send(exchange, true, |number| Event::Question(exchange, number, pathlets));
        }
        for (pathlet, probe) in verdicts.tests {
            self.test_switch(pathlet, probe);
        }
        for command in verdicts.commands {
            self.submit(None, None, Task::Write(command.into()), Addressee::Monitor);
        }
    }

    fn test_switch(&mut self, pathlet: PathletId, probe: LegProbe) {
        let rule = self.anchors[probe.from.index()].rules.get(&probe.label);
        let mut outputs = rule.iter().flat_map(|rule| &rule.outputs);
        let from = probe.from.index();
        if outputs.any(|it| it.leg_index == probe.leg_index && self.leads_out(from, it)) {
            let at = self.now + self.delay();
            self.schedule(at, Event::TestArrives(self.cluster.term, pathlet));
        }
    }

    pub fn hear_test(&mut self, term: u64, pathlet: &PathletId) {
        let uptime = self.uptime();
        if let Cluster { state, leader: Some(leader), term: present, .. } = &mut self.cluster
            && term == *present
        {
            leader.monitor.switch_forwards(state, pathlet, uptime);
        }
    }

    pub fn hear_measurements(&mut self, exchange: usize, measurements: Measurements) {
        let uptime = self.uptime();
        let Cluster { state, leader: Some(leader), .. } = &mut self.cluster else { return };
        let exchange = IxpKey::new(exchange);
        let has_changed = leader.anchors.hear(exchange, measurements.switch_is_away, uptime);
        let is_urgent =
            leader.monitor.record(state, &leader.anchors, exchange, measurements, uptime);
        self.monitor_by(if is_urgent { self.now } else { self.now + MONITOR_TICK });
        if has_changed {
            self.wake_engine();
        }
    }

    fn monitor_by(&mut self, at: i64) {
        if let Some(leader) = self.cluster.leader.as_mut().filter(|leader| at < leader.monitor_due)
        {
            leader.monitor_due = at;
            self.schedule(at, Event::MonitorTick(self.cluster.term));
        }
    }
}
