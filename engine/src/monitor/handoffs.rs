//! Hand-offs whose port is down, missing or another's. Each closes only what is handed off there.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cxp_proto::v1::HandoffProblem;
use cxp_topology::{IxpKey, PathletId};

use super::flaps::Flaps;
use super::{Scene, Verdicts};
use crate::state::{AccessPort, Closure, Fault, Version};
use crate::stored::SetHealth;
use crate::stored::command::Kind;

/// What one anchor has last reported.
#[derive(Default)]
struct Report {
    at: Duration,
    /// Each with the command that records its fault.
    pathlets: BTreeMap<PathletId, SetHealth>,
    /// Those that are not closed yet, or not as far as they must be.
    failed_access: BTreeMap<AccessPort, Closure>,
    /// Those that are closed, each with the time since which it has not been listed.
    mended_access: BTreeMap<AccessPort, Duration>,
}

#[derive(Default)]
pub(super) struct Handoffs {
    /// None is empty.
    reports: BTreeMap<IxpKey, Report>,
    flaps: Flaps<AccessPort>,
}

impl Handoffs {
    /// Says whether there is a new problem.
    pub fn record(&mut self, scene: Scene<'_>, from: IxpKey, problems: &[HandoffProblem]) -> bool {
        let Scene { state, anchors, now } = scene;
        let old = self.reports.remove(&from).unwrap_or_default();
        // Until then, it may not know what to watch.
        if anchors.confirmed(from).is_none() {
            return false;
        }
        let ixp = &state.topology()[from].id;
        let mut report = Report { at: now, ..Report::default() };
        for problem in problems {
            if let Some(pathlet) = state.pathlet_at(ixp, problem) {
                let command = Fault::bad_handoff(&pathlet.id, ixp, &problem.reason);
                report.pathlets.insert(pathlet.id.clone(), command);
            }
            if let Some(port) = AccessPort::of(ixp, problem) {
                let closure = Closure::of(problem);
                if report.failed_access.get(&port).is_none_or(|it| it.from_mtu > closure.from_mtu) {
                    report.failed_access.insert(port, closure);
                }
            }
        }
        for (port, known) in state.health().closures_at(ixp) {
            let found = report.failed_access.get(port).map(|closure| closure.from_mtu);
            if found.is_none_or(|from_mtu| from_mtu >= known.from_mtu) {
                report.failed_access.remove(port);
            }
            if found.is_none_or(|from_mtu| from_mtu > known.from_mtu) {
                let since = old.mended_access.get(port).copied().unwrap_or(now);
                report.mended_access.insert(port.clone(), since);
            }
        }
        let has_new_pathlet = report.pathlets.keys().any(|id| !old.pathlets.contains_key(id));
        let is_new = has_new_pathlet || !report.failed_access.is_empty();
        if report.pathlets.len() + report.failed_access.len() + report.mended_access.len() > 0 {
            self.reports.insert(from, report);
        }
        is_new
    }

    /// Whether a problem at either end accounts for whatever a pathlet's probes show.
    pub fn explain(&self, (from, to): (IxpKey, IxpKey), pathlet: &PathletId) -> bool {
        let mut reports = [from, to].into_iter().filter_map(|end| self.reports.get(&end));
        reports.any(|report| report.pathlets.contains_key(pathlet))
    }

    pub fn judge(&mut self, Scene { state, anchors, now }: Scene<'_>, verdicts: &mut Verdicts) {
        self.reports.retain(|exchange, _| anchors.confirmed(*exchange).is_some());
        self.flaps.forget_old(now);
        // Version 1 has no way to say so. There, the silence of a pathlet's probes tells in the end.
        if state.version() < Version::V2 {
            return self.reports.clear();
        }
        for (&exchange, report) in &mut self.reports {
            report.pathlets.retain(|id, _| {
                state.topology().pathlet(id).is_some_and(|it| state.mismatch(it).is_none())
            });
            let failed = std::mem::take(&mut report.failed_access);
            let in_use =
                if failed.is_empty() { BTreeSet::new() } else { state.access_in_use(exchange) };
            for (port, closure) in failed.into_iter().filter(|(port, _)| in_use.contains(port)) {
                verdicts.commands.push(port.command(Some(&closure)));
                // One tenant's wish for large packets must not lengthen the others' next outage.
                if closure.is_total() {
                    self.flaps.count(port, now);
                }
            }
            let is_steady = |port: &AccessPort, since: &mut Duration| {
                *since + self.flaps.hold_down(port) <= report.at
            };
            let steady = report.mended_access.extract_if(.., is_steady);
            verdicts.commands.extend(steady.map(|(port, _)| port.command(None)));
        }
        // Where both ends of a pathlet have a problem, the same one is named each time.
        let bad: BTreeMap<_, _> =
            self.reports.values().flat_map(|report| &report.pathlets).collect();
        for (id, command) in bad {
            if state.health().handoff_problem(id) != Some(&command.problem) {
                verdicts.commands.push(Kind::SetHealth(command.clone()));
            }
        }
    }
}
