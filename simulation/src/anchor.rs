//! An anchor: the agent's own monitor and diff, over a switch that is just a table of rules.

use std::collections::BTreeMap;
use std::time::Instant;

use cxp_anchor_agent::{Changes, Monitor};
use cxp_proto::v1::{Rule, RuleUpdate};

const PROBES_PER_SECOND: u32 = 1000;

pub struct Anchor {
    pub rules: BTreeMap<u32, Rule>,
    pub monitor: Monitor,
    /// It rejects the next rule that it is sent.
    pub is_full: bool,
    /// It cannot reach the controllers until then.
    pub offline_until: i64,
    /// While all its pathlets are well, it probes only until then. Later probes would tell nothing.
    pub probes_until: i64,
    pub is_ticking: bool,
    pub report_due: i64,
}

/// The heartbeats of standby paths are left out: the model switch knows which leg is alive.
fn monitored(rule: &Rule) -> Rule {
    Rule { protection: None, ..rule.clone() }
}

impl Anchor {
    pub fn new() -> Self {
        Self {
            rules: BTreeMap::new(),
            monitor: Monitor::new(PROBES_PER_SECOND),
            is_full: false,
            offline_until: 0,
            probes_until: 0,
            is_ticking: false,
            report_due: 0,
        }
    }

    pub fn restart(&mut self) {
        self.rules.clear();
        self.monitor = Monitor::new(PROBES_PER_SECOND);
    }

    pub fn changes(&self, update: &RuleUpdate) -> Changes {
        let mut changes = match update.complete {
            true => Changes::between(self.rules.values().cloned(), update.rules.clone()),
            false => Changes { removed: update.removed_labels.clone(), put: update.rules.clone() },
        };
        changes.removed.sort_unstable();
        changes
    }

    /// Returns the label of the rule that it has rejected, if any.
    pub fn apply(&mut self, mut changes: Changes, update: RuleUpdate, now: Instant) -> Option<u32> {
        let rejected =
            changes.put.pop_if(|_| std::mem::take(&mut self.is_full)).map(|rule| rule.label);
        for old in changes.removed.iter().filter_map(|label| self.rules.remove(label)) {
            self.monitor.replace(Some(&monitored(&old)), None, now);
        }
        for rule in changes.put {
            let old = self.rules.get(&rule.label).map(monitored);
            self.monitor.replace(old.as_ref(), Some(&monitored(&rule)), now);
            self.rules.insert(rule.label, rule);
        }
        self.monitor.set_impaired(update.impaired_outputs, update.impaired_inputs, now);
        rejected
    }
}
