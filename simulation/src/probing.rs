//! The anchors' probes of their pathlets, and what the leader concludes from them.

use cxp_engine::leader::Task;
use cxp_engine::monitor;
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::PathletMeasurement;
use cxp_topology::{IxpKey, Timestamp};

use crate::cluster::{Addressee, Cluster};
use crate::truth::SECOND;
use crate::world::{Event, World, exchange_index};

const MONITOR_TICK: i64 = SECOND / 4;

impl World {
    /// Called whenever probes may have something new to tell.
    pub fn start_probing(&mut self) {
        for exchange in 0..self.anchors.len() {
            self.anchors[exchange].probes_until = self.now + SECOND;
            if !std::mem::replace(&mut self.anchors[exchange].is_ticking, true) {
                self.schedule(self.now, Event::AnchorTick(exchange));
            }
        }
    }

    pub fn probe(&mut self, exchange: usize) {
        let now = self.instant();
        let mut sent = Vec::new();
        let news = self.anchors[exchange]
            .monitor
            .tick(now, |output, probe| sent.push((output.clone(), probe)));
        for (output, probe) in sent {
            let (Some(link), Some(next)) = (&output.link, &output.next_hop) else { continue };
            let is_echoed = self.anchors[exchange_index(&next.ixp)]
                .monitor
                .upstream_of(&link.pathlet_id)
                .is_some();
            let delay = self.truth.delay(link, self.now);
            if delay.is_none() {
                self.truth.at_fault.insert(link.asn);
            }
            let is_flagged = link
                .pathlet_id
                .parse()
                .is_ok_and(|id| self.cluster.state.health().fault(&id).is_some());
            if is_flagged || !is_echoed || delay != Some(link.latency_us) {
                self.anchors[exchange].probes_until = self.now + 2 * SECOND;
            }
            if is_echoed && let Some(delay) = delay {
                let arrival = Timestamp::from_micros(self.now + delay as i64);
                self.anchors[exchange].monitor.hear(
                    &probe.sent(Timestamp::from_micros(self.now)).arrived(arrival),
                    now,
                    arrival,
                );
            }
        }
        if news.silence_changed || self.anchors[exchange].report_due <= self.now {
            self.anchors[exchange].report_due = self.now + SECOND;
            self.report(exchange);
        }
        let anchor = &mut self.anchors[exchange];
        let due = if self.now < anchor.probes_until { anchor.monitor.next_due() } else { None };
        anchor.is_ticking = due.is_some();
        if let Some(due) = due {
            self.schedule(
                self.now + 1 + due.saturating_duration_since(now).as_micros() as i64,
                Event::AnchorTick(exchange),
            );
        }
    }

    pub fn report(&mut self, exchange: usize) {
        let now = self.instant();
        let mut measurements = self.anchors[exchange].monitor.take_measurements(now);
        measurements.sort_by(|a, b| a.id.cmp(&b.id));
        self.send(exchange, false, |number| Event::Measurements(exchange, number, measurements));
    }

    pub fn judge_health(&mut self, term: u64) {
        let uptime = self.uptime();
        let Cluster { state, leader: Some(leader), term: present, .. } = &mut self.cluster else {
            return;
        };
        if term != *present || leader.monitor_due != self.now {
            return;
        }
        leader.monitor_due = i64::MAX;
        let verdicts = leader.monitor.verdicts(state, &leader.anchors, uptime);
        if !verdicts.is_empty() {
            self.monitor_by(self.now + MONITOR_TICK);
        }
        for (id, verdict) in verdicts {
            match verdict {
                monitor::Verdict::AskAnchor(exchange) => {
                    self.send(exchange.index(), true, |number| {
                        Event::AskForMeasurements(exchange.index(), number)
                    });
                }
                monitor::Verdict::Set(conclusion) => {
                    let Some(leader) = &mut self.cluster.leader else { return };
                    let command = Kind::SetHealth(leader.monitor.conclude(
                        &self.cluster.state,
                        &id,
                        conclusion,
                        uptime,
                    ));
                    self.submit(None, None, Task::Write(command.into()), Addressee::NoOne);
                }
                monitor::Verdict::TestSwitch(..) => {
                    unreachable!("no model switch outlives its agent")
                }
            }
        }
    }

    pub fn hear_measurements(&mut self, exchange: usize, measurements: Vec<PathletMeasurement>) {
        let uptime = self.uptime();
        let Cluster { state, leader: Some(leader), .. } = &mut self.cluster else { return };
        leader.anchors.hear(IxpKey::new(exchange), uptime);
        leader.monitor.record(state, IxpKey::new(exchange), measurements, uptime);
        if leader.monitor.has_suspects() || state.health().faults().next().is_some() {
            self.monitor_by(self.now);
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
