//! Turns anchors' measurements into changes of health. Only those changes go into the log.
//!
//! - `pathlets`: their faults, and whose they are. `latency`: small delays that add up along a leg.
//! - `access`: access pathlets that are slow.
//! - `exchanges`: anchors that are lost, and whether their switches still forward.
//! - `handoffs`: ports that no packet can cross. `flaps`: how long to distrust what has failed.
//!
//! Every `now` here counts from the start of the leader's term.

mod access;
mod exchanges;
mod flaps;
mod handoffs;
mod latency;
mod pathlets;

use std::collections::BTreeMap;
use std::time::Duration;

use cxp_proto::v1::{AccessMeasurement, Measurements, PathletMeasurement};
use cxp_topology::{IxpKey, PathletId};

use self::access::AccessLegs;
use self::exchanges::Exchanges;
pub use self::exchanges::LegProbe;
use self::handoffs::Handoffs;
use self::pathlets::Pathlets;
use crate::anchors::AnchorTable;
use crate::state::State;
use crate::stored::command::Kind;

/// An anchor that answers neither probes nor the controller for this long is lost.
const LOST: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Monitor {
    pathlets: Pathlets,
    exchanges: Exchanges,
    handoffs: Handoffs,
    access: AccessLegs,
}

/// What the shell is to do.
#[derive(Default)]
pub struct Verdicts {
    /// To be logged before the next call of [`Monitor::verdicts`].
    pub commands: Vec<Kind>,
    /// Anchors to ask for measurements, each with the incoming pathlets that it is to be a witness of.
    pub questions: BTreeMap<IxpKey, Vec<String>>,
    /// Probes through a switch whose anchor is lost. For each that arrives, call [`Monitor::switch_forwards`].
    pub tests: Vec<(PathletId, LegProbe)>,
    /// Something is undecided, and time alone may decide it.
    pub is_undecided: bool,
}

/// What every judgement looks at.
#[derive(Clone, Copy)]
struct Scene<'a> {
    state: &'a State,
    anchors: &'a AnchorTable,
    now: Duration,
}

impl Monitor {
    /// An anchor speaks only for its own exchange, and the pathlets that start or end there. Says whether
    /// verdicts are due at once.
    pub fn record(
        &mut self,
        state: &State,
        anchors: &AnchorTable,
        from: IxpKey,
        measurements: Measurements,
        now: Duration,
    ) -> bool {
        let scene = Scene { state, anchors, now };
        let has_problems = self.handoffs.record(scene, from, &measurements.handoff_problems);
        // Until it has its rules, or while it cannot keep up with them, an anchor proves nothing.
        if anchors.confirmed(from).is_none() {
            return false;
        }
        for witness in &measurements.witnesses {
            self.exchanges.hear_witness(scene, from, witness);
            self.pathlets.hear_witness(scene, from, witness);
        }
        let mut is_urgent = has_problems || !measurements.witnesses.is_empty();
        for measurement in measurements.pathlets {
            is_urgent |=
                self.pathlets.record(scene, from, measurement, &self.handoffs, &mut self.exchanges);
        }
        is_urgent
    }

    /// All that an anchor has measured of the reflectors at its exchange.
    pub fn record_access(
        &mut self,
        state: &State,
        anchors: &AnchorTable,
        from: IxpKey,
        measurements: &[AccessMeasurement],
        now: Duration,
    ) {
        self.access.record(Scene { state, anchors, now }, from, measurements);
    }

    pub fn measurement(&self, pathlet: &PathletId, now: Duration) -> Option<&PathletMeasurement> {
        self.pathlets.measurement(pathlet, now)
    }

    /// Compares the measurements with the state. Call it ten times a second.
    pub fn verdicts(&mut self, state: &State, anchors: &AnchorTable, now: Duration) -> Verdicts {
        let scene = Scene { state, anchors, now };
        let mut verdicts = Verdicts::default();
        self.handoffs.judge(scene, &mut verdicts);
        self.pathlets.judge(scene, &self.handoffs, &mut self.exchanges, &mut verdicts);
        self.exchanges.judge(scene, &mut verdicts);
        self.access.judge(scene, &mut verdicts);
        verdicts
    }

    /// A test's probe has crossed this pathlet, and the switch at its end.
    pub fn switch_forwards(&mut self, state: &State, pathlet: &PathletId, now: Duration) {
        if let Some(key) = state.topology().pathlet_key(pathlet) {
            self.exchanges.note_life(state.topology().ends(key).1, now);
            self.pathlets.note_passage(pathlet, now);
        }
    }
}
