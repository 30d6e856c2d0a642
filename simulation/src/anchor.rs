//! An anchor: the agent's own monitor and diff, over a switch that is just a table of rules.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use cxp_anchor_agent::{Changes, Monitor, ProbeLimits};
use cxp_proto::v1::{Rule, RuleUpdate};

use crate::ailments::Ailment;

/// A switch keeps off the legs that an earlier agent had found dead, until the new one has had this long.
const INHERITANCE: Duration = Duration::from_secs(2);

pub struct Anchor {
    pub rules: BTreeMap<u32, Rule>,
    pub monitor: Monitor,
    /// The switch forwards while its agent is down, as with OpenFlow.
    pub outlives_agent: bool,
    pub sends_heartbeats: bool,
    /// The agent has restarted, and knows nothing of the rules that its switch has kept.
    is_unaware: bool,
    /// The sequences that an earlier agent had avoided, and when this one was given its rules.
    inherited: BTreeSet<u64>,
    aware_since: Instant,
    pub ailment: Option<Ailment>,
    /// When that ends.
    pub recovers: i64,
    /// How many probes of each pathlet its own firewall has refused in a row.
    pub refused_probes: BTreeMap<String, u32>,
    /// It rejects the next rule that it is sent.
    pub is_full: bool,
    /// It cannot reach the controllers until then.
    pub offline_until: i64,
    /// While all is well, it probes only until then. Later probes would tell nothing.
    pub probes_until: i64,
    pub tick_due: i64,
    /// When a tick was due that has had to wait.
    pub late_since: Option<i64>,
    pub report_due: i64,
}

impl Anchor {
    pub fn new(outlives_agent: bool, sends_heartbeats: bool, now: Instant) -> Self {
        Self {
            rules: BTreeMap::new(),
            monitor: Monitor::new(ProbeLimits::default(), now),
            outlives_agent,
            sends_heartbeats,
            is_unaware: false,
            inherited: BTreeSet::new(),
            aware_since: now,
            ailment: None,
            recovers: 0,
            late_since: None,
            refused_probes: BTreeMap::new(),
            is_full: false,
            offline_until: 0,
            probes_until: 0,
            tick_due: i64::MAX,
            report_due: 0,
        }
    }

    pub fn restart_agent(&mut self, now: Instant) {
        self.inherited.extend(self.monitor.avoided());
        self.monitor = Monitor::new(ProbeLimits::default(), now);
        self.is_unaware = true;
    }

    pub fn restart(&mut self, now: Instant) {
        self.rules.clear();
        self.restart_agent(now);
        self.inherited.clear();
    }

    pub fn is_short_of_time(&self) -> bool {
        matches!(self.ailment, Some(Ailment::Frozen | Ailment::Starved(_)))
    }

    /// When its agent next runs, from a time on. All that comes for it waits until then.
    pub fn next_run(&self, time: i64) -> i64 {
        match self.ailment {
            _ if time >= self.recovers => time,
            Some(Ailment::Frozen) => self.recovers,
            Some(Ailment::Starved(period)) => time + (self.recovers - time) % period,
            _ => time,
        }
    }

    pub fn avoids(&self, sequence: u64) -> bool {
        self.monitor.avoided().contains(&sequence) || self.inherited.contains(&sequence)
    }

    pub fn avoids_any(&self) -> bool {
        !self.monitor.avoided().is_empty() || !self.inherited.is_empty()
    }

    /// It ends early at a new fault, which may leave the inherited legs as the only ones.
    pub fn end_inheritance(&mut self, now: Instant) {
        let has_new_fault = !self.monitor.avoided().is_subset(&self.inherited);
        if !self.is_unaware && (has_new_fault || now >= self.aware_since + INHERITANCE) {
            self.inherited.clear();
        }
    }

    pub fn changes(&self, update: &RuleUpdate) -> Changes {
        let mut changes = match update.complete {
            true => Changes::between(self.rules.values().cloned(), update.rules.clone()),
            false => Changes { removed: update.removed_labels.clone(), put: update.rules.clone() },
        };
        changes.removed.sort_unstable();
        changes
    }

    pub fn apply(&mut self, changes: Changes, update: &RuleUpdate, now: Instant) {
        let sends_heartbeats = self.sends_heartbeats;
        let monitored = |rule: &Rule| Rule {
            protection: rule.protection.filter(|_| sends_heartbeats),
            ..rule.clone()
        };
        let removed = changes.removed.iter().filter_map(|label| self.rules.remove(label));
        let mut removed: Vec<_> = removed.collect();
        let mut put = changes.put;
        if std::mem::take(&mut self.is_unaware) {
            // To a new agent, all the rules are new.
            self.aware_since = now;
            self.rules.extend(put.into_iter().map(|rule| (rule.label, rule)));
            put = std::mem::take(&mut self.rules).into_values().collect();
            removed.clear();
        }
        for rule in put {
            let old = self.rules.get(&rule.label).map(monitored);
            self.monitor.replace(old.as_ref(), Some(&monitored(&rule)), now);
            self.rules.insert(rule.label, rule);
        }
        self.monitor.watch_impaired(update, now);
        removed.iter().for_each(|old| self.monitor.replace(Some(&monitored(old)), None, now));
        self.monitor.confirm(now);
    }
}
