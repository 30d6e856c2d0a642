//! The heartbeats of standby paths, and the leg that an ingress takes by them.
//!
//! They are most of a run's events, so only some histories have them. In the others, a switch
//! simply knows which leg is alive.

use cxp_anchor_agent::Probe;
use cxp_proto::v1::{Output, Rule, protection};

use crate::ailments::Ailment;
use crate::report::{Verdict, require};
use crate::truth::Impairment;
use crate::world::{Event, World, exchange_index};

/// A leg that is cut must be left within this many microseconds, and a round trip over each leg.
const FAILOVER_TIME: i64 = 50_000;

/// Where a leg ends, and how many microseconds a packet takes to get there.
struct Passage {
    egress: usize,
    delay: i64,
    lossy_hops: u32,
}

pub fn is_standby_ingress(rule: &Rule) -> bool {
    let is_standby = rule.protection.is_some_and(|it| it.kind() == protection::Kind::Standby);
    is_standby && rule.outputs.len() > 1
}

impl World {
    /// Follows an output by the rules that the switches have now. `None` if it reaches no egress.
    fn passage(&self, exchange: usize, output: &Output) -> Option<Passage> {
        let (Some(link), Some(next)) = (&output.link, &output.next_hop) else {
            return Some(Passage { egress: exchange, delay: 0, lossy_hops: 0 });
        };
        let delay = self.truth.delay(link, self.now)?;
        let next = exchange_index(&next.ixp);
        let rule = self.anchors[next].rules.get(&output.label?)?;
        let mut passage = rule.outputs.iter().find_map(|onward| self.passage(next, onward))?;
        passage.delay += delay as i64;
        let is_lossy = self.truth.impaired.get(&link.pathlet_id) == Some(&Impairment::Lossy);
        passage.lossy_hops += u32::from(is_lossy);
        Some(passage)
    }

    pub fn leads_out(&self, exchange: usize, output: &Output) -> bool {
        self.passage(exchange, output).is_some()
    }

    /// The output that a standby ingress gives a packet to now.
    pub fn chosen_output<'a>(&self, exchange: usize, rule: &'a Rule) -> &'a Output {
        let anchor = &self.anchors[exchange];
        let is_usable = |output: &&Output| match anchor.sends_heartbeats {
            true => !anchor.avoids(output.sequence),
            false => self.leads_out(exchange, output),
        };
        rule.outputs.iter().find(is_usable).unwrap_or(&rule.outputs[0])
    }

    pub fn send_heartbeat(&mut self, ingress: usize, output: &Output, heartbeat: Probe) {
        let Some(Passage { egress, delay, lossy_hops }) = self.passage(ingress, output) else {
            return;
        };
        let is_lost = (0..lossy_hops).any(|_| self.loses_one());
        if is_lost || self.overflows(ingress) || self.overflows(egress) {
            return;
        }
        let arrival = self.now + delay;
        let echoed = match self.anchors[egress].ailment {
            Some(Ailment::AgentDead | Ailment::Drifted) => return,
            Some(Ailment::Slow(micros)) => arrival + micros,
            _ => self.anchors[egress].next_run(arrival),
        };
        if self.anchors[ingress].ailment != Some(Ailment::EchoesLost) {
            self.schedule(echoed + delay, Event::Echo(ingress, heartbeat.into()));
        }
    }

    /// Has [`Self::inspect_failover`] called once a cut that is made now must have been dealt with.
    pub fn await_failover(&mut self) {
        let mut longest = 0;
        for (exchange, anchor) in self.anchors.iter().enumerate() {
            let ingresses = anchor.rules.values().filter(|rule| is_standby_ingress(rule));
            let legs = ingresses.flat_map(|rule| &rule.outputs);
            let delays = legs.filter_map(|leg| Some(self.passage(exchange, leg)?.delay));
            longest = delays.fold(longest, i64::max);
        }
        // Beside a leg that has only just become slower, failover may take longer, so it is not checked.
        let is_steady = self.truth.impaired.values().all(|it| *it != Impairment::Slow);
        if self.is_quiet && is_steady && longest > 0 {
            self.schedule(
                self.now + FAILOVER_TIME + 2 * longest,
                Event::Failover(self.tally.steps),
            );
        }
    }

    /// Rule 1 after a cut, before the controller can have heard of it, if nothing else has been done since.
    pub fn inspect_failover(&self, steps: u64) -> Verdict {
        if steps != self.tally.steps {
            return Ok(());
        }
        for (exchange, anchor) in self.anchors.iter().enumerate() {
            for rule in anchor.rules.values().filter(|rule| is_standby_ingress(rule)) {
                let has_a_way = rule.outputs.iter().any(|leg| self.leads_out(exchange, leg));
                require!(
                    1,
                    !has_a_way || self.leads_out(exchange, self.chosen_output(exchange, rule)),
                    "the rule {} at x{exchange} has not failed over",
                    rule.label
                );
            }
        }
        Ok(())
    }
}
