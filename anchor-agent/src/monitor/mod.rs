//! Watches what the rules rely on. No sockets and no clock: the agent carries its probes and brings the echoes.
//!
//! A probe travels with the traffic. The anchor at the far end stamps it and sends it straight back
//! over IP, since a pathlet has no way back. `pathlets` probes single pathlets for the controller,
//! and `standby` whole legs for the ingress itself.

mod pathlets;
mod standby;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Instant;

use cxp_proto::v1::{Link, Output, PathletMeasurement, Rule};
use cxp_topology::Timestamp;

use self::pathlets::Pathlets;
use self::standby::Standby;

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Purpose {
    /// For the controller, which hears of it from the egress.
    Ping = 0,
    Pathlet = 1,
    Heartbeat = 2,
}

/// A probe, and with its latency filled in, its echo.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Probe {
    #[prost(enumeration = "Purpose", tag = "1")]
    purpose: i32,
    /// Random. It names a ping, a single pathlet probe, or the leg of a series of heartbeats.
    #[prost(uint64, tag = "2")]
    pub number: u64,
    #[prost(int64, tag = "3")]
    sent_unix_us: i64,
    #[prost(uint64, tag = "4")]
    pub latency_us: u64,
    #[prost(string, tag = "5")]
    pub pathlet_id: String,
    /// A heartbeat's ingress rule.
    #[prost(uint32, tag = "6")]
    label: u32,
}

impl Probe {
    fn new(purpose: Purpose, number: u64) -> Self {
        Self { purpose: purpose as i32, number, ..Self::default() }
    }

    /// Whoever sends it stamps it, at the last moment.
    pub fn sent(self, at: Timestamp) -> Self {
        Self { sent_unix_us: at.micros(), ..self }
    }

    pub fn ping(id: u64, sent: Timestamp) -> Self {
        Self::new(Purpose::Ping, id).sent(sent)
    }

    pub fn arrived(self, at: Timestamp) -> Self {
        Self {
            latency_us: at.since(Timestamp::from_micros(self.sent_unix_us)).as_micros() as u64,
            ..self
        }
    }
}

#[derive(Default)]
pub struct News {
    /// The standby ingress rules that now use another leg.
    pub switched: Vec<u32>,
    pub silence_changed: bool,
}

pub struct Monitor {
    pathlets: Pathlets,
    standby: Standby,
    /// For each incoming pathlet: where its echoes go, and how many reasons there are to know.
    upstream: HashMap<String, (Option<SocketAddr>, usize)>,
    impaired: Vec<Rule>,
}

impl Monitor {
    /// `rate` caps the probes a second for pathlets that seem well.
    pub fn new(rate: u32) -> Self {
        Self {
            pathlets: Pathlets::new(rate),
            standby: Standby::default(),
            upstream: HashMap::new(),
            impaired: Vec::new(),
        }
    }

    /// Follows a change of rule. The new one is counted first, so what they share is not forgotten.
    pub fn replace(&mut self, old: Option<&Rule>, new: Option<&Rule>, now: Instant) {
        fn transit(rule: Option<&Rule>) -> Option<&Link> {
            rule?.input.as_ref().filter(|link| !link.pathlet_id.is_empty())
        }
        if let Some(link) = transit(new) {
            let (address, uses) = self.upstream.entry(link.pathlet_id.clone()).or_default();
            *address = link.monitor_address.parse().ok();
            *uses += 1;
        }
        if let Some(link) = transit(old)
            && let Some((_, uses)) = self.upstream.get_mut(&link.pathlet_id)
        {
            *uses -= 1;
            if *uses == 0 {
                self.upstream.remove(&link.pathlet_id);
            }
        }
        new.iter()
            .flat_map(|rule| &rule.outputs)
            .for_each(|output| self.pathlets.watch(output, now));
        old.iter().flat_map(|rule| &rule.outputs).for_each(|output| self.pathlets.unwatch(output));
        self.standby.replace(old, new, now);
    }

    /// Keeps these pathlets under watch as if rules used them.
    pub fn set_impaired(&mut self, outputs: Vec<Output>, inputs: Vec<Link>, now: Instant) {
        let incoming = inputs.into_iter().map(|link| Rule { input: Some(link), ..Rule::default() });
        let rules: Vec<_> = incoming.chain([Rule { outputs, ..Rule::default() }]).collect();
        rules.iter().for_each(|rule| self.replace(None, Some(rule), now));
        std::mem::replace(&mut self.impaired, rules)
            .iter()
            .for_each(|rule| self.replace(Some(rule), None, now));
    }

    pub fn upstream_of(&self, pathlet: &str) -> Option<SocketAddr> {
        self.upstream.get(pathlet)?.0
    }

    /// The rule with only the outputs that are to carry traffic.
    pub fn narrow(&self, rule: &Rule) -> Rule {
        let mut rule = rule.clone();
        if let Some(chosen) = self.standby.chosen(rule.label) {
            rule.outputs.retain(|output| output.leg_index == chosen);
        }
        rule
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.pathlets.next_due().into_iter().chain(self.standby.next_due()).min()
    }

    pub fn tick(&mut self, now: Instant, mut send: impl FnMut(&Output, Probe)) -> News {
        News {
            switched: self.standby.tick(now, &mut send),
            silence_changed: self.pathlets.tick(now, &mut send),
        }
    }

    pub fn hear(&mut self, echo: &Probe, now: Instant, time: Timestamp) {
        match echo.purpose() {
            Purpose::Pathlet => self.pathlets.hear(echo, time),
            Purpose::Heartbeat => self.standby.hear(echo, now),
            Purpose::Ping => {}
        }
    }

    pub fn is_idle(&self) -> bool {
        self.pathlets.next_due().is_none()
    }

    pub fn take_measurements(&mut self, now: Instant) -> Vec<PathletMeasurement> {
        self.pathlets.take_measurements(now)
    }
}
