//! An anchor: the agent's own monitor and diff, over a switch that is just a table of rules.

use std::collections::BTreeMap;
use std::time::Instant;

use cxp_anchor_agent::{Changes, Monitor, ProbeLimits};
use cxp_proto::v1::{Rule, RuleUpdate};

use crate::ailments::Ailment;

pub struct Anchor {
    pub rules: BTreeMap<u32, Rule>,
    pub monitor: Monitor,
    /// The switch forwards while its agent is down, as with OpenFlow.
    pub outlives_agent: bool,
    /// The agent has restarted, and knows nothing of the rules that its switch has kept.
    is_unaware: bool,
    pub ailment: Option<Ailment>,
    /// It rejects the next rule that it is sent.
    pub is_full: bool,
    /// It cannot reach the controllers until then.
    pub offline_until: i64,
    /// While all is well, it probes only until then. Later probes would tell nothing.
    pub probes_until: i64,
    pub tick_due: i64,
    pub report_due: i64,
}

/// The heartbeats of standby paths are left out: the model switch knows which leg is alive.
fn monitored(rule: &Rule) -> Rule {
    Rule { protection: None, ..rule.clone() }
}

impl Anchor {
    pub fn new(outlives_agent: bool, now: Instant) -> Self {
        Self {
            rules: BTreeMap::new(),
            monitor: Monitor::new(ProbeLimits::default(), now),
            outlives_agent,
            is_unaware: false,
            ailment: None,
            is_full: false,
            offline_until: 0,
            probes_until: 0,
            tick_due: i64::MAX,
            report_due: 0,
        }
    }

    pub fn restart_agent(&mut self, now: Instant) {
        self.monitor = Monitor::new(ProbeLimits::default(), now);
        self.is_unaware = true;
    }

    pub fn restart(&mut self, now: Instant) {
        self.rules.clear();
        self.restart_agent(now);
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
        if std::mem::take(&mut self.is_unaware) {
            self.rules
                .values()
                .for_each(|rule| self.monitor.replace(None, Some(&monitored(rule)), now));
        }
        let removed = changes.removed.iter().filter_map(|label| self.rules.remove(label));
        let removed: Vec<_> = removed.collect();
        for rule in changes.put {
            let old = self.rules.get(&rule.label).map(monitored);
            self.monitor.replace(old.as_ref(), Some(&monitored(&rule)), now);
            self.rules.insert(rule.label, rule);
        }
        self.monitor.watch_impaired(update, now);
        removed.iter().for_each(|old| self.monitor.replace(Some(&monitored(old)), None, now));
        self.monitor.confirm(now);
    }
}
